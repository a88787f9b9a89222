"""Integrals of a solution, one value for each saved time.

The entropy, the energies and the distance need f, and integrate it with the grid's quadrature. They
are refused at an open end, where f is never within the grid.
"""

from .collected import summary
from .masses import exit_time_distribution, mass, mass_in_window, survival
from .moments import current, field_energy, flux, total_energy
from .over_v import Energies, distance_to_equilibrium, energies, relative_entropy
from .spread import kurtosis, temperature, variance, width

__all__ = [
    "Energies",
    "current",
    "distance_to_equilibrium",
    "energies",
    "exit_time_distribution",
    "field_energy",
    "flux",
    "kurtosis",
    "mass",
    "mass_in_window",
    "relative_entropy",
    "summary",
    "survival",
    "temperature",
    "total_energy",
    "variance",
    "width",
]
