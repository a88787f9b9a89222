"""Accelerators, meshes and samplers."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.support.checks import Check, Report
from tests.common import SMALL, cases, sine, smoke, thorough

METHODS = {
    "MicroMacro": lfp.MicroMacro(0.01),
    "IMEX": lfp.IMEX(0.01),
    "DiffusionLimit": lfp.DiffusionLimit(),
    "Exact": lfp.Exact(),
    "VelocityFourier": lfp.VelocityFourier(0.01),
    "chosen step": lfp.VelocityFourier(),
}


@pytest.fixture
def gpu_host(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def density(s, name="IMEX", initial=sine, **options):
    problem = lfp.Problem(s, 1.0, initial)
    return lfp.solve(problem, SMALL, [0.1, 0.5], METHODS[name], "density", **options).density


def loop_bodies(jaxpr):
    """The text of every loop in a program."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            yield str(equation)
        else:
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from loop_bodies(inner)


@pytest.mark.parametrize("name", cases(["IMEX"], [name for name in METHODS if name != "IMEX"]))
def test_what_a_gpu_runs_calls_the_host_only_after_the_loops(gpu_host, name):
    traced = jax.jit(lambda s: density(s, name)).trace(0.6)
    # Lowering a callback takes the GPU itself, so this reads the trace, which has CUDA's branch.
    assert re.search(r"platforms=.*'cuda'", str(traced.jaxpr))
    assert "callback" in str(traced.jaxpr)
    bodies = list(loop_bodies(traced.jaxpr.jaxpr))
    assert bodies or name == "DiffusionLimit"
    assert not any("callback" in body for body in bodies)


@pytest.mark.parametrize(
    "name", cases(["MicroMacro", "Exact"], ["IMEX", "DiffusionLimit", "VelocityFourier"])
)
def test_lowers_for_cuda(gpu_host, name):
    def run(s):
        problem = lfp.Problem(s, 1.0, sine)
        return lfp.solve(problem, SMALL, [0.1, 0.5], METHODS[name], throw=False).f

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(0.6).mlir_module()
    assert not re.search("callback|infeed|outfeed|stablehlo.(send|recv)", text)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in product for product in products)


def test_a_program_for_a_platform_that_is_not_here_is_exported_without_python():
    exported = jax.export.export(jax.jit(lambda s: lfp.equilibrium(1.0, s)), platforms=["tpu"])(0.6)
    assert "callback" not in exported.mlir_module()


@smoke
def test_errors_and_warnings_reach_the_processor_of_a_gpu_host(gpu_host):
    with jax.default_device(jax.devices("cpu")[0]):
        with pytest.raises(Exception, match=r"s = \(traced\).*throw=False"):
            jax.block_until_ready(jax.jit(lambda s: lfp.equilibrium(1.0, s))(1.5))
        with pytest.warns(lfp.AccuracyWarning, match="grid misses"):
            jax.block_until_ready(jax.jit(lambda s: lfp.CollisionOperator(s, 16).matrix)(0.3))


def test_checks_that_hold_do_not_call_python(monkeypatch):
    calls = []
    monkeypatch.setattr("jaxlfp.support.checks.warn", lambda *_: calls.append(1))

    def gated(values):
        return Report([Check(values < 1, values, "{value} is large.", warns=True)]).enforce(values)

    run = jax.jit(jax.vmap(gated))
    assert run(np.array([0.1, 0.2])).tolist() == [0.1, 0.2]
    assert not calls
    assert run(np.array([0.1, 2.0])).tolist() == [0.1, 2.0]
    assert calls == [1]


DEFAULT_DEVICE = """
import jax, jaxlfp as lfp
from jaxlfp.support import device
second = jax.devices()[1]
assert len(device.all_devices()) == 2
with jax.default_device("cpu"):
    assert device.all_devices() == jax.devices()
with jax.default_device(second):
    assert device.all_devices() == [device.default_device()] == [second]
    problem = lfp.Problem(0.7, 1.0, lfp.Gaussian())
    for method in (lfp.Exact(), lfp.Particles(100, 0.1)):
        assert lfp.solve(problem, lfp.Grid(8), [0.2], method, throw=False).f.devices() == {second}
"""


@thorough
def test_the_default_device_is_respected():
    environment = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", DEFAULT_DEVICE], env=os.environ | environment, check=True)


@thorough
def test_a_sampler_is_told_of_throw_and_survives_with_it():
    def initial(s):
        return lambda x, v: (1 + jnp.sin(x)) * lfp.equilibrium(v, s)

    for transform in (jax.jit, jax.grad):
        with pytest.raises(Exception, match="s = .*throw=False"):
            jax.block_until_ready(transform(lambda s: density(s, "Exact")[0, 0])(1.5))
    run = jax.jit(jax.value_and_grad(lambda s: density(s, "Exact", initial(s), throw=False)[0, 0]))
    assert np.isnan(run(1.5)[0])
    assert np.isfinite(run(0.6)).all()


ON_A_MESH = """
import contextlib, jax, jax.numpy as jnp, numpy as np, jaxlfp as lfp
from jax.sharding import NamedSharding, PartitionSpec
from benchmarks.cases import sine
mesh, grid = jax.make_mesh((2,), ("members",)), lfp.Grid(8, 64)
values = np.array([0.5, 0.6, 0.7, 0.8])
sharded = jax.device_put(values, NamedSharding(mesh, PartitionSpec("members")))

def free(s):
    return lfp.solve(lfp.Problem(s, 1.0, sine), grid, [0.5], save="density").density

def forced(a):
    problem = lfp.Problem(0.6, 1.0, lambda x, v: a * sine(x, v), lambda t, x: a * jnp.cos(t))
    return lfp.solve(problem, grid, [0.5], lfp.DiffusionLimit(), "density").density_at(0.3)

for function in (free, forced):
    expected = np.array([function(value) for value in values])
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            found = jax.jit(jax.vmap(function))(sharded)
        assert not found.sharding.is_fully_replicated
        np.testing.assert_allclose(found, expected, rtol=1e-12)

with jax.set_mesh(mesh):
    one = 2 * jnp.asarray(0.5)
    problem = lfp.Problem(0.5, 1.0, lambda x, v: one * sine(x, v))
    swept = lfp.sweep(problem, grid, [0.5], {"s": values})
    np.testing.assert_allclose(swept.density, [free(s) for s in values], rtol=1e-12)
    result = lfp.fit(problem, grid, swept.density.sel(s=0.7), ["s"])
    np.testing.assert_allclose(result.values["s"], 0.7, rtol=1e-9)
"""


@thorough
def test_on_a_users_mesh():
    environment = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    environment["NPROC"] = "8"  # With one thread for each device, XLA's collectives can deadlock.
    subprocess.run([sys.executable, "-c", ON_A_MESH], env=os.environ | environment, check=True)


PARTICLES = """
import sys, jax, numpy as np, jaxlfp as lfp
problem = lfp.Problem(0.7, 0.1, lfp.Gaussian(lfp.Point()), lambda t, x: -x, boundary="absorbing")
mesh = jax.make_mesh((jax.device_count(),), ("mine",))
method = lfp.Particles(50_000, 0.01, paths=2)
with jax.set_mesh(mesh if sys.argv[1] == "2" else None):
    found = lfp.solve(problem, lfp.Grid(8), [0.3], method, throw=False)
print(jax.device_count(), np.asarray(found.f).tolist(), np.asarray(found.paths.x).tolist())
"""


@thorough
def test_a_seed_gives_the_same_particles_on_any_number_of_devices():
    def printed(devices):
        environment = {
            "JAX_NUM_CPU_DEVICES": devices,
            "JAX_PLATFORMS": "cpu",
            "JAX_ENABLE_X64": "1",
        }
        command = [sys.executable, "-c", PARTICLES, devices]
        return subprocess.check_output(command, env=os.environ | environment, text=True)

    one, four, under_a_mesh = map(printed, "142")
    assert (one[0], four[0], under_a_mesh[0]) == ("1", "4", "2")
    assert one[1:] == four[1:] == under_a_mesh[1:]
