"""Figures. A function that takes `ax` draws there or on a new figure, and returns the axes."""

from .canvas import caption
from .overviews import overview
from .particles import paths
from .sensitivities import sensitivity
from .slopes import density_tails, tails
from .solutions import animation, density, density_map, diagnostics, phase_space
from .space import radial_profile, section, slices
from .studies import comparison, members
from .walls import escape, flux
from .widths import width

__all__ = [
    "animation",
    "caption",
    "comparison",
    "density",
    "density_map",
    "density_tails",
    "diagnostics",
    "escape",
    "flux",
    "members",
    "overview",
    "paths",
    "phase_space",
    "radial_profile",
    "section",
    "sensitivity",
    "slices",
    "tails",
    "width",
]
