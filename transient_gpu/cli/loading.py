"""Loads a model, lazily if it is a source model and nothing depends on Storm's numbering."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..chains import Chain
from ..driver.checkpoint import checked_folder
from ..formats.languages import SUFFIXES
from ..formats.model_file import ModelFile
from ..formats.readers import load
from ..formats.source import Source, plain_name

# This empty file says that a folder's checkpoint is of the lazy chain.
_LAZY_MARK = "lazy"
STATE_NUMBER = re.compile(r"\bstate(_number)?\b")


def loaded(
    model: Path, reading: Mapping[str, Any], flags: Mapping[str, Any], numbered: bool = False
) -> Chain:
    """Return the chain in `model`, given the options for `reading` it and all the `flags`.

    A chain that must be `numbered` as Storm does it is not lazy.
    """
    options = {name: value for name, value in reading.items() if value}
    if plain_name(model).suffix.lower() not in SUFFIXES or numbered or _needs_numbering(flags):
        return load(model, **options)
    chain = load(model, lazy=True, **options)
    if flags.get("checkpoint") and chain.description["lazy"]:
        checked_folder(flags["checkpoint"], _LAZY_MARK).touch()
    return chain


def model_file(model: Path, max_bytes: int | None) -> ModelFile | None:
    """Return the tables of `model`, if it is a TOML file."""
    is_toml = plain_name(model).suffix.lower() == ".toml"
    return ModelFile.read(Source(model, max_bytes=max_bytes)) if is_toml else None


def _needs_numbering(flags: Mapping[str, Any]) -> bool:
    """Whether a start, a file, a checkpoint or an expression goes by the numbers of the states."""
    initial, output, folder = map(flags.get, ("initial", "output", "checkpoint"))
    # Only the command that has the flag --probabilities writes distributions.
    is_dataset = "probabilities" in flags and output and Path(output).suffix.lower() == ".nc"
    given = [flags.get(name) or () for name in ("label", "reward", "target", "avoid")]
    texts = [text for each in given for text in ([each] if isinstance(each, str) else each)]
    is_dataset = is_dataset and not flags["target"] and flags.get("properties") is None
    return bool(
        (initial is not None and "=" not in initial)
        or (is_dataset and flags["probabilities"] is not False)
        or (folder and Path(folder, "solve.npz").exists() and not Path(folder, _LAZY_MARK).exists())
        or any(STATE_NUMBER.search(text) for text in texts)
    )
