"""How the terms of a problem vary in x, and whether a mesh resolves that."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model.grid import centres
from ..model.sampling import FINE_POINTS
from ..model.scan import SCAN_INTERVALS, OfX, Scan, scan
from ..support.checks import Check
from ..support.host import frozen, numpy_for, share
from ..support.tracing import is_traced
from .cells import Cells


class Variation(NamedTuple):
    """One term as a function of x on [−lx, lx], without derivatives.

    Attributes:
        samples: at `FINE_POINTS` across the window.
        scan: a rule that resolves it, or None if it is traced.
        is_table: it is interpolated from an array, and so has nothing between its samples.
    """

    name: str
    function: OfX
    samples: np.ndarray | Array
    scan: Scan | None
    is_table: bool

    @staticmethod
    def of(
        name: str, term: OfX, lx: float, breakpoints: Sequence[float], is_table: bool = False
    ) -> "Variation":
        """Sample a term, which may be traced."""

        def function(x: np.ndarray) -> np.ndarray | Array:
            return frozen(term(x))  # type: ignore[return-value]

        samples, found = function(centres(FINE_POINTS, lx)), None
        if not is_traced(samples):
            found = (
                Scan.of_samples(np.asarray(samples))
                if is_table
                else scan(function, lx, breakpoints)
            )
        return Variation(name, function, samples, found, is_table)

    @property
    def values(self) -> np.ndarray | Array:
        """The best samples that there are, from the left end of the window to the right."""
        return self.samples if self.scan is None else self.scan.values

    def is_resolved(self, cells: Cells, lx: float, tolerance: float, advice: str) -> Check:
        """Whether the nodes of these cells give ∫|term| over the window."""
        x = cells.x.ravel()
        at_nodes = abs(self.function(numpy_for(x).clip(x, -lx, lx))) * (abs(x) < lx)
        integral, uncertainty = self._integral(lx)
        error = abs(at_nodes @ cells.weights.ravel() / lx - integral)
        message = (
            f"{self.name} has a jump or a thin feature that the cells of DiscreteOrdinates do not "
            f"resolve: they miss {{value:.1e}} of its integral. {advice}"
        )
        return Check(~(error > uncertainty + tolerance * integral), share(error, integral), message)

    def _integral(self, lx: float) -> tuple[float | Array, float | Array]:
        """∫|term| dx/lx, and a bound on the error of that from jumps between the samples."""
        if self.scan is not None:
            return abs(self.scan.values) @ self.scan.weights, 0.0
        sizes = jnp.abs(self.samples)
        if not self.is_table:
            try:
                x = lx * ((2 * jnp.arange(SCAN_INTERVALS, dtype=float) + 1) / SCAN_INTERVALS - 1)
                sizes = jnp.abs(self.function(x))  # type: ignore[arg-type]
            except TypeError:  # It passes x to NumPy, and a constant so large compiles slowly.
                pass
        return 2 * sizes.mean(), abs(jnp.diff(sizes)).mean()
