"""The least time that a device could take, from its measured product rate and bandwidth."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from ..measure import repeat, seconds


class Ceilings(NamedTuple):
    """Operations a second in a large matrix product, by dtype, and bytes read and written."""

    product_rates: dict[str, float]
    bandwidth: float

    def floor(self, operations: float, moved_bytes: float, dtype: str = "float64") -> float:
        """The longer of the times for the arithmetic and for the memory."""
        return max(operations / self.product_rates[dtype], moved_bytes / self.bandwidth)

    def __str__(self) -> str:
        rates = (
            f"{rate / 1e12:.3g} TFLOP/s in {each}" for each, rate in self.product_rates.items()
        )
        return f"Matrix products: {', '.join(rates)}. Bandwidth: {self.bandwidth / 1e12:.3g} TB/s."


def measured_ceilings(small: bool) -> Ceilings:
    """Those of the default device. Ten calls run in one program, which hides their launch."""
    size, count, calls = (256, 2**20, 10) if small else (4096, 2**27, 10)

    def time_of(step: Callable[..., Any], values: jax.Array, *more: jax.Array) -> float:
        function = jax.tree_util.Partial(step, *more)
        return seconds(lambda: repeat(function, values, calls), rounds=3)[0] / calls

    def product(matrix: jax.Array, rows: jax.Array) -> jax.Array:
        return jnp.matmul(rows, matrix, precision="highest")

    matrix = jax.random.normal(jax.random.key(0), (size, size)) / math.sqrt(size)
    rates = {
        dtype: 2 * size**3 / time_of(product, *[matrix.astype(dtype)] * 2)
        for dtype in ("float64", "float32")
    }
    values = jax.random.uniform(jax.random.key(1), (count,))
    return Ceilings(rates, 2 * values.nbytes / time_of(lambda z: 1 - 0.5 * z, values))


def operations_in_products(jaxpr: core.Jaxpr) -> int:
    """The operations in a program's matrix products. A loop of unknown length counts once."""
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            inner = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * inner * equation.outvars[0].aval.size
        parts = map(operations_in_products, core.jaxprs_in_params(equation.params))
        total += equation.params.get("length", 1) * max(parts, default=0)
    return total
