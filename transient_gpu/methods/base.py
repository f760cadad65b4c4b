"""What a method is asked, and what it answers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..backends import Backend
from ..chains import Chain
from ..distributions import Box, Distribution
from ..errors import ConvergenceError
from ..ranks import Ranks


class Point(NamedTuple):
    """The distribution at one time, its L1 error, and each reward's integral up to that time.

    The distribution is valid only until the method that yielded it is resumed.
    """

    time: float
    distribution: Distribution
    error: float
    integrals: np.ndarray
    proven: bool = True


@dataclass
class Tally:
    """What a solve has done so far."""

    methods: list[str] = field(default_factory=list)
    device: str = "cpu"
    linear_solves: int = 0
    iterations: int = 0
    #: Whether Chebyshev's recurrence has had to be given up, and so is not worth another try.
    unstable: bool = False
    #: Told of each time that the solve has got to.
    reached: Callable[[float], None] = lambda time: None
    #: Called often, at moments when the solve may be interrupted.
    pulse: Callable[[], None] = lambda: None

    def ran(self, method: str) -> None:
        """Note that `method` has contributed to the answer."""
        if method not in self.methods:
            self.methods.append(method)

    def solved(self, systems: int, iterations: int) -> None:
        """Count a batch of linear `systems`."""
        self.linear_solves += systems
        self.iterations = max(self.iterations, iterations)
        self.pulse()


@dataclass(frozen=True)
class Task:
    """Carry `start` to each of the increasing later `times`, with a total error within `tol`.

    Attributes
    ----------
    rewards : sequence of ndarray
        Arrays over the states, to be integrated over time.
    backend : callable
        Gives the back end to use for a given number of states.
    ranks : Ranks
        The processes that are all working on this same task.
    needs_gpu : bool
        Whether the user has asked for a GPU, however small the chain.
    age : float
        How long the start has evolved under these same rates, and so been smoothed.
    front : float, optional
        That of the task's `Region`, if it has been surveyed.
    """

    chain: Chain
    start: Point
    times: np.ndarray
    tol: float
    rewards: Sequence[np.ndarray]
    backend: Callable[[int], Backend]
    tally: Tally
    ranks: Ranks
    needs_gpu: bool = False
    age: float = 0.0
    front: float | None = None

    @property
    def spent(self) -> float:
        """The error made before the start. Fixed steps have none to add up."""
        return 0.0 if np.isnan(self.start.error) else self.start.error

    @property
    def budget(self) -> float:
        """The error that may still be made."""
        return self.tol - self.spent

    def resumed(self, point: Point) -> "Task":
        """Return what is left of the task once `point` is reached."""
        start = point._replace(distribution=point.distribution.kept())
        age = self.age + point.time - self.start.time
        return replace(self, start=start, times=self.times[self.times > point.time], age=age)

    def until(self, time: float, share: float) -> "Task":
        """Return the part of the task that ends at `time`, with a `share` of the budget."""
        times = np.append(self.times[self.times < time], time)
        return replace(self, times=times, tol=self.spent + share * self.budget)


class Method:
    """A way to integrate p' = pQ."""

    name: ClassVar[str]
    #: Round-off keeps the method from any tolerance below this.
    smallest_tol: ClassVar[float] = 1e-12
    #: Whether it tries several others, so that its failure says more than any single one's.
    chooses: ClassVar[bool] = False

    @property
    def controls_error(self) -> bool:
        """Whether `tol` applies."""
        return True

    def check_tol(self, tol: float) -> None:
        """Refuse at once a tolerance that is below round-off."""
        if self.controls_error and tol < self.smallest_tol:
            raise ConvergenceError(
                f"tol is {tol:g}, which is below round-off; the smallest usable tolerance "
                f"with method {self.name!r} is {self.smallest_tol:g}"
            )

    def advance(self, task: Task) -> Iterator[Point]:
        """Yield the point at each of the task's times, and any others to restart from."""
        return self.advance_on(task, task.chain, tuple(map(range, task.chain.shape)))

    def advance_on(self, task: Task, chain: Chain, box: Box) -> Iterator[Point]:
        """Do the task on `chain`, which stands for the `box` of the task's own."""
        raise NotImplementedError(f"{self.name} works only on whole chains")
