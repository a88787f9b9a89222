"""From the text of a formula to instructions, with errors that say what to correct."""

import difflib
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from ..support.arguments import brief

MOST_CHARACTERS = 2000
MOST_NESTING = 40

CONSTANTS = {"pi": math.pi, "e": math.e}
FUNCTIONS = "abs atan cos cosh erf exp log sign sin sinh sqrt tan tanh".split()  # noqa: SIM905
EQUILIBRIUM = "M"
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
# What word processors and typeset papers put in place of plain characters.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"})

Instruction = tuple[str, Any]


class Parser:
    """Recursive descent, from text to instructions in postfix order."""

    def __init__(self, text: str, names: list[str]) -> None:
        self.text, self.names = text, names
        if len(text) > MOST_CHARACTERS:
            self.fail(f"has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")
        self.functions = [*FUNCTIONS, *([EQUILIBRIUM] if "s" in names else [])]
        tokens = _TOKEN.findall(text.translate(_TYPESET))
        self.tokens = ["", *("^" if token == "**" else token for token in reversed(tokens))]
        self.program: list[Instruction] = []

    def parse(self) -> tuple[Instruction, ...]:
        self.sum(0)
        self.expect("")
        return tuple(self.program)

    def sum(self, depth: int) -> None:
        self.chain(("+", "-"), lambda: self.chain(("*", "/"), lambda: self.signed(depth)))

    def chain(self, operators: tuple[str, ...], operand: Callable[[], None]) -> None:
        operand()
        while self.tokens[-1] in operators:
            operator = self.tokens.pop()
            operand()
            self.program.append(("operator", operator))

    def signed(self, depth: int) -> None:
        """A power binds tighter than a sign, and to the right: -x^2^3 is -(x^(2^3))."""
        if depth > MOST_NESTING:
            self.fail(f"is nested deeper than the limit of {MOST_NESTING} levels")
        if self.tokens[-1] in ("+", "-"):
            sign = self.tokens.pop()
            self.signed(depth + 1)
            self.program += [("number", float(f"{sign}1")), ("operator", "*")]
            return
        self.atom(depth)
        if self.tokens[-1] == "^":
            self.tokens.pop()
            self.signed(depth + 1)
            self.program.append(("operator", "^"))

    def atom(self, depth: int) -> None:
        token = self.tokens.pop()
        if token == "(":
            self.sum(depth + 1)
            self.expect(")")
        elif token in self.names:
            self.program.append(("name", token))
        elif token in CONSTANTS:
            self.program.append(("number", CONSTANTS[token]))
        elif token in self.functions:
            if self.tokens[-1] != "(":
                self.fail(f"needs parentheses around the argument of {token}")
            self.atom(depth)
            self.program.append(("call", token))
        elif re.match(r"\.?[0-9]", token):
            self.program.append(("number", float(token)))
        elif token.isidentifier():
            allowed = [*self.names, *CONSTANTS, *self.functions]
            near = difflib.get_close_matches(token.lower(), allowed, n=1)
            hint = f"did you mean {near[0]}?" if near else f"it may use {', '.join(allowed)}"
            self.fail(f"has the unknown name {brief(token)}; {hint}")
        else:
            found = f"has {token!r}" if token else "ends"
            self.fail(f"{found} where a number, a name or '(' should be")

    def expect(self, wanted: str) -> None:
        token = self.tokens.pop()
        if token == wanted:
            return
        if not token:
            self.fail("lacks a ')'")
        if token == ")":
            self.fail("has a ')' that closes nothing")
        hint = "write decimals with a point" if token == "," else "write products with *"
        self.fail(f"has {brief(token)} where an operator should be; {hint}")

    def fail(self, problem: str) -> NoReturn:
        stop = "" if problem.endswith("?") else "."
        raise ValueError(f"The formula {brief(self.text)} {problem}{stop}")
