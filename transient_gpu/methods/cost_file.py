"""The file in which ``transient-gpu check --benchmark`` saves what it measured on each GPU model.

Costs only steer choices, so a solve goes on without a file that cannot be used.
"""

import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import ModelError
from ..support import checks
from ..support.atomic import replacing

#: The variable that names another file than the usual one.
VARIABLE = "TRANSIENT_GPU_COSTS"
FORMAT_VERSION = 1
#: No GPU is said to win on fewer states than the first. The second is beyond any device's memory.
FEWEST_STATES, _MOST_STATES = 5000, 10**15
_PLAUSIBLE = 1000  # No real machine is this many times faster or slower than the default table.
_MOST_BYTES = 1 << 20


class Measured(NamedTuple):
    """A GPU's entries of the table, and the number of states from which it beats the CPU.

    What is left out has not been measured.
    """

    nanoseconds: Mapping[str, float]
    wins_from: int | None = None


class _NewerError(ModelError):
    """The file is from a later release."""


def location() -> str:
    """Return the path of the file, which need not exist."""
    folder = os.environ.get("XDG_CONFIG_HOME") or os.environ.get("APPDATA") or "~/.config"
    usual = os.path.join(folder, "transient-gpu", "costs.json")
    return os.path.expanduser(os.environ.get(VARIABLE) or usual)


def is_plausible(value: Any, default: float) -> bool:
    """Whether `value` could be a measurement of the entry that is `default` otherwise."""
    return _is_within(value, default / _PLAUSIBLE, default * _PLAUSIBLE)


def read(path: Path, defaults: Mapping[str, float]) -> dict[str, Measured]:
    """Return what is saved for each model. If the file is of no use, warn and return nothing."""
    try:
        return _models(path, defaults)
    except ModelError as error:
        remedy = "run 'transient-gpu check --benchmark' again, or delete it"
        if isinstance(error, _NewerError) or not os.path.isfile(path):
            remedy = f"name another file in {VARIABLE}"
        checks.warn(f"using the default costs of GPUs, since {path} {error}; {remedy}")
        return {}


def write(path: Path, models: Mapping[str, Measured], defaults: Mapping[str, float]) -> None:
    """Save `models` beside the others that the file has, or raise `OSError`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        merged = {**_to_keep(path, defaults), **models}
        gpus = {model: merged[model]._asdict() for model in sorted(merged)}
        with replacing(path) as scratch:
            text = json.dumps({"format_version": FORMAT_VERSION, "gpus": gpus}, indent=2)
            scratch.write_text(text + "\n", "utf-8")
    except (OSError, ModelError) as error:
        reason = f"it {error}" if isinstance(error, ModelError) else error.strerror or error
        raise OSError(
            f"the costs were not saved in {path} ({reason}); set {VARIABLE} to another file, in a "
            "folder that you may write to"
        ) from None


def _to_keep(path: Path, defaults: Mapping[str, float]) -> dict[str, Measured]:
    """Return the models of the file that is about to be replaced."""
    try:
        return _models(path, defaults)
    except ModelError as error:
        if isinstance(error, _NewerError) or not path.is_file():
            raise
        # It may have other models' figures, or be some other file that was named by mistake.
        aside = path.with_name(f"{path.name}.old")
        aside.write_bytes(path.read_bytes())
        checks.warn(f"{path} {error}, so a copy of it is kept in {aside}")
        return {}


def _models(path: Path, defaults: Mapping[str, float]) -> dict[str, Measured]:
    """Read the file, or raise a `ModelError` whose text says what the file is or has."""
    if not os.path.exists(path):
        return {}
    content = _content(path)
    version = content.get("format_version") if isinstance(content, dict) else None
    if _is_within(version, FORMAT_VERSION + 1, float("inf")):
        raise _NewerError(f"has format version {version}, which needs a later transient-gpu")
    if not _is_within(version, 1, FORMAT_VERSION):
        raise ModelError(f"has {checks.shown(version)} for format_version, not the number 1")
    gpus = _table("the whole", content, {"format_version": None, "gpus": None}).get("gpus")
    return {model: _measured(model, it, defaults) for model, it in _table("gpus", gpus).items()}


def _content(path: Path) -> Any:
    try:
        if not path.is_file():
            raise ModelError("is not a plain file")
        if path.stat().st_size > _MOST_BYTES:
            raise ModelError("is too large to be a file of costs")
        data = path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot be read ({error.strerror})") from None
    try:
        return json.loads(data, object_pairs_hook=_without_repeats)
    except ModelError:
        raise
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not valid JSON ({error})") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ModelError(f"has the key {checks.shown(key)} twice")
    return dict(pairs)


def _measured(model: str, record: Any, defaults: Mapping[str, float]) -> Measured:
    name = checks.shown(model)
    record = _table(name, record, dict.fromkeys(Measured._fields))
    entries = _table(f"nanoseconds of {name}", record.get("nanoseconds", {}), defaults)
    for entry, value in entries.items():
        if not is_plausible(value, defaults[entry]):
            raise ModelError(
                f"has {checks.shown(value)} for {entry} of {name}, which is not a number within a "
                f"factor of {_PLAUSIBLE} of {defaults[entry]:.2g}"
            )
    states = record.get("wins_from")
    if not (states is None or _is_within(states, FEWEST_STATES, _MOST_STATES)):
        raise ModelError(
            f"has {checks.shown(states)} for wins_from of {name}, which is not a number from "
            f"{FEWEST_STATES} to {_MOST_STATES:.0e}"
        )
    return Measured(entries, states and int(states))


def _table(name: str, value: Any, known: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return a JSON object, whose keys must be among any that are `known`."""
    if not isinstance(value, dict):
        raise ModelError(f"has {checks.shown(value)} for {name}, which is not an object")
    for key in value:
        if known is not None and key not in known:
            raise ModelError(f"has the unknown key {checks.shown(key)} in {name}")
    return value


def _is_within(value: Any, least: float, most: float) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and least <= value <= most
