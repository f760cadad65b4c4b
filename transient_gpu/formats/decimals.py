"""Converts plain decimals in bulk, to the same doubles as `float`."""

from fractions import Fraction
from functools import cache

import numpy as np

from ..support.jit import jit
from ..support.rounding import halves

_MOST_DIGITS = 10**17  # One more digit still fits 63 bits.
_PLUS, _MINUS, _POINT, _ZERO, _E = b"+-.0e"
_LARGEST_POWER = 250  # Within it no part of a product overflows or is subnormal.


def decimals(text: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Convert the given spans of `text`. One that is unusual, or hard to round, gives NaN."""
    return _decimals(text, starts, stops, _powers_of_ten())


@cache
def _powers_of_ten() -> np.ndarray:
    """Return each power as the nearest double, and what that leaves."""
    exact = [Fraction(10) ** power for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


@jit
def _decimals(
    text: np.ndarray, starts: np.ndarray, stops: np.ndarray, powers: np.ndarray
) -> np.ndarray:
    # Helpers outside this function would each count a reference to `text`, at twice the cost.
    def signed(place: int) -> tuple[int, int]:
        """Return the sign at `place`, and where the digits begin."""
        minus = text[place] == _MINUS
        return -1 if minus else 1, place + (minus or text[place] == _PLUS)

    def appended(value: int, place: int, stop: int) -> tuple[int, int, int]:
        """Append a run of digits to `value`. Also return how many did not fit, and its end."""
        dropped = 0
        while place < stop:
            digit = int(text[np.uint64(place)]) - _ZERO
            if digit < 0 or digit > 9:
                break
            if value < _MOST_DIGITS:
                value = 10 * value + digit
            else:
                dropped += 1
            place += 1
        return value, dropped, place

    values = np.empty(len(starts))
    for k in range(len(starts)):
        values[k], stop = np.nan, stops[k]
        sign, first = signed(starts[k])
        digits, power, place = appended(0, first, stop)
        count = place - first
        if place < stop and text[place] == _POINT:
            first = place + 1
            digits, dropped, place = appended(digits, first, stop)
            power, count = power + dropped - (place - first), count + place - first
        if place < stop and text[place] | 32 == _E:
            direction, first = signed(place + 1)
            exponent, _, place = appended(0, first, stop)
            power, count = power + direction * exponent, min(count, place - first)
        if count and place == stop and abs(power) <= _LARGEST_POWER:
            row = power + _LARGEST_POWER
            values[k] = sign * _rounded_product(digits, powers[row, 0], powers[row, 1])
    return values


@jit
def _rounded_product(digits: int, power: float, power_tail: float) -> float:
    """Multiply in twice the precision, and give NaN if that leaves the rounding in doubt."""
    whole = float(digits)
    product, (a, b), (c, d) = whole * power, halves(whole), halves(power)
    # Products of halves are exact, so this is exactly the rounding error of `product`.
    tail = ((a * c - product) + a * d + b * c) + b * d
    tail += whole * power_tail + (digits - int(whole)) * power
    # Two doubles hold about 106 bits, of which the sums above may have lost a few.
    doubt = 2.0**-100 * product
    lowest = product + (tail - doubt)
    highest = product + (tail + doubt + power * (digits >= _MOST_DIGITS))
    return lowest if lowest == highest else np.nan
