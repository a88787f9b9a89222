"""The cost of gradients in s, ε and γ."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp

import jaxlfp as lfp

from .cases import gaussian, trap, wave
from .measure import Ratio, compare, peak_bytes, seconds

POINT = jnp.array([0.6, 1.0, 1.0])


def loss(point, method, steps=50, save="density"):
    s, eps, gamma = point
    if method is lfp.VelocityFourier:
        problem, grid = lfp.Problem(s, eps, wave, trap), lfp.Grid(32)
    else:
        problem, grid = lfp.Problem(s, eps, gaussian), lfp.Grid(200, 128, lx=5.0)
    options = {lfp.Exact: (), lfp.DiffusionLimit: (), lfp.MicroMacro: (0.5 / steps, gamma)}
    solution = lfp.solve(problem, grid, [0.5], method(*options.get(method, [0.5 / steps])), save)
    return jnp.sum(getattr(solution, save) ** 2)


def in_one_number(number, index, method):
    return loss([number if n == index else POINT[n] for n in range(3)], method, steps=1000)


def run() -> Iterator[Ratio]:
    cases = [
        ("Exact density", partial(loss, method=lfp.Exact)),
        ("Exact f", partial(loss, method=lfp.Exact, save="f")),
        ("DiffusionLimit", partial(loss, method=lfp.DiffusionLimit)),
    ]
    stepping = (lfp.MicroMacro, lfp.IMEX, lfp.VelocityFourier)
    for method in stepping:
        for steps in (50, 1000):
            cases.append(
                (f"{method.__name__}, {steps} steps", partial(loss, method=method, steps=steps))
            )
    for name, function in cases:
        both, value = jax.jit(jax.value_and_grad(function)), jax.jit(function)
        times = seconds(partial(both, POINT), partial(value, POINT), rounds=3)
        yield compare(f"Value and gradient / value, {name}", *times, at_most=4)
    for method, index in ((lfp.MicroMacro, 0), (lfp.MicroMacro, 2), (lfp.IMEX, 0)):
        function = partial(in_one_number, index=index, method=method)
        both, value = jax.jit(jax.value_and_grad(function)), jax.jit(function)
        times = seconds(partial(both, POINT[index]), partial(value, POINT[index]), rounds=5)
        name = f"The same in {'sεγ'[index]} alone, {method.__name__}, 1000 steps"
        yield compare(name, *times, at_most=4)
    for method in stepping:
        gradients = (jax.grad(partial(loss, method=method, steps=n)) for n in (10_000, 100))
        long, short = (peak_bytes(gradient, POINT) for gradient in gradients)
        name = f"Gradient memory, 10,000 / 100 steps, {method.__name__}"
        yield Ratio(
            name, long / short, at_most=15, detail=f"{long / 1e6:.0f} MB / {short / 1e6:.0f} MB"
        )
