"""The decorators that compile a function, and the rules under which it is traced."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from . import dual
from .host import on_host
from .meshes import sharded_automatically
from .store import OPTIMISED, UNOPTIMISED, Options, stored_jit
from .tracing import is_concrete

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def standard_rules() -> Iterator[None]:
    """A context with JAX's default promotion of types and ranks, and full-precision products.

    The formulas then stay valid if a user has made promotion strict. NumPy is as silent about
    overflow as JAX is.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
        np.errstate(all="ignore"),
    ):
        yield


def compiled(function: Callable[P, T], options: Options = OPTIMISED) -> Callable[P, T]:
    """Compile a function, under the `standard_rules`. It suits work for each step or saved time.

    For dual numbers it calls a program of its own, once for each direction.
    """

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> T:
        with standard_rules():
            return sharded_automatically(lambda a, k: function(*a, **k), args, kwargs)

    program = stored_jit(traced, options)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not dual.level_of((args, kwargs)):
            return program(*args, **kwargs)
        values, slopes, level = dual.split((args, kwargs))
        directions = zip(*(each for each in slopes if each is not None), strict=True)
        varies = tuple(each is not None for each in slopes)
        runs = [_differentiating(options)(traced, values, varies, each) for each in directions]
        columns = zip(*(found for _, found in runs), strict=True)
        return dual.joined(runs[0][0], [None if z[0] is None else z for z in columns], level)

    return call


def _with_slopes(
    function: Callable[..., T], values: Any, varies: tuple[bool, ...], slopes: tuple[Any, ...]
) -> tuple[T, list[Any]]:
    """function(*args, **kwargs) and the slope of each of its leaves, in one direction.

    `values` is (args, kwargs), and `slopes` are those of its leaves that vary. A result that is
    known not to vary has None, so that no later program spends work on it.
    """
    leaves, structure = jax.tree.flatten(values)
    varied = tuple(itertools.compress(leaves, varies))
    others: list[Any] = []

    def of_varied_leaves(*varied: Any) -> list[Any]:
        left = iter(varied)
        given = [
            next(left) if is_varied else z for z, is_varied in zip(leaves, varies, strict=True)
        ]
        args, kwargs = jax.tree.unflatten(structure, given)
        results, shape = jax.tree.flatten(function(*args, **kwargs))
        arrays, rest = eqx.partition(results, eqx.is_array)
        others[:] = shape, rest, _which_vary(arrays)
        return arrays

    typed = tuple(dz.astype(z.dtype) for z, dz in zip(varied, slopes, strict=True))
    arrays, found = jax.jvp(of_varied_leaves, varied, typed)
    shape, rest, do_vary = others
    kept = [dz if is_varied else None for dz, is_varied in zip(found, do_vary, strict=True)]
    return jax.tree.unflatten(shape, eqx.combine(arrays, rest)), kept


def _which_vary(arrays: list[Any]) -> list[bool]:
    """Under `jax.jvp`, whether each of these arrays has a tangent that is not known to be 0."""
    found = [False] * len(arrays)

    def rule(_: Any, tangents: Any) -> tuple[tuple, tuple]:
        pairs = zip(arrays, tangents, strict=True)
        found[:] = (eqx.is_inexact_array(z) and type(dz) is not SymbolicZero for z, dz in pairs)
        return (), ()

    probe = jax.custom_jvp(lambda *_: ())
    probe.defjvp(rule, symbolic_zeros=True)
    probe(*arrays)
    return found


@functools.cache
def _differentiating(options: Options) -> Callable[..., Any]:
    return compiled(_with_slopes, options)


def compiled_quickly(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function without optimising it. It suits light work that is done once in a run."""
    return compiled(function, UNOPTIMISED)


def in_numpy_if_known(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function to run on NumPy arrays, or to be compiled if its arguments are traced.

    It suits checks and decisions, which then compile nothing whatever their shapes. The function
    is written with `xp`.
    """
    staged = compiled(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if not is_concrete((args, kwargs)):
            return staged(*args, **kwargs)
        args, kwargs = on_host((args, kwargs))
        with standard_rules():
            return function(*args, **kwargs)

    return call
