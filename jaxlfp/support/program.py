"""Users' functions as data, so that compiled code knows them by what they compute.

JAX knows a function by its identity. A new lambda with the same formula would compile again, and an
old one that reads a changed global variable would not. A `Program` is traced afresh each time, and
compared by its operations.
"""

import contextlib
import contextvars
import dataclasses
import functools
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .dual import Dual, value_of
from .host import detach
from .meshes import as_traced, explicit_mesh

# Custom derivative rules are compared by what they compute, up to this order.
_DERIVATIVES = 2
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_CONTROL_FLOW = ("cond", "while", "scan", "piecewise", "_piecewise")
_SWITCHES = ("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "lt_to", "le_to")
_STAND_INS: contextvars.ContextVar[dict[int, Any]] = contextvars.ContextVar("stand-ins")
_HAS_DERIVATIVES = contextvars.ContextVar("has derivatives", default=True)


@contextlib.contextmanager
def standing_in(numbers: dict[int, Any]) -> Iterator[None]:
    """Make each new `Program` hold these numbers in place of the tracers that have these ids.

    That is how a tracer in a user's closure becomes a dual number.
    """
    token = _STAND_INS.set(numbers)
    try:
        yield
    finally:
        _STAND_INS.reset(token)


def stand_ins() -> dict[int, Any]:
    """The numbers that are `standing_in`."""
    return _STAND_INS.get({})


@contextlib.contextmanager
def values_only() -> Iterator[None]:
    """Make each new `Program` drop the derivatives of its constants, which then cost nothing."""
    token = _HAS_DERIVATIVES.set(False)
    try:
        yield
    finally:
        _HAS_DERIVATIVES.reset(token)


class Program(eqx.Module):
    """A function traced for arguments shaped like `examples`.

    The arrays, tracers and Python floats that it closes over become the leaves of this PyTree, so
    new values of them compile nothing.
    """

    constants: list[Any]
    code: "_Code" = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        duals, rest = eqx.partition(function, lambda leaf: isinstance(leaf, Dual))

        # A new function keeps JAX from answering with an earlier trace of the same one.
        def explicit(numbers: Any, *args: Any) -> Any:
            return eqx.combine(numbers, rest)(*args)

        trace = jax.make_jaxpr(explicit, return_shape=True)
        traced, shapes = trace(*jax.tree.map(value_of, (duals, *examples)))
        _clear_piecewise_cache(traced.eqns)
        jaxpr, constants = _with_constants_as_inputs(traced)
        constants = [stand_ins().get(id(z), z) for z in constants] + jax.tree.leaves(duals)
        self.constants = constants if _HAS_DERIVATIVES.get() else detach(constants)
        outputs = jax.tree.structure(shapes)
        self.code = _Code(
            jaxpr, outputs, explicit_mesh(self.constants), _describe(jaxpr, _DERIVATIVES)
        )

    def __call__(self, *args: Any) -> Any:
        replay = functools.partial(jax.core.eval_jaxpr, self.code.jaxpr, [])
        flat = as_traced(replay, self.code.mesh, *self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.code.outputs, flat)

    @property
    def key(self) -> Hashable:
        """A value that is equal for two programs only if their code and their constants are."""
        return self.code, tuple(map(_describe_array, self.constants))

    @property
    def is_worth_compiling(self) -> bool:
        """Whether one compiled program serves better than calling the function itself.

        A program that calls Python back, as the checks in `equilibrium` do, cannot be kept on disk.
        But a function that hands JAX other functions, as in `lax.cond` or `jnp.piecewise`, would
        compile anew at each call.
        """
        steps = self.code.jaxpr.eqns
        names = (step.params.get("name", step.primitive.name) for step in steps)
        return any(name in _CONTROL_FLOW for name in names) or not self.calls_back

    @property
    def calls_back(self) -> bool:
        """Whether the function calls Python from compiled code."""
        return any("callback" in each.primitive.name for each in _operations(self.code.jaxpr))

    @property
    def may_jump(self) -> bool:
        """Whether the function has a comparison, or another operation that is not continuous."""
        return any(each.primitive.name in _SWITCHES for each in _operations(self.code.jaxpr))

    @property
    def largest_array(self) -> int:
        """The size of the largest array that it makes, which for a network is a hidden layer."""
        made = (atom.aval for each in _operations(self.code.jaxpr) for atom in each.outvars)
        return max((getattr(aval, "size", 1) for aval in made), default=1)

    def uses(self, index: int) -> bool:
        """Whether the function reads the leaf of its arguments that has this index."""
        jaxpr = self.code.jaxpr
        variable = jaxpr.invars[len(self.constants) + index]
        readers = [jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)]
        return any(atom is variable for atoms in readers for atom in atoms)


def _operations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Each operation, with those in any nested program."""
    for equation in jaxpr.eqns:
        yield equation
        for each in jax.tree.leaves(list(equation.params.values())):
            if isinstance(each, core.ClosedJaxpr | core.Jaxpr):
                yield from _operations(each if isinstance(each, core.Jaxpr) else each.jaxpr)


def _clear_piecewise_cache(equations: list[core.JaxprEqn]) -> None:
    """Clear JAX's cache of `jnp.piecewise`, which keeps 30 kB for every trace.

    JAX has no public way to do so.
    """
    if any(equation.params.get("name") == "_piecewise" for equation in equations):
        module = sys.modules.get("jax._src.numpy.lax_numpy")
        with contextlib.suppress(AttributeError):
            module._piecewise.clear_cache()  # type: ignore[union-attr]


def users_program(label: str, function: Callable[..., Any], *shapes: tuple[int, ...]) -> Program:
    """Trace a user's function for arrays of these shapes. If that fails, say how to write it."""
    try:
        return Program(function, *(jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{label} cannot be compiled. Write it with jax.numpy in place of numpy or math, and "
            "with jnp.where in place of if."
        ) from error


@dataclasses.dataclass(frozen=True)
class _Code:
    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    outputs: Any
    mesh: Any
    description: Hashable = dataclasses.field(repr=False)


def _with_constants_as_inputs(traced: Any) -> tuple[core.Jaxpr, list[Any]]:
    """The jaxpr with its constants and float literals as leading inputs, and their values."""
    jaxpr = traced.jaxpr
    variables, values = list(jaxpr.constvars), list(traced.consts)

    def lifted(atom: Any) -> Any:
        if not (_is_literal(atom) and jnp.issubdtype(atom.aval.dtype, jnp.inexact)):
            return atom
        variables.append(core.Var(atom.aval.update(weak_type=False)))
        values.append(np.asarray(atom.val, atom.aval.dtype))
        return variables[-1]

    equations = [each.replace(invars=list(map(lifted, each.invars))) for each in jaxpr.eqns]
    outputs = list(map(lifted, jaxpr.outvars))
    arrays = [value if isinstance(value, jax.Array) else np.asarray(value) for value in values]
    return _assemble([*variables, *jaxpr.invars], equations, outputs, like=jaxpr), arrays


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def _assemble(inputs: list, equations: list, outputs: list, like: core.Jaxpr) -> core.Jaxpr:
    names = like.debug_info.with_unknown_names()
    return core.Jaxpr([], inputs, outputs, equations, like.effects, names)


def _describe(jaxpr: core.Jaxpr, derivatives: int) -> Hashable:
    """A hashable description of what a jaxpr computes, and of its derivatives to this order."""
    numbers: dict[Any, int] = {}

    def atoms(group: list) -> tuple:
        return tuple(
            _describe_array(atom.val)
            if _is_literal(atom)
            else (numbers.setdefault(atom, len(numbers)), atom.aval.str_short())
            for atom in group
        )

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (
            each.primitive,
            atoms(each.invars),
            atoms(each.outvars),
            _describe_parameters(each, jaxpr, derivatives),
        )
        for each in jaxpr.eqns
    )
    return inputs, steps, atoms(jaxpr.outvars)


def _describe_parameters(equation: Any, parent: core.Jaxpr, derivatives: int) -> Hashable:
    """A hashable description of the parameters of one operation."""
    if equation.primitive.name == "jit":
        return _JittedTrace(equation.params["jaxpr"], derivatives)
    if equation.primitive.name in _CUSTOM_RULES:
        value = _describe_value(equation.params["call_jaxpr"], derivatives)
        rule = _describe_derivative(equation, parent, derivatives - 1) if derivatives else None
        return value, rule
    return tuple(
        (name, _describe_value(value, derivatives)) for name, value in equation.params.items()
    )


def _describe_derivative(equation: Any, parent: core.Jaxpr, derivatives: int) -> Hashable:
    """A hashable description of what an operation's custom derivative rule computes.

    The rule itself cannot be compared, since it is a new object at every trace.
    """
    inputs = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(atom.aval) for atom in equation.outvars]
    alone = _assemble(inputs, [equation.replace(invars=inputs, outvars=outputs)], outputs, parent)

    def pulled_back(*args: Any) -> Any:
        results, pull_back = jax.vjp(lambda *args: jax.core.eval_jaxpr(alone, [], *args), *args)
        return pull_back(results)

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    try:
        return _describe_value(jax.make_jaxpr(pulled_back)(*shapes), derivatives)
    except Exception:  # A user's rule may raise anything. One that cannot be read equals no other.
        return object()


def _describe_value(value: Any, derivatives: int) -> Hashable:
    """A hashable description of one parameter of an operation."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(map(_describe_array, getattr(value, "consts", ())))
        jaxpr: Any = getattr(value, "jaxpr", None) or value
        return _describe(jaxpr, derivatives), constants
    if isinstance(value, tuple | list):
        return tuple(_describe_value(item, derivatives) for item in value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value  # A callback, for one, is equal only to itself.


def _describe_array(value: Any) -> Hashable:
    """A hashable description of an array. For a tracer, it equals no other."""
    if isinstance(value, jax.core.Tracer):
        return object()
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


class _JittedTrace:
    """The trace of a jitted function, compared by what it computes.

    JAX usually returns the same object for the same function, so a large trace rarely has to be
    described. A few functions, such as `jnp.piecewise`, give a new trace at every call.
    """

    def __init__(self, traced: core.ClosedJaxpr, derivatives: int) -> None:
        self.traced, self.derivatives = traced, derivatives

    @functools.cached_property
    def description(self) -> Hashable:
        return _describe_value(self.traced, self.derivatives)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _JittedTrace) and (
            other.traced is self.traced or other.description == self.description
        )

    def __hash__(self) -> int:
        return len(self.traced.eqns)


class _Identity:
    """A wrapper that compares an unhashable object by identity, and keeps it alive."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)
