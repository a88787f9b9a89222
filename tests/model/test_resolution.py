"""Structure in an initial state that falls between the samples."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from tests.common import SMALL, cases, thorough
from tests.stepping.forces import messages


@pytest.mark.parametrize("form", ["profile", "function"])
@pytest.mark.parametrize("method", cases([None], [lfp.IMEX(0.01)]), ids=["Exact", "IMEX"])
def test_a_narrow_feature_of_the_initial_state(form, method):
    for at in np.append(np.random.default_rng(2).uniform(-3, 3, 4), 0.0):
        for width, background in [(1e-3, 0.0), (1e-3, 1.0), (1e-4, 1.0)]:

            def density(x, at=at, width=width, background=background):
                return background + jnp.exp(-(((x - at) / width) ** 2) / 2) / (2.5066 * width)

            initials = {
                "profile": lfp.Gaussian(density),
                "function": lambda x, v, density=density: density(x) * jnp.exp(-((v - 2) ** 2)),
            }
            said = messages(lfp.Problem(0.6, 1.0, initials[form]), SMALL, [1.0], method)
            assert "resolves the initial state only" in said


def test_a_state_that_no_sample_meets():
    problem = lfp.Problem(0.6, 1.0, lambda x, v: jnp.exp(-(((x - 0.1) / 1e-9) ** 2) - v**2))
    assert "0 at every point" in messages(problem, SMALL, [1.0])


@pytest.mark.parametrize(
    "density",
    [
        lambda x: 1 + jnp.sin(x) * x / x,
        lambda x: (2 + jnp.sin(x)) / (2 + jnp.sin(x)).sum(),
        lambda x: (2 + np.sin(SMALL.x)).reshape(x.shape),
    ],
    ids=["undefined at 0", "normalised", "a table"],
)
def test_a_resolved_state_is_not_accused(density):
    assert not messages(lfp.Problem(0.6, 1.0, lfp.Gaussian(density)), SMALL, [1.0])


@thorough
def test_weights_that_miss_mass_say_so_and_equilibrium_is_still_at_distance_zero():
    for s, miss in [(0.1, "4.2e-01"), (0.25, "e-03")]:
        with pytest.warns(lfp.AccuracyWarning, match=f"misses .*{miss} of the mass.*weights"):
            solution = lfp.solve(lfp.Problem(s, 1.0, lfp.LocalEquilibrium()), SMALL, [0.5])
        for diagnostic in (
            lfp.diagnostics.distance_to_equilibrium,
            lfp.diagnostics.relative_entropy,
        ):
            with pytest.warns(lfp.AccuracyWarning, match="grid misses"):
                assert abs(diagnostic(solution)[0]) < 1e-6
