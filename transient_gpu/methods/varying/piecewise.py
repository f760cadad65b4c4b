"""Runs a period whose rates or rewards depend on t, piece by piece."""

import logging
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from ...chains import Chain
from ...chains.formulas import at_time
from ...chains.varying import Term, VaryingChain
from ...errors import ConvergenceError, ModelError
from ...expressions import ONE, TIME
from ..brief import Brief, reusing_set_up
from ..horizon import over_horizon
from ..method import Method
from ..problem import Problem, Snapshot
from ..truncation.bounds import exit_rate_bound
from .march import Smooth
from .pieces import Piece, pieces_of
from .signals import Signal, signals_of

log = logging.getLogger(__name__)
# Of the budget: what the blurs may take, and an integral that no real rate would make matter.
_BLUR_SHARE, _NEGLIGIBLE = 0.5, 1e-17


def over_pieces(method: Method, problem: Problem, start: float) -> Iterator[Snapshot]:
    """Yield the snapshots of a period that began at `start`. `method` takes the constant pieces.

    The pieces are found from that start, so that a solve that is resumed has the same ones.
    """
    problem, pieces = cut(method, problem, start)
    if len(pieces) > 1:
        method = reusing_set_up(method, len(pieces))
    for number, piece in enumerate(pieces):
        if piece.stop <= problem.start.time:
            continue
        part = problem.until(piece.stop, share=1 / (len(pieces) - number))
        for snapshot in (
            smoothly(part, piece)
            if len(piece.panels)
            else over_horizon(method, frozen(part, piece))
        ):
            yield snapshot
            if snapshot.time == piece.stop < problem.times[-1]:
                problem = problem.resumed(snapshot).but(age=0.0)


def cut(method: Method, problem: Problem, start: float) -> tuple[Problem, list[Piece]]:
    """Return the problem, charged for what the cuts may hide, and its pieces from `start` on."""
    signals = signals_of(problem.chain, problem.rewards)
    pieces, hidden = pieces_of(signals, start, problem.times[-1])
    span = max((piece.stop for piece in pieces if piece.stop < np.inf), default=0) - start
    problem = _charged(problem, signals, hidden, span)
    smooth = [piece for piece in pieces if len(piece.panels)]
    log.info("t=%g on: %d piece(s), of which %d vary", start, len(pieces), len(smooth))
    if smooth:
        _require_choice(method, smooth[0])
    return problem, pieces


def _charged(problem: Problem, signals: list[Signal], hidden: np.ndarray, span: float) -> Problem:
    """Add to the start's error what the blurs may have `hidden`, or refuse if that is too much."""
    terms = [t for t in getattr(problem.chain, "terms", ()) if TIME in t.coefficient.names]
    total = 0.0
    for signal, area, term in zip_longest(signals, hidden.tolist(), terms):
        if area <= _NEGLIGIBLE * problem.budget:
            continue
        # Mass that moves wrongly counts twice. A reward's error is a share of the time.
        total += area * (2 * _fastest(term.chain) if term else 1 / max(span, 1))
        if not total <= _BLUR_SHARE * problem.budget:
            raise ConvergenceError(
                f"{signal.expression!r:.80} has a peak or a jump that is too sharp for the "
                f"rounding of t at tol={problem.asked:g}; cap it with min, count t from nearer to "
                "it, or loosen tol"
            )
    return problem.but(start=problem.start._replace(error=problem.start.error + total))


def _fastest(chain: Chain) -> float:
    whole = tuple(map(range, chain.shape))
    return exit_rate_bound(chain, whole) if chain.is_lazy else chain.max_exit_rate


def _require_choice(method: Method, piece: Piece) -> None:
    if not (method.inner if isinstance(method, Brief) else method).chooses:
        raise ModelError(
            f"method {method.name!r} needs rates and accumulated rewards that are constant between "
            f"jumps, and these change smoothly before t={piece.stop:g}; use method 'auto'"
        )


def smoothly(problem: Problem, piece: Piece) -> Iterator[Snapshot]:
    """Yield the snapshots on a `piece` that is not constant."""
    if not isinstance(chain := problem.chain, VaryingChain):
        chain = VaryingChain(chain, [Term(ONE, chain, "", {})])
    return Smooth(piece).run(problem.but(chain=chain))


def frozen(problem: Problem, piece: Piece) -> Problem:
    """Return the problem with the rates and the rewards of a constant `piece`."""
    chain, time = problem.chain, sum(piece.inside) / 2
    if isinstance(chain, VaryingChain):
        chain = chain.combined([term.over(np.array([time]))[0] for term in chain.terms])
    rewards = [at_time(reward, time) for reward in problem.rewards]
    return problem.but(chain=chain, rewards=rewards)
