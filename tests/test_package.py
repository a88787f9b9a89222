"""The package's shape: its layers and its public names."""

import ast
import inspect
from pathlib import Path

import equinox as eqx
import pytest

import jaxlfp as lfp

ROOT = Path(__file__).parents[1]
LAYERS = [
    "errors",
    "special",
    "meshes",
    "checks",
    "precision",
    "arguments",
    "linear",
    "progress",
    "grid",
    "footprint",
    "state",
    "solution",
    "profiles",
    "program",
    "sampling",
    "forces",
    "problem",
    "labelled",
    "observations",
    "velocity",
    "transforms",
    "initial",
    "stepping",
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


class Undocumented(eqx.Module):
    value: float


def has_own_docstring(thing):
    """Read the source: a dataclass makes up a docstring, and an equinox module inherits one."""
    source = ast.parse(inspect.getsource(thing))
    return bool(ast.get_docstring(source if inspect.ismodule(thing) else source.body[0]))


def test_a_missing_docstring_is_seen():
    assert not has_own_docstring(Undocumented)


@pytest.mark.parametrize("name", lfp.__all__)
def test_every_public_name_has_a_docstring_and_a_test(name):
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("*.py"))
    assert has_own_docstring(getattr(lfp, name))
    assert f"lfp.{name}" in tests
