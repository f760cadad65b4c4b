"""Reads properties in PRISM's language, from text or from a ``.props`` file.

Storm's parser cannot serve here. It reads ``"a" & x=1 | b`` as ``"a" & (x=1 | b)``, and
``!x=2 & b`` as ``!(x=2 & b)``. It lacks ``G<=t``, ``=>`` between labels, and the declarations of
labels and formulas. And stormpy shows neither the operands of ``&`` nor a lower bound of time.

No letter is reserved, since models have variables such as S, I and R. What follows one tells
whether it is an operator.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import ModelError
from ..expressions import Expression, apply, named
from ..support import checks
from .properties import TIME_SPENT, Kind, Operator, Properties
from .property_tokens import BINARY, COMPARISONS, SUM, Tokens
from .source import Source, plain_name

SUFFIXES = ".props", ".prop", ".csl", ".pctl"
_ONE_PATH = "a path has one operator U, F, G or X; put any other inside its own P>=p [ ... ]"
_NO_CHOICES = "a Markov chain makes no choices, so leave out min and max"
_OF_ONE_START = "the value is that of the start; give initial (--initial) for another"
#: The operators that are refused, each with a remedy.
_REFUSED = {
    **{letter + end: _NO_CHOICES for letter in "PRST" for end in ("min", "max")},
    **{"filter": _OF_ONE_START, "multi": "ask for each objective on its own"},
    **{"quantile": "ask for the probability at several times"},
    **{"A": "write P>=1 [ ... ]", "E": "write P>0 [ ... ]"},
}
#: The same, for those that follow a condition.
_REFUSED_AFTER = {
    "U": ("U inside another formula (LTL)", _ONE_PATH),
    "W": ("W (weak until)", "a W b fails just where !b U (!a & !b) holds"),
    "R": ("R (release)", "a R b fails just where !a U !b holds"),
    "||": ("|| (conditional probability)", "ask for both probabilities, or write | for or"),
    "{": ("{...} (filter)", _OF_ONE_START),
}


def is_file(given: Any) -> bool:
    """Whether properties are `given` by the path of a file, and not as text."""
    if isinstance(given, str):
        return plain_name(Path(given)).suffix.lower() in SUFFIXES and "\n" not in given
    return isinstance(given, os.PathLike)


def read_properties(given: Any) -> Properties:
    """Return the properties in a text, or in the file that it names."""
    if is_file(given):
        source = Source(Path(given))
        with source.blamed():
            return _Parser(source.text().decode()).properties()
    if not isinstance(given, str):
        raise ModelError(f"property is {checks.shown(given)}; give text, or a .props file")
    return _Parser(given).properties()


class _Parser(Tokens):
    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.found = Properties()

    def properties(self) -> Properties:
        while self.peek().kind != "end":
            if self.take(";"):
                continue
            if word := self.take("const", "formula", "label"):
                self._declaration(word)
            else:
                self._property()
            # As in PRISM's older files, the end of a line may stand for the semicolon.
            between = self.text[self.tokens[self.place - 1].start : self.peek().start]
            if "\n" not in between and self.peek().kind != "end":
                self.expect(";")
        if not self.found.asked:
            raise ModelError('there is no property; give one such as P=? [ F<=10 "full" ]')
        return self.found

    def _declaration(self, word: str) -> None:
        kind = self.take("int", "double", "bool") if word == "const" else ""
        if self.peek().text in (*self.found.definitions, *self.found.open_constants):
            raise self.fault(f"{self.peek().text:.60} is declared twice; remove one")
        name = self.expect_kind("label" if word == "label" else "name")
        if word == "const" and self.peek().text != "=":
            self.found.open_constants[name] = kind or "int"
        else:
            self.expect("=")
            start, tree = self.place, self.expression()
            if kind == "int" and tree.is_number and tree.value % 1:
                self.place = start
                raise self.fault(f"the int {name} is {tree.value:g}; declare it as a double")
            self.found.definitions[name] = tree

    def _property(self) -> None:
        name = ""
        if self.peek().kind == "label" and self.peek(1).text == ":":
            if (name := self.peek().text[1:-1]) in self.found.asked:
                raise self.fault(f"two properties are called {name!r:.60}; rename one")
            self.place += 2
        start = self.place
        tree = self.expression()
        self.found.asked[name or self.since(start)] = tree

    def _refusal(self, operator: str, remedy: str) -> ModelError:
        return self.fault(f"the operator {operator} is not supported; {remedy}")

    def unexpected(self, wanted: str) -> ModelError:
        if (text := self.peek().text) in _REFUSED_AFTER and wanted in ("]", ")", "U"):
            return self._refusal(*_REFUSED_AFTER[text])
        return super().unexpected(wanted)

    def operand(self) -> Expression:
        text, following = self.peek().text, self.peek(1).text
        has_bound = self._has_bound()
        if text in _REFUSED and (has_bound or following == ("[" if len(text) == 1 else "(")):
            raise self._refusal(text, _REFUSED[text])
        if text == "<" and following == "<":
            raise self._refusal("<<...>> (coalition)", "a Markov chain has no players")
        if self._is_temporal():
            raise self._refusal(f"{text} inside another formula (LTL)", _ONE_PATH)
        if text not in ("P", "S", "LRA", "R", "T") or not has_bound:
            return super().operand()
        start = self.place
        operator = self._operator()
        self.found.operators[text := self.since(start)] = operator
        return named(text)

    def _has_bound(self) -> bool:
        """Whether the next name goes on as an operator does: ``=?``, ``>0.5 [`` or ``{``."""
        if (following := self.peek(1).text) in COMPARISONS:
            return self.after_sum(2).text == "["
        return (following, self.peek(2).text) == ("=", "?") or (
            following == "{" and self.peek().text.startswith("R")
        )

    def _is_temporal(self) -> bool:
        """Whether an operator F, G or X comes next, and not a variable of that name."""
        if self.peek().text not in ("F", "G", "X"):
            return False
        following = self.peek(1)
        if following.text in (*COMPARISONS, "="):
            following = self.after_sum(2)
        if following.text == "U":
            return False
        return following.kind in ("name", "label", "number") or following.text in tuple("(![{")

    def _operator(self) -> Operator:
        letter, reward = self.expect_kind("name"), None
        if self.take("{"):
            is_place = self.peek().text.isascii() and self.peek().text.isdigit()
            text = self.expect_kind("number" if is_place else "label")
            reward = int(text[:18]) if is_place else text[1:-1]
            self.expect("}")
            if self.peek().text in ("min", "max"):
                raise self._refusal(f"R{self.peek().text}", _NO_CHOICES)
            if self.peek().text == "/":
                raise self._refusal("/ (ratio of rewards)", "ask for each reward, and divide")
        bound: dict[str, Any] = {}
        if (comparison := self.expect("=", *COMPARISONS)) == "=":
            self.expect("?")
        else:
            bound = {"comparison": comparison, "threshold": self.expression(SUM)}
        self.expect("[")
        if letter == "P":
            operator = self._path()
        elif letter == "R":
            operator = replace(self._reward_path(), reward=reward)
        elif letter == "T":
            self.expect("F")
            operator = Operator(Kind.REACHABILITY_REWARD, self.expression(), reward=TIME_SPENT)
        else:
            operator = Operator(Kind.STEADY, self.expression())
        self.expect("]")
        return replace(operator, **bound)

    def _path(self) -> Operator:
        if self.peek().text == "(" and self.peek(self.closing(0) + 1).text == "]":
            self.place += 1
            operator = self._path()
            self.expect(")")
            return operator
        if not self._is_temporal():
            within = self.expression()
            self.expect("U")
            return Operator(Kind.UNTIL, within=within, **self._times(), goal=self.expression())
        if self.take("X"):
            if self.peek().text in (*BINARY, "["):
                raise self._refusal("X with a bound of time", "write X without one")
            return Operator(Kind.NEXT, self.expression())
        always, times = self.expect("F", "G") == "G", self._times()
        goal = self.expression()
        return Operator(
            Kind.UNTIL, apply("not", goal) if always else goal, complement=always, **times
        )

    def _times(self) -> dict[str, Any]:
        """Read any bounds of time, as the fields of an `Operator`."""
        if self.peek().text in ("{", "^"):
            raise self._refusal("U, F or G with a bound on a reward", "give a bound of time")
        if not (symbol := self.take("[", "=", *COMPARISONS)):
            return {}
        time = self.expression(0 if symbol == "[" else SUM)
        if symbol == "[":
            self.expect(",")
            times = {"first": time, "last": self.expression()}
            self.expect("]")
            return times
        ends = {"<": ["last"], ">": ["first"], "=": ["first", "last"]}[symbol[0]]
        return {**dict.fromkeys(ends, time), "is_strict": symbol in ("<", ">")}

    def _reward_path(self) -> Operator:
        if self.peek().text.startswith("Cdiscount"):
            raise self._refusal("Cdiscount", "give a reward that decays with t, and write C<=t")
        letter = self.expect("I", "C", "F", "S", "LRA")
        if letter == "I":
            self.expect("=")
            return Operator(Kind.INSTANT_REWARD, last=self.expression())
        if letter == "C":
            last = {"last": self.expression()} if self.take("<=", "<") else {}
            return Operator(Kind.CUMULATIVE_REWARD, **last)  # type: ignore[arg-type]
        if letter != "F":
            return Operator(Kind.LONG_RUN_REWARD)
        if self.peek().text in (*COMPARISONS, "=", "["):
            raise self._refusal("R [ F ] with a bound of time", "write F without one, or C<=t")
        return Operator(Kind.REACHABILITY_REWARD, self.expression())
