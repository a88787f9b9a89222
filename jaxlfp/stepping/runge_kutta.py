"""The third-order implicit-explicit Runge-Kutta pair ARS(4,4,3).

Source: Ascher, Ruuth and Spiteri, Appl. Numer. Math. 25, 151 (1997).
Derivations: "The implicit step".
"""

from collections.abc import Callable

from jaxtyping import Array

from ..support.arguments import Scalar
from .schedule import margin

ORDER, DIAGONAL = 3, 1 / 2
_TIMES = (0, 1 / 2, 2 / 3, 1 / 2)
_EXPLICIT = ((1 / 2,), (11 / 18, 1 / 18), (5 / 6, -5 / 6, 1 / 2), (1 / 4, 7 / 4, 3 / 4, -7 / 4))
_IMPLICIT = ((), (1 / 6,), (-1 / 2, 1 / 2), (3 / 2, -3 / 2, 1 / 2))


def advance(
    y: Array,
    t: Scalar,
    dt: Scalar,
    explicit: Callable[[Scalar, Array], Array],
    solve: Callable[[Array], Array],
) -> Array:
    """One step of y' = L y + explicit(t, y), where `solve` applies (1 − DIAGONAL·dt·L)^{−1}.

    The last stage is the result, so a step ends on a solve however stiff L is.
    """
    # XLA vectorises the sums only when every term is a flat array.
    stage, slopes, increments = y, [], list[Array]()
    for time, explicit_row, implicit_row in zip(_TIMES, _EXPLICIT, _IMPLICIT, strict=True):
        slopes.append(explicit(t + (time * dt if time else margin(t, dt)), stage).ravel())
        terms = [a * dt * slope for a, slope in zip(explicit_row, slopes, strict=True)]
        terms += [a / DIAGONAL * change for a, change in zip(implicit_row, increments, strict=True)]
        known = sum(terms, y.ravel())
        stage = solve(known.reshape(y.shape))
        # This is DIAGONAL·dt·L·stage. Applying L itself would divide round-off by ε^{2s}.
        increments.append(stage.ravel() - known)
    return stage
