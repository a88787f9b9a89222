"""Measured densities."""

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .arguments import brief


class Observations(eqx.Module):
    """Densities at any points (t, x), with optional standard deviations `sigma`.

    The arguments broadcast against each other, and are stored flat. For an (nt, nx) table pass
    `Observations(t[:, None], x, density)`.
    """

    t: Float[np.ndarray, " n"]
    x: Float[np.ndarray, " n"]
    density: Float[np.ndarray, " n"]
    sigma: Float[np.ndarray, " n"] | None

    def __init__(
        self, t: ArrayLike, x: ArrayLike, density: ArrayLike, sigma: ArrayLike | None = None
    ) -> None:
        given = {"t": t, "x": x, "density": density} | ({} if sigma is None else {"sigma": sigma})
        arrays = {name: _finite(name, value) for name, value in given.items()}
        try:
            columns = [np.ravel(array) for array in np.broadcast_arrays(*arrays.values())]
        except ValueError:
            columns = []
        if not columns or columns[0].size != arrays["density"].size or not columns[0].size:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise ValueError(
                f"The shapes are {shapes}, but each density needs one t and one x. For an "
                "(nt, nx) table pass t[:, None]."
            )
        self.t, self.x, self.density = columns[:3]
        self.sigma = None if sigma is None else columns[3]
        if self.sigma is not None and (self.sigma <= 0).any():
            raise ValueError(
                f"sigma = {self.sigma.min():g} at some point, but it must be positive."
            )


def _finite(name: str, value: ArrayLike) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} = {brief(value)}, but it must hold real numbers.")
    if bad := int((~np.isfinite(array)).sum()):
        raise ValueError(f"{name} is NaN or infinite at {bad} points. Leave those points out.")
    return array.astype(float)
