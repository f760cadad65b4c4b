"""Q(t) = Σ cₖ(t) Qₖ on a device, with an operator for each term and one layout for them all."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...backends import Array, Backend
from ...backends.interface import EPSILON, SUM, Matvec
from ...chains import Chain
from ...chains.varying import Term, VaryingChain
from ...expressions import TIME, Expression, evaluate
from ...operators.factory import load_operator
from ...operators.operator import Operator
from ...operators.space import Space

_AT_ONCE = 1 << 20  # Values of a coefficient that also depends on the state.


class VaryingGenerator:
    """Multiplies several vectors at once, each by Qᵀ at a time of its own.

    Times are clipped to `inside`. The products are `compensated` if that is set. On a backward
    `space` they are with Q, and times are negated, so that they too increase.
    """

    def __init__(
        self,
        chain: VaryingChain,
        inside: tuple[float, float],
        backend: Backend,
        space: Space = Space.DISTRIBUTIONS,
    ) -> None:
        self.chain, self.inside, self.backend, self.space = chain, inside, backend, space
        #: The operator of the chain's frame, which stands for the layout.
        self.frame = load_operator(chain.frame, backend, space)
        self.operators = [self.load(term.chain) for term in chain.terms]
        #: On a GPU, the cases of each term whose coefficient depends on the state.
        self.cases = {
            k: self._cases(term)
            for k, term in enumerate(chain.terms)
            if term.rows is not None and self.frame.is_on_gpu
        }
        self.compensated = False
        #: The round-off in adding up the terms of the latest product, where it is compensated.
        self.rounding = 0.0

    def load(self, chain: Chain) -> Operator:
        """Return the operator of another `chain` on the same states, in the same layout."""
        operator = load_operator(chain, self.backend, self.space)
        operator.layout, operator.uploads = self.frame.layout, self.frame.uploads
        return operator

    def clock(self, times: np.ndarray) -> np.ndarray:
        """Return the values of t at which the rates of `times` are read."""
        return abs(times).clip(*self.inside)

    def coefficients(self, times: np.ndarray) -> list[np.ndarray]:
        """Return each term's coefficient, with a row for each time and a column for each case."""
        return [term.over(self.clock(times)) for term in self.chain.terms]

    def exit_rates(self, times: np.ndarray) -> np.ndarray:
        """Return a bound on each term's exit rates, in a row, at each of `times`."""
        cases = max(1 if term.rows is None else len(term.rows) for term in self.chain.terms)
        parts = np.array_split(times, min(len(times), 1 + len(times) * cases // _AT_ONCE))
        largest = np.hstack([[c.max(axis=1) for c in self.coefficients(part)] for part in parts])
        return largest * [[operator.max_exit_rate] for operator in self.operators]

    def multiply(
        self,
        out: Array,
        coefficients: Sequence[np.ndarray],
        weights: np.ndarray,
        planes: Array,
        scratch: Array,
    ) -> None:
        """Set each ``out[i]`` to Qᵀ times ``weights[i] @ planes``, by row i of `coefficients`.

        Forwards, the first of the `planes` is a distribution.
        """
        backend, shifts, self.rounding = self.backend, np.zeros(len(out)), 0.0
        terms = zip(self.chain.terms, self.operators, coefficients, strict=True)
        for k, (term, operator, coefficient) in enumerate(terms):
            if k and self.compensated:
                # Each term conserves probability, but their sum may cancel, and its rounding not.
                self.rounding += EPSILON * operator.norms(out).max()
            matvec, before = self._matvec(operator), out if k else None
            backend.lincomb(
                scratch, coefficient * weights if term.rows is None else weights, planes
            )
            if term.rows is None or not self.space.is_backward:
                self._scale(scratch, k, coefficient)
                matvec(out, scratch, shifts, operator.scale, before)
            else:  # A coefficient belongs to the state that a jump leaves, so it scales a row of Q.
                matvec(product := self.frame.vectors(len(out)), scratch, shifts, operator.scale)
                self._scale(product, k, coefficient)
                backend.copy(out, product, keep=min(k, 1))
        if self.rounding and not self.space.is_backward:
            # The true products sum to 0. Over a long step, a leak would outlast all other rounding.
            backend.lincomb(out, -backend.measured(out)[:, SUM, None], planes[:1], keep=1)

    def _cases(self, term: Term) -> tuple[np.ndarray, Array]:
        """Return one row of each group that shares a coefficient, and each position's group."""
        assert term.rows is not None
        parts = (evaluate(part, term.state) for part in _timeless_parts(term.coefficient))
        columns = np.array([np.zeros(len(term.rows)), *parts])
        _, rows, cases = np.unique(columns, axis=1, return_index=True, return_inverse=True)
        index = np.zeros(self.frame.layout.size, np.int64)  # Elsewhere the term has no jumps.
        index[self.frame.slots[term.rows]] = cases.ravel()
        return rows, self.backend.array(index)

    def _scale(self, vectors: Array, number: int, coefficient: np.ndarray) -> None:
        """Multiply `vectors` by the `coefficient` of a term, if that depends on the state."""
        if number in self.cases:
            (rows, index), backend = self.cases[number], self.backend
            table, factors = backend.array(coefficient[:, rows]), self.frame.vectors(1)
            for k in range(len(vectors)):
                backend.gather(factors.reshape(-1), table[k : k + 1], index)
                backend.multiply(vectors[k : k + 1], vectors[k : k + 1], factors)
        elif (own := self.chain.terms[number].rows) is not None:
            vectors[:, self.frame.slots[own]] *= coefficient

    def _matvec(self, operator: Operator) -> Matvec:
        return operator.compensated_matvec if self.compensated else operator.matvec


def _timeless_parts(expression: Expression) -> Iterator[Expression]:
    """Yield the largest parts of an `expression` that depend on the state alone."""
    if TIME in expression.names:
        for operand in expression.operands:
            yield from _timeless_parts(operand)
    elif expression.names:
        yield expression
