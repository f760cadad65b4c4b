"""Splits text into words and numbers with array operations, so that huge files read fast."""

import copy
import math
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import ModelError
from ..jit import jit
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
        in_word = np.arange(256) > ord(" ")
        in_word[list(separators)] = False
        (self.start, self.stop), (ends, bounds) = _split(self.bytes, in_word)
        bounds = np.append(0, bounds)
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
        values = _whole_numbers(self.bytes, self.start[words], self.stop[words])
        for bad in words[(values < 0) | (values >= limit)][:1]:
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
        letters *= np.arange(width, dtype=np.uint8) < lengths.astype(np.uint8)[:, None]
        # Most files repeat a few rates, and converting is the slow part.
        originals = _originals(letters)
        distinct = np.flatnonzero(originals == np.arange(len(words)))
        strings, values = letters[distinct].view(f"S{width}").ravel(), np.empty(len(words))
        try:
            with np.errstate(over="ignore"):
                values[distinct] = strings.astype(float)
        except ValueError:
            values[distinct] = [_number(word.decode(errors="replace")) for word in strings]
        return values[originals]


@jit
def _split(text: np.ndarray, in_word: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where words start and stop, and where lines end and how many words precede that."""
    edges = lines = 0
    inside = False
    for letter in text:
        edges += in_word[letter] != inside
        lines += letter == 10
        inside = in_word[letter]
    words, ends = np.empty((2, edges // 2), np.int64), np.empty((2, lines), np.int64)
    edges = lines = 0
    for place in range(len(text)):
        if in_word[text[place]] != inside:
            words[edges & 1, edges >> 1] = place
            edges, inside = edges + 1, not inside
        if text[place] == 10:
            ends[0, lines], ends[1, lines] = place, edges >> 1
            lines += 1
    return words, ends


@jit
def _whole_numbers(text: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Convert each word, or give -1 if it is not up to 18 digits."""
    values = np.empty(len(starts), np.int64)
    for k in range(len(starts)):
        value: int | np.int64 = 0 if stops[k] - starts[k] <= 18 else -1
        for place in range(starts[k], stops[k]):
            digit = np.int64(text[place]) - 48
            value = 10 * value + digit if value >= 0 and 0 <= digit <= 9 else -1
        values[k] = value
    return values


@jit
def _originals(rows: np.ndarray) -> np.ndarray:
    """Point each row at an equal earlier one that a small cache remembers, or else at itself."""
    originals, cache = np.empty(len(rows), np.int64), np.zeros(1 << 14, np.int64)
    for k in range(len(rows)):
        slot = 0
        for column in range(rows.shape[1]):
            slot = (31 * slot + rows[k, column]) & (len(cache) - 1)
        for column in range(rows.shape[1]):
            if rows[k, column] != rows[cache[slot], column]:
                cache[slot] = k
                break
        originals[k] = cache[slot]
    return originals


def _number(word: str) -> float:
    try:
        top, slash, bottom = word.partition("/")
        return float(Fraction(int(top), int(bottom))) if slash else float(word)
    except (ValueError, ArithmeticError):
        return math.nan
