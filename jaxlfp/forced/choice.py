"""The cover to try first, and the one to try after a run has been found wanting."""

import dataclasses

import jax

from .cover import USUAL_PANELS, Cover, Posed
from .probes import Findings
from .survey import survey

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
