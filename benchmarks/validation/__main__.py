"""Print the tables of docs/validation.md: `python -m benchmarks.validation [SECTION ...]`."""

import argparse
import importlib
import time
import warnings

import jaxlfp as lfp

from ..measure import hardware
from . import SECTIONS
from .table import markdown

parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
parser.add_argument("names", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}")
names = parser.parse_args().names or SECTIONS
if unknown := sorted(set(names) - set(SECTIONS)):
    parser.error(f"no section is named {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")

# A value that the solver itself doubts must not reach the page.
warnings.simplefilter("error", lfp.AccuracyWarning)

begin = time.perf_counter()
print(hardware())
for name in names:
    section = importlib.import_module(f"{__package__}.{name}")
    print(f"\n## {section.TITLE}\n\n{markdown(list(section.rows()))}", flush=True)
print(f"\nFinished in {time.perf_counter() - begin:.0f} s.")
