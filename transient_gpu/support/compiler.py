"""Compile functions with Numba, cached on disk wherever there is a place to write."""

import hashlib
import logging
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile

from .compile_time import SPELLS

_PACKAGE = __name__.partition(".")[0]


class _SharedCache(FunctionCache):
    """Numba's cache, made safe for many processes at once and harmless when it fails.

    Numba numbers a function's compiled versions as it saves them. Two processes could give
    different versions the same number, so here each version's file is named after its key.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._stem = self._impl.filename_base

    def _use_file_of(self, signature: Any, context: Any) -> None:
        key = repr((signature, context.codegen().magic_tuple()))
        name = f"{self._stem}.{hashlib.sha256(key.encode()).hexdigest()[:16]}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, _source_stamp())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._use_file_of(tuple(sig), target_context)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._use_file_of(tuple(sig), data.target_context)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(sig, data)


@cache
def _source_stamp() -> str:
    """Hash every module that compiled code comes from. Numba would watch only a kernel's own."""
    root = Path(sys.modules[_PACKAGE].__path__[0])
    marks = b"jit import", b"compiler import", b"numba"
    sources = {path: path.read_bytes() for path in sorted(root.rglob("*.py"))}
    # The back ends' interface has no kernels, but it has constants that are compiled into them.
    used = [
        text
        for path, text in sources.items()
        if path.parent.name == "backends" or any(mark in text for mark in marks)
    ]
    return hashlib.sha256(b"".join(used)).hexdigest()


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use, releasing the GIL while it runs."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    dispatcher = numba.njit(function, **options)
    with suppress(RuntimeError):  # Neither the install nor the home folder can be written.
        dispatcher._cache = _SharedCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` without Numba's runtime, so that it cannot allocate."""
    return compiled(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that is always inlined into the kernels that call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(function, _nrt=False, forceinline=True, **options)


def pasted(function: Callable[..., Any]) -> Any:
    """Mark a helper to be pasted into its callers before they are compiled."""
    return numba.njit(function, inline="always")


class _CompileNotice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache, and notes how long it lasts.

    Numba compiles in one thread at a time, and a kernel's helpers within that kernel.
    """

    given, depth, began = False, 0, 0.0

    def on_start(self, started: Any) -> None:
        if not _is_ours(started):
            return
        if not self.given:
            self.given = True
            logging.getLogger(__name__).warning("compiling kernels; later runs reuse them")
        if not self.depth:
            self.began = time.perf_counter()
        self.depth += 1

    def on_end(self, ended: Any) -> None:
        if _is_ours(ended):
            self.depth -= 1
            if not self.depth:
                SPELLS.append((self.began, time.perf_counter()))


def _is_ours(compilation: Any) -> bool:
    return compilation.data["dispatcher"].py_func.__module__.startswith(f"{_PACKAGE}.")


event.register("numba:compile", _CompileNotice())
