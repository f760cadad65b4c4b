"""Splits text into words and numbers with array operations, so that huge files read fast."""

import copy
import math
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import ModelError
from .source import Source

_WIDEST = 40  # Longer words are converted one by one.
_CHUNK = 1 << 18


class Table:
    """The lines of `text` that are not blank. Line i has words ``first[i] + range(count[i])``.

    Words are parted by white space and by any of `separators`.
    """

    def __init__(self, source: Source, text: bytes, separators: bytes = b"", line: int = 1) -> None:
        self.source, self.text = source, text
        self.bytes = np.frombuffer(text + b"\n" + b" " * _WIDEST, np.uint8)
        in_word = self.bytes > ord(" ")
        for separator in separators:
            in_word &= self.bytes != separator
        edges = np.flatnonzero(np.diff(in_word, prepend=False))
        self.start, self.stop = edges[::2].copy(), edges[1::2]
        ends = np.flatnonzero(self.bytes == ord("\n"))
        bounds = np.append(0, np.searchsorted(self.start, ends))
        used = np.flatnonzero(np.diff(bounds))
        self.first, self.count = bounds[used], bounds[used + 1] - bounds[used]
        self.line, self.end = used + line, ends[used]
        self._all = self.first, self.line

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: np.ndarray | slice) -> "Table":
        part = copy.copy(self)
        part.first, part.count = self.first[rows], self.count[rows]
        part.line, part.end = self.line[rows], self.end[rows]
        return part

    @property
    def initials(self) -> np.ndarray:
        """The first character of each line."""
        return self.bytes[self.start[self.first]]

    def words(self, row: int) -> list[str]:
        """Return the words of one line."""
        return [self.word(self.first[row] + k) for k in range(self.count[row])]

    def word(self, number: int) -> str:
        """Return one word."""
        return self.text[self.start[number] : self.stop[number]].decode(errors="replace")

    def content(self, row: int) -> str:
        """Return one line, from its first word on."""
        return self.text[self.start[self.first[row]] : self.end[row]].decode(errors="replace")

    def require(self, valid: np.ndarray, expected: str) -> None:
        """Refuse the first line that is not `valid`."""
        for row in np.flatnonzero(~valid)[:1]:
            message = f"found {self.content(row).strip()!r:.80}, but expected {expected}"
            raise self.source.error(message, self.line[row])

    def error(self, word: int, expected: str) -> ModelError:
        """Return the error for a `word` that is not what was `expected`."""
        first, line = self._all
        message = f"found {self.word(word)!r:.60}, but expected {expected}"
        return self.source.error(message, line[np.searchsorted(first, word, "right") - 1])

    def rest(self, skip: int) -> tuple[np.ndarray, np.ndarray]:
        """Return all but the first `skip` words of each line, and the row of each."""
        counts = np.maximum(self.count - skip, 0)
        rows = np.repeat(np.arange(len(self)), counts)
        return np.arange(len(rows)) + (self.first + skip - np.cumsum(counts) + counts)[rows], rows

    def integers(self, words: np.ndarray, limit: float, what: str = "a state") -> np.ndarray:
        """Convert `words` to whole numbers below `limit`."""
        start = self.start[words]
        lengths, values = self.stop[words] - start, np.zeros(len(words), np.int64)
        valid = lengths <= 18
        for place in range(min(lengths.max(initial=0), 18)):
            digits, inside = self.bytes[start + place] - np.uint8(ord("0")), lengths > place
            valid &= (digits <= 9) | ~inside
            values = np.where(inside, 10 * values + digits, values)
        for bad in words[~(valid & (values < limit))][:1]:
            raise self.error(bad, what + (f" from 0 to {limit - 1}" if limit < math.inf else ""))
        return values

    def numbers(self, words: np.ndarray, what: str, least: float = -math.inf) -> np.ndarray:
        """Convert `words`, which may be fractions, to finite numbers of at least `least`."""
        values = np.empty(len(words))
        for first in range(0, len(words), _CHUNK):
            values[first : first + _CHUNK] = self._converted(words[first : first + _CHUNK])
        for bad in words[~(np.isfinite(values) & (values >= least))][:1]:
            bound = f" of at least {least:g}" if least > -math.inf else ""
            raise self.error(bad, f"{what}: a finite number{bound}, with a point for decimals")
        return values

    def _converted(self, words: np.ndarray) -> np.ndarray:
        lengths = self.stop[words] - self.start[words]
        width = int(lengths.max())
        if width > _WIDEST:
            return np.array([_number(self.word(word)) for word in words])
        letters = sliding_window_view(self.bytes, width)[self.start[words]]
        letters *= np.arange(width) < lengths[:, None]
        strings = letters.view(f"S{width}").ravel()
        try:
            with np.errstate(over="ignore"):
                return strings.astype(float)
        except ValueError:
            distinct, which = np.unique(strings, return_inverse=True)
            return np.array([_number(word.decode(errors="replace")) for word in distinct])[which]


def _number(word: str) -> float:
    try:
        top, slash, bottom = word.partition("/")
        return float(Fraction(int(top), int(bottom))) if slash else float(word)
    except (ValueError, ArithmeticError):
        return math.nan
