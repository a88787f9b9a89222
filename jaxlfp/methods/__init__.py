"""The methods, and all that is needed to write another. docs/code.md shows how."""

from ..model.features import Feature
from ..model.state import Outcome
from ..support.checks import Check
from ..velocity.nodal import Nodal
from ..velocity.quadrature import weights
from .catalogue import register
from .initial import nodal_start
from .interface import Method, Request
from .scope import Analysis, Scope

__all__ = [
    "Analysis",
    "Check",
    "Feature",
    "Method",
    "Nodal",
    "Outcome",
    "Request",
    "Scope",
    "nodal_start",
    "register",
    "weights",
]
