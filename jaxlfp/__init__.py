"""A differentiable solver for the kinetic Lévy-Fokker-Planck equation.

    ε^{2s} ∂t f + ε v ∂x f + ε^{2s−1} E(t, x) ∂v f = ν ∂v(v f) − D (−Δv)^s f

State a `Problem`, choose a `Grid`, and call `solve`.
"""

import lazy_loader

__version__ = "0.3.0"

# The public names are listed in __init__.pyi. Each loads on first use, so that `jaxlfp --help`
# does not wait for JAX, and a solve does not wait for the plotting and file libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
