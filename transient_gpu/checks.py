"""Checks on users' values. Each returns the value in its plain type or raises `ModelError`."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from .errors import ModelError

# How far probabilities typed with a few decimals, or summed in floating point, may miss 1.
SUM_SLACK = 1e-9


def nonnegative(name: str, value: Any) -> float:
    """Return `value` as a finite float of at least 0."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{name} is {value!r}; give a number")
    number = float(value)
    if not 0 <= number < math.inf:
        raise ModelError(f"{name} is {value}; give a finite number of at least 0")
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above 0."""
    if isinstance(value, numbers.Real) and not float(value) > 0:
        raise ModelError(f"{name} is {value}; give a number above 0")
    return nonnegative(name, value)


def whole(name: str, value: Any, least: int = 0, most: float = math.inf) -> int:
    """Return `value` as an int from `least` to `most`. A float such as 1e6 is accepted."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value != math.inf and value == int(value)):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ModelError(
            f"{name} is {value if is_number else repr(value)}; give a whole number {span}"
        )
    return int(value)


def real_array(name: str, values: Any) -> np.ndarray:
    """Return `values` as an array of floats, of any shape."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or values is None:
            raise TypeError
        return array.astype(float, copy=False)
    except (TypeError, ValueError):
        raise ModelError(f"{name} is {values!r:.80}; give an array of real numbers") from None


def finite_array(name: str, values: Any, least: float = -math.inf) -> np.ndarray:
    """Return `values` as an array of finite floats of at least `least`."""
    array = real_array(name, values)
    valid = np.isfinite(array) & (array >= least)
    if not valid.all():
        where = np.unravel_index(np.argmin(valid), array.shape)
        place = "".join(f"[{index}]" for index in where)
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise ModelError(f"{name}{place} is {array[where]}; give a finite number{bound}")
    return array


def distribution(name: str, values: Any) -> np.ndarray:
    """Return `values` as probabilities that sum to 1, repairing a miss due to rounding."""
    array = finite_array(name, values, least=0)
    total = array.sum()
    single = getattr(values, "dtype", None) == np.float32
    if abs(total - 1) > (1e-6 if single else SUM_SLACK):
        raise ModelError(f"{name} sums to {total:.12g}; scale it to sum to 1")
    return array / total


def one_of(name: str, value: Any, options: Iterable[str]) -> str:
    """Return `value` if it is among `options`."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ModelError(f"{name} is {value!r}; {suggestion(value, options)}")
    return value


def suggestion(value: Any, options: Iterable[str]) -> str:
    """Say which of `options` a mistyped `value` may have meant, and list them."""
    options = list(options)
    if not options:
        return "there are none to choose from"
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    listing = ", ".join(map(repr, options[:20])) + (", ..." if len(options) > 20 else "")
    return f"did you mean {close[0]!r}? Choose from {listing}" if close else f"use one of {listing}"
