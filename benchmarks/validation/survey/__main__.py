"""Solve random problems, and count the wrong and the refused.

    python -m benchmarks.validation.survey [FAMILY ...] [--count 15] [--seed 0]

Each problem is run in a plain call. Every third is also run under `jit` with s traced, with and
without `adapted`. A result is wrong if it is returned with no error or warning, and is off by over
3 times its tolerance. The exit code is 1 if any is, or if plain calls refuse over 3%.
"""

import argparse
import collections
import gc
import sys
import time
import zlib

import jax
import numpy as np

import jaxlfp as lfp

from .problems import FAMILIES
from .runs import MODES, judged

parser = argparse.ArgumentParser(prog="python -m benchmarks.validation.survey", description=__doc__)
parser.add_argument("names", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}")
parser.add_argument("--count", type=int, default=15, help="the problems in each family")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
parser.add_argument("--plain", action="store_true", help="leave out the runs under jit")
parser.add_argument("--all", action="store_true", help="print a line for every run")
options = parser.parse_args()
if unknown := sorted(set(options.names) - set(FAMILIES)):
    parser.error(f"no family is named {', '.join(unknown)}")

lfp.configure()
counts: collections.Counter[tuple[str, str]] = collections.Counter()
for name in options.names or FAMILIES:
    begin, worst = time.process_time(), 0.0
    for number in range(options.first, options.first + options.count):
        random = np.random.default_rng([options.seed, zlib.crc32(name.encode()), number])
        try:
            case = FAMILIES[name](random)
        except lfp.AccuracyError as error:  # From the method that is the reference.
            counts["plain", "refused"] += 1
            print(f"  {name} {number}, the reference: refused. {error}", flush=True)
            continue
        is_traced = number % 3 == 0 and not options.plain and "particles" not in name
        for mode in MODES if is_traced else MODES[:1]:
            verdict, excess, message = judged(case, mode)
            counts[mode, verdict] += 1
            worst = max(worst, excess)
            if options.all or verdict == "wrong" or (verdict != "right" and mode != "jit"):
                print(f"  {name} {number}, {mode}: {verdict}. {message}", flush=True)
    print(
        f"{name}: at most {worst:.2g} tolerances off, in {time.process_time() - begin:.0f} s",
        flush=True,
    )
    jax.clear_caches()
    gc.collect()

for mode in MODES:
    print(
        f"{mode}: "
        + ", ".join(f"{counts[mode, v]} {v}" for v in ("right", "warned", "refused", "wrong"))
    )
plain = sum(count for (mode, _), count in counts.items() if mode == "plain")
sys.exit(any(counts[mode, "wrong"] for mode in MODES) or counts["plain", "refused"] > 0.03 * plain)
