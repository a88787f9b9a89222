"""All the diagnostics that suit a solution, at once."""

import inspect

from jaxtyping import Array, Float

from ..model.solution import Solution
from ..support.checks import Report
from ..support.compilation import compiled
from ..support.precision import in_float64
from ..support.tracing import is_traced
from .masses import exit_time_distribution, mass, mass_in_window, survival
from .moments import energy_and_checks, field_energy
from .over_v import distance_to_equilibrium, energies, quadrature_checks, relative_entropy

Pairs = list[tuple[str, Array]]


@in_float64
def summary(solution: Solution) -> dict[str, Float[Array, " nt"]]:
    """The diagnostics that suit this solution and have one value for each time, by name.

    Those that it does not resolve are left out.
    """
    if not solution.state.is_series:
        return _masses(solution)
    own = solution.resolved
    pairs, over_v, report = _summary(own)
    is_known_to_be_poor = not is_traced(report) and not report.ok.all()
    found = dict(pairs) | ({} if is_known_to_be_poor else dict(report.enforce(over_v)))
    if solution.moments is not None and not is_traced(solution):
        energy, report = energy_and_checks(own, solution.moments)
        if not report.failures:
            found["total_energy"] = energy
    return found


def _masses(solution: Solution) -> dict[str, Array]:
    found = {"mass": mass(solution)}
    if "open" in solution.ends and solution.grid.ndim == 1:
        found["mass_in_window"] = mass_in_window(solution)
    walls = solution.escaped is not None
    if solution.state.released() is not None:
        if walls or solution.lost is not None:
            found["survival"] = survival(solution)
        if walls and solution.escape_rate is not None:
            found["exit_time_distribution"] = exit_time_distribution(solution)
    return found


@compiled
def _summary(solution: Solution) -> tuple[Pairs, Pairs, Report]:
    """The diagnostics of a periodic solution, those that integrate over v, and the checks on them.

    They are (name, values) pairs, because JAX would sort the keys of a dictionary.
    """
    found = [("mass", mass(solution))]
    if solution.E is not None:
        found.append(("field_energy", field_energy(solution)))
    if solution.f is None or solution.equilibrium is None:
        return found, [], Report([])
    over_v = [
        (diagnostic.__name__, inspect.unwrap(diagnostic)(solution))
        for diagnostic in (relative_entropy, distance_to_equilibrium)
    ]
    parts = inspect.unwrap(energies)(solution)._asdict()
    over_v += [(f"energy_{part}", value) for part, value in parts.items() if value is not None]
    return found, over_v, Report(quadrature_checks(solution))
