"""Dual numbers: NumPy arrays that carry their derivatives in a few directions.

A plain call does much of its work in NumPy, and drives its steps from Python. JAX could only
differentiate that by compiling all of it, which takes up to 40 times as long as the solve. With
dual numbers a derivative takes the same path as the value. An operation without a rule here raises
a TypeError, so no derivative is ever dropped.

Source: Griewank and Walther, Evaluating Derivatives, chapter 3.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.special
from numpy.lib.mixins import NDArrayOperatorsMixin


class Dual(NDArrayOperatorsMixin):
    """A `value`, and for each direction its derivative, which is an array of the same shape.

    For second derivatives those arrays are dual numbers too, of a lower `level`.
    """

    __slots__ = ("level", "slopes", "value")

    def __init__(self, value: Any, slopes: Iterable[Any], level: int) -> None:
        self.value, self.slopes, self.level = _in_numpy(value), [*map(_in_numpy, slopes)], level

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        options.pop("out", None)  # `a += b` makes a new array.
        if method != "__call__" or options:
            return NotImplemented
        if ufunc in _PIECEWISE_CONSTANT:
            return ufunc(*map(value_of, args))
        if ufunc in _DERIVATIVES:
            return _chain_rule(ufunc, args)
        return _RULES[ufunc](ufunc, *args) if ufunc in _RULES else NotImplemented

    def __array_function__(self, function: Any, types: Any, args: tuple, options: dict) -> Any:
        if function in _PIECEWISE_CONSTANT:
            return function(*map(value_of, args), **options)
        return (
            _RULES[function](function, *args, **options) if function in _RULES else NotImplemented
        )

    def __array__(self, *args: Any, **options: Any) -> np.ndarray:
        raise TypeError("A dual number cannot become a plain array without losing its derivatives.")

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "dtype", "nbytes", "any", "all", "argmax"):
            return getattr(self.value, name)
        if name in ("T", "real", "imag"):
            return self.mapped(operator.attrgetter(name))
        if name in ("sum", "mean", "ravel", "reshape", "swapaxes", "transpose", "take", "conj"):
            return lambda *args, **more: self.mapped(operator.methodcaller(name, *args, **more))
        if name in ("min", "max", "prod"):
            return functools.partial(getattr(np, name), self)
        raise AttributeError(f"A dual number has no {name}.")

    def __getitem__(self, index: Any) -> "Dual":
        return self.mapped(operator.itemgetter(index))

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator["Dual"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.value)

    def __repr__(self) -> str:
        return f"Dual({self.value!r}, {self.slopes!r})"

    def astype(self, dtype: Any) -> Any:
        """This array in another type. Integers have no derivatives."""
        is_inexact = np.issubdtype(dtype, np.inexact)
        return self.mapped(lambda z: z.astype(dtype)) if is_inexact else self.value.astype(dtype)

    def mapped(self, linear: Callable[[Any], Any]) -> "Dual":
        """A linear function of this array."""
        return Dual(linear(self.value), [*map(linear, self.slopes)], self.level)


def value_of(array: Any) -> Any:
    """An array without any of its derivatives."""
    while isinstance(array, Dual):
        array = array.value
    return array


def level_of(tree: Any) -> int:
    """The highest level of the dual numbers in a PyTree, or 0 if it has none."""
    return max((z.level for z in jax.tree.leaves(tree) if isinstance(z, Dual)), default=0)


def split(tree: Any) -> tuple[Any, list[list[Any] | None], int]:
    """A PyTree without the derivatives of its highest level; those of each leaf; and that level."""
    leaves, structure = jax.tree.flatten(tree)
    values, slopes, level = _split(leaves)
    return jax.tree.unflatten(structure, values), slopes, level


def joined(tree: Any, slopes: Sequence[Sequence[Any] | None], level: int) -> Any:
    """The inverse of `split`."""
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, slopes, strict=True)
    return jax.tree.unflatten(
        structure, [z if dz is None else Dual(z, dz, level) for z, dz in pairs]
    )


def promoted(array: Any, like: Dual) -> Dual:
    """An array as a dual number of the same kind as another, with 0 for any new derivatives."""
    if not isinstance(array, Dual) or array.level < like.level:
        array = Dual(array, [np.zeros(array.shape, array.dtype) for _ in like.slopes], like.level)
    return array.mapped(lambda z: promoted(z, like.value)) if level_of(like.value) else array


def displaced(tree: Any, step: float = 1.0) -> list[Any]:
    """For each direction, the PyTree after a `step` along it. Lower levels keep their slopes."""
    values, slopes, _ = split(tree)
    leaves, structure = jax.tree.flatten(values)
    return [
        jax.tree.unflatten(
            structure,
            [
                z if dz is None else z + step * dz[index]
                for z, dz in zip(leaves, slopes, strict=True)
            ],
        )
        for index in range(_directions(slopes))
    ]


def nearby(tree: Any) -> list[Any]:
    """The values of a PyTree, and then those a unit step away along each direction.

    If all of these meet a tolerance, so do the derivatives, for a step of that size.
    """
    if not level_of(tree):
        return [tree]
    return [each for near in [split(tree)[0], *displaced(tree)] for each in nearby(near)]


def differenced(function: Callable[[Any], Any], tree: Any, step: float = 1e-4) -> Any:
    """function(tree), with its derivatives by central differences. It returns one array.

    This is for a smooth function that is known to round-off, but has no rule for its derivative.
    """
    if not (level := level_of(tree)):
        return np.asarray(function(tree))
    pairs = zip(displaced(tree, step), displaced(tree, -step), strict=True)
    at = functools.partial(differenced, function, step=step)
    slopes = [(at(ahead) - at(behind)) / (2 * step) for ahead, behind in pairs]
    return Dual(at(split(tree)[0]), slopes, level)


def as_array(values: Any, dtype: Any = None) -> Any:
    """`np.asarray` for a dual number, or for a list with some."""
    if isinstance(values, list | tuple) and level_of(values):
        values = np.stack([as_array(each, dtype) for each in values])
    if not isinstance(values, Dual):
        return np.asarray(values, dtype)
    return values if dtype is None else values.astype(dtype)


def _in_numpy(array: Any) -> Any:
    return array if isinstance(array, np.ndarray | Dual) else np.asarray(array)


def _split(arrays: Sequence[Any]) -> tuple[list[Any], list[Any], int]:
    level = max([z.level for z in arrays if isinstance(z, Dual)], default=0)
    are_dual = [isinstance(z, Dual) and z.level == level for z in arrays]
    values = [z.value if is_dual else z for z, is_dual in zip(arrays, are_dual, strict=True)]
    slopes = [z.slopes if is_dual else None for z, is_dual in zip(arrays, are_dual, strict=True)]
    return values, slopes, level


def _directions(slopes: Sequence[Any]) -> int:
    return next((len(each) for each in slopes if each is not None), 0)


def _operands(arrays: Sequence[Any]) -> tuple[list[Any], list[Any], int]:
    """As `_split`, with any array of JAX's in NumPy, so that nothing is compiled."""
    return _split([z if isinstance(z, int | float | str) else _in_numpy(z) for z in arrays])


def _summed(result: Any, terms: list[list[Any]], level: int) -> Dual:
    """A dual number whose slope in each direction is the sum of these terms."""
    slopes = (functools.reduce(operator.add, each) for each in zip(*terms, strict=True))
    shape = np.shape(result)
    full = [dz if np.shape(dz) == shape else np.broadcast_to(dz, shape) for dz in slopes]
    return Dual(result, full, level)


def _chain_rule(ufunc: np.ufunc, args: Sequence[Any]) -> Dual:
    values, slopes, level = _operands(args)
    result, terms = ufunc(*values), []
    for derivative, own in zip(_DERIVATIVES[ufunc], slopes, strict=True):
        if own is not None:
            factor = None if derivative is None else derivative(result, *values)
            terms.append(own if factor is None else [factor * dz for dz in own])
    return _summed(result, terms, level)


def _linear(function: Callable[[list[Any]], Any], arrays: Sequence[Any]) -> Dual:
    """The rule for a function that is linear in all these arrays together."""
    values, slopes, level = _operands(arrays)
    columns = [
        [np.broadcast_to(0.0, np.shape(z))] * _directions(slopes) if dz is None else dz
        for z, dz in zip(values, slopes, strict=True)
    ]
    return Dual(function(values), [function([*row]) for row in zip(*columns, strict=True)], level)


def _of_one(function: Any, array: Dual, *args: Any, **options: Any) -> Dual:
    return array.mapped(lambda z: function(z, *args, **options))


def _of_a_list(function: Any, arrays: Sequence[Any], *args: Any, **options: Any) -> Dual:
    return _linear(lambda each: function(each, *args, **options), arrays)


def _product(function: Any, *args: Any) -> Dual:
    """The product rule, for a function that is linear in each of its arrays."""
    factors, axes = (args[:2], args[2:]) if function is np.tensordot else (args, ())
    values, slopes, level = _operands(factors)
    terms = [
        [function(*values[:index], dz, *values[index + 1 :], *axes) for dz in own]
        for index, own in enumerate(slopes)
        if own is not None
    ]
    return _summed(function(*values, *axes), terms, level)


def _where(_: Any, condition: Any, *choices: Any) -> Dual:
    return _linear(lambda each: np.where(condition, *each), choices)


def _extreme(function: Any, one: Any, other: Any) -> Dual:
    """The larger or the smaller of two. At a tie it has their mean derivative, as in JAX."""
    result = function(value_of(one), value_of(other))
    chosen = np.where((one == result) | (one != one), one, other)
    is_tie = one == other
    return np.where(is_tie, one / 2 + other / 2, chosen) if np.any(is_tie) else chosen


def _reduced(function: Any, array: Dual, axis: Any = None, keepdims: bool = False) -> Dual:
    """The largest or the smallest along an axis."""
    values = value_of(array)
    is_chosen = (values == function(values, axis, keepdims=True)) | np.isnan(values)
    shares = is_chosen / is_chosen.sum(axis, keepdims=True)
    return np.where(is_chosen, shares * array, 0.0).sum(axis, keepdims=keepdims)


def _products(function: Any, array: Any, axis: int) -> Any:
    """The product along an axis, or the cumulative products."""
    first, *factors = np.moveaxis(array, axis, 0)
    products = [first]
    for factor in factors:
        products.append(products[-1] * factor)
    return products[-1] if function is np.prod else np.stack(products, axis)


def _absolute(_: Any, array: Dual) -> Any:
    if array.dtype.kind == "c":
        return np.hypot(array.real, array.imag)
    return np.where(array < 0, -array, array)


def _nan_to_num(function: Any, array: Dual, **options: Any) -> Any:
    return np.where(np.isfinite(array), array, function(value_of(array), **options))


def _interpolated(_: Any, x: Any, nodes: Any, values: Any) -> Any:
    right = np.clip(np.searchsorted(nodes, x), 1, len(nodes) - 1)
    share = (x - nodes[right - 1]) / _nonzero(nodes[right] - nodes[right - 1])
    share = np.where(x < nodes[0], 0.0, np.where(x > nodes[-1], 1.0, share))
    return values[right - 1] + share * (values[right] - values[right - 1])


def _sinc(_: Any, x: Dual) -> Any:
    angle = math.pi * x
    series = 1 - angle**2 / 6 + angle**4 / 120
    return np.where(abs(angle) < 1e-2, series, np.sin(angle) / _nonzero(angle))


def _trigamma(x: np.ndarray) -> np.ndarray:
    return scipy.special.polygamma(1, x)


def _nonzero(array: Any) -> Any:
    return np.where(array == 0, 1.0, array)


# For each argument, the derivative as a function of the result and the arguments. None is 1.
_DERIVATIVES: dict[Any, tuple[Any, ...]] = {
    np.add: (None, None),
    np.subtract: (None, lambda r, x, y: -1.0),
    np.negative: (lambda r, x: -1.0,),
    np.multiply: (lambda r, x, y: y, lambda r, x, y: x),
    np.divide: (lambda r, x, y: 1 / y, lambda r, x, y: -r / y),
    np.remainder: (None, lambda r, x, y: -np.floor(x / y)),
    np.power: (
        lambda r, x, y: y * x ** np.where(y == 0, 1, y - 1),
        lambda r, x, y: r * np.log(_nonzero(x)),
    ),
    np.hypot: (lambda r, x, y: x / _nonzero(r), lambda r, x, y: y / _nonzero(r)),
    np.sqrt: (lambda r, x: 0.5 / r,),
    np.exp: (lambda r, x: r,),
    np.expm1: (lambda r, x: r + 1,),
    np.log: (lambda r, x: 1 / x,),
    np.log1p: (lambda r, x: 1 / (1 + x),),
    np.sin: (lambda r, x: np.cos(x),),
    np.cos: (lambda r, x: -np.sin(x),),
    np.tan: (lambda r, x: 1 + r * r,),
    np.sinh: (lambda r, x: np.cosh(x),),
    np.cosh: (lambda r, x: np.sinh(x),),
    np.tanh: (lambda r, x: 1 - r * r,),
    np.arctan: (lambda r, x: 1 / (1 + x * x),),
    np.arcsinh: (lambda r, x: 1 / np.hypot(1, x),),
    np.arctanh: (lambda r, x: 1 / ((1 - x) * (1 + x)),),
    scipy.special.gamma: (lambda r, x: r * scipy.special.digamma(x),),
    scipy.special.digamma: (lambda r, x: differenced(_trigamma, x),),
}

_PIECEWISE_CONSTANT = frozenset(
    {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
    | {np.isfinite, np.isnan, np.floor, np.ceil, np.round, np.sign, np.count_nonzero}
    | {np.argmax, np.argmin, np.searchsorted, np.shape, np.ndim, np.zeros_like, np.iscomplexobj}
)

_RULES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((np.sum, np.mean, np.cumsum, np.diff, np.pad, np.diag, np.diagonal), _of_one),
    **dict.fromkeys((np.reshape, np.ravel, np.moveaxis, np.broadcast_to, np.resize), _of_one),
    **dict.fromkeys((np.fft.rfft, np.fft.irfft), _of_one),
    **dict.fromkeys((np.concatenate, np.stack, np.hstack, np.vstack), _of_a_list),
    **dict.fromkeys((np.matmul, np.einsum), _product),
    **dict.fromkeys((np.maximum, np.minimum), _extreme),
    **dict.fromkeys((np.max, np.min), _reduced),
    **dict.fromkeys((np.prod, np.cumprod), _products),
    np.tensordot: lambda function, one, other, axes: _product(function, one, other, axes),
    np.append: lambda function, *two: _linear(lambda each: function(*each), two),
    np.bincount: lambda function, bins, z, count: z.mapped(lambda z: function(bins, z, count)),
    np.where: _where,
    np.clip: lambda _, z, low, high: np.where(z < low, low, np.where(z > high, high, z)),
    np.sort: lambda _, array: array[np.argsort(value_of(array))],
    np.absolute: _absolute,
    np.nan_to_num: _nan_to_num,
    np.interp: _interpolated,
    np.polyval: lambda _, powers, x: functools.reduce(lambda total, c: total * x + c, powers),
    np.sinc: _sinc,
}
