"""What an accelerator would run, run on the CPU: its results, and its waits for the host."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.cases import trap, wave
from jaxlfp.methods.particles import simulation
from jaxlfp.model import memory
from jaxlfp.stable.philox import PHILOX
from jaxlfp.studies import sweep
from jaxlfp.support import chunks, device, linear, loops, scans, store
from jaxlfp.support.tracing import is_traced
from tests.common import SMALL, cases, distance, gaussian, sine, smoke, thorough


@pytest.fixture
def switch_to_an_accelerator(monkeypatch):
    def switch():
        monkeypatch.setattr(device, "by_platform", lambda _, other, *args: other(*args))
        monkeypatch.setattr(device, "is_a_cpu", lambda: False)
        monkeypatch.setattr(store, "_programs", collections.OrderedDict())
        monkeypatch.setattr(simulation, "BATCHES_ON_AN_ACCELERATOR", 3)

    return switch


@pytest.fixture
def accelerator(switch_to_an_accelerator):
    switch_to_an_accelerator()


@pytest.fixture
def waits(accelerator, monkeypatch):
    """A list that grows whenever a running program reads a condition, as the host would have to."""
    found, while_loop, fori_loop, cond = [], jax.lax.while_loop, jax.lax.fori_loop, jax.lax.cond

    def noted(function):
        def call(*args):
            jax.debug.callback(lambda: found.append(1))
            return function(*args)

        return call

    def counted_fori_loop(lower, upper, body, *args, **options):
        body = noted(body) if is_traced((lower, upper)) else body
        return fori_loop(lower, upper, body, *args, **options)

    def counted_cond(condition, *args):
        return (noted(cond) if is_traced(condition) else cond)(condition, *args)

    monkeypatch.setattr(jax.lax, "while_loop", lambda go, body, y: while_loop(go, noted(body), y))
    monkeypatch.setattr(jax.lax, "fori_loop", counted_fori_loop)
    monkeypatch.setattr(jax.lax, "cond", counted_cond)
    return found


def density(method, times, force=None, s=0.6):
    problem = lfp.Problem(s, 1.0, wave, force)
    return lfp.solve(problem, lfp.Grid(8, 32), times, method, "density", throw=False).density


RUNS = {
    "plain": lambda: density(lfp.IMEX(1e-3), [0.64]),
    "jit": lambda: jax.jit(lambda s: density(lfp.IMEX(1e-3), [0.64], s=s))(0.6),
    "uneven times": lambda: jax.jit(lambda s: density(lfp.IMEX(1e-3), [0.1, 0.64], s=s))(0.6),
    "force": lambda: density(lfp.VelocityFourier(1e-3, max_refinements=0), [0.64], trap),
    "particles": lambda: density(lfp.Particles(100, 5e-4), [0.64]),
    "relax": lambda: lfp.relax(lfp.Problem(0.9, 1.0, lfp.Gaussian()), lfp.Grid(1)).density,
}


@pytest.mark.parametrize("name", cases(["plain"], list(RUNS)[1:]))
def test_a_run_of_640_turns_or_more_waits_about_once_in_16(waits, name):
    jax.block_until_ready(RUNS[name]())
    jax.effects_barrier()
    assert 0 < len(waits) < 90


@thorough
def test_step_doubling_waits_once_in_several_trials(waits, monkeypatch):
    from jaxlfp.stepping import step_doubling

    trials, change = [], step_doubling._whole_and_halves

    def noted(*args):
        jax.debug.callback(lambda: trials.append(len(waits)))
        return change(*args)

    monkeypatch.setattr(step_doubling, "_whole_and_halves", noted)
    problem, method = lfp.Problem(0.7, 0.5, wave, trap), lfp.VelocityFourier(tolerance=1e-8)
    lfp.solve(problem, lfp.Grid(32), [4.0], method, "density")
    assert len(trials) > 2 * len(set(trials)) > 0


def test_blocks_take_exactly_the_turns_asked_for(accelerator):
    total = jax.jit(lambda a, b: loops.fori_loop(a, b, lambda index, z: z + index, 0, unroll=8))
    for lower, upper in [(0, 0), (0, 1), (0, 15), (0, 16), (7, 60), (5, 2)]:
        assert total(lower, upper) == sum(range(lower, upper))
    first_past = jax.jit(lambda most: loops.while_loop(lambda z: z <= most, lambda z: z + 1, 0))
    assert [first_past(most) for most in (-1, 0, 15, 16, 40)] == [0, 1, 16, 17, 41]


@pytest.mark.parametrize(("rows", "reverse"), [(1, False), (8, True), (11, False)])
def test_recursive_doubling_gives_the_scan(accelerator, rows, reverse):
    def run(matrices):
        def step(y, matrix):
            return matrix @ y, y

        return scans.associative_scan(step, lambda a, b: b @ a, np.ones(3), matrices, reverse)

    matrices = np.random.default_rng(rows).normal(size=(rows, 3, 3))
    for found, expected in zip(jax.jit(run)(matrices), run(matrices), strict=True):
        assert distance(found, expected) < 1e-14


def test_batched_inverses(accelerator):
    matrices = np.random.default_rng(0).normal(size=(5, 2, 4, 4))
    found = linear.invert_many(matrices.transpose(2, 3, 0, 1)).transpose(2, 3, 0, 1)
    assert distance(found, np.linalg.inv(matrices)) < 1e-13


def test_an_ensemble_inverts_its_matrices_in_one_call_only_on_a_gpu():
    traced = jax.jit(jax.vmap(linear.invert)).trace(np.ones((4, 3, 3)))
    texts = [traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda")]
    assert ["tensor<4x3xi32>" in text for text in texts] == [False, True]  # The pivots.


@pytest.mark.parametrize(
    ("eps", "boundary"),
    cases([], [(0.3, "absorbing"), (1e-7, "absorbing"), (1e-3, ("specular", "absorbing"))]),
)
def test_cells_joined_all_at_once_give_the_same_exit_time(switch_to_an_accelerator, eps, boundary):
    def mean(s):
        problem = lfp.Problem(s, eps, gaussian, lambda t, x: -x / 2, boundary=boundary)
        return lfp.exit_time(problem, lfp.Grid(20, lx=1.0), throw=False)

    expected = jax.jit(jax.value_and_grad(mean))(0.8)
    switch_to_an_accelerator()
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(lambda s: mean(s)))(0.8), expected, 1e-10)


@smoke
@pytest.mark.parametrize("shape", [(1,), (7,), (3, 10)])
def test_each_key_gives_the_numbers_of_xlas_philox_under_vmap(shape):
    words = np.random.default_rng(0).integers(2**32, size=(3, 4), dtype=np.uint32)
    words[0, 2:] = 2**32 - 1  # Its counter carries.

    def draw(words, impl):
        return jax.random.uniform(jax.random.wrap_key_data(words, impl=impl), shape)

    found = jax.jit(jax.vmap(lambda words: draw(words, PHILOX)))(words)
    np.testing.assert_array_equal(found, [draw(each, "rbg") for each in words])


def through_python(t, x):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@thorough
@pytest.mark.parametrize("force", [trap, through_python])
def test_batches_side_by_side_give_the_same_particles(switch_to_an_accelerator, force):
    ends, start = ("absorbing", lfp.Thermal(1.0)), lfp.Gaussian(lambda x: 1 + x)
    problem = lfp.Problem(0.7, 0.5, start, force, boundary=ends, source=start, loss=0.2)

    def run():
        method = lfp.Particles(35_000, 0.01, paths=2)
        found = lfp.solve(problem, lfp.Grid(8, 32, lx=1.0), [0.1, 0.5], method, throw=False)
        return found.f, found.density_error, found.escaped, found.report.verdicts, found.paths.x

    expected = run()
    switch_to_an_accelerator()
    for found, each in zip(run(), expected, strict=True):
        np.testing.assert_allclose(found, each, rtol=1e-10)


def scaled_row(factor, row):
    return {"large": factor * row, "small": factor}, []


def test_large_results_stay_on_the_device(accelerator):
    row, factors = jnp.arange(20_000.0), np.arange(250.0)
    found = chunks.over_times(scaled_row, factors, row)[0]
    assert isinstance(found["large"], jax.Array)
    assert isinstance(found["small"], np.ndarray)
    np.testing.assert_array_equal(found["large"], np.outer(factors, row))
    np.testing.assert_array_equal(found["small"], factors)


def test_a_sweep_takes_more_members_at_once(monkeypatch):
    monkeypatch.setattr(memory, "on_the_device", lambda: None)
    assert [sweep._default_chunk(size) for size in (10**3, 10**8, 10**12)] == [8, 2, 1]
    monkeypatch.setattr(memory, "on_the_device", lambda: 64e9)
    assert [sweep._default_chunk(size) for size in (10**3, 10**8, 10**12)] == [1024, 40, 1]


def test_a_plain_solve_between_walls_compiles_no_solver(accelerator):
    problem = lfp.Problem(0.7, 0.3, sine, boundary="absorbing")
    lfp.solve(problem, SMALL, [0.5], lfp.DiffusionLimit(), "density", throw=False)
    lfp.exit_time(problem, SMALL, throw=False)
    names = {key[0].__name__ for key in store._programs}
    assert names
    assert not names & {"solve_steady", "evolve"}
