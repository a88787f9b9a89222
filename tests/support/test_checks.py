"""Bad input gets a clear error, and checks reach the user under any transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import SMALL, sine, thorough

METHOD = lfp.MicroMacro(0.01)


def solve(initial=sine, times=(1.0,), s=0.6, eps=1.0, method=METHOD, **options):
    return lfp.solve(lfp.Problem(s, eps, initial), SMALL, times, method, **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve(s=0), ValueError, r"s = 0, but it must be in \(0, 1\]"),
        (lambda: solve(s=1.5), ValueError, "s = 1.5"),
        (lambda: solve(s=np.nan), ValueError, "s = nan"),
        (lambda: solve(s="0.5"), TypeError, "s = '0.5'"),
        (lambda: solve(s=[0.5, 0.6]), TypeError, "vmap"),
        (lambda: solve(eps=0.0), ValueError, "eps = 0.*DiffusionLimit"),
        (lambda: solve(eps=-1), ValueError, "eps = -1"),
        (lambda: lfp.MicroMacro(0.1, gamma=-1), ValueError, "gamma = -1"),
        (lambda: lfp.MicroMacro(0.1, stabilize="no"), TypeError, "stabilize = 'no'"),
        (lambda: lfp.IMEX(0), ValueError, "dt = 0"),
        (lambda: solve(method=lfp.IMEX(1e-12)), ValueError, r"1.0e\+12 steps"),
        (lambda: solve(times=[0.5, 0.1]), ValueError, "times.*must increase"),
        (lambda: solve(times=[-1.0]), ValueError, "before the initial state"),
        (lambda: solve(times=[]), ValueError, "times"),
        (lambda: solve(times=[np.inf]), ValueError, "finite"),
        (lambda: jax.jit(lambda t: solve(times=[t]))(1.0), TypeError, "times is traced"),
        (lambda: solve(np.ones((128, 8))), ValueError, r"shape \(128, 8\).*\(8, 128\)"),
        (lambda: solve(lambda x, v: jnp.ones(3)), ValueError, "must broadcast"),
        (lambda: solve(lambda x, v: jnp.log(v)), ValueError, "initial is NaN or infinite"),
        (lambda: solve(np.full((8, 128), np.inf)), ValueError, "initial is NaN or infinite"),
        (lambda: solve(np.ones((8, 128), complex)), TypeError, "real numbers"),
        (lambda: solve("exp(-v^2)"), TypeError, "function of"),
        (lambda: solve(solve(), times=[0.5]), ValueError, "keeps its clock"),
        (lambda: solve(save="rho"), ValueError, "save = 'rho'"),
        (lambda: solve(method=lfp.IMEX), TypeError, "method"),
        (lambda: lfp.Grid(0), ValueError, "nx = 0"),
        (lambda: lfp.Grid(8.0), TypeError, "nx = 8.0"),
        (lambda: lfp.Grid(8, lx=-1), ValueError, "lx = -1"),
        (lambda: lfp.equilibrium(0.0, 2.0), ValueError, "s = 2"),
        (lambda: lfp.FractionalLaplacian(-0.1), ValueError, "s = -0.1"),
        (lambda: lfp.diagnostics.energies(solve(save="density")), ValueError, 'save="f"'),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


@thorough
@pytest.mark.parametrize(
    "call",
    [
        lambda s: solve(s=s).density,
        lambda s: lfp.equilibrium(1.0, s),
        lambda s: lfp.FractionalLaplacian(s, 16).matrix,
    ],
)
def test_bad_input_under_a_transformation(call):
    with pytest.raises(Exception, match=r"s = \(traced\), but it must be in"):
        jax.block_until_ready(jax.jit(call)(1.5))


@thorough
def test_warnings_reach_the_user_under_jit():
    with pytest.warns(lfp.AccuracyWarning, match="near 1"):
        jax.block_until_ready(jax.jit(lambda eps: solve(s=0.5, eps=eps).density)(0.01))


def test_warnings_point_at_the_users_line():
    with pytest.warns(lfp.AccuracyWarning) as caught:
        solve(s=0.5, eps=0.01)
    assert caught[0].filename == __file__


@thorough
def test_throw_false_marks_the_failure():
    solution = solve(s=0.5, eps=0.01, method=lfp.MicroMacro(0.01, stabilize=False), throw=False)
    assert np.isnan(solution.density).all()
    assert "would blow up" in solution.report.errors[0]


def test_a_wave_that_a_fixed_grid_aliases_is_noticed():
    with pytest.warns(lfp.AccuracyWarning, match="nx = 8 resolves.*Raise nx"):
        solve(lambda x, v: sine(8 * x + 1, v))
