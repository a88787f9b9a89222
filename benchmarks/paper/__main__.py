"""Print the paper's numbers beside ours, and draw its figures into docs/figures/paper."""

import time
import warnings

import jaxlfp as lfp

from . import homogeneous, inhomogeneous, operators

begin = time.perf_counter()
# Several of the paper's runs are coarse or lie between the regimes, and would warn.
warnings.simplefilter("ignore", lfp.AccuracyWarning)
for part in (operators, homogeneous, inhomogeneous):
    part.reproduce()
print(f"Finished in {time.perf_counter() - begin:.0f} s.")
