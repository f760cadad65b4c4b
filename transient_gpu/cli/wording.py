"""Rewords the library's messages, which name Python arguments, for the command line."""

import re

#: The flag that stands for each argument of `solve` and `load`.
FLAGS = {
    "accumulate": "--accumulate",
    "checkpoint_seconds": "--checkpoint-seconds",
    "constants": "--const",
    "ctmc": "--ctmc",
    "device": "--device",
    "diagonal": "--diagonal",
    "initial": "--initial",
    "keep_probabilities": "--probabilities",
    "max_bytes": "--max-bytes",
    "max_states": "--max-states",
    "method": "--method",
    "orientation": "--orientation",
    "split": "--split",
    "tol": "--tol",
}
# A user's own words come in quotes or as part of a path, and must stay as they are.
_MENTION = re.compile(
    rf"""
    (?<!\w)(?P<quoted>'[^']*'|"[^"]*")
    | (?<![^\s(`])(?P<argument>{"|".join(FLAGS)})
      (?:=(?P<value>'[^']*'|"[^"]*"|\{{[^}}]*\}}|[\w+-]+(?:\.[\w+-]+)*))?
      (?![\w/=-]|\.\w)
      (?:\ to\ SparseChain)?
      (?:\ \((?P<flag>--[^)]*)\))?
    """,
    re.VERBOSE,
)
# A remedy that is left after rewording has no flag.
_PYTHON_ONLY = re.compile(r"""(?<=; )(?:pass|use) [a-z_]+=(?:["']|True|False)[^;]*""")


def with_flags(message: str) -> str:
    """Turn advice such as ``keep_probabilities=False`` into ``--no-probabilities``."""
    # Indented lines quote an expression, and point to a place in it.
    message, indent, quoted = message.partition("\n    ")
    lists_arguments = "an option for a" in message

    def reworded(found: re.Match[str]) -> str:
        if found["quoted"]:
            return FLAGS.get(found[0][1:-1], found[0]) if lists_arguments else found[0]
        flag, value = FLAGS[found["argument"]], found["value"]
        if value is None:  # Without an underscore, a name by itself is a plain word.
            return found["flag"] or (flag if "_" in found[0] else found[0])
        if value in ("True", "False"):
            return flag if value == "True" else f"--no-{flag[2:]}"
        if value.startswith("{"):
            return found["flag"] or f"{flag} NAME=VALUE"
        return flag + " " + value.strip("'\"")

    message = _PYTHON_ONLY.sub("correct the model's file", _MENTION.sub(reworded, message))
    return message + indent + quoted
