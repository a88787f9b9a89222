"""New values compile nothing, and a GPU need not wait for the host at every step."""

import contextlib
import gc
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlfp as lfp
from jaxlfp.methods import Feature
from jaxlfp.model.sampling import evaluate
from jaxlfp.stepping.loop import Runner
from jaxlfp.stepping.schedule import schedule
from jaxlfp.support import store
from jaxlfp.support.loops import TURNS_IN_A_BLOCK
from tests.common import SMALL, cases, distance, inaccurate, sine, smoke, thorough

pytestmark = inaccurate

GRID = lfp.Grid(10, 32)  # No other test has it, so the first call here must compile.
METHODS = {
    "MicroMacro": lambda number: lfp.MicroMacro(0.05 * number, gamma=number),
    "DiffusionLimit": lambda number: lfp.DiffusionLimit(),
    "Exact": lambda number: lfp.Exact(),
    "IMEX": lambda number: lfp.IMEX(0.05 * number),
    "VelocityFourier": lambda number: lfp.VelocityFourier(0.05 * number, panels=10),
}
TIMES = [[0.1, 0.2, 0.3], [0.0, 0.1, 0.2], [0.01, 0.02, 0.5], [0.3, 0.31, 0.32], [0.0, 1e-3, 1.0]]


@contextlib.contextmanager
def compilations():
    """The names of the programs that are lowered, which a cache on disk does not hide."""
    names = []

    def note(event, seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize(
    "name", cases(["DiffusionLimit"], [name for name in METHODS if name != "DiffusionLimit"])
)
def test_twenty_plain_floats_and_five_lists_of_times_compile_once(name):
    def run(step):
        number = 1 + step / 20
        method = METHODS[name](number)
        force = (
            (lambda t, x: -number * jnp.sin(x) / 2) if Feature.FORCE in method.scope.takes else None
        )
        problem = lfp.Problem(number / 2, 1 / number, lambda x, v: number * sine(x, v), force)
        grid = lfp.Grid(34, GRID.nv)  # Fewer cells would be refined.
        solution = lfp.solve(problem, grid, TIMES[step % 5], method, "density")
        assert force is None or distance(solution.E[-1], -number * np.sin(grid.x) / 2) < 1e-14

    with compilations() as first:
        run(0)
    with compilations() as later:
        for step in range(1, 20):
            run(step)
    assert first
    assert later == []


WALLS = {"boundary": "absorbing"}
OPEN = {"boundary": "open", "initial": lfp.Gaussian(lambda x: jnp.exp(-8 * x**2))}
PLANE = {"boundary": "open", "initial": lfp.Gaussian(lfp.Point((0.0, 0.0)))}
PULLED = {"force": lambda t, x: -jnp.sin(x) * jnp.cos(t)}


@pytest.mark.parametrize(
    ("method", "terms", "save"),
    cases(
        [
            (lfp.MicroMacro(0.01), {}, "f"),
            (lfp.DiffusionLimit(), PULLED, "density"),
            (lfp.Exact(), {}, "density"),
        ],
        [
            (lfp.IMEX(0.01), {}, "density"),
            (lfp.DiffusionLimit(), {}, "f"),
            (lfp.DiffusionLimit(), OPEN, "f"),
            (lfp.Exact(), {}, "f"),
            (lfp.Exact(), OPEN, "f"),
            (lfp.Exact(), PLANE, "density"),
            (lfp.VelocityFourier(0.05, panels=10), PULLED, "f"),
            (lfp.VelocityFourier(tolerance=1e-4, panels=10), PULLED, "density"),
            (lfp.DiscreteOrdinates(0.05), WALLS, "density"),
            (lfp.Particles(100, 0.05), WALLS, "f"),
        ],
    ),
    ids=lambda value: type(value).__name__,
)
def test_more_saved_times_and_a_new_lx_or_lv_compile_nothing(method, terms, save):
    nx = (10, 10) if terms is PLANE else 10

    def run(times, lx=np.pi, lv=3.0):
        # The waves fit the domain, or the method would need more cells.
        given = {"initial": lambda x, v: sine(x * (np.pi / lx), v)} | terms
        if terms is PULLED:
            given["force"] = lambda t, x: terms["force"](t, x * (np.pi / lx))
        lfp.solve(lfp.Problem(0.6, 0.5, **given), lfp.Grid(nx, 32, lx, lv), times, method, save)

    run([0.1, 0.3])
    with compilations() as later:
        run([0.1, 0.2, 0.3])
        run(np.linspace(0.1, 0.3, 40))
        run([0.1, 0.3], lx=3.3, lv=2.9)
    assert later == []


@pytest.mark.parametrize(
    "method", cases([lfp.IMEX(0.01)], [lfp.Exact(), lfp.VelocityFourier(0.01)])
)
def test_python_and_one_program_give_the_same_run_over_several_blocks(method):
    times = np.append(0.0, np.geomspace(1e-3, 1, 300))

    def density(s):
        return lfp.solve(lfp.Problem(s, 0.5, sine), GRID, times, method, "density").density

    assert distance(density(0.6), jax.jit(density)(0.6)) < 1e-13


def test_an_initial_function_is_one_program_for_each_set_of_points():
    def initial(x, v):
        return jnp.exp(-(jnp.tanh(x) ** 2) - v**2) * (2 + jnp.cos(x)) / jnp.sqrt(1 + v**4)

    with compilations() as names:
        evaluate("initial", initial, np.ones((7, 1)), np.ones((1, 11)))
    assert len([name for name in names if name != "jit(<lambda>)"]) == 1


def test_a_compiler_option_that_xla_lacks_costs_only_time():
    doubled = store.stored_jit(lambda x: 2 * x, (("xla_cpu_no_such_option", False),))
    assert doubled(np.ones(2)).tolist() == [2, 2]


def test_the_inner_loop_on_a_gpu_has_a_static_count():
    problem, method = lfp.Problem(0.6, 1.0, lfp.Gaussian()), lfp.VelocityFourier()
    equation, start = method.accept(problem, SMALL, with_f=False)
    scheme = method.scheme(equation, SMALL, start, jnp.ones(()), False)
    plan = schedule(0.0, (1.0,), 0.01, traced=False)
    program = jax.jit(lambda plan: Runner().march(scheme, plan, False))
    text = program.trace(plan).lower(lowering_platforms=("cuda",)).as_text()
    # A loop whose condition compares its counter with this constant.
    limit = rf"(%\w+) = stablehlo.constant dense<{TURNS_IN_A_BLOCK}>"
    assert re.search(rf"cond {{\s+{limit}.*\s+.*compare +LT, %\w+, \1", text)


def in_pieces(x):
    return jnp.piecewise(x, [x < 0], [lambda x: -jnp.sin(x), lambda x: -jnp.sin(x)])


def with_a_branch(x):
    return jax.lax.cond(x.size > 0, lambda: 2 + jnp.cos(x), lambda: 0 * x)


@pytest.mark.parametrize(
    "method",
    cases(
        [lfp.DiffusionLimit(0.05)],
        [lfp.VelocityFourier(0.05), lfp.DiscreteOrdinates(), lfp.Particles(100, 0.05)],
    ),
    ids=lambda method: type(method).__name__,
)
def test_functions_that_hand_jax_other_functions_compile_once(method):
    def run():
        start = lfp.Gaussian(lambda x: with_a_branch(x) + in_pieces(x))
        problem = lfp.Problem(0.6, 0.5, start, lambda t, x: in_pieces(x))
        return lfp.solve(problem, GRID, [0.2], method, "density").density

    first = run()
    with compilations() as later:
        np.testing.assert_array_equal(run(), first)
    assert later == []


@thorough
def test_equal_optimisers_share_a_program_and_others_do_not():
    problem = lfp.Problem(0.6, 0.5, lfp.Gaussian(lambda x: 1 + jnp.sin(x)))
    data = lfp.Observations(0.5, SMALL.x, 1 + 0.5 * np.sin(SMALL.x))

    def first_step(optimizer):
        result = lfp.fit(problem, SMALL, data, ["eps"], optimizer=optimizer, max_steps=1)
        return abs(np.log(result.values["eps"] / 0.5))

    first_step(optax.lbfgs())
    with compilations() as later:
        first_step(optax.lbfgs())
    assert later == []
    for rate in (0.01, 0.02):
        assert first_step(optax.adam(rate)) == pytest.approx(rate, rel=1e-3)


@smoke
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It counts Linux's memory maps.")
def test_programs_that_leave_the_store_release_their_maps(monkeypatch):
    monkeypatch.setattr(store, "_programs", type(store._programs)())
    monkeypatch.setattr(store, "MOST_PROGRAMS", 4)
    power = store.stored_jit(lambda x, exponent: jnp.sin(x) ** exponent)

    def maps_after(exponents):
        for exponent in exponents:
            assert power(np.ones(3), exponent)[0] == pytest.approx(np.sin(1) ** exponent)
        gc.collect()
        return Path("/proc/self/maps").read_bytes().count(b"\n")

    before = maps_after(range(2, 8))
    assert maps_after(range(8, 38)) - before < 30  # Each holds at least three.
    with compilations() as later:
        maps_after([34, 37, 34])
    assert later == []
