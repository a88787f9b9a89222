"""Formulas such as `exp(-15*x^2 - v^2)`, parsed against a list of names and never executed."""

import importlib
import math
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model.medium import Medium
from ..support.arguments import as_float
from ..support.compilation import compiled
from ..support.tracing import is_traced
from ..velocity.equilibrium import has_equilibrium, thermal_density
from .parser import EQUILIBRIUM, Instruction, Parser

_WHOLE_POWERS = range(17)
_OPERATORS = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power"}


class Formula(eqx.Module):
    """A parsed formula, called with its `variables` in order.

    The numbers in `parameters` are leaves of the PyTree, so they can be fitted and swept. With a
    parameter `s`, the function `M(v)` is the equilibrium: that of `medium`, if there is one.
    """

    program: tuple[Instruction, ...] = eqx.field(static=True)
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
        self.program = Parser(text, [*self.variables, *self.parameters]).parse()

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
                    if numpy is np and right > 2:  # NumPy would call the slow general power.
                        stack.append(math.prod([left] * right))
                        continue
                stack.append(getattr(numpy, _OPERATORS[argument])(left, right))
        return stack.pop()


@compiled
def _equilibrium(v: Array, medium: Medium) -> Array:
    return jnp.where(has_equilibrium(medium).holds, thermal_density(v, medium), jnp.nan)
