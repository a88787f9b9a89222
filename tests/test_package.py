"""The package's shape: its layers and its public names."""

import ast
import dataclasses
import graphlib
import importlib
import importlib.util
import inspect
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxlfp as lfp
from jaxlfp.methods import catalogue
from tests.common import ROOT, smoke

LAYERS = [
    "support",
    "model",
    "integrals",
    "stable",
    "velocity",
    "transforms",
    "stepping",
    "methods",
    "solver",
    "configuration",
    "data",
    "diagnostics",
    "plot",
    "studies",
    "files",
    "cli",
]


def test_every_module_is_in_a_layer():
    found = {path.stem for path in (ROOT / "jaxlfp").iterdir() if not path.name.startswith("_")}
    assert found - {"py"} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    package = ROOT / "jaxlfp"
    files = list(package.glob(f"{layer}.py")) or list((package / layer).rglob("*.py"))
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


def test_no_imports_run_in_a_circle():
    """Those inside functions and under TYPE_CHECKING count too."""
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (ROOT / "jaxlfp").rglob("*.py")
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        package = ".".join(file.relative_to(ROOT).parts[:-1])
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                inner = (f"{base}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in files else base for name in inner}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


ENDS = ["periodic", "open", ("specular", lfp.Thermal(2.0)), lfp.Inflow(lfp.Gaussian())]


@smoke
@pytest.mark.parametrize("boundary", ENDS)
def test_a_replaced_problem_keeps_all_else(boundary):
    rest = {"initial": lfp.Gaussian(), "force": 0.5, "noise": 2.0, "loss": 0.1, "units": {"x": "m"}}
    problem = lfp.Problem(0.6, boundary=boundary, **rest)
    replaced = dataclasses.replace(problem, s=0.8)
    assert eqx.tree_equal(replaced, lfp.Problem(0.8, boundary=boundary, **rest))
    replaced = dataclasses.replace(problem, boundary="periodic")
    assert eqx.tree_equal(replaced, lfp.Problem(0.6, boundary="periodic", **rest))
    with pytest.raises(TypeError, match="Only one of left and right"):
        lfp.Problem(0.6, boundary=boundary, left="absorbing", **rest)


@pytest.mark.parametrize(
    "setting",
    [
        *(lfp.Grid(8), lfp.Grid((4, 6)), lfp.Gaussian(), lfp.LocalEquilibrium(), lfp.Beams()),
        *(lfp.Point(), lfp.Harmonic(2.0), lfp.Poisson(), lfp.Thermal(), lfp.Inflow(lfp.Beams())),
        *(lfp.Exact(2), lfp.VelocityFourier(0.1), lfp.DiscreteOrdinates(1e-4), lfp.IMEX(0.1)),
        *(lfp.DiffusionLimit(0.1), lfp.MicroMacro(0.1), lfp.Particles(10, 0.1, 3, paths=2)),
    ],
    ids=lambda setting: type(setting).__name__,
)
def test_dataclasses_can_copy_a_setting(setting):
    assert eqx.tree_equal(dataclasses.replace(setting), setting)


def test_the_manuals_table_of_methods_is_the_declared_one():
    assert catalogue.table() in (ROOT / "docs" / "methods.md").read_text(encoding="utf-8")
    assert all(getattr(lfp, kind.__name__) is kind for kind in catalogue.METHODS)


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
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("*.py"))
    assert has_own_docstring(getattr(lfp, name))
    assert f"lfp.{name}" in tests


def test_a_home_made_compiled_method_runs():
    from jaxlfp.methods import Outcome, nodal_start, weights
    from jaxlfp.methods.compiled import CompiledMethod

    class Frozen(CompiledMethod):
        def start(self, problem, grid):
            return nodal_start(problem, grid, tolerance=1e-3)

        def run(self, equation, grid, start, clock, with_f):
            f = jnp.broadcast_to(start.state.values, (len(clock.times), grid.nx, grid.nv))
            fields = {"density": f @ weights(equation.s, grid.nv, grid.lv)}
            return Outcome(fields | ({"f": f} if with_f else {}), start.state, checks=[])

    def density(level):
        problem = lfp.Problem(0.6, 1.0, lfp.Gaussian(level))
        return lfp.solve(problem, lfp.Grid(4), [1.0], Frozen()).density[0, 0]

    assert jax.value_and_grad(density)(2.0) == pytest.approx((2, 1), rel=1e-6)


def test_the_map_of_the_code_is_true():
    page, package = (ROOT / "docs" / "code.md").read_text(encoding="utf-8"), ROOT / "jaxlfp"
    layers = re.findall(
        r"`(\w+)(?:/|\.py)`", "".join(re.findall(r"^\| [^|]*", page.partition("## ")[0], re.M))
    )
    assert layers == LAYERS
    named = set(re.findall(r"`([\w/]+(?:/|\.pyi?))`", page))
    assert [name for name in named if not any(package.rglob(name.rstrip("/")))] == []
