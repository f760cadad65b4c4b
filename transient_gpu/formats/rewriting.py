"""Rewrites PRISM and JANI source models, so that Storm gives them their proper meaning.

Left to itself, Storm 1.13 departs from the two languages in these ways:

- ``mod(a, b)`` is b, and not 0, where a is a negative multiple of b.
- ``pow(-a, b)`` is evaluated as ``-pow(a, b)``.
- JANI's ``sgn`` of a negative number is 0, and its ``trc`` rounds away from zero.
- A JANI reward on the destination of a synchronised edge is multiplied by the rate twice.
- Of several reward structures with no name, only one is kept.
- A state with no way out earns no state reward, and one whose rates are all 0 can fail the build.

The operators are written in terms of sound ones. Every state gets a self-loop, which changes
neither the chain nor the order in which Storm finds the states.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from ..errors import ModelError

#: The rate of the added self-loops. It is lost in rounding when added to any real exit rate.
LOOP_RATE = 1e-200
ADDED_MODULE = "added__module"

_LOOP = f"\nmodule {ADDED_MODULE} [added__loop] true -> {LOOP_RATE} : true; endmodule\n"
_TOKEN = re.compile(r'(?:"[^"\n]*"|\.\.|\d*\.?\d+(?:[eE][-+]?\d+)?|\w+|->|<=>|[<>!]=|=>|\S)\s*')
_COMMENT = re.compile(r'("[^"\n]*")|//.*')
_OPERAND = re.compile(r"(?!(?:init|rewards)\s*$)(?:[\w(]|\.\d)")
_INFIX = {"%": "mod", "^": "pow"}


class RewardItem(NamedTuple):
    """A line of the reward structure `name`, as text. A reward for a state has no `action`."""

    name: str
    action: str | None
    guard: str
    value: str


class PrismRewrite:
    """The rewritten `text` of a PRISM model whose syntax is valid.

    `dividends` and `divisors` list the operands of each ``mod``, and `powers` each ``pow``.
    stormpy does not show a program's `formulas` and `rewards`, so they are listed here too.
    """

    def __init__(self, original: str) -> None:
        self.dividends: list[str] = []
        self.divisors: list[str] = []
        self.powers: list[str] = []
        # Each open bracket has its list of tokens, which becomes one token when it closes.
        levels: list[list[str]] = [[]]
        for token in _TOKEN.findall(_COMMENT.sub(r"\1", original)):
            if token[0] == "(":
                levels.append([])
            elif token[0] == ")" and len(levels) > 1:
                inside = self._without_infix(levels.pop())
                is_call = levels[-1] and _OPERAND.match(levels[-1][-1])
                levels[-1].append(self._call(levels[-1].pop() if is_call else "", inside) + " ")
            else:
                levels[-1].append(token)
        if "endsystem" in map(str.strip, levels[0]):
            raise ModelError(
                "custom system compositions are not supported; remove system ... endsystem, and "
                "synchronise the modules by the names of their actions"
            )
        tokens = _with_named_rewards(self._without_infix(levels[0]))
        self.text = "".join(tokens) + _LOOP
        words = [word.strip() for word in _TOKEN.findall(self.text)]
        self.formulas = [name for word, name in pairwise(words) if word == "formula"]
        self.rewards = list(_reward_items(words))
        titles = [title for word, title in pairwise(words) if word == "rewards"]
        self.reward_order = [(title[0] == '"' and title[1:-1]) or "default" for title in titles]

    def _call(self, function: str, inside: list[str]) -> str:
        if function.strip() == "func":
            function, inside = inside[0], inside[2:]
        commas = [place for place, token in enumerate(inside) if token[0] == ","]
        if function.strip() in _INFIX.values() and len(commas) == 1:
            return self._sound(function.strip(), inside[: commas[0]], inside[commas[0] + 1 :])
        return f"{function}({''.join(inside)})"

    def _without_infix(self, tokens: list[str]) -> list[str]:
        """Replace ``a % b`` and ``a ^ b``. Only a unary minus binds more tightly than they do."""
        done: list[str] = []
        rest = tokens[::-1]
        while rest:
            token = rest.pop()
            if token[0] in _INFIX:
                left, right = [done.pop()], [rest.pop()]
                while done and done[-1].strip() == "-" and not _follows_operand(done):
                    left.insert(0, done.pop())
                while right[-1].strip() == "-":
                    right.append(rest.pop())
                token = self._sound(_INFIX[token[0]], left, right)
            done.append(token)
        return done

    def _sound(self, function: str, left: list[str], right: list[str]) -> str:
        a, b = (f"({''.join(tokens)})" for tokens in (left, right))
        if function == "mod":
            self.dividends.append(a)
            self.divisors.append(b)
            return f"({a}-{b}*floor({a}/{b}))"
        # The sum hides the sign of the base, and is not folded away unless the power is too.
        self.powers.append(f"pow({a}+0*{b},{b})")
        return self.powers[-1]


def _with_named_rewards(tokens: list[str]) -> list[str]:
    """Name each unnamed reward structure after the first by its position, counted from 1."""
    tokens, words = list(tokens), [token.strip() for token in tokens]
    places = [place for place, word in enumerate(words[:-1]) if word == "rewards"]
    unnamed = [(k, place) for k, place in enumerate(places, 1) if words[place + 1][0] != '"']
    for number, place in unnamed[1:]:
        name = f"reward{number}"
        while f'"{name}"' in words:
            name += "_"
        tokens[place] += f' "{name}" '
    return tokens


def _reward_items(words: list[str]) -> Iterator[RewardItem]:
    for first in [place + 1 for place, word in enumerate(words) if word == "rewards"]:
        body = words[first : words.index("endrewards", first)]
        name = body.pop(0)[1:-1] if body and body[0][0] == '"' else ""
        while body:
            end, action = body.index(";"), None
            item, body = body[:end], body[end + 1 :]
            if item[0] == "[":
                action, item = "".join(item[1 : item.index("]")]), item[item.index("]") + 1 :]
            # The guard ends at the first colon that belongs to no question mark.
            colons = (k for k, word in enumerate(item) if word == ":")
            colon = next(k for count, k in enumerate(colons) if item[:k].count("?") == count)
            guard, value = " ".join(item[:colon]), " ".join(item[colon + 1 :])
            yield RewardItem(name or "default", action, guard, value)


def _follows_operand(tokens: list[str]) -> bool:
    return len(tokens) > 1 and bool(_OPERAND.match(tokens[-2]))


def rewritten_jani(model: dict[str, Any]) -> dict[str, Any]:
    """Rewrite a valid JANI model, given as parsed JSON."""
    model = sound_jani(model)
    rewards = {
        variable["name"]: variable
        for variable in model.get("variables", [])
        if variable.get("transient") and variable["type"] in ("int", "real")
    }
    for automaton in model["automata"]:
        for edge in [edge for edge in automaton["edges"] if "action" in edge]:
            _pay_on_the_edge(edge, rewards)
        automaton["edges"] += [
            {"location": name, "rate": {"exp": LOOP_RATE}, "destinations": [{"location": name}]}
            for name in (location["name"] for location in automaton["locations"])
        ]
    return model


def _pay_on_the_edge(edge: dict[str, Any], rewards: dict[str, Any]) -> None:
    """Replace what the destinations of an `edge` pay to `rewards` by the mean of that."""
    means: dict[str, Any] = {}
    parts = [edge, *edge["destinations"]]
    if any(one.get("index") for part in parts for one in part.get("assignments", [])):
        return  # A reward may then read what an earlier assignment has written.
    for part in parts:
        share, kept = part.get("probability", {"exp": 1})["exp"], []
        for one in part.get("assignments", []):
            if isinstance(name := one["ref"], str) and name in rewards:
                paid = _if(_binary(share, "=", 0), 0, _binary(share, "*", one["value"]))
                means[name] = _binary(means.get(name, 0), "+", paid)
                rewards[name]["type"] = "real"
            else:
                kept.append(one)
        part["assignments"] = kept
    edge["assignments"] += [{"ref": name, "value": mean} for name, mean in means.items()]


def sound_jani(node: Any) -> Any:
    """Return a copy of a part of a JANI model, with only operators that Storm gets right."""
    if isinstance(node, list):
        return [sound_jani(part) for part in node]
    if not isinstance(node, dict):
        return node
    if _is_exported_mod(node):
        node = node["then"]
    match node := {key: sound_jani(part) for key, part in node.items()}:
        case {"op": "%", "left": a, "right": b}:
            return _binary(a, "-", _binary(b, "*", {"op": "floor", "exp": _binary(a, "/", b)}))
        case {"op": "pow", "left": a, "right": b}:
            return _binary(_binary(a, "+", _binary(0, "*", b)), "pow", b)
        case {"op": "sgn", "exp": a}:
            return _if(_binary(a, "<", 0), -1, _if(_binary(0, "<", a), 1, 0))
        case {"op": "trc", "exp": a}:
            return _if(_binary(a, "<", 0), {"op": "ceil", "exp": a}, {"op": "floor", "exp": a})
    return node


def _is_exported_mod(node: dict[str, Any]) -> bool:
    """Recognise ``a >= 0 ? a % b : a % b + b``, which is how Storm writes ``mod`` in JANI."""
    match node:
        case {"op": "ite", "if": condition, "then": {"op": "%", "left": a, "right": b} as mod}:
            return condition == _binary(a, "≥", 0) and node["else"] == _binary(mod, "+", b)
    return False


def _binary(left: Any, operator: str, right: Any) -> dict[str, Any]:
    return {"op": operator, "left": left, "right": right}


def _if(condition: Any, then: Any, otherwise: Any) -> dict[str, Any]:
    return {"op": "ite", "if": condition, "then": then, "else": otherwise}
