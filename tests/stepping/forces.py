"""What several test files share: a solve under a force, and its messages."""

import jaxlfp as lfp

GRID = lfp.Grid(32, 32)
LIMIT, BRIEF = lfp.DiffusionLimit(), lfp.DiffusionLimit(max_steps=10_000)


def messages(problem, grid, times, method=None, save="density"):
    report = lfp.solve(problem, grid, times, method, save, throw=False).report
    return " ".join(report.errors + report.warnings)


def forced(force, initial=None, s=1.0, eps=0.1):
    return lfp.Problem(s, eps, initial or lfp.LocalEquilibrium(), force)
