"""The kernels' source, their instances, and the constants that the host shares with them."""

import itertools
import sys
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

OPTIONS = ("--std=c++17",)
# These repeat the constants of the same names in the kernels' files, which explain them.
BLOCK, SMALL_BLOCK, WARP = 256, 384, 32
ITEMS, ROUND, GROUP, COLUMNS, RUN = 4, 8, 4, 4, 32
MOST_SYSTEMS, MOST_WEIGHTS = 32, 448

_REAL, _FLAG = ("float", "double"), ("false", "true")
_TEMPLATES = {
    "matvec": (_REAL, _FLAG, _FLAG),
    "lattice_step": (),
    "large_stage": (_REAL, _FLAG, _FLAG),
    "small_stages": (_REAL, _FLAG),
    "invert": (_FLAG,),
    "apply_inverse": (_REAL, _FLAG),
    "sparse_matvec": (_REAL, _FLAG),
    "sparse_step": (),
    "segment_sums": (),
    "sweep": (_REAL, _FLAG),
    "lincomb": (_REAL, _REAL),
    "measure": (_REAL, _FLAG),
    "dots": (_REAL,),
    "judge": (),
    "add_rows": (),
    "add_columns": (),
    "gather": (_REAL,),
    "scatter": (_REAL,),
    "regrid": (),
    "multiply": (),
    "clip": (),
}


def _spelling(argument: Any) -> str:
    if isinstance(argument, bool):
        return _FLAG[argument]
    return _REAL[argument.itemsize == 8] if isinstance(argument, np.dtype) else argument


@cache
def instance(kernel: str, *arguments: Any) -> str:
    """Name an instance of `kernel`. An argument is a flag, a dtype or its C++ spelling."""
    words = [_spelling(argument) for argument in arguments]
    return f"{kernel}<{', '.join(words)}>" if words else kernel


INSTANCES = [
    instance(kernel, *arguments)
    for kernel, choices in _TEMPLATES.items()
    for arguments in itertools.product(*choices)
]


def code() -> str:
    """Join the kernels' files, which a wheel holds inside the package and a checkout beside it."""
    package = Path(sys.modules[__name__.partition(".")[0]].__path__[0])
    folder = next(f for f in (package / "kernels", package.parent / "kernels") if f.is_dir())
    paths = [*sorted(folder.glob("*.cuh")), *sorted(folder.glob("*.cu"))]
    return "".join(f'#line 1 "{path.name}"\n{path.read_text("utf-8")}' for path in paths)


_SHIFTS, _WEIGHTS = (np.dtype([("values", float, n)]) for n in (2 * MOST_SYSTEMS, MOST_WEIGHTS))


def _by_value(values: np.ndarray, structure: np.dtype) -> np.ndarray:
    """Wrap doubles as a `structure`. CuPy passes a host array of size 1 by value."""
    padded = np.zeros(structure.itemsize // 8)
    padded[: values.size] = values.ravel()
    return padded.view(structure)


def shifts_argument(shifts: np.ndarray) -> np.ndarray:
    """Return `shifts` as the structure ``Shifts``."""
    return _by_value(shifts.astype(complex).view(float), _SHIFTS)


def weights_arguments(weights: np.ndarray) -> tuple[Any, ...]:
    """Return a matrix as the structure ``Weights``, and its numbers of rows and columns."""
    return _by_value(weights, _WEIGHTS), *map(np.int32, weights.shape)
