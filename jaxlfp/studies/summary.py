"""A fit as text: first what does not fit, and then the estimates."""

import math
import textwrap
from typing import Any

import numpy as np


def summary(fit: Any) -> str:
    """The lines that `print` shows for a `Fit`."""
    lines = [line for each in fit.misfits for line in _wrapped(f"Misfit: {each}")]
    state = "converged" if fit.converged else "did not converge"
    what = "records" if fit.is_of_records else "points"
    what += f" in {len(fit.parts)} data sets" * (len(fit.parts) > 1)
    count = sum(part.data.t.size for part in fit.parts)
    lines.append(f"Fit to {count} {what} {state} in {len(fit.losses) - 1} steps")
    if fit.added:
        lines.append(f"  added, since the data demand it: {', '.join(fit.added)}")
    if outliers := sum(part.outliers.sum() for part in fit.parts if part.outliers is not None):
        lines.append(f"  left out as outliers: {outliers} of the points")
    for name, value in fit.values.items():
        note = f" {fit.units[name]}" if name in fit.units else ""
        note += " (not determined by the data)" * (name in fit.undetermined)
        note += " (at a bound)" * (name in fit.at_bound)
        lines.append(f"  {name} = {_with_errors(value, fit.errors[name])}{note}")
    lines += [f"  the data cannot tell apart: {', '.join(group)}" for group in fit.confounded]
    if units := {name: z for name, z in vars(fit.parts[0].data.units).items() if z}:
        lines.append("  the data have " + ", ".join(f"{name} in {z}" for name, z in units.items()))
    if fit.likelihood is not None:
        for (name, level), (low, high) in fit.likelihood.intervals.items():
            lines.append(f"  {100 * level:g}% interval of {name}: {low:.4g} to {high:.4g}")
        for name, (statistic, p_value) in fit.likelihood.tests.items():
            simpler = f"{name} = {int(name.partition('[')[0] == 's')}"
            lines.append(
                f"  against {simpler}: likelihood ratio {statistic:.3g}, p = {p_value:.2g}"
            )
    if fit.is_of_records:
        last = f"  {fit.likelihood_kind} log-likelihood: {fit.log_likelihood:.2f}"
        last += "" if math.isnan(fit.aic) else f", AIC: {fit.aic:.2f}"
    else:
        last = f"  sum of squares: {fit.sum_of_squares:.6g}"
    is_sandwich = fit.has_sandwich_errors or fit.likelihood_kind == "composite"
    return "\n".join([*lines, last + ", with sandwich errors" * is_sandwich])


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 100, subsequent_indent="  ")


def _with_errors(values: Any, errors: Any) -> str:
    pairs = list(map(_rounded, np.ravel(values), np.ravel(errors)))
    if not np.ndim(values):
        return " ± ".join(pairs[0])
    return " ± ".join(f"[{' '.join(texts)}]" for texts in zip(*pairs, strict=True))


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits and the value to the same place, with from two to eight digits."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.3g}", f"{error:.2g}"
    places = [
        math.floor(math.log10(abs(float(f"{z:.8g}")))) for z in (value, float(f"{error:.2g}"))
    ]
    digits = min(max(places[0] - places[1] + 2, 2), 8)
    if -4 <= places[0] < 6 and -5 <= places[1] < 6:
        decimals = digits - 1 - places[0]
        shown = f"{round(value, decimals):.{max(decimals, 0)}f}"
        return shown, f"{round(error, 1 - places[1]):.{max(1 - places[1], 0)}f}"
    return f"{value:#.{digits}g}".removesuffix("."), f"{error:.1e}"
