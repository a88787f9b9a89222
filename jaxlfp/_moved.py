"""Modules that have moved since a release, and stay importable under their old paths."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "checks": "support.checks",
    "errors": "support.errors",
    "forces": "model.forces",
    "grid": "model.grid",
    "observations": "model.observations",
    "problem": "model.problem",
    "profiles": "model.profiles",
    "relaxation": "studies.relaxation",
    "solution": "model.solution",
    "state": "model.state",
    "files.formula": "cli.formula",
    "files.runfile": "cli.runfile",
    "files.setup": "cli.setup",
}


class OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with the very module that is at the new one."""

    def find_spec(self, name: str, *context: Any) -> importlib.machinery.ModuleSpec | None:
        package, _, path = name.partition(".")
        is_moved = package == __package__ and path in MOVED
        return importlib.machinery.ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        new_path = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f".{new_path}", __package__)
