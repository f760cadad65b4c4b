"""PRISM's and Storm's explicit files, which share their suffixes and little else."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from ..chains import SparseChain
from . import prism, storm
from .source import Source, plain_name
from .table import Table

_SECTION = re.compile(rb"#[ \t]*(transitions|states|labels|reward[ \t]+structure)\b", re.I)
_SIDE_FILE = r"(\.lab|\d*\.srew|\d*\.trew|\.state\.rew|\.trans\.rew)"


def read_tra(source: Source, ctmc: bool = False) -> SparseChain:
    """Read a ``.tra`` file, with the label and reward files of the same name beside it."""
    table = Table(source, source.text(), b":")
    body = table[table.initials != ord("#")]
    by_storm = len(body) > 0 and body.words(0)[0].isalpha() and body.count[0] == 1
    draft = storm.transitions(body) if by_storm else prism.transitions(table, ctmc)
    for path, ending in _side_files(source.path):
        side = replace(source, path=path)
        table = Table(side, side.text(), b":")
        if ending == ".lab":
            dialect = storm if table.words(0)[0].upper() == "#DECLARATION" else prism
            dialect.labels(table, draft)
        elif ending.endswith(".rew"):
            storm.rewards(table, draft, by_jumps=ending == ".trans.rew")
        else:
            prism.rewards(table, draft, ending.split(".")[0], by_jumps=ending.endswith(".trew"))
    return draft.chain()


def read_pexp(source: Source, ctmc: bool = False) -> SparseChain:
    """Read PRISM's single file of sections."""
    text = source.text()
    # A pattern that began with the start of a line would be ten times slower to find.
    headers = [found for found in _SECTION.finditer(text) if _opens_line(text, found.start())]
    if not headers or headers[0][1].lower() != b"transitions":
        raise source.error("expected '# Transitions (CTMC)' to open the first section", 1)
    ends = [header.start() for header in headers[1:]] + [len(text)]
    line, counts = text.count(b"\n", 0, headers[0].start()) + 1, [0, 0]
    for header, end in zip(headers, ends, strict=True):
        section, kind = text[header.start() : end], header[1].lower()
        table = Table(source, b"" if kind == b"states" else section, b":", line)
        if header is headers[0]:
            draft = prism.transitions(table, ctmc)
        elif kind == b"labels":
            prism.labels(table, draft)
        elif kind.startswith(b"reward"):
            by_jumps = bool(re.search(rb"#[ \t]*transition[ \t]+rewards", section, re.I))
            counts[by_jumps] += 1
            prism.rewards(table, draft, str(counts[by_jumps]), by_jumps)
        elif kind == b"transitions":
            raise source.error("this is a second section of transitions; give one model", line)
        line += section.count(b"\n")
    return draft.chain()


def _opens_line(text: bytes, place: int) -> bool:
    while place and text[place - 1] in b" \t":
        place -= 1
    return not place or text[place - 1] == ord("\n")


def _side_files(path: Path) -> Iterator[tuple[Path, str]]:
    """Yield the companions of a ``.tra`` file, each once, and their endings."""
    stem, seen = plain_name(path).stem, set()
    for other in sorted(path.parent.iterdir()):
        found = re.fullmatch(re.escape(stem) + _SIDE_FILE, plain_name(other).name, re.I)
        if not found or found[1].lower() in seen:
            continue
        # model2.srew belongs to model2.tra, if there is one, and not to model.tra.
        owner = stem + found[1].split(".")[0]
        if owner == stem or not any(
            o.name.startswith(f"{owner}.tra") for o in path.parent.iterdir()
        ):
            seen.add(found[1].lower())
            yield other, found[1].lower()
