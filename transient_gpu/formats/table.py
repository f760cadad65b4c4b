"""Splits text into words and numbers with array operations, so that huge files read fast."""

import copy
import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import ModelError
from ..jit import jit
from .source import Source

_WIDEST = 40  # Longer words are converted one by one.
_CHUNK = 1 << 18
NO_BRACKETS, UNCLOSED = -1, -2


class Table:
    """The lines of `text` that are not blank. Line i has words ``first[i] + range(count[i])``.

    Words are parted by white space and by any of `separators`.
    """

    def __init__(self, source: Source, text: bytes, separators: bytes = b"", line: int = 1) -> None:
        self.source, self.text = source, text
        self.bytes = np.frombuffer(text + b"\n".ljust(1 + _WIDEST), np.uint8)
        self._in_word = in_word = np.arange(256) > ord(" ")
        in_word[list(separators)] = False
        edges, lines = _split(self.bytes, in_word)
        (self.start, self.stop), (ends, bounds) = edges.reshape(-1, 2).T, lines.reshape(-1, 2).T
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

    def bracketed(self, words: np.ndarray) -> np.ndarray:
        """Count the words in square brackets that open just before `words`, one on each line.

        A line without them gives `NO_BRACKETS`, and one that does not close them `UNCLOSED`.
        """
        after = self.stop[np.minimum(words, self.first + self.count) - 1]
        return _bracketed(self.bytes, self._in_word, after, self.end)

    def groups(self, starts: np.ndarray, stops: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each text among the given spans with the spans that hold it, at times in parts."""
        originals = _originals(self.bytes, starts, stops)
        order = np.argsort(originals, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(originals[order], prepend=-1)))[1:]:
            yield self.text[starts[group[0]] : stops[group[0]]].decode(), group

    def _converted(self, words: np.ndarray) -> np.ndarray:
        # Most files repeat a few rates, and converting is the slow part.
        originals = _originals(self.bytes, self.start[words], self.stop[words])
        distinct, values = np.flatnonzero(originals == np.arange(len(words))), np.empty(len(words))
        values[distinct] = self._parsed(words[distinct])
        return values[originals]

    def _parsed(self, words: np.ndarray) -> np.ndarray:
        lengths = self.stop[words] - self.start[words]
        if (width := int(lengths.max())) <= _WIDEST:
            letters = sliding_window_view(self.bytes, width)[self.start[words]]
            letters *= np.arange(width, dtype=np.uint8) < lengths.astype(np.uint8)[:, None]
            with suppress(ValueError), np.errstate(over="ignore"):
                return letters.view(f"S{width}").ravel().astype(float)
        return np.array([_number(self.word(word)) for word in words])


@jit
def _split(text: np.ndarray, in_word: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, in pairs, where words start and stop, and lines' ends and the words before them."""
    edge = line = np.uint64(0)
    inside = False
    for letter in text:
        edge += np.uint64(in_word[letter] != inside)
        line += np.uint64(letter == 10)
        inside = in_word[letter]
    edges, lines = np.empty(np.int64(edge) + 1, np.int64), np.empty(2 * np.int64(line), np.int64)
    edge, count = np.uint64(0), 0
    for place, letter in enumerate(text):
        edges[edge] = place  # Writing every time is faster than a branch that is hard to predict.
        edge += np.uint64(in_word[letter] != inside)
        inside = in_word[letter]
        if letter == 10:
            lines[count], lines[count + 1] = place, np.int64(edge) >> 1
            count += 2
    return edges[:-1], lines


@jit
def _bracketed(
    text: np.ndarray, in_word: np.ndarray, starts: np.ndarray, ends: np.ndarray
) -> np.ndarray:
    counts = np.empty(len(starts), np.int64)
    for k in range(len(starts)):
        place = starts[k]
        while place < ends[k] and not in_word[text[place]] and text[place] != ord("["):
            place += 1
        counts[k] = NO_BRACKETS
        if text[place] == ord("["):
            count = 0
            while place < ends[k] and text[place] != ord("]"):
                place += 1
                count += in_word[text[place]] and not in_word[text[place - 1]]
            counts[k] = count if place < ends[k] else UNCLOSED
    return counts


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
def _originals(text: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Point each span at an equal earlier one that a small cache remembers, or else at itself."""
    originals, cache = np.empty(len(starts), np.int64), np.zeros(1 << 14, np.int64)
    for k in range(len(starts)):
        span, slot = text[starts[k] : stops[k]], 0
        for letter in span:
            slot = 33 * slot + letter
        slot &= len(cache) - 1
        known = text[starts[cache[slot]] : stops[cache[slot]]]
        same = len(known) == len(span)
        for place in range(len(span) if same else 0):
            same &= known[place] == span[place]
        originals[k] = cache[slot] = cache[slot] if same else k
    return originals


def _number(word: str) -> float:
    try:
        top, slash, bottom = word.partition("/")
        return float(Fraction(int(top), int(bottom))) if slash else float(word)
    except (ValueError, ArithmeticError):
        return math.nan
