"""Modules that have moved since a release, and stay importable under their old paths."""

import importlib
import importlib.abc
import importlib.machinery
import pkgutil
import sys
from types import ModuleType
from typing import Any

MOVED = {
    "checks": "support.checks",
    "cli.cache": "support.cache",
    "errors": "support.errors",
    "forces": "model.forces",
    "grid": "model.grid",
    "initial": "methods.initial",
    "observations": "model.observations",
    "problem": "model.problem",
    "profiles": "model.profiles",
    "relaxation": "studies.relaxation",
    "solution": "model.solution",
    "state": "model.state",
    "files.formula": "cli.formula",
    "files.runfile": "cli.runfile",
    "files.setup": "cli.setup",
    "stationary": "solver",
    "stepping.stepper": "stepping.scheme",
}

# Modules that have been split, with the present home of each of their names.
SPLIT = {
    "methods.base": {
        "AnyMethod": "methods.interface:Method",
        "Method": "methods.compiled:CompiledMethod",
        "Outcome": "model.state:Outcome",
        "Scope": "methods.scope:Scope",
    },
}


class OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """An import hook that gives, for the old path of a module, the module at its new path."""

    def find_spec(self, name: str, *context: Any) -> importlib.machinery.ModuleSpec | None:
        package, _, path = name.partition(".")
        is_moved = package == __package__ and (path in MOVED or path in SPLIT)
        return importlib.machinery.ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.partition(".")[2]
        if path in MOVED:
            sys.modules[module.__name__] = importlib.import_module(f".{MOVED[path]}", __package__)
        for name, home in SPLIT.get(path, {}).items():
            setattr(module, name, pkgutil.resolve_name(f"{__package__}.{home}"))
