"""Formulas such as `exp(-15*x^2 - v^2)`, parsed against a list of names and never executed."""

import difflib
import importlib
import math
import re
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model.medium import Medium
from ..support.arguments import as_float, brief
from ..support.checks import is_traced
from ..support.precision import compiled
from ..velocity.equilibrium import has_equilibrium, thermal_density

MOST_CHARACTERS = 2000
MOST_NESTING = 40
_WHOLE_POWERS = range(17)

CONSTANTS = {"pi": math.pi, "e": math.e}
FUNCTIONS = "abs atan cos cosh erf exp log sign sin sinh sqrt tan tanh".split()  # noqa: SIM905
EQUILIBRIUM = "M"

_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|\S")
# What word processors and typeset papers put in place of plain characters.
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"})

_Instruction = tuple[str, Any]


class Formula(eqx.Module):
    """A parsed formula, called with its `variables` in order.

    The numbers in `parameters` are leaves of the PyTree, so they can be fitted and swept. With a
    parameter `s`, the function `M(v)` is the equilibrium: that of `medium`, if there is one.
    """

    program: tuple[_Instruction, ...] = eqx.field(static=True)
    variables: tuple[str, ...] = eqx.field(static=True)
    parameters: dict[str, Array]
    medium: Medium | None

    def __init__(
        self,
        text: str,
        variables: Iterable[str] = (),
        parameters: Mapping[str, Any] | None = None,
        medium: Medium | None = None,
    ) -> None:
        self.variables, self.medium = tuple(variables), medium
        self.parameters = {name: as_float(value) for name, value in (parameters or {}).items()}
        self.program = _Parser(text, [*self.variables, *self.parameters]).parse()

    @property
    def names(self) -> set[str]:
        """The variables and parameters that the formula uses."""
        return {argument for action, argument in self.program if action == "name"}

    @property
    def uses_equilibrium(self) -> bool:
        """Whether the formula calls M."""
        return ("call", EQUILIBRIUM) in self.program

    def __call__(self, *arguments: Array) -> Array:
        names: dict[str, Any] = self.parameters | dict(zip(self.variables, arguments, strict=True))
        if is_traced((names, self.medium)):
            return jnp.asarray(self._evaluate(names, jnp))
        # JAX would compile each operation, for each shape, only to run it once.
        with np.errstate(all="ignore"):
            return as_float(self._evaluate(jax.tree.map(np.asarray, names), np))

    def _evaluate(self, names: dict[str, Any], numpy: ModuleType) -> Any:
        stack: list[Any] = []
        for action, argument in self.program:
            if action == "number":
                stack.append(argument)
            elif action == "name":
                stack.append(names[argument])
            elif (action, argument) == ("call", EQUILIBRIUM):
                medium = self.medium or Medium(names["s"], as_float(1.0))
                stack.append(_equilibrium(as_float(stack.pop()), medium))
            elif (action, argument) == ("call", "erf"):
                # Only a formula that needs these modules waits for them to load.
                special = "jax.scipy.special" if numpy is jnp else "scipy.special"
                stack.append(importlib.import_module(special).erf(stack.pop()))
            elif action == "call":
                stack.append(getattr(numpy, argument)(stack.pop()))
            else:
                right, left = stack.pop(), stack.pop()
                # A whole exponent is much cheaper, and differentiable where the base is 0.
                if argument == "^" and isinstance(right, float) and right in _WHOLE_POWERS:
                    right = int(right)
                stack.append(getattr(numpy, _OPERATORS[argument])(left, right))
        return stack.pop()


@compiled
def _equilibrium(v: Array, medium: Medium) -> Array:
    return jnp.where(has_equilibrium(medium).holds, thermal_density(v, medium), jnp.nan)


class _Parser:
    """Recursive descent, from text to instructions in postfix order."""

    def __init__(self, text: str, names: list[str]) -> None:
        self.text, self.names = text, names
        if len(text) > MOST_CHARACTERS:
            self.fail(f"has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")
        self.functions = [*FUNCTIONS, *([EQUILIBRIUM] if "s" in names else [])]
        tokens = _TOKEN.findall(text.translate(_TYPESET))
        self.tokens = ["", *("^" if token == "**" else token for token in reversed(tokens))]
        self.program: list[_Instruction] = []

    def parse(self) -> tuple[_Instruction, ...]:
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
