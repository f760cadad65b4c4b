"""The parts of PRISM's explicit files."""

import math
import re

import numpy as np

from .draft import Draft
from .table import Table

_KIND = re.compile(r"#\s*transitions\s*\((.*)\)", re.I)
_NAME = re.compile(r'#\s*reward\s+structure\s*:?\s*"(.*)"', re.I)
_DECLARATION = re.compile(r'(\d+)\s*=\s*"([^"]*)"')
_MATLAB_SIZE = re.compile(rb"sparse\s*\(\s*(\d{1,18})\s*,\s*\d+\s*\)", re.I)


def transitions(table: Table, ctmc: bool) -> Draft:
    """Read the transitions, in any variant. Unless `ctmc`, refuse what may be a discrete chain."""
    source, (headers, body) = table.source, _parts(table)
    for line, header in headers:
        if found := _KIND.match(header):
            if found[1].strip().upper() != "CTMC":
                raise source.error(f"this is a model of type {found[1]}; export a CTMC", line)
            ctmc = True
    if len(body) and _MATLAB_SIZE.search(body.content(0).encode()):
        draft = _matlab(Table(source, table.text, b"(),=;"))
    else:
        if len(body) and body.count[0] in (3, 4):
            body[:1].require(np.array([False]), "two sizes; more mean an MDP or POMDP, not a CTMC")
        size, count = _sizes(body)
        source.check_states(size, body.line[0])
        origins, destinations, rates = _triples(body, size, count, "a rate", least=0)
        draft = Draft(source, size, origins, destinations, rates)
    exits = draft.exit_rates()
    if not ctmc and exits.any() and np.allclose(exits[exits > 0], 1, 0, 1e-6):
        raise source.error(
            "every row sums to 1 and no header gives the type, so this may be a discrete-time "
            "chain; if the numbers are rates, pass ctmc=True (--ctmc)"
        )
    return draft


def labels(table: Table, draft: Draft) -> None:
    """Add the labels of a ``.lab`` file."""
    body = _parts(table)[1]
    declared = dict(_DECLARATION.findall(body.content(0))) if len(body) else {}
    if not declared:
        line = body.line[0] if len(body) else None
        raise table.source.error('expected declarations such as 0="init", or #DECLARATION', line)
    body = body[1:]
    words, rows = body.rest(1)
    states, numbers = (
        body.integers(body.first, draft.size),
        body.integers(words, math.inf, "a label"),
    )
    for bad in words[~np.isin(numbers, [int(number[:18]) for number in declared])][:1]:
        raise body.error(bad, "the number of a declared label")
    for number, name in declared.items():
        draft.label(name, states[rows[numbers == int(number[:18])]])


def rewards(table: Table, draft: Draft, number: str, by_jumps: bool) -> None:
    """Add a ``.srew`` or ``.trew`` file. With no name of its own, it goes by its `number`."""
    headers, body = _parts(table)
    names = [found[1] for _, header in headers if (found := _NAME.match(header))]
    size, count = _sizes(body)
    body[:1].require(np.array([size == draft.size]), f"the model's {draft.size} states")
    if by_jumps:
        rates = jump_rewards(draft, *_triples(body, size, count, "a reward", -math.inf))
    else:
        _check_count(body, len(body) - 1, count)
        rates = state_rewards(draft, body[1:])
    earlier = [name for name in draft.numbered.get(number, []) if name]
    name = (names or earlier or [f"reward{number}"])[0]
    # The state and jump files of one structure share a number, and only one may carry the name.
    if names and f"reward{number}" in draft.rewards:
        draft.rewards[name] = draft.rewards.pop(f"reward{number}")
    draft.numbered[number] = names
    draft.reward(name, rates, by_jumps)


def state_rewards(draft: Draft, body: Table) -> np.ndarray:
    """Read lines of a state and its reward."""
    body.require(body.count == 2, "a state and its reward")
    states = body.integers(body.first, draft.size)
    return np.bincount(states, body.numbers(body.first + 1, "a reward"), draft.size)


def jump_rewards(
    draft: Draft, origins: np.ndarray, destinations: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Turn rewards that are paid per jump into rates."""
    if not len(origins):
        return np.zeros(draft.size)
    keys, paid = (
        draft.origins * draft.size + draft.destinations,
        origins * draft.size + destinations,
    )
    order, paid_order = np.argsort(keys, kind="stable"), np.argsort(paid, kind="stable")
    rates = draft.matrix(draft.rates)[origins, destinations]
    # A pair that is listed once per action in both files is matched line by line.
    low, high = (np.searchsorted(keys[order], paid[paid_order], side) for side in ("left", "right"))
    first, last = (
        np.searchsorted(paid[paid_order], paid[paid_order], s) for s in ("left", "right")
    )
    if ((last - first > 1) & (last - first != high - low)).any():
        raise draft.source.error(
            "a pair of states has several rewards, but not one for each of its transitions, so "
            "they cannot be matched; export the model without actions"
        )
    repeated = np.flatnonzero(last - first > 1)
    rates[paid_order[repeated]] = draft.rates[order[low[repeated] + repeated - first[repeated]]]
    return np.bincount(origins, rates * values, draft.size)


def plain_triples(body: Table, size: float, what: str, least: float) -> tuple[np.ndarray, ...]:
    """Read the first three words of each line: two states and a number."""
    origins, destinations = (body.integers(body.first + k, size) for k in range(2))
    return origins, destinations, body.numbers(body.first + 2, what, least)


def _parts(table: Table) -> tuple[list[tuple[int, str]], Table]:
    comments = table.initials == ord("#")
    headers = [(table.line[row], table.content(row)) for row in np.flatnonzero(comments)[:100]]
    return headers, table[~comments]


def _sizes(body: Table) -> tuple[int, int]:
    if not len(body):
        raise body.source.error("there is no line of sizes; the file is truncated")
    body[:1].require(body.count[:1] == 2, "the number of states and the number of entries")
    size, count = body.integers(body.first[0] + np.arange(2), math.inf, "a size")
    return int(size), int(count)


def _check_count(body: Table, found: int, declared: int) -> None:
    if found != declared:
        cause = "the file is truncated" if found < declared else "correct the count"
        message = f"{declared} entries are declared on line {body.line[0]}, but {found} follow"
        raise body.source.error(f"{message}; {cause}", body.line[-1])


def _triples(
    whole: Table, size: int, count: int, what: str, least: float
) -> tuple[np.ndarray, ...]:
    body = whole[1:]
    full = body.first[body.count > 2]
    if len(full) and b":" in body.text[body.stop[full[0] + 1] : body.start[full[0] + 2]]:
        words, rows = body.rest(1)
        # An entry is rate:target, or rate:target:action.
        before = np.cumsum(body.bytes == ord(":"), dtype=np.int32)
        joined = np.append(before[body.start[words[1:]]] > before[body.start[words[:-1]]], False)
        leads = np.append(True, ~joined[:-1])
        for bad in words[leads & ~joined][:1]:
            raise body.error(bad, f"{what}, a colon and a state")
        _check_count(whole, int(leads.sum()), count)
        origins = body.integers(body.first, size)[rows[leads]]
        return (
            origins,
            body.integers(words[leads] + 1, size),
            body.numbers(words[leads], what, least),
        )
    if not count:
        body = body[body.count > 1]  # The form by rows lists even the states that have no entry.
    body.require((body.count == 3) | (body.count == 4), f"two states and {what}")
    _check_count(whole, len(body), count)
    named = body.first[body.count == 4] + 3
    for bad in named[body.bytes[body.start[named]] < ord("A")][:1]:
        raise body.error(bad, "the name of an action, or nothing")
    return plain_triples(body, size, what, least)


def _matlab(table: Table) -> Draft:
    table = table[table.initials != ord("#")]
    size = int(table.integers(table.first[:1] + 2, math.inf, "a size")[0])
    table.source.check_states(size, table.line[0])
    body = table[1:]
    body.require(body.count == 4, "an entry such as R(1,2)=0.5;")
    body.first = body.first + 1
    origins, destinations, rates = plain_triples(body, size + 1, "a rate", 0)
    body.require((origins > 0) & (destinations > 0), "states that count from 1")
    return Draft(table.source, size, origins - 1, destinations - 1, rates)
