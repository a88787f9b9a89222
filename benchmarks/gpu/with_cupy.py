"""The paper's three steps on Fourier modes in CuPy, with every coefficient computed in advance."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

import jaxlfp as lfp
from jaxlfp.support.compilation import standard_rules
from jaxlfp.velocity import parity


@standard_rules()
def three_steps(stepper: Any, xp: ModuleType) -> Callable[[int], Any]:
    """A function that takes the steps of a `MicroMacro` stepper with CuPy or NumPy, and gives g.

    g has the shape (nv, nk), so that its real and imaginary parts share one real product.
    """
    scheme = stepper.scheme
    dt, gamma, nv = scheme.method.dt, float(scheme.method.gamma), scheme.grid.nv
    a, dtype = float(scheme.equation.collision_time) / dt, np.dtype(scheme.method.dtype)
    inverse = np.linalg.inv((a + gamma) * np.eye(nv) - np.asarray(scheme.collision))
    d = a**2 / (a + gamma) + gamma**3 / (a + gamma) ** 2

    def placed(values: Any) -> Any:
        kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(values) else dtype
        return xp.asarray(np.ascontiguousarray(values, kind))

    from_g, from_h = placed(a * inverse), placed(-inverse @ np.asarray(scheme.interaction).T)
    transport = placed(a / (d + 1j * np.asarray(scheme.streaming).T))
    diffusion = placed(1 / (1 + dt * np.asarray(scheme.diffusion_rates)))
    first = placed(scheme.initial.macro), placed(micro_part(scheme.initial, scheme.grid))

    def run(steps: int) -> Any:
        h, g = first
        for _ in range(steps):
            g = (from_g @ g.view(dtype)).view(g.dtype)
            g += from_h * h
            g *= transport
            h = diffusion * h
        if xp is not np:
            xp.cuda.Device().synchronize()
        return g

    return run


def micro_part(state: Any, grid: lfp.Grid) -> np.ndarray:
    """The g of a stepper's state, in the shape (nv, nk)."""
    return np.asarray(parity.unfold(state.micro, grid.nv)).T
