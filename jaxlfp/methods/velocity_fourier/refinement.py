"""The choice of the grid in ξ: a first estimate, a sensitivity test, and refinement.

A run records error indicators as it goes, but most filaments that leave the range or fill the last
modes never come back to the density. So where Python drives the run, each large indicator is
tested: the cheapest run of the step control is repeated on a slightly worse grid.
Derivations: "Error control".
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...integrals.panels import Panels
from ...model.state import Fields
from ...stepping.loop import Runner
from ...stepping.resolution import NX_TOLERANCE
from ...stepping.scheme import wave_height
from ...stepping.step_control import Controlled
from ...support.arguments import Scalar
from ...support.checks import Check
from ...support.host import on_host
from ...support.precision import compiled
from ...support.special import largest, quotient, relative
from ...transforms.spectrum import Table
from .scheme import SHARE_OF_F, Kinetic
from .xi_grid import USUAL_PANELS, Change, Cover, Posed

# Collisions are weak if the particles oscillate, or cross the longest wave, this many times faster.
_WEAK = 4
_TIMES = np.linspace(0, 1, 32)  # The force is looked at these shares of the way through the run.
_WIDTHS = np.geomspace(1 / 256, 1, 49)  # The widths of a panel that are tried, over the range.
# A panel is as wide as it may be when its last coefficients reach this share of the mass. It then
# follows exp(−iξv) up to a speed of about this many over its width.
_TAIL, _PHASE = 1e-7, 18.0
_WIDTHS_OF_A_LAW = 5  # Nearly all particles are within so many widths.


class Survey(NamedTuple):
    """What the initial state and the force show.

    Attributes:
        panels: about how many even panels the estimated range needs.
        has_cusp: f̂ is not smooth at ξ = 0, or the jumps will make it so.
    """

    is_weak: Bool[Array, ""]
    panels: Scalar
    has_cusp: Bool[Array, ""]


@compiled
def survey(posed: Posed) -> Survey:
    """Look at a problem."""
    equation, grid, start = posed.equation, posed.grid, posed.start
    extent, duration, k = posed.extent(1.0), posed.end - start.time, math.pi / grid.lx
    # All but the first of these panels keep clear of any cusp.
    widths = extent * np.append(1 / 64, _WIDTHS)
    starts = widths * np.append(0, np.full(len(_WIDTHS), 1 / 4))
    tried = Panels(jnp.stack([starts, starts + widths], axis=1))
    values = start.state(tried.nodes.reshape(1, -1)).reshape(-1, len(widths), tried.order)
    density = values[:, 0, 0]
    tails = relative(largest(tried.coefficients(values)[..., -2:], axis=(0, 2)), largest(density))
    first_speed = _PHASE / jnp.where(tails[1:] > _TAIL, widths[1:], extent).min()

    if equation.field is None:
        force = jnp.zeros((1, 1))
    else:
        times = start.time + duration * _TIMES
        force = equation.field.for_each(lambda t: equation.force(t, density, grid), times)
    swing = jnp.ptp(force, axis=-1).max() / 2
    strength = getattr(equation.field, "strength", None)
    plasma = 0.0 if strength is None else jnp.abs(strength) * largest(grid.from_modes(density))
    oscillation = jnp.sqrt(jnp.maximum(k * swing, plasma) / equation.delta)
    crossing = k * first_speed / _WIDTHS_OF_A_LAW * equation.eps / equation.delta * (grid.nx > 1)
    is_weak = jnp.maximum(oscillation, crossing) * equation.collision_time >= _WEAK

    # A particle gains speed by falling through the potential, and from the mean force.
    fallen = jnp.minimum(jnp.sqrt(4 * swing / k * equation.delta), swing * duration)
    pushed = largest(force.mean(-1)) * jnp.minimum(duration, equation.collision_time)
    scattered = _WIDTHS_OF_A_LAW * equation.spread(duration)
    random_speed = jnp.maximum(first_speed, scattered)
    speed = jnp.hypot(random_speed, fallen / equation.eps) + pushed / equation.eps
    has_cusp = (tails[0] > _TAIL / 100) | ((equation.noise > 0) & (equation.s < 1))
    return Survey(is_weak, quotient(extent * speed, _PHASE), has_cusp)


# Below so many tolerances the roughness is harmless, and so is what reaches the end of the range.
# Above the second pair they are always in doubt.
_HARMLESS, _ALWAYS_IN_DOUBT = np.array([100.0, 1.0]), np.array([1e-4, 1e-5])
_NARROWER, _WIDER = 0.85, 1.2  # The range, and each panel, of a test.
_FEWER_MODES, _FEWEST_POINTS = 2, 12
ROOM = 3
"""Signs up to this many times those that were tested are taken to be harmless too."""


class Signs(NamedTuple):
    """Relative sizes that may mean an error.

    Attributes:
        roughness: of the polynomials in the panels.
        cut_off: of what the range lacks.
        in_last_mode: of the shortest wave, at any ξ.
        cut_before: of what the range of an earlier run lacked, from which this one goes on.
    """

    roughness: Array
    cut_off: Array
    in_last_mode: Array
    cut_before: Array


class Errors(NamedTuple):
    """The relative errors from the panels, the range, nx, and the range of an earlier run."""

    panels: float
    range: float
    modes: float
    start: float


class Findings(NamedTuple):
    """The errors, and the `goal` for those in ξ: the tolerance, or what nx allows.

    Attributes:
        hears_echoes: the shortest waves change the density by more than the tolerance.
    """

    errors: Errors
    goal: float
    nx_suffices: bool
    hears_echoes: bool

    def exceeds(self, name: str) -> bool:
        """Whether this error is above the goal."""
        return not getattr(self.errors, name) <= self.goal


@compiled
def error_indicators(posed: Posed, scheme: Kinetic, records: Fields) -> Signs:
    """The signs that a run has noted."""
    before, spectrum = jnp.zeros(()), posed.start.state
    if isinstance(spectrum, Table) and posed.equation.field is not None:
        at_the_end = relative(largest(spectrum.values[:, :, -1]), largest(spectrum.values))
        before = at_the_end * (spectrum.panels.edges[-1] < scheme.closed * (1 - 1e-9))
    found = (largest(records[name]) for name in ("roughness", "cut_off", "in_last_mode"))
    return Signs(*found, cut_before=before)  # type: ignore[misc]


def grid_sensitivity(
    runner: Runner, posed: Posed, cover: Cover, scheme: Kinetic, run: Controlled, tolerance: float
) -> Findings:
    """Put every sign that is not harmless to the test."""
    found = jax.device_get(error_indicators(posed, scheme, run.run.records))
    rough_enough, cut_enough = np.minimum(_HARMLESS * tolerance, _ALWAYS_IN_DOUBT)

    def effect(is_in_doubt: bool, **change: float) -> np.ndarray:
        if not is_in_doubt:
            return np.zeros(2)
        other = _changed(posed, cover, Change(**jax.tree.map(np.asarray, change)))
        records = runner.march(other, run.rough_plan, posed.with_f).records
        return np.asarray(_difference(scheme, run.rough, other, records))

    in_range = effect(found.cut_off > cut_enough, scale=_NARROWER)[0]
    in_start = effect(found.cut_before > cut_enough, start_share=_NARROWER)[0]

    # The last modes of f are judged at every ξ, but those of the density only at ξ = 0.
    could_matter = tolerance if in_range > tolerance else NX_TOLERANCE
    has_modes_to_spare = posed.grid.nx >= _FEWEST_POINTS and posed.equation.field is not None
    is_in_doubt = has_modes_to_spare and not posed.with_f and found.in_last_mode > could_matter
    of_the_waves, in_modes = effect(is_in_doubt, fewer_modes=_FEWER_MODES)
    suffices = in_modes < NX_TOLERANCE and bool(_resolved_in_x(scheme, run.run.records))

    # Wider panels make the range longer too, so their test has meaning only if the range will do.
    goal = max(tolerance, float(of_the_waves))
    in_panels = effect(found.roughness > rough_enough and in_range <= goal, scale=_WIDER)[0]
    errors = Errors(*map(float, (in_panels, in_range, in_modes, in_start)))
    return Findings(errors, goal, suffices, hears_echoes=goal > tolerance)


def tested_checks(findings: Findings, scheme: Kinetic) -> list[Check]:
    """The checks on grids that were tested."""
    errors, nx = findings.errors, scheme.grid.nx
    # A message is part of a compiled program, so it holds a number only when it is shown.
    amount = f"by about {errors.range:.0e}" if findings.exceeds("range") else ""
    return [
        *_checks_in_xi(
            scheme,
            not findings.exceeds("panels"),
            errors.panels,
            not findings.exceeds("range"),
            amount,
        ),
        Check(
            errors.modes < NX_TOLERANCE,
            np.asarray(errors.modes),
            f"nx = {nx} resolves the density only to {{value:.1e}}: filaments reach the shortest "
            f"waves, and come back as false echoes. Raise nx to {2 * nx}.",
            is_estimate=True,
        ),
        _estimate(np.asarray(errors.range)),
        Check(
            not findings.exceeds("start"),
            np.asarray(errors.start),
            "The run that this one goes on from has dropped filaments that now change the result "
            "by about {value:.0e}. Solve from the first time, or give that run a larger xi_max.",
            is_estimate=True,
        ),
    ]


@compiled
def untested_checks(posed: Posed, cover: Cover, scheme: Kinetic, records: Fields) -> list[Check]:
    """The checks under a transformation, where there are only the signs."""
    found = error_indicators(posed, scheme, records)
    most_rough, most_cut = jnp.maximum(_ALWAYS_IN_DOUBT, ROOM * jnp.asarray(cover.harmless))
    advice = " Under jit or vmap, pass a method from `adapted`, which tests whether this matters."
    is_smooth, is_whole = found.roughness < most_rough, found.cut_off < most_cut
    checks = _checks_in_xi(
        scheme, is_smooth, found.roughness, is_whole, "by an unknown amount", advice
    )
    return [*checks, _estimate(jnp.where(is_whole, 0.0, found.cut_off))]


def _estimate(error: np.ndarray | Array) -> Check:
    """An entry in `Solution.error`, whose warning comes from a check that quotes another number."""
    return Check(np.True_, error, "", is_estimate=True)


def _checks_in_xi(
    scheme: Kinetic,
    is_smooth: bool | Array,
    roughness: float | Array,
    is_whole: bool | Array,
    amount: str,
    advice: str = "",
) -> list[Check]:
    twice, extent = 2 * (len(scheme.panels.edges) - 1), _extent(scheme)
    return [
        Check(
            is_smooth,
            jnp.asarray(roughness),
            "The panels in ξ resolve the solution only to {value:.1e}: it has structure at large "
            f"|v|. Try VelocityFourier(panels={twice}).{advice}",
            in_v=True,
            is_estimate=True,
        ),
        Check(
            is_whole,
            2 * extent,
            f"The range in ξ is too narrow for this run: finer structure in v changes the result "
            f"{amount}. Try VelocityFourier(xi_max={{value:.3g}}, panels={twice}).{advice}",
            in_v=True,
        ),
    ]


def _extent(scheme: Kinetic) -> Array:
    return on_host(scheme.panels.edges)[-1]


_changed = compiled(Posed.scheme)


@compiled
def _resolved_in_x(scheme: Kinetic, records: Fields) -> Array:
    return jnp.asarray(scheme.resolved_in_x(records).holds)


@compiled
def _difference(scheme: Kinetic, records: Fields, other: Kinetic, changed: Fields) -> Array:
    """Between two runs, as the tolerance is meant, and relative to the largest density."""
    change = largest(records["density"] - changed["density"])
    error = relative(change, wave_height(records["density"]))
    if scheme.with_f:
        f = jax.vmap(scheme.on_grid)(records["frames"])
        in_f = relative(largest(f - jax.vmap(other.on_grid)(changed["frames"])), largest(f))
        error = jnp.maximum(error, SHARE_OF_F * in_f)
    return jnp.stack([error, relative(change, largest(records["density"]))])


# Each number of panels is compiled apart, so there are only a few.
_COUNTS = (8, 12, 16, USUAL_PANELS, 28, 40, 56, 80, 112, 160)
_GRADED = 7  # They shrink to 6e-5 of an even panel.
_FAR_OFF = 100  # An error of this many goals gets twice the grid, and a smaller one √2 times.
_SLACK = 1.05  # The counts are rounded, so one that is this much too small will do.


def first_cover(posed: Posed, panels: int | None, may_split: bool) -> Cover:
    """The split step if the collisions are weak, with the panels given or else estimated."""
    if not may_split or not (found := jax.device_get(survey(posed))).is_weak:
        return Cover(panels or USUAL_PANELS)
    graded = _GRADED * bool(found.has_cusp)
    count = panels or _at_least(graded + float(found.panels)) or _COUNTS[-1]
    # Without noise the shortest waves fill with filaments that mostly never reach the density.
    mutes = posed.with_f or float(posed.equation.noise) > 0
    return Cover(count, splits=True, graded=min(graded, count // 2), mutes=mutes)


def next_cover(cover: Cover, findings: Findings, may_stretch: bool) -> Cover | None:
    """A cover without echoes, with a longer range or with narrower panels, if one would help."""
    if findings.hears_echoes and findings.nx_suffices and not cover.mutes:
        return dataclasses.replace(cover, mutes=True)

    def growth(name: str) -> float:
        if not findings.exceeds(name):
            return 1.0
        return 2.0 if getattr(findings.errors, name) > _FAR_OFF * findings.goal else 2**0.5

    longer, finer = growth("range") if may_stretch else 1.0, growth("panels")
    if longer * finer == 1 or not findings.nx_suffices or cover.panels >= _COUNTS[-1]:
        return None
    graded = int(cover.graded)  # type: ignore[arg-type]
    even = cover.panels - graded
    if (count := _at_least(graded + even * longer * finer)) is None:
        count = _COUNTS[-1]
        longer = min(longer, (count - graded) / even)
    return dataclasses.replace(cover, panels=count, stretch=cover.stretch * longer)


def _at_least(needed: float) -> int | None:
    return next((count for count in _COUNTS if _SLACK * count >= needed), None)
