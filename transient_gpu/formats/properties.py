"""Properties in PRISM's language, as trees.

A property is an `Expression`. Its names are the model's variables, labels in their double quotes,
and the texts of its operators, such as ``P>0.9 [ F "up" ]``.
"""

from dataclasses import dataclass, field
from enum import Enum, auto

from ..expressions import ONE, ZERO, Expression, number

FOR_EVER = number(float("inf"))
#: The reward of Storm's operator T, the expected time, as an expression.
TIME_SPENT = "1"


class Kind(Enum):
    """What an operator measures."""

    UNTIL = auto()
    NEXT = auto()
    STEADY = auto()
    INSTANT_REWARD = auto()
    CUMULATIVE_REWARD = auto()
    REACHABILITY_REWARD = auto()
    LONG_RUN_REWARD = auto()

    @property
    def is_reward(self) -> bool:
        """Whether it is the mean of a reward, and not a probability."""
        return self not in (Kind.UNTIL, Kind.NEXT, Kind.STEADY)


@dataclass(frozen=True)
class Operator:
    """An operator P, S or R, which gives a number or else compares that with a `threshold`.

    A path keeps to the states `within` until it is in the `goal`, between the times `first` and
    `last`. ``G a`` is the `complement` of ``F !a``.
    """

    kind: Kind
    goal: Expression = ONE
    within: Expression = ONE
    first: Expression = ZERO
    last: Expression = FOR_EVER
    #: Whether the one bound is itself left out, as in ``U>0`` and ``U<5``.
    is_strict: bool = False
    complement: bool = False
    #: The name of a reward, or its place among the model's, counted from 1.
    reward: str | int | None = None
    comparison: str | None = None
    threshold: Expression = ZERO

    @property
    def parts(self) -> tuple[Expression, ...]:
        """All its expressions."""
        return self.goal, self.within, self.first, self.last, self.threshold


@dataclass
class Properties:
    """What a text or a file holds."""

    #: Each property under its name, or else under its text.
    asked: dict[str, Expression] = field(default_factory=dict)
    operators: dict[str, Operator] = field(default_factory=dict)
    #: What each constant, formula and label that is declared here stands for.
    definitions: dict[str, Expression] = field(default_factory=dict)
    #: The type of each constant that is declared with no value: bool, int or double.
    open_constants: dict[str, str] = field(default_factory=dict)


def quoted(label: str) -> str:
    """Return the name by which an expression refers to a `label`."""
    return f'"{label}"'
