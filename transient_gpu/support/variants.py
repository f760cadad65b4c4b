"""The compiled versions that the package uses, and processes that compile them ahead of need.

`variants.txt` has a line for each: a function's name, and its arguments' types in JSON. The *usual*
ones stand before the blank line, in the order in which a large lattice's solve first calls them.
``python tests/list_variants.py`` keeps the file.
"""

import atexit
import json
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import types

from .bootstrap import command_to_serve
from .kernel_cache import writable_folder
from .launcher import launch_signs
from .resources import thread_count

FILE = Path(__file__).with_suffix(".txt")
_PACKAGE = __name__.partition(".")[0]
_MOST_HELPERS = 7  # Each takes a quarter of a GiB, and the longest function then sets the pace.
_WATCH_SECONDS = 0.2  # How often a helper looks whether its parent is still there.


@cache
def listed() -> tuple[list[str], list[str]]:
    """Return the lines of the usual variants, and those of the others."""
    usual, _, others = FILE.read_text().partition("\n\n")
    return usual.splitlines(), others.splitlines()


def line_of(name: str, signature: Iterable[Any]) -> str:
    """Return the line for a function's version."""
    return f"{name} {json.dumps([_written(kind) for kind in signature], separators=(',', ':'))}"


def _written(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + " readonly" * (not kind.mutable)
    if isinstance(kind, types.BaseNamedTuple):
        named = kind.instance_class
        name = f"{named.__module__.removeprefix(f'{_PACKAGE}.')}.{named.__name__}"
        return {name: [_written(part) for part in kind]}
    return [_written(part) for part in kind] if isinstance(kind, types.BaseTuple) else str(kind)


def version_of(line: str) -> tuple[Any, tuple[Any, ...]]:
    """Return the dispatcher and the signature that a `line` names."""
    name, _, signature = line.partition(" ")
    function = _named(name)
    return getattr(function, "dispatcher", function), tuple(map(_read, json.loads(signature)))


def _read(written: Any) -> Any:
    if isinstance(written, dict):
        ((name, parts),) = written.items()
        return types.BaseTuple.from_types([_read(part) for part in parts], _named(name))
    if isinstance(written, list):
        return types.BaseTuple.from_types([_read(part) for part in written])
    name, *array = written.split()
    kind = types.boolean if name == "bool" else getattr(types, name)
    return types.Array(kind, int(array[0]), array[1], readonly=len(array) > 2) if array else kind


def _named(name: str) -> Any:
    module, _, member = name.rpartition(".")
    return getattr(import_module(f"{_PACKAGE}.{module}"), member)


def missing(lines: Iterable[str]) -> list[str]:
    """Return those of `lines` that are not in the cache."""
    versions = {line: version_of(line) for line in lines}
    return [line for line, (function, kinds) in versions.items() if not function.is_saved(kinds)]


def save(lines: list[str]) -> None:
    """Compile `lines` into the cache, but for those that another process is compiling."""
    for line in lines:
        function, signature = version_of(line)
        function.save(signature)


def serve(parent: str) -> None:
    """Be a helper: `save` the lines of standard input, unless the `parent` process ends first."""

    def watch() -> None:
        while os.getppid() == int(parent):
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    save(sys.stdin.read().splitlines())


def start_helpers(lines: list[str]) -> list[subprocess.Popen[str]]:
    """Start a process on each other core to `save` the `lines`, from the last to the first."""
    helpers: list[subprocess.Popen[str]] = []
    if hasattr(sys, "frozen") or not (folder := writable_folder()):
        return helpers
    command = command_to_serve(__name__, os.getpid())
    options: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    options["env"] = {**os.environ, "NUMBA_CACHE_DIR": str(folder.parent)}
    for _ in range(min(thread_count() - 1, len(lines), _MOST_HELPERS)):
        with suppress(OSError):  # Help only saves time.
            helper = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, **options)
            atexit.register(_end, helper, os.getpid())
            helpers.append(helper)
            assert helper.stdin is not None
            with helper.stdin:
                helper.stdin.write("\n".join(reversed(lines)))
    return helpers


def _end(helper: subprocess.Popen[str], parent: int) -> None:
    if os.getpid() == parent:
        helper.kill()
        helper.wait()


def compile_ahead_of(name: str, signature: Iterable[Any]) -> None:
    """If this is the first usual variant to be compiled, have idle cores compile the others."""
    if line_of(name, signature) in listed()[0]:
        _start_on_the_usual()


@cache
def _start_on_the_usual() -> None:
    # Ranks and a pool's workers leave no core idle, and share the work by the cache's locks.
    if not (launch_signs() or multiprocessing.parent_process()):
        start_helpers(listed()[0])
