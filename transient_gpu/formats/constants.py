"""Values for the open constants of a source model."""

import json
import re
from collections.abc import Collection
from fractions import Fraction
from typing import Any

from ..errors import ModelError
from ..support.limits import MOST_DIGITS

Value = bool | int | Fraction

# A longer exponent is out of range, and `Fraction` would take hours to expand it.
_NUMBER = re.compile(r"[-+]?(\d+\s*/\s*\d+|(\d+\.?\d*|\.\d+)(e[-+]?0*\d{1,3})?)", re.I)
_REMEDIES = {
    "bool": "true or false",
    "int": "a whole number of at most 18 digits",
    "double": "a finite number, such as 0.25 or 1/4",
}


def as_texts(constants: Any) -> dict[str, str]:
    """Return each constant's value as text, given a mapping or a string like ``N=2,lam=0.01``."""
    try:
        if isinstance(constants, str):
            pairs = [part.split("=") for part in constants.split(",") if part.strip()]
        else:
            pairs = [[name, value] for name, value in dict(constants).items()]
        named = [(str(name).strip(), value) for name, value in pairs]
    except (TypeError, ValueError):
        raise ModelError(
            f"constants is {constants!r:.80}; give {{'N': 2, 'lam': 0.01}} or 'N=2,lam=0.01'"
        ) from None
    texts = {}
    for name, value in named:
        if name in texts:
            raise ModelError(f"the constant {name} is given twice; give it one value")
        try:
            # The shortest decimal of a float is what its author meant: 0.1 is a tenth.
            texts[name] = str(value).strip()
        except ValueError:
            raise ModelError(f"the constant {name} has too many digits; check it") from None
    return texts


def converted(name: str, text: str, kind: str) -> Value:
    """Return the value of a constant whose declared type is `kind`: bool, int or double."""
    if kind == "bool":
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
    elif len(text) <= 2 * MOST_DIGITS and _NUMBER.fullmatch(text):
        try:
            number = Fraction("".join(text.split()))
            if kind == "double" and bool(float(number)) == bool(number):
                return number
            if kind == "int" and number.denominator == 1 and abs(number) < 2**63:
                return int(number)
        except (ZeroDivisionError, OverflowError):
            pass
    raise ModelError(f"the {kind} constant {name} is {text!r:.60}; give {_REMEDIES[kind]}")


def opened(text: bytes, names: Collection[str], is_jani: bool) -> bytes:
    """Return a source model without the values that it gives to some constants."""
    if is_jani:
        try:
            tree = json.loads(text)
            had = [c.pop("value") for c in tree["constants"] if c["name"] in names and "value" in c]
            return json.dumps(tree, ensure_ascii=False).encode() if had else text
        except (ValueError, LookupError, TypeError, RecursionError):
            return text  # The reader will say what is wrong with it.
    either = b"|".join(re.escape(name.encode()) for name in names)
    definition = rb"(\bconst\s+(?:\w+\s+)?(?:%b))\s*=[^;]*" % either
    bare = re.sub(rb"//.*", b"", text)
    # The lines keep their numbers, for messages.
    found = re.sub(definition, lambda m: m[1] + b"\n" * m[0].count(b"\n", len(m[1])), bare)
    return text if found == bare or not names else found
