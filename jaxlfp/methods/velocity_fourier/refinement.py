"""The choice of the grid in ξ: a first estimate, a sensitivity test, and refinement.

A run records error indicators as it goes, but most filaments that leave the range or fill the last
modes never come back to the density. So where Python drives the run, each large indicator is
tested: the cheapest run of the step control is repeated on a slightly worse grid.
Derivations: "Error control".
"""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from ...integrals.panels import Panels
from ...model.state import Fields
from ...stepping.loop import Runner
from ...stepping.scheme import perturbation_amplitude
from ...support.arguments import Scalar
from ...support.arrays import xp
from ...support.checks import Check
from ...support.compilation import compiled, in_numpy_if_known
from ...support.dual import nearby
from ...support.host import on_host
from ...support.special import max_abs, quotient, safe_divide
from ...transforms.spectrum import SpectrumTable
from ..control import FinishedRun
from .scheme import SHARE_OF_F, FourierScheme
from .xi_grid import USUAL_PANELS, ForcedProblem, GridPerturbation, XiGrid

# Collisions are weak if the particles oscillate, or cross the longest wave, this many times faster.
_WEAK = 4
_TIMES = np.linspace(0, 1, 32)  # The force is sampled at these fractions of the run.
_WIDTHS = np.geomspace(1 / 256, 1, 49)  # Trial widths of a panel, as fractions of the range.
_TAIL = 1e-7  # A panel is too wide if its last Legendre coefficients exceed this share of the mass.
_PHASE = 18.0  # To that accuracy, a panel resolves exp(−iξv) while |v|·width is below this.
_BULK_WIDTHS = 5  # Nearly all speeds are within this many widths of the velocity distribution.


class FirstEstimate(NamedTuple):
    """What can be told before a run, from the initial state and the force.

    Attributes:
        is_weak: the collisions are weak enough for the split step.
        panels: about how many even panels the estimated range needs.
        has_cusp: f̂ is not smooth at ξ = 0, or the jumps will make it so.
    """

    is_weak: Bool[Array, ""]
    panels: Scalar
    has_cusp: Bool[Array, ""]


@compiled
def _first_estimate(forced: ForcedProblem) -> FirstEstimate:
    """Estimate the strength of the collisions and the panels, from the start and the force."""
    equation, grid, start = forced.equation, forced.grid, forced.start
    extent, duration, k = forced.extent(1.0), forced.end - start.time, math.pi / grid.lx
    # All but the first of these panels keep clear of any cusp.
    widths = extent * np.append(1 / 64, _WIDTHS)
    starts = widths * np.append(0, np.full(len(_WIDTHS), 1 / 4))
    tried = Panels(jnp.stack([starts, starts + widths], axis=1))
    values = start.state.tabulated(tried).values[:, 0, :, 0]
    density = values[:, 0, 0]
    tails = safe_divide(
        max_abs(tried.coefficients(values)[..., -2:], axis=(0, 2)), max_abs(density)
    )
    first_speed = _PHASE / jnp.where(tails[1:] > _TAIL, widths[1:], extent).min()

    if equation.field is None:
        force = jnp.zeros((1, 1))
    else:
        times = start.time + duration * _TIMES
        force = equation.field.for_each(lambda t: equation.force(t, density, grid), times)
    amplitude = jnp.ptp(force, axis=-1).max() / 2
    strength = getattr(equation.field, "strength", None)
    plasma = 0.0 if strength is None else jnp.abs(strength) * max_abs(grid.from_modes(density))
    oscillation = jnp.sqrt(jnp.maximum(k * amplitude, plasma) / equation.delta)
    crossing = k * first_speed / _BULK_WIDTHS * equation.eps / equation.delta * (grid.nx > 1)
    is_weak = jnp.maximum(oscillation, crossing) * equation.collision_time >= _WEAK

    # A particle gains speed by falling through the potential, and from the mean force.
    from_potential = jnp.minimum(jnp.sqrt(4 * amplitude / k * equation.delta), amplitude * duration)
    from_mean_force = max_abs(force.mean(-1)) * jnp.minimum(duration, equation.collision_time)
    scattered = _BULK_WIDTHS * equation.spread(duration)
    random_speed = jnp.maximum(first_speed, scattered)
    speed = jnp.hypot(random_speed, from_potential / equation.eps) + from_mean_force / equation.eps
    has_cusp = (tails[0] > _TAIL / 100) | ((equation.noise > 0) & (equation.s < 1))
    return FirstEstimate(is_weak, quotient(extent * speed, _PHASE), has_cusp)


# The indicators `roughness` and `cut_off` need no test below these multiples of the tolerance.
_HARMLESS = np.array([100.0, 1.0])
_ALWAYS_IN_DOUBT = np.array([1e-4, 1e-5])  # Above these they are suspect at any tolerance.
_LAST_MODES_IN_DOUBT = 1e-3  # The same for `in_last_mode`, which overstates its effect far more.
_NARROWER = 0.85  # A test of the range shortens it by this factor.
_WIDER = 1.2  # A test of the panels widens them by this factor.
_FEWER_MODES = 2  # A test of nx leaves out this many of the highest |k|.
_FEWEST_POINTS = 12  # A smaller nx has no modes to spare for that test.
_HEADROOM = 3  # An indicator up to this multiple of one that passed its test is harmless too.


class ErrorIndicators(NamedTuple):
    """Relative sizes, recorded during a run, that may mean an error from the grids.

    Attributes:
        roughness: the last Legendre coefficients in the panels.
        cut_off: the part of f̂ that has left the range in ξ and could affect the result.
        in_last_mode: the highest modes in x, at any ξ.
        cut_before: f̂ at the end of the range of an earlier run, which this one continues.
    """

    roughness: Array
    cut_off: Array
    in_last_mode: Array
    cut_before: Array


class GridErrors(NamedTuple):
    """The relative errors from the panels, the range, nx, and the range of an earlier run."""

    panels: float
    range: float
    modes: float
    start: float


class GridSensitivity(NamedTuple):
    """The errors from the grids, as measured by runs on slightly worse ones.

    Attributes:
        goal: the bound for the errors in ξ. It is the tolerance, or the error from nx if that is
            larger.
        in_x: the error from nx on the scale of the tolerance, or 0 if nx suffices.
        has_recurrence: the highest modes in x change the density by more than the tolerance.
    """

    errors: GridErrors
    goal: float
    in_x: float
    has_recurrence: bool

    @property
    def nx_suffices(self) -> bool:
        return self.in_x == 0

    @property
    def shortfall(self) -> float:
        """The largest of the errors that miss the tolerance, or 0."""
        names = filter(self.exceeds, ("panels", "range", "start"))
        return float(np.nan_to_num(max([self.in_x, *(getattr(self.errors, n) for n in names)])))

    def exceeds(self, name: str) -> bool:
        """Whether this error is above the goal."""
        return not getattr(self.errors, name) <= self.goal


@in_numpy_if_known
def error_indicators(
    forced: ForcedProblem, scheme: FourierScheme, records: Fields
) -> ErrorIndicators:
    """The error indicators that a run has recorded."""
    before, spectrum = xp.asarray(0.0), forced.start.state
    if isinstance(spectrum, SpectrumTable) and forced.equation.field is not None:
        at_the_end = safe_divide(max_abs(spectrum.values[:, :, -1]), max_abs(spectrum.values))
        before = at_the_end * (spectrum.panels.edges[-1] < scheme.density_range * (1 - 1e-9))
    found = (max_abs(records[name]) for name in ("roughness", "cut_off", "in_last_mode"))
    return ErrorIndicators(*found, cut_before=before)  # type: ignore[misc]


def grid_sensitivity(
    runner: Runner,
    forced: ForcedProblem,
    xi_grid: XiGrid,
    finished: FinishedRun,
    tolerance: float,
) -> GridSensitivity:
    """Measure the effect of each indicator that is not harmless, by a run on a worse grid."""
    scheme, run = cast(FourierScheme, finished.task.scheme), finished.controlled
    found = jax.device_get(error_indicators(forced, scheme, run.run.records))
    most_roughness, most_cut_off = np.minimum(_HARMLESS * tolerance, _ALWAYS_IN_DOUBT)

    def effect(is_in_doubt: bool, **change: float) -> np.ndarray:
        if not is_in_doubt:
            return np.zeros(2)
        other = forced.scheme(xi_grid, GridPerturbation(**jax.tree.map(np.asarray, change)))
        records = runner.march(other, run.coarsest_plan, forced.with_f).records
        return _difference(scheme, run.coarsest, other, records)

    in_range = effect(found.cut_off > most_cut_off, scale=_NARROWER)[0]
    in_start = effect(found.cut_before > most_cut_off, start_share=_NARROWER)[0]

    # The last modes may have been large at any ξ, and between the saved times.
    limit = finished.control.limit
    could_matter = (
        tolerance if in_range > tolerance else np.clip(_ALWAYS_IN_DOUBT[0], limit, 100 * limit)
    )
    is_in_doubt = forced.equation.field is not None and found.in_last_mode > could_matter
    in_waves, in_modes = (
        effect(is_in_doubt, fewer_modes=_FEWER_MODES)
        if forced.grid.nx >= _FEWEST_POINTS
        else np.full(2, is_in_doubt * found.in_last_mode * (forced.grid.nx > 1))
    )
    in_x = float(np.maximum(in_modes, finished.error_in_the_waves))

    # Wider panels make the range longer too, so their test has meaning only if the range will do.
    goal = max(tolerance, float(in_waves))
    in_panels = effect(found.roughness > most_roughness and in_range <= goal, scale=_WIDER)[0]
    errors = GridErrors(*map(float, (in_panels, in_range, in_modes, in_start)))
    in_x = 0.0 if in_x <= limit else in_x
    return GridSensitivity(errors, goal, in_x, has_recurrence=goal > tolerance)


def tested_checks(sensitivity: GridSensitivity, scheme: FourierScheme) -> list[Check]:
    """The checks on the grids, from the errors that `grid_sensitivity` has measured."""
    errors = sensitivity.errors
    # A message is part of a compiled program, so it holds a number only when it is shown.
    amount = f"by about {errors.range:.0e}" if sensitivity.exceeds("range") else ""
    return [
        *_checks_in_xi(
            scheme,
            not sensitivity.exceeds("panels"),
            np.asarray(errors.panels),
            not sensitivity.exceeds("range"),
            amount,
        ),
        _estimate(np.asarray(errors.range)),
        Check(
            not sensitivity.exceeds("start"),
            np.asarray(errors.start),
            "The run from which this one continues dropped fine filaments in v, which now change "
            "the result by about {value:.0e}, above the tolerance. Solve from the first time, or "
            "give that run a larger xi_max.",
            is_estimate=True,
        ),
    ]


@compiled
def untested_checks(
    forced: ForcedProblem, xi_grid: XiGrid, scheme: FourierScheme, records: Fields
) -> list[Check]:
    """The checks on the grids from the indicators alone, for a run under a JAX transformation."""
    found = error_indicators(forced, scheme, records)
    in_doubt = np.append(_ALWAYS_IN_DOUBT, _LAST_MODES_IN_DOUBT)
    most_rough, most_cut, most = jnp.maximum(in_doubt, _HEADROOM * jnp.asarray(xi_grid.harmless))
    is_smooth, is_whole = found.roughness < most_rough, found.cut_off < most_cut
    checks = _checks_in_xi(scheme, is_smooth, found.roughness, is_whole, "by an unknown amount")
    has_no_force = forced.equation.field is None or forced.grid.nx == 1
    in_x = Check(
        has_no_force | (found.in_last_mode < most),
        found.in_last_mode,
        f"nx = {forced.grid.nx} may not resolve f: its shortest waves in x reach {{value:.1e}}.",
    )
    return [*checks, in_x, _estimate(jnp.where(is_whole, 0.0, found.cut_off))]


def _estimate(error: np.ndarray | Array) -> Check:
    """A check that always holds, and only enters this error in `Solution.error`.

    A miss is told by another check, whose value is the xi_max to try and not the error.
    """
    return Check(np.True_, error, "", is_estimate=True)


def _checks_in_xi(
    scheme: FourierScheme,
    is_smooth: bool | Array,
    roughness: ArrayLike,
    is_whole: bool | Array,
    amount: str,
) -> list[Check]:
    twice, extent = 2 * (len(scheme.panels.edges) - 1), _extent(scheme)
    return [
        Check(
            is_smooth,
            roughness,
            "The panels in ξ resolve the solution only to {value:.1e}: it has structure at large "
            f"|v|. Try VelocityFourier(panels={twice}).",
            in_v=True,
            is_estimate=True,
        ),
        Check(
            is_whole,
            2 * extent,
            f"The range in ξ is too narrow to resolve this run: finer structure in v changes "
            f"the result {amount}. Try VelocityFourier(xi_max={{value:.3g}}, panels={twice}).",
            in_v=True,
        ),
    ]


def _extent(scheme: FourierScheme) -> Array:
    return on_host(scheme.panels.edges)[-1]


def _difference(
    scheme: FourierScheme, records: Fields, other: FourierScheme, changed: Fields
) -> Any:
    """The difference of two runs, in two measures.

    The first is on the scale of the tolerance: relative to the density's departure from its mean,
    with a saved f taken in. The second is relative to the largest density.
    """
    ours, theirs = (
        (run["density"], own.on_grid(run["frames"]) if scheme.with_f else np.zeros(()))
        for own, run in ((scheme, records), (other, changed))
    )
    found = []
    for (density, f), (other_density, other_f) in on_host(nearby((ours, theirs))):
        change, in_f = (
            max_abs(density - other_density),
            safe_divide(max_abs(f - other_f), max_abs(f)),
        )
        error = np.maximum(safe_divide(change, perturbation_amplitude(density)), SHARE_OF_F * in_f)
        found.append([error, safe_divide(change, max_abs(density))])
    return max_abs(np.array(found), axis=0)


# Each number of panels needs its own compilation, so only these are used.
_COUNTS = 8, 12, 16, USUAL_PANELS, 28, 40, 56, 80, 112, 160
_GRADED = 7  # The panels that shrink toward a cusp, down to 6e-5 of an even panel.
_FAR_OFF = 100  # Above this error/goal the grid is refined by a factor of 2, and below it by √2.
_SLACK = 1.05  # The counts are rounded, so one that is too small by this factor will do.


def initial_xi_grid(forced: ForcedProblem, panels: int | None, may_split: bool) -> XiGrid:
    """The first grid to try. It takes the split step if that is allowed and collisions are weak.

    The number of panels is `panels`, or else an estimate.
    """
    if not may_split or not (found := jax.device_get(_first_estimate(forced))).is_weak:
        return XiGrid(panels or USUAL_PANELS)
    graded = _GRADED * bool(found.has_cusp)
    count = panels or _at_least(graded + float(found.panels)) or _COUNTS[-1]
    # Without noise the shortest waves fill with filaments that mostly never reach the density.
    filter_nyquist = forced.with_f or bool(forced.equation.law.acts)
    return XiGrid(count, splits=True, graded=min(graded, count // 2), filter_nyquist=filter_nyquist)


def refined_xi_grid(
    xi_grid: XiGrid, sensitivity: GridSensitivity, may_lengthen: bool
) -> XiGrid | None:
    """A grid with the Nyquist filter, a longer range or narrower panels, if one would help."""
    if sensitivity.has_recurrence and sensitivity.nx_suffices and not xi_grid.filter_nyquist:
        return dataclasses.replace(xi_grid, filter_nyquist=True)

    def growth(name: str) -> float:
        if not sensitivity.exceeds(name):
            return 1.0
        return 2.0 if getattr(sensitivity.errors, name) > _FAR_OFF * sensitivity.goal else 2**0.5

    longer, finer = growth("range") if may_lengthen else 1.0, growth("panels")
    if longer * finer == 1 or not sensitivity.nx_suffices or xi_grid.panels >= _COUNTS[-1]:
        return None
    graded = int(xi_grid.graded)  # type: ignore[arg-type]
    even = xi_grid.panels - graded
    if (count := _at_least(graded + even * longer * finer)) is None:
        count = _COUNTS[-1]
        longer = min(longer, (count - graded) / even)
    return dataclasses.replace(xi_grid, panels=count, stretch=xi_grid.stretch * longer)


def _at_least(needed: float) -> int | None:
    return next((count for count in _COUNTS if _SLACK * count >= needed), None)
