"""Figures. A function that takes `ax` draws there or on a new figure, and returns the axes."""

from .canvas import caption
from .solutions import (
    animation,
    density,
    density_map,
    density_tails,
    diagnostics,
    overview,
    phase_space,
    tails,
)
from .studies import comparison, members

__all__ = [
    "animation",
    "caption",
    "comparison",
    "density",
    "density_map",
    "density_tails",
    "diagnostics",
    "members",
    "overview",
    "phase_space",
    "tails",
]
