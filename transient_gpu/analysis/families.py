"""Where the chain at each point of a sweep comes from: a file, or another chain's parameters."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from ..chains import Chain, Schedule
from ..chains.conversion import as_chain
from ..errors import ModelError
from ..formats import languages
from ..formats.constants import as_texts
from ..formats.readers import load
from ..formats.source import Source, plain_name
from ..models.queues import Queue
from ..models.transitions import plain
from ..support import checks

if TYPE_CHECKING:
    from ..formats.model_file import ModelFile

Grid = Mapping[str, Sequence[Any]]
_WITH_CONSTANTS = (*languages.SUFFIXES, ".xml", ".sbml")
_IN_PERIOD = re.compile(r"schedule\[(\*|[0-9]{1,9})\]\.(.*)")


class Family(Protocol):
    """Chains that differ in some named values."""

    def check(self, grid: Grid, horizon: float) -> None:
        """Refuse keys that are unknown, and warn of any that do little before the `horizon`."""

    def chain(self, point: Mapping[str, Any]) -> Any:
        """Return the chain for the values at one `point`."""

    def description(self) -> Any:
        """Return what a file of results says of the model."""

    def identity(self) -> Any:
        """Return plain values that determine every chain, for a checkpoint."""


def family_of(chain: Any, constants: Any = None) -> Family:
    """Return the family of a `chain`, or of a file with `constants` for what does not vary."""
    texts = {} if constants is None else as_texts(constants)
    if not isinstance(chain, str | os.PathLike):
        if texts:
            raise ModelError("constants is for a file; for a chain, call with_parameters first")
        return Parameters(chain if hasattr(chain, "with_parameters") else as_chain(chain))
    suffix = plain_name(path := Path(chain)).suffix.lower()
    if suffix == ".toml":
        from ..formats.model_file import ModelFile

        file = ModelFile.read(Source(path))
        return Tables(file, file.values_of(texts))
    if suffix not in _WITH_CONSTANTS:
        raise ModelError(
            f"{path} has no parameters to vary; give a TOML, PRISM, JANI or SBML model"
        )
    return Constants(path, texts, suffix in languages.SUFFIXES)


def _require_apart(grid: Grid, constants: Mapping[str, Any]) -> None:
    for key in grid.keys() & constants.keys():
        raise ModelError(f"{key} is given both as a constant and to vary; keep one")


@dataclass(frozen=True)
class Tables:
    """A TOML `file`, in which a period's value holds until another period sets it."""

    file: "ModelFile"
    constants: Mapping[str, Any] = field(default_factory=dict)

    def check(self, grid: Grid, horizon: float) -> None:
        _require_apart(grid, self.constants)
        self.file.changes({**self.constants, **grid})
        for key in self.file.idle_keys(grid, horizon):
            checks.warn(
                f"varying {key} has no effect, since another value replaces it at once or its "
                "period starts too late; vary a value that holds before the last time"
            )
        for key in grid:
            if period := self.file.overriding_period(key):
                checks.warn(
                    f"{key} varies only until {period} sets it again; vary schedule[*].{key} for "
                    f"all periods, or schedule[N].{key} for one"
                )

    def chain(self, point: Mapping[str, Any]) -> Chain:
        return self.file.chain({**self.constants, **point})

    def description(self) -> Any:
        return plain(self.file.tables) | ({"constants": self.constants} if self.constants else {})

    def identity(self) -> Any:
        return self.file.identity() | ({"constants": self.constants} if self.constants else {})


@dataclass(frozen=True)
class Constants:
    """A source model, which is read again for each point, and may be `lazy`."""

    path: Path
    constants: Mapping[str, str]
    lazy: bool

    def check(self, grid: Grid, horizon: float) -> None:
        _require_apart(grid, self.constants)
        Source(self.path).text()

    def chain(self, point: Mapping[str, Any]) -> Chain:
        if self.lazy:
            return languages.read_varied(Source(self.path), self.constants, point)
        return load(self.path, constants={**self.constants, **point})

    def description(self) -> Any:
        return {"file": self.path.name, "constants": self.constants}

    def identity(self) -> Any:
        return hashlib.sha256(Source(self.path).text()).hexdigest(), self.constants


@dataclass(frozen=True)
class Parameters:
    """A `base` chain or model. In a schedule, a key may name one period or all of them."""

    base: Any

    def check(self, grid: Grid, horizon: float) -> None:
        if not (known := getattr(self.base, "parameters", None)):
            raise ModelError(
                f"{checks.shown(self.base)} has no parameters to vary; give a Model that has some, "
                "a queue, a network or a source model"
            )
        # A single queue also knows its parameters without its name.
        short = [name.rpartition(".")[2] for name in known if isinstance(self.base, Queue)]
        places = [self._place(key) for key in grid]
        for key, (period, name) in zip(grid, places, strict=True):
            checks.one_of("a parameter", name, [*known, *short])
            if period is not None and self.base.periods[period][0] > horizon:
                checks.warn(f"varying {key} has no effect, since its period starts too late")
        if len(set(places)) < len(places):
            raise ModelError(f"two of {', '.join(grid)} are the same key; give it once")

    def chain(self, point: Mapping[str, Any]) -> Any:
        changes: dict[int | None, dict[str, Any]] = {None: {}}
        for key, value in point.items():
            period, name = self._place(key)
            changes.setdefault(period, {})[name] = value
        chain = self.base.with_parameters(changes.pop(None))
        if not changes:
            return chain
        periods = enumerate(chain.periods)
        changed = Schedule(
            (at, part.with_parameters(changes.get(k, {}))) for k, (at, part) in periods
        )
        if chain.initial is not chain.periods[0][1].initial:
            changed.initial = chain.initial
        return changed

    def description(self) -> Any:
        return as_chain(self.base).description

    def identity(self) -> Any:
        raise ModelError(
            "a checkpoint cannot tell whether a chain in memory has changed; give the path of a "
            "model file in its place"
        )

    def _place(self, key: str) -> tuple[int | None, str]:
        """Return the period that `key` is for, or None for all, and the parameter's name."""
        if not (isinstance(self.base, Schedule) and (found := _IN_PERIOD.fullmatch(key))):
            return None, key
        if found[1] != "*" and int(found[1]) >= (count := len(self.base.periods)):
            raise ModelError(
                f"{key} is outside the schedule of {count} period(s); count them from schedule[0]"
            )
        return None if found[1] == "*" else int(found[1]), found[2]
