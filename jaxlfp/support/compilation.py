"""The decorators that compile a function, and the rules under which it is traced."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np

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
    """Compile a function, under the `standard_rules`. It suits work for each step or saved time."""

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> T:
        with standard_rules():
            return sharded_automatically(lambda a, k: function(*a, **k), args, kwargs)

    return stored_jit(traced, options)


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
