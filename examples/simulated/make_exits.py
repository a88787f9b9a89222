"""Write exits-*.csv: Lévy flights between two walls, stepped with SciPy's stable numbers alone."""

from pathlib import Path

import numpy as np
from scipy.stats import levy_stable

S, NOISE, FORCES = 0.7, 1.0, {"pushed-left": -1.5, "pushed-right": 2.5}
DELAY, JITTER, WATCH, STEP, PARTICLES = 0.3, 0.1, 1.5, 1e-4, 600

random = np.random.default_rng(0)
for name, force in FORCES.items():
    jumps = levy_stable.rvs(2 * S, 0, size=(PARTICLES, round(WATCH / STEP)), random_state=random)
    x = np.cumsum(force * STEP + (NOISE * STEP) ** (0.5 / S) * jumps, axis=1)
    first, has_left = np.argmax(abs(x) > 1, axis=1), (abs(x) > 1).any(axis=1)
    t = (first + 1) * STEP + DELAY + JITTER * random.uniform(-0.5, 0.5, PARTICLES)
    sides = np.where(x[np.arange(PARTICLES), first] < 0, "left", "right")
    rows = [
        f"{time:.3f},{side},no" if is_seen else f"{WATCH},,yes"
        for time, side, is_seen in zip(t, sides, has_left & (t < WATCH), strict=True)
    ]
    header = [f"# Simulated: s = {S}, noise = {NOISE}, force = {force}.", "t [s],side,censored"]
    Path(__file__).with_name(f"exits-{name}.csv").write_text("\n".join([*header, *rows, ""]))
