"""Conditions on states, in a form that outlives the growth of an unbounded chain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...chains import Chain
from ...chains.arrays import ByPeriod, compact
from ...chains.distributions import starting_distribution
from ...chains.formulas import Formula, as_input
from ...chains.schedule import periods_of
from ...chains.templates import Face
from ...errors import ModelError
from ...expressions import ONE, ZERO, Expression, apply, named, number, substituted
from ..rare.escape import written_out


@dataclass(frozen=True, eq=False)
class Condition:
    """An `expression` in a chain's variables, its quoted labels and some named `masks`.

    Its errors begin with `what`.
    """

    what: str
    expression: Expression
    masks: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __invert__(self) -> "Condition":
        return replace(self, expression=apply("not", self.expression))

    def on(self, chain: Chain) -> Any:
        """Return it over the states of `chain`: an array, or a `Formula` if that would be large."""
        inputs, expression = chain.variables() | dict(self.masks), self.expression
        for name in sorted(expression.names - inputs.keys()):
            if isinstance(label := _label(chain, name[1:-1]), Formula):
                inputs |= label.inputs
                expression = substituted(expression, {name: label.expression})
            else:
                inputs[name] = as_input(label)
        return Formula(self.what, expression, inputs, chain.shape, True).settled()

    def written_out(self, chain: Chain) -> Expression:
        """Return it with the chain's labels replaced by their expressions, where they have any."""
        quoted = (name for name in self.expression.names if name.startswith('"'))
        trees = {name: written_out(chain, name[1:-1]) for name in quoted}
        return substituted(self.expression, {name: t for name, t in trees.items() if t})

    def mask(self, chain: Chain) -> np.ndarray:
        """Return it as an array that broadcasts to the shape of `chain`."""
        return np.asarray(compact(self.on(chain)))


ALWAYS = Condition("true", ONE)


def off_faces(chain: Chain, faces: Iterable[Face]) -> np.ndarray:
    """Return the mask of the states that lie on none of these `faces`."""
    tests = (apply("==", named(chain.names[face.axis]), number(face.value)) for face in faces)
    return ~Condition("a face", apply("or", ZERO, *tests)).mask(chain)


def _label(chain: Chain, name: str) -> Any:
    """Return a label of the chain, or one of the two that PRISM gives to every model."""
    if name == "init" and name not in chain.labels:
        return starting_distribution(chain, None).spread(chain.shape) > 0
    if name == "deadlock" and name not in chain.labels:
        return np.logical_and.reduce([part.absorbing_states() for _, part in periods_of(chain)])
    mask = chain.mask("a label in the property", name)
    if not isinstance(mask, ByPeriod):
        return mask
    # Large masks are never compared, so they may be the same after all.
    written = {own.expression if isinstance(own, Formula) else None for own in mask}
    if len(written) == 1 and None not in written:
        return mask[0]
    raise ModelError(
        f"the label {name!r} differs from one period to another, which a property cannot follow; "
        "give a condition that is the same at all times"
    )
