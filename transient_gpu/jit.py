"""Compile functions with Numba, cached on disk wherever there is a place to write."""

import sys
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` on first use, releasing the GIL while it runs."""
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Neither the install nor the home folder can be written.
        return numba.njit(function, **options)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` without Numba's runtime, so that it cannot allocate."""
    return jit(function, _nrt=False, no_cfunc_wrapper=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that is always inlined into the kernels that call it."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return numba.njit(function, _nrt=False, forceinline=True, **options)


class _CompileNotice(event.Listener):
    """Explains the pause, once, when a kernel is not in the cache."""

    given = False

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.given and sys.stderr is not None:
            self.given = True
            print("transient-gpu: compiling kernels; later runs reuse them", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
