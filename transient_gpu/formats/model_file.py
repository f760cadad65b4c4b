"""The TOML model file."""

import copy
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, ValidationError

from .. import checks
from ..chains import Chain, Queue, Schedule, free_network, jackson_network, overflow_network
from ..chains.base import axis_names
from ..chains.closed import closed_network
from ..errors import ModelError
from .source import Source

VERSION = 1
# The keys of [network] that each kind takes, the required ones first.
_KINDS = {
    "free": ([], []),
    "overflow": ([], ["routes"]),
    "jackson": (["routing"], ["when_full"]),
    "closed": (["routing", "population"], []),
}


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Network(_Section):
    kind: Literal["free", "overflow", "jackson", "closed"]
    routes: dict[str, list[Any]] | None = None
    routing: list[list[float]] | None = None
    when_full: Literal["block", "lose"] = "block"
    population: float | None = None


class _Queue(_Section):
    name: str | None = None
    arrival_rate: int | float | None = None
    service_rate: int | float
    servers: int | float = 1
    capacity: int | float | None = None
    batch_sizes: list[float] | None = None


class Settings(_Section):
    """The table ``[solve]``."""

    times: Any = None
    tol: float | None = None
    method: str | None = None
    device: str | None = None
    initial: int | list[int] | None = None


class _File(_Section):
    version: int = VERSION
    network: _Network
    queue: list[_Queue]
    schedule: list[dict[str, Any]] = []
    solve: Settings = Settings()


_SECTIONS: dict[str, type[BaseModel]] = {"network": _Network, "queue": _Queue, "solve": Settings}


@dataclass(frozen=True)
class ModelFile:
    """The parsed `tables` of a model file."""

    source: Source
    tables: dict[str, Any]

    @staticmethod
    def read(source: Source) -> "ModelFile":
        """Parse the file, whose keys and keywords may be in any letter case."""
        try:
            tables = _lowered(source, tomllib.loads(source.text().decode()))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise source.error(f"it is not valid TOML: {error}") from None
        for name in _SECTIONS.keys() & tables.keys():
            listed = isinstance(tables[name], list)
            parts = [
                _lowered(source, part) for part in (tables[name] if listed else [tables[name]])
            ]
            tables[name] = parts if listed else parts[0]
        if tables.get("version", VERSION) != VERSION:
            raise source.error(f"version is {tables['version']!r}; this release reads {VERSION}")
        return ModelFile(source, tables)

    @property
    def settings(self) -> Settings:
        """What the file says about solving."""
        return self._validated().solve

    def changed(self, values: Mapping[str, Any]) -> "ModelFile":
        """Return the model with new `values`, under keys such as ``front.arrival_rate``."""
        tables = copy.deepcopy(self.tables)
        with self.source.blamed():
            names = axis_names([queue.name for queue in self._validated().queue], "queue")
            owners = {
                "network": tables["network"],
                **dict(zip(names, tables["queue"], strict=True)),
            }
            for key, value in values.items():
                name, _, field = key.rpartition(".")
                owner = owners[checks.one_of(f"the queue in {key!r}", name, owners)]
                fields = (_Network if owner is tables["network"] else _Queue).model_fields
                allowed = [other for other in fields if other not in ("name", "kind")]
                owner[checks.one_of(f"the key in {key!r}", field.lower(), allowed)] = value
        return ModelFile(self.source, tables)

    def chain(self) -> Chain:
        """Build the chain. Each period of a schedule changes the one before it."""
        content, model = self._validated(), self
        with self.source.blamed():
            periods = [(0.0, _network(content))]
            for number, period in enumerate(content.schedule):
                starts = [
                    key
                    for key in period
                    if key.lower() == "start" and not isinstance(period[key], dict)
                ]
                if not starts:
                    raise ModelError(
                        f"schedule[{number}].start is missing; give the period's start"
                    )
                start = checks.nonnegative(f"schedule[{number}].start", period[starts[0]])
                changes: dict[str, Any] = {}
                for name in period.keys() - starts:
                    table = period[name] if isinstance(period[name], dict) else {"": period[name]}
                    changes |= {f"{name}.{key}".rstrip("."): value for key, value in table.items()}
                model = model.changed(changes)
                if number == 0 and start == 0:
                    periods.clear()
                periods.append((start, _network(model._validated())))
            chain = Schedule(periods) if len(periods) > 1 else periods[0][1]
        initial = content.solve.initial
        chain.initial = tuple(initial) if isinstance(initial, list) else initial
        return chain

    def _validated(self) -> _File:
        try:
            return _File.model_validate(self.tables)
        except ValidationError as error:
            problems = sorted(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
            raise self.source.error(_explained(problems[0])) from None


def _lowered(source: Source, table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise source.error(
                f"the key {key!r} is given twice, in different letter case; keep one"
            )
        keyword = key.lower() in ("kind", "when_full", "method", "device") and isinstance(
            value, str
        )
        lowered[key.lower()] = value.strip().lower() if keyword else value
    return lowered


def _explained(problem: Any) -> str:
    place = [part for part in problem["loc"] if part not in ("int", "float", "list[int]")]
    key = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    if problem["type"] == "extra_forbidden":
        known = (_SECTIONS[place[0]] if len(place) > 1 else _File).model_fields
        return f"the key {key} is unknown; {checks.suggestion(place[-1], known)}"
    if problem["type"] == "missing":
        return f"{key} is missing; add it"
    remedy = problem["msg"].replace("Input should be", "give").replace("valid integer", "number")
    if problem["type"] == "literal_error":
        options = problem["ctx"]["expected"].split("'")[1::2]
        remedy = checks.suggestion(problem["input"], options)
    elif place == ["queue"] or place == ["schedule"]:
        remedy = f"write each as [[{key}]], with two brackets"
    return f"{key} is {problem['input']!r:.60}; {remedy}"


def _network(content: _File) -> Chain:
    network, (required, optional) = content.network, _KINDS[content.network.kind]
    _check_keys("network", network, ["kind", *required], optional, network.kind)
    if network.kind == "closed":
        for number, station in enumerate(content.queue):
            _check_keys(f"queue[{number}]", station, ["service_rate"], ["name"], "closed")
        rates, names = (
            [getattr(q, key) for q in content.queue] for key in ("service_rate", "name")
        )
        return closed_network(rates, network.routing, network.population, names=names)
    queues = []
    for number, queue in enumerate(content.queue):
        key = f"queue[{number}]"
        # In a Jackson network, many queues are fed only by others.
        needed = ["capacity", "arrival_rate"][: 2 - (network.kind == "jackson")]
        _check_keys(key, queue, needed, list(_Queue.model_fields), network.kind)
        try:
            queues.append(Queue(**{"arrival_rate": 0, **queue.model_dump(exclude_none=True)}))
        except ModelError as error:
            raise ModelError(f"{key}: {error}") from None
    if network.kind == "jackson":
        return jackson_network(queues, network.routing, network.when_full)
    if network.kind == "free":
        return free_network(queues)
    names = [queue.name for queue in queues]
    routes = {
        int(key) if key.isdecimal() and key not in names else key: route
        for key, route in (network.routes or {}).items()
    }
    return overflow_network(queues, None if network.routes is None else routes)


def _check_keys(
    name: str, table: BaseModel, required: list[str], optional: list[str], kind: str
) -> None:
    for key in sorted(set(required) - table.model_fields_set):
        raise ModelError(f"{name}.{key} is missing; a network of kind {kind!r} needs it")
    for key in sorted(table.model_fields_set - {*required, *optional}):
        raise ModelError(f"{name}.{key} does not apply to a network of kind {kind!r}; remove it")
