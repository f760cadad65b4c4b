"""The options that commands share, and the parsing of their values."""

from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..errors import ModelError
from ..formats.model_file import Settings
from ..methods.names import METHODS

Model = Annotated[Path, Argument(help="The model file.", show_default=False)]
Times = Annotated[str | None, Option(help="A list such as 1,10,inf, or start:stop:step.")]
Tol = Annotated[float | None, Option(help="The L1 error allowed. [default: 1e-8]")]
Method = Annotated[str | None, Option(help=f"One of {', '.join(METHODS)}. [default: auto]")]
Device = Annotated[str | None, Option(help="auto, cpu, cuda or cuda:N. [default: auto]")]
Output = Annotated[Path | None, Option(help="A .nc, .csv or .json file to write.")]
Checkpoint = Annotated[Path | None, Option(help="A folder to save progress in and resume from.")]

_MOST_VALUES = 1_000_000


def numbers(name: str, text: str) -> list[float]:
    """Parse a list of numbers and ranges. A range includes its stop, if a step lands on it."""
    values: list[float] = []
    for part in text.split(","):
        try:
            bounds = [Decimal(word.strip()) for word in part.split(":")]
            if len(bounds) == 1:
                values.append(float(bounds[0]))
                continue
            start, stop, step = bounds
            if not 0 <= (count := (stop - start) / step) < _MOST_VALUES - len(values):
                raise ValueError
            values += [float(start + k * step) for k in range(int(count) + 1)]
        except (InvalidOperation, ArithmeticError, ValueError):
            raise ModelError(
                f"{name} has {part!r}; give numbers such as 1,10 or a range start:stop:step, "
                f"with at most {_MOST_VALUES:,} values"
            ) from None
    return values


def assignments(flag: str, texts: Iterable[str] | None, example: str) -> dict[str, str]:
    """Parse repeated ``name=value`` options."""
    found: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value or name in found:
            raise ModelError(f"{flag} is {text!r}; give each name once, as in {example}")
        found[name] = value
    return found


def merged(settings: Settings, times: str | None, **flags: Any) -> tuple[Any, dict[str, Any]]:
    """Return the times and the other options. Flags override the model file's `settings`."""
    asked = settings.times if times is None else times
    if asked is None:
        raise ModelError("no times are given; pass --times 1,10, or set times under [solve]")
    options = {
        name: getattr(settings, name) if flag is None else flag for name, flag in flags.items()
    }
    given = {name: value for name, value in options.items() if value is not None}
    return numbers("times", asked) if isinstance(asked, str) else asked, given


def require_apart(model: Path, *outputs: Path | None) -> None:
    """Refuse to write over the model."""
    for output in outputs:
        if output and output.resolve() == model.resolve():
            raise ModelError(f"{output} is the model itself; write to another file")
