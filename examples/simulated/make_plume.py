"""Write plume.csv: counts of particles from a known stable law, drawn with SciPy alone."""

from pathlib import Path

import numpy as np
from scipy.stats import levy_stable

S, SKEW, VELOCITY, DISPERSION = 0.35, 0.85, -0.01, 0.015
RECOVERED = {50: 1.0, 125: 0.9, 200: 0.85, 275: 0.8, 375: 0.7, 500: 0.5}  # By day
PARTICLES, EDGES = 1000, np.arange(-30.0, 361.0, 10.0)

random, columns = np.random.default_rng(0), [(EDGES[1:] + EDGES[:-1]) / 2]
for day, share in RECOVERED.items():
    law = levy_stable(2 * S, SKEW, VELOCITY * day, (DISPERSION * day) ** (0.5 / S))
    counts = random.poisson(PARTICLES * share * np.diff(law.cdf(EDGES)))
    columns.append(counts / (PARTICLES * np.diff(EDGES)))

header = [
    f"# Simulated, not measured: s = {S}, skew = {SKEW}, force = {VELOCITY}, noise = {DISPERSION}.",
    "# Each value is the share of the released mass in a metre, over a bin of 10 m.",
    ",".join(["x [m]", *(f"t = {day} day" for day in RECOVERED)]),
    ",".join(["", *["1/m"] * len(RECOVERED)]),
]
path = Path(__file__).with_name("plume.csv")
np.savetxt(path, np.transpose(columns), "%g", ",", header="\n".join(header), comments="")
