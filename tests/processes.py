"""What several test files share: running Python in a process with limits."""

import os
import subprocess
import sys

import pytest

RUN = """
problem = {s = 0.5, eps = 1.0, initial = "(1 + sin(x)) * exp(-v^2)"}
grid = {nx = 8}
output = {times = [0.0, 1.0]}
sweep = {s = [0.5, 0.6], eps = [1.0]}
"""
needs_limits = pytest.mark.skipif(sys.platform != "linux", reason="It uses Linux's limits.")


def python(*arguments, limit="", **environment):
    command = ["bash", "-c", f'{limit}\nexec "$@"', "bash", sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, env=os.environ | environment)
