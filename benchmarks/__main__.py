"""Run the speed and memory benchmarks: `python -m benchmarks [NAME ...]`.

`python -m benchmarks gpu` checks and times an accelerator, and `python -m benchmarks kernels`
counts the kernels of the programs for one. Both have arguments of their own.
"""

import argparse
import importlib
import sys

from .measure import hardware

NAMES = (
    "comparisons",
    "micro_macro",
    "exact",
    "open_line",
    "space",
    "sampling",
    "velocity_fourier",
    "plasma",
    "discrete_ordinates",
    "exits",
    "stable",
    "noise",
    "records",
    "clean_fits",
    "tables",
    "gradients",
    "first_derivatives",
    "studies",
    "first_call",
    "edits",
    "searches",
    "commands",
    "accuracy",
)

COMMANDS = {"gpu": "gpu.command", "kernels": "kernels"}

if module := COMMANDS.get("".join(sys.argv[1:2])):
    sys.exit(importlib.import_module(f"benchmarks.{module}").main(sys.argv[2:]))

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"no benchmark is named {', '.join(unknown)}; choose from {', '.join(NAMES)}")

print(hardware())
missed = 0
for name in names:
    print(f"\n{name}")
    for ratio in importlib.import_module(f"benchmarks.{name}").run():
        print(f"  {ratio}", flush=True)
        missed += not ratio.met
sys.exit(f"\nTargets missed: {missed}" if missed else 0)
