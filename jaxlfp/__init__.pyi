from . import diagnostics as diagnostics
from . import plot as plot
from .errors import AccuracyWarning as AccuracyWarning
from .forces import Poisson as Poisson
from .grid import Grid as Grid
from .methods.diffusion_limit import DiffusionLimit as DiffusionLimit
from .methods.exact import Exact as Exact
from .methods.imex import IMEX as IMEX
from .methods.micro_macro import MicroMacro as MicroMacro
from .methods.velocity_fourier import VelocityFourier as VelocityFourier
from .observations import Observations as Observations
from .problem import Problem as Problem
from .profiles import Beams as Beams
from .profiles import Gaussian as Gaussian
from .profiles import LocalEquilibrium as LocalEquilibrium
from .relaxation import relax as relax
from .solution import Solution as Solution
from .solver import solve as solve
from .studies.fit import Fit as Fit
from .studies.fit import fit as fit
from .studies.sweep import sweep as sweep
from .velocity.collision import CollisionOperator as CollisionOperator
from .velocity.equilibrium import equilibrium as equilibrium
from .velocity.laplacian import FractionalLaplacian as FractionalLaplacian

__version__: str
