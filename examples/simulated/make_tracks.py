"""Write tracks.csv: particles with inertia, stepped with SciPy's stable numbers alone."""

from pathlib import Path

import numpy as np
from scipy.stats import levy_stable

S, FRICTION, NOISE, BLUR = 0.7, 1.0, 0.5, 0.05
FRAME, PARTS, FRAMES, PARTICLES = 0.5, 100, 40, 150

random, step = np.random.default_rng(0), FRAME / PARTS
kicks = levy_stable.rvs(2 * S, 0, size=(FRAMES * PARTS + 1, PARTICLES), random_state=random)
x, v = np.zeros(PARTICLES), (NOISE / (2 * S * FRICTION)) ** (0.5 / S) * kicks[-1]
rows = []
for index, kick in enumerate(kicks[:-1]):
    if index % PARTS == 0:
        seen = x + BLUR * random.normal(size=PARTICLES)
        rows += [(track, index * step, place) for track, place in enumerate(seen)]
    v += (NOISE * step) ** (0.5 / S) * kick - FRICTION * step * v
    x += step * v
header = [f"# Simulated: s = {S}, friction = {FRICTION}, noise = {NOISE}, blur = {BLUR}."]
lines = [f"{track},{t:g},{place:.3f}" for track, t, place in sorted(rows)]
Path(__file__).with_name("tracks.csv").write_text(
    "\n".join([*header, "track,t [s],x [mm]", *lines, ""])
)
