"""One problem of the survey, run in one way and compared with its reference."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jaxlfp as lfp
from jaxlfp.methods import Analysis
from jaxlfp.methods.catalogue import default_method

from .problems import Case

MODES = "plain", "jit", "adapted"


def judged(case: Case, mode: str) -> tuple[str, float, str]:
    """ "right", "warned", "refused" or "wrong"; a returned error over its tolerance; a message."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lfp.AccuracyWarning)
        try:
            found = np.asarray(_run(case, mode))
        except (ValueError, eqx.EquinoxRuntimeError) as error:
            return "refused", 0.0, " ".join(str(error).split())[:240]
    if said := [str(each.message) for each in caught if each.category is lfp.AccuracyWarning]:
        return "warned", 0.0, said[0][:240]
    errors = abs(found - case.right).max(-1) / abs(case.right).max(-1)
    excess = float(np.nan_to_num(errors.max() / case.tolerance, nan=np.inf))
    is_negative = found.min() < 0
    verdict = "wrong" if excess > 3 or is_negative else "right"
    return (
        verdict,
        excess,
        f"It is {excess:.2g} tolerances off, and its least value is {found.min():.2g}.",
    )


def _run(case: Case, mode: str) -> Any:
    problem, grid, times, method = case[:4]
    if mode == "plain":
        return _quantity(case, problem, method)
    if mode == "adapted":
        analysis = Analysis(times) if isinstance(times, str) else Analysis.TRANSIENT
        method = method or default_method(problem.features_on(grid), analysis)
        method = method.adapted(problem, grid, times, "density")
    traced = eqx.filter_jit(lambda s: _quantity(case, dataclasses.replace(problem, s=s), method))
    return traced(jnp.asarray(problem.s))


def _quantity(case: Case, problem: lfp.Problem, method: Any) -> Any:
    if not isinstance(case.times, str):
        solution = lfp.solve(problem, case.grid, case.times, method, "density")
    elif case.times == "steady":
        solution = lfp.steady(problem, case.grid, method, "density")
    else:
        return lfp.exit_time(problem, case.grid, method).reshape(1, 1)
    return solution.density if case.x is None else solution.density_at(case.x)
