"""A differentiable solver for the kinetic Lévy-Fokker-Planck equation.

    ε^{2s} ∂t f + ε v ∂x f + ε^{2s−1} E(t, x) ∂v f = ν ∂v(v f) − D (−Δv)^s f

State a `Problem`, choose a `Grid`, and call `solve`.
"""

import importlib
import sys
from typing import Any

import lazy_loader

from . import _moved

__version__ = "0.3.0"

# The public names are listed in __init__.pyi. Each loads on first use, so that `jaxlfp --help`
# does not wait for JAX, and a solve does not wait for the plotting and file libraries.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(_moved.OldPaths())


def __getattr__(name: str) -> Any:
    return importlib.import_module(f".{name}", __name__) if name in _moved.MOVED else _public(name)
