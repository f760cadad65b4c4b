"""The unified Markov binary format, UMB: a tar archive of an index and raw arrays."""

import json
from typing import Any

import numpy as np

from ..chains import SparseChain
from .draft import Draft
from .source import Source

_INTEGERS = {"uint": "<u", "int": "<i"}


def read_umb(source: Source) -> SparseChain:
    """Read a UMB file."""
    members = source.members(source.read())
    try:
        return _Archive(source, members).chain(json.loads(members["index.json"]))
    except KeyError as error:
        raise source.error(f"{error} is missing; give a whole UMB file") from None
    except (json.JSONDecodeError, UnicodeDecodeError, TypeError, AttributeError) as error:
        raise source.error(f"index.json is not a valid UMB index ({error})") from None


class _Archive:
    def __init__(self, source: Source, members: dict[str, bytes]) -> None:
        self.source, self.members = source, members

    def chain(self, index: dict[str, Any]) -> SparseChain:
        source, system = self.source, index["transition-system"]
        if index["format-version"] != 1:
            raise source.error(f"it has format version {index['format-version']}; only 1 is read")
        if system["time"] != "stochastic" or system["#players"]:
            raise source.error(
                f"it has {system['time']} time and {system['#players']} player(s); export a CTMC"
            )
        size, branches = system["#states"], system["#branches"]
        source.check_states(size)
        choices = self.owners("state-to-choices.bin", size, system.get("#choices", size))
        if (np.diff(choices) == 0).any():
            raise source.error("a state has several choices; export a CTMC")
        origins = choices[self.owners("choice-to-branches.bin", len(choices), branches)]
        targets = self.array("branch-to-target.bin", "<u8", branches)
        if (targets >= size).any():
            raise source.error(
                f"a branch leads to state {targets.max()} of {size}; export it again"
            )
        exits = self.numbers("state-to-exit-rate.bin", system["exit-rate-type"], size)
        shares = self.numbers(
            "branch-to-probability.bin", system["branch-probability-type"], branches
        )
        draft = Draft(source, size, origins, targets.astype(int), exits[origins] * shares)
        for state in np.flatnonzero(~(abs(draft.exit_rates() - exits) <= 1e-6 * exits))[:1]:
            raise source.error(
                f"state {state} has exit rate {exits[state]}, but its branches come to "
                f"{draft.exit_rates()[state]}; give probabilities that sum to 1"
            )
        if "state-is-initial.bin" in self.members:
            draft.label("init", self.bits("state-is-initial.bin", size))
        annotations = index.get("annotations") or {}
        for key, entry in (annotations.get("aps") or {}).items():
            mask = self.bits(f"annotations/aps/{key}/states/values.bin", size)
            draft.label(entry.get("alias") or key, mask)
        payers = {
            "states": (np.arange(size), 1),
            "choices": (choices, exits[choices]),
            "branches": (origins, draft.rates),
        }
        for key, entry in (annotations.get("rewards") or {}).items():
            for where in entry["applies-to"]:
                owners, rates = payers[where]
                name = f"annotations/rewards/{key}/{where}/values.bin"
                earned = np.bincount(
                    owners, rates * self.numbers(name, entry["type"], len(owners)), size
                )
                draft.reward(entry.get("alias") or key or "reward", earned, where != "states")
        return draft.chain()

    def array(self, name: str, dtype: str, count: int) -> np.ndarray:
        content, needed = self.members[name], count * np.dtype(dtype).itemsize
        if not 0 <= needed <= len(content) < needed + 8:
            raise self.source.error(
                f"{name} has {len(content)} bytes, not {needed}; export it again"
            )
        return np.frombuffer(content, dtype, count)

    def bits(self, name: str, count: int) -> np.ndarray:
        return np.unpackbits(self.array(name, "u1", -(-count // 8)), None, count, "little") > 0

    def owners(self, name: str, rows: int, entries: int) -> np.ndarray:
        """Expand row pointers, which are left out when each row has one entry."""
        self.source.check_bytes(entries)
        if name not in self.members and rows == entries:
            return np.arange(rows)
        starts = self.array(name, "<u8", rows + 1).astype(int)
        if starts[0] or starts[-1] != entries or (np.diff(starts) < 0).any():
            raise self.source.error(f"{name} does not rise from 0 to {entries}; export it again")
        return np.repeat(np.arange(rows), np.diff(starts))

    def numbers(self, name: str, declared: dict[str, Any], count: int) -> np.ndarray:
        kind = declared["type"]
        bits = declared.get("size", 128 if kind == "rational" else 64)
        if (kind, bits) == ("double", 64):
            return self.array(name, "<f8", count)
        if kind in _INTEGERS and bits in (8, 16, 32, 64):
            return self.array(name, f"{_INTEGERS[kind]}{bits // 8}", count).astype(float)
        if kind == "rational" and bits > 0 and bits % 128 == 0:
            width, values = bits // 16, []
            halves = self.array(name, f"V{width}", 2 * count).tolist()
            for top, bottom in zip(halves[::2], halves[1::2], strict=True):
                divisor = int.from_bytes(bottom, "little")
                values.append(
                    int.from_bytes(top, "little", signed=True) / divisor if divisor else np.nan
                )
            return np.array(values)
        raise self.source.error(f"{name} holds {bits}-bit values of type {kind}; export doubles")
