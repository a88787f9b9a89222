"""The package's shape: its layers and its public names."""

import ast
from pathlib import Path

import pytest

import jaxlfp as lfp

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "checks",
    "precision",
    "arguments",
    "special",
    "linear",
    "progress",
    "grid",
    "footprint",
    "state",
    "solution",
    "profiles",
    "sampling",
    "forces",
    "problem",
    "observations",
    "velocity",
    "transforms",
    "initial",
    "methods",
    "solver",
    "relaxation",
    "diagnostics",
    "plot",
    "studies",
    "files",
    "commands",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    package = ROOT / "jaxlfp"
    files = list(package.glob(f"{layer}.py")) or list((package / layer).glob("*.py"))
    assert files
    for file in files:
        depth = len(file.relative_to(package).parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == depth:
                targets = [node.module] if node.module else [name.name for name in node.names]
                for target in {name.partition(".")[0] for name in targets} - {"__version__"}:
                    assert LAYERS.index(target) < LAYERS.index(layer), (
                        f"{file.name} imports {target}"
                    )


@pytest.mark.parametrize("name", lfp.__all__)
def test_every_public_name_has_a_docstring_and_a_test(name):
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("*.py"))
    assert getattr(lfp, name).__doc__
    assert f"lfp.{name}" in tests
