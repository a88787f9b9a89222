"""Structure in an initial state that falls between the samples."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from benchmarks.validation.survey.problems import bell
from tests.common import SMALL, cases, thorough
from tests.stepping.forces import messages


def spikes(form):
    """Narrow features with a mass of 1: their background, and the problem."""
    for at in (np.random.default_rng(2).uniform(-3, 3), 0.0):
        for width, background in [(1e-3, 0.0), (1e-4, 1.0)]:

            def density(x, at=at, width=width, background=background):
                return background + bell(x - at, width)

            initials = {
                "profile": lfp.Gaussian(density),
                "function": lambda x, v, density=density: density(x) * bell(v - 2, 0.7),
            }
            yield background, lfp.Problem(0.6, 1.0, initials[form])


@pytest.mark.parametrize("form", cases(["profile"], ["function"]))
def test_a_narrow_feature_of_the_initial_state_keeps_its_mass(form):
    for background, problem in spikes(form):
        mass = lfp.diagnostics.mass(lfp.solve(problem, SMALL, [5.0], save="density"))[0]
        assert mass == pytest.approx(1 + 2 * np.pi * background, rel=1e-8)


@thorough
@pytest.mark.parametrize("form", ["profile", "function"])
def test_the_papers_schemes_warn_of_it(form):
    for _, problem in spikes(form):
        assert "resolves the initial state only" in messages(problem, SMALL, [1.0], lfp.IMEX(0.01))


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
def test_weights_that_miss_mass_warn_and_a_diagnostic_that_needs_them_raises():
    for s, miss in [(0.1, "4.2e-01"), (0.25, "e-03")]:
        with pytest.warns(lfp.AccuracyWarning, match=f"misses .*{miss} of the mass.*weights"):
            solution = lfp.solve(lfp.Problem(s, 1.0, lfp.LocalEquilibrium()), SMALL, [0.5])
        with pytest.raises(lfp.AccuracyError, match="grid misses") as caught:
            lfp.diagnostics.relative_entropy(solution)
        assert abs(caught.value.solution[0]) < 1e-6
        assert list(lfp.diagnostics.summary(solution)) == ["mass"]
