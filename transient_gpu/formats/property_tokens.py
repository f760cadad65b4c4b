"""Splits a text in PRISM's language into tokens, and reads the expressions among them."""

import math
import re
from itertools import pairwise
from typing import NamedTuple

from ..errors import ModelError
from ..expressions import ONE, ZERO, Expression, apply, named, number
from ..support.limits import MOST_NESTING
from .specification import operation

_TOKEN = re.compile(
    r"""(?P<gap>\s+|//[^\n]*)
    |(?P<label>"[^"\n]*")
    |(?P<number>(?:[0-9]*\.)?[0-9]+(?:[eE][-+]?[0-9]+)?)
    |(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)
    |(?P<symbol><=>|=>|[<>!=]=|\|\||&&|.)""",
    re.VERBOSE,
)
COMPARISONS = "<", "<=", ">", ">="
#: How tightly each binary operator binds, and what it is called in an `Expression`.
BINARY = {
    **{"=>": (1, "=>"), "<=>": (2, "=="), "|": (3, "or"), "&": (4, "and")},
    **{"=": (6, "=="), "!=": (6, "!="), **{symbol: (7, symbol) for symbol in COMPARISONS}},
    **{"+": (8, "+"), "-": (8, "-"), "*": (9, "*"), "/": (9, "/"), "^": (10, "**")},
}
_NOT, SUM, _MINUS = 5, 8, 11
#: The name of each function in an `Expression`, and its least and greatest number of arguments.
_FUNCTIONS = {
    **{"min": ("min", 2, math.inf), "max": ("max", 2, math.inf), "round": ("round", 1, 1)},
    **{"floor": ("floor", 1, 1), "ceil": ("ceil", 1, 1)},
    **{"pow": ("**", 2, 2), "mod": ("%", 2, 2), "log": ("log", 2, 2)},
}
#: What other languages write, and what to write instead.
_HABITS = {"==": "=", "&&": "&", "and": "&", "or": "|", "'": '"', "“": '"', "≤": "<=", "≥": ">="}
_SHOWN = 60  # Characters on each side of a fault.


class Token(NamedTuple):
    """A ``label``, ``number``, ``name`` or ``symbol``, or the ``end``, and where it starts."""

    kind: str
    text: str
    start: int


class Tokens:
    """A `text`, which is read from the token at `place` on."""

    def __init__(self, text: str) -> None:
        self.text, self.place, self.depth = text, 0, 0
        found = (Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text))
        self.tokens = [token for token in found if token.kind != "gap"]
        last = self.tokens[-1] if self.tokens else Token("", "", 0)
        self.tokens.append(Token("end", "", last.start + len(last.text)))

    def peek(self, ahead: int = 0) -> Token:
        """Return a token that is yet to be read."""
        return self.tokens[min(self.place + ahead, len(self.tokens) - 1)]

    def take(self, *texts: str) -> str:
        """Read and return the next token if it is one of `texts`, and otherwise return ``""``."""
        if (text := self.peek().text) not in texts:
            return ""
        self.place += 1
        return text

    def expect(self, *texts: str) -> str:
        """Read the next token, which must be one of `texts`."""
        if not (text := self.take(*texts)):
            raise self.unexpected(" or ".join(texts))
        return text

    def expect_kind(self, kind: str) -> str:
        """Read the next token, which must be of some `kind`."""
        if self.peek().kind != kind:
            raise self.unexpected(f"a {kind}")
        return self.take(self.peek().text)

    def since(self, place: int) -> str:
        """Return the text that has been read from a `place` on, on one line and without remarks."""
        tokens, parts = self.tokens[place : self.place], []
        for token, following in pairwise(tokens):
            parts += [token.text, " " * (following.start > token.start + len(token.text))]
        return "".join(parts) + tokens[-1].text

    def fault(self, message: str) -> ModelError:
        """Return an error that points at the next token."""
        start = self.peek().start
        column = start - self.text.rfind("\n", 0, start) - 1
        line = self.text[start - column :].partition("\n")[0]
        first = max(column - _SHOWN, 0)
        shown = "".join(c if c.isprintable() else " " for c in line[first : column + _SHOWN])
        row = self.text.count("\n", 0, start) + 1
        pointer = f"{' ' * (column - first)}^ line {row}, column {column + 1}"
        return ModelError(f"{message}\n    {shown}\n    {pointer}")

    def unexpected(self, wanted: str) -> ModelError:
        """Return the error for a next token that is not the `wanted` one."""
        text = self.peek().text
        if text in _HABITS:
            return self.fault(f"{text} is not PRISM's syntax; write {_HABITS[text]}")
        return self.fault(
            f"{f'{text!r:.60} comes' if text else 'the text ends'} where {wanted} should"
        )

    def after_sum(self, ahead: int) -> Token:
        """Return the token that follows the arithmetic which begins so far `ahead`."""
        while True:
            while self.peek(ahead).text == "-":
                ahead += 1
            ahead += self.peek(ahead).text in _FUNCTIONS
            ahead = self.closing(ahead) + 1
            if BINARY.get(self.peek(ahead).text, (0,))[0] < SUM:
                return self.peek(ahead)
            ahead += 1

    def closing(self, ahead: int) -> int:
        """Return how far ahead the parenthesis closes that opens so far `ahead`, if one does."""
        depth = 0
        while (token := self.peek(ahead)).kind != "end":
            if (depth := depth + (token.text == "(") - (token.text == ")")) <= 0:
                break
            ahead += 1
        return ahead

    def expression(self, level: int = 0) -> Expression:
        """Read an expression whose operators bind at least as tightly as `level`."""
        if self.depth >= MOST_NESTING:
            raise self.fault(f"the text is nested more than {MOST_NESTING} deep; simplify it")
        self.depth += 1
        if self.take("!"):
            left = apply("not", self.expression(_NOT))
        else:
            left = apply("-", self.expression(_MINUS)) if self.take("-") else self.operand()
        while (binary := BINARY.get(self.peek().text)) and binary[0] >= level:
            self.place += 1
            # Of the binary operators, only an implication groups from the right.
            left = _applied(binary[1], left, self.expression(binary[0] + (binary[1] != "=>")))
        if not level and self.take("?"):
            chosen = self.expression()
            self.expect(":")
            left = apply("if", left, chosen, self.expression())
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        """Read a value, a name, a call, or an expression in parentheses."""
        kind, text, _ = self.peek()
        if self.take("("):
            inside = self.expression()
            self.expect(")")
            return inside
        if text in _FUNCTIONS and self.peek(1).text == "(":
            return self._call(*_FUNCTIONS[text])
        if kind not in ("number", "name", "label"):
            raise self.unexpected("a value")
        if kind == "number" and math.isinf(float(text)):
            raise self.fault(f"{text:.60} is too large; give a number below 1e308")
        self.place += 1
        if kind == "number":
            return number(float(text))
        return {"true": ONE, "false": ZERO}.get(text, named(text))

    def _call(self, function: str, least: float, most: float) -> Expression:
        start, self.place = self.place, self.place + 2
        arguments = [self.expression()]
        while self.expect(",", ")") == ",":
            arguments.append(self.expression())
        if not least <= len(arguments) <= most:
            self.place, wanted = start, f"{least}{' or more' * (most > least)}"
            raise self.fault(f"{self.peek().text} has {len(arguments)} argument(s); give {wanted}")
        return _applied(function, *arguments)


def _applied(symbol: str, *operands: Expression) -> Expression:
    if symbol == "round":
        return apply("floor", apply("+", *operands, number(0.5)))
    return (operation if symbol in ("-", "=>", "log") else apply)(symbol, *operands)
