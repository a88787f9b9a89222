"""What several test files share: a slab between absorbing walls."""

import jaxlfp as lfp
from benchmarks.escaping import TABLE

GRID = lfp.Grid(20, lx=1.0)
*_, SURVIVAL, _, EXIT_TIME = TABLE[-1]
