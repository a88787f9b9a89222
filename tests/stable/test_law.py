import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxlfp as lfp
from benchmarks.references import stable_logarithms
from tests.common import cases, extrapolated_slope, thorough

MANY = 5000  # So many points go through the table.


def logarithms(law, x):
    with np.errstate(divide="ignore"):
        return np.array([law.logpdf(x), np.log(law.cdf(x)), np.log(law.sf(x))])


def assert_matches_mpmath(x, s, skew, form):
    expected = np.array(stable_logarithms(x, s, skew, form))
    expected[1:][expected[1:] < -700] = -np.inf
    law = lfp.Stable(s, skew, parameterization=form)
    for points in (np.array([x]), np.full(MANY, x)):
        np.testing.assert_allclose(logarithms(law, points)[:, 0], expected, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize(
    "case",
    [
        (2.5, 0.5, -0.3, "S0"),
        (1e10, 0.8, -1.0, "S1"),
        (-1e10, 0.1, 0.9, "S0"),
        (8.0, 0.9999, 0, "S1"),
    ],
)
def test_against_mpmath(case):
    assert_matches_mpmath(*case)


@thorough
@pytest.mark.parametrize("seed", range(120))
def test_against_mpmath_anywhere(seed):
    rng = np.random.default_rng(seed)
    sign, tiny = rng.choice([-1.0, 1.0], 3), 10 ** rng.uniform(-10, -1, 2)
    s = rng.choice([*rng.uniform(0.1, 1, 3), 0.1, 0.5, 0.5 + sign[0] * tiny[0], 1 - tiny[0], 1])
    skew = sign[1] * rng.choice([*rng.random(2), 0, tiny[1], 1 - tiny[1], 1])
    x = sign[2] * rng.choice([rng.uniform(0, 4), rng.uniform(0, 14), 10 ** rng.uniform(-8, 10)])
    assert_matches_mpmath(x, s, skew, "S0" if abs(s - 0.5) < 0.01 or seed % 2 else "S1")


@pytest.mark.parametrize("count", [200, MANY])
def test_closed_forms(count):
    x = np.geomspace(1e-9, 1e10, count // 2)
    both = np.append(x, -x)
    pairs = [
        (lfp.Stable(0.5, 0.0, 2.0, 1.0), stats.cauchy(1.0, 2.0), both),
        (lfp.Stable(1.0, 0.4, 2.0, 1.0), stats.norm(1.0, 8**0.5), both),
        (lfp.Stable(0.25, 1.0, 2.0), stats.levy(0.0, 2.0), x[x > 1e-2]),
    ]
    for law, known, points in pairs:
        for name in ("logpdf", "pdf", "cdf", "sf"):
            found, expected = getattr(law, name)(points), getattr(known, name)(points)
            np.testing.assert_allclose(
                found, expected, rtol=2e-8 if name != "logpdf" else 2e-10, atol=1e-300
            )
    light = -1 / x - np.log(np.pi * x**3) / 2
    np.testing.assert_allclose(pairs[2][0].logpdf(x), light, rtol=1e-10)


def test_outside_the_support_and_at_infinity():
    law, x = lfp.Stable(0.3, 1.0), np.array([-np.inf, -3.0, 0.0, np.inf, np.nan])
    for points in (x, np.resize(x, MANY)):
        np.testing.assert_array_equal(law.logpdf(points)[:5], [-np.inf] * 4 + [np.nan])
        np.testing.assert_array_equal(law.pdf(points)[:5], [0, 0, 0, 0, np.nan])
        np.testing.assert_array_equal(law.cdf(points)[:5], [0, 0, 0, 1, np.nan])
    assert law.pdf(np.zeros((0, 2))).shape == (0, 2)


@pytest.mark.parametrize("form", ["S0", "S1"])
@pytest.mark.parametrize("s", [0.3, 0.5, 0.8])
def test_has_scipys_parameters(s, form, monkeypatch):
    monkeypatch.setattr(stats.levy_stable, "parameterization", form)
    x, law = np.array([-4.0, 0.5, 7.0]), lfp.Stable(s, 0.6, 2.5, -1.0, form)
    for name in ("pdf", "cdf"):
        expected = getattr(stats.levy_stable, name)(x, 2 * s, 0.6, -1.0, 2.5)
        np.testing.assert_allclose(getattr(law, name)(x), expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_the_table_changes_no_value(seed):
    rng = np.random.default_rng(seed)
    s, skew = rng.choice([rng.uniform(0.1, 1), 0.999]), np.clip(rng.normal(0, 0.8), -1, 1)
    law, x = lfp.Stable(s, skew), np.sinh(rng.normal(0, 5, MANY))
    np.testing.assert_allclose(law.logpdf(x)[:600], law.logpdf(x[:600]), rtol=2e-10, atol=2e-10)
    assert (np.diff(law.cdf(np.sort(x))) > -1e-11).all()


def of_parameters(name, x):
    def values(p):
        return getattr(lfp.Stable(*p, parameterization="S0"), name)(x)

    return values


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("logpdf", MANY),
        pytest.param("logpdf", 9, marks=thorough),
        pytest.param("pdf", MANY, marks=thorough),
        pytest.param("cdf", MANY, marks=thorough),
    ],
)
def test_gradients_match_differences(name, count):
    x = np.resize([0.0, 0.3, -1.0, 2.0, -4.0, 9.0, -50.0, 1e4, -1e10], count)
    values = of_parameters(name, x)
    jacobian = jax.jit(jax.jacrev(lambda p: values(p)[:9]) if count == 9 else jax.jacfwd(values))
    cases = [
        (0.5, 0.0),
        (0.5, 0.7),
        (0.49, -0.2),
        (0.1, 0.0),
        (0.3, 0.9),
        (0.75, 0.3),
        (0.98, -0.9),
    ]
    for s, skew in cases:
        point, h = np.array([s, skew, 1.3, 0.1]), 2e-4
        at = of_parameters(name, x[:9])
        expected = [
            (8 * (at(point + d) - at(point - d)) - at(point + 2 * d) + at(point - 2 * d)) / (12 * h)
            for d in h * np.eye(4)
        ]
        size = 1.0 if name == "logpdf" else np.asarray(at(point))[:, None]
        np.testing.assert_allclose(
            jacobian(point)[:9] / size, np.array(expected).T / size, rtol=1e-6, atol=1e-7
        )


@thorough
@pytest.mark.parametrize("count", [5, MANY])
def test_gradients_at_the_ends_of_the_ranges(count):
    """At s = 1 the slope in s is the power-law tail over the Gaussian, which is known."""
    x = np.resize([0.0, 1.0, 3.0, 12.0, 1e5], count)
    jacobian = jax.jit(jax.jacfwd(of_parameters("logpdf", x)))
    at_one = np.asarray(jacobian(np.array([1.0, 0.0, 1.0, 0.0])))
    np.testing.assert_allclose(at_one[:, 3], x / 2, rtol=1e-9, atol=1e-9)
    assert at_one[0, 0] == pytest.approx(-special.digamma(1.5) / 2, rel=1e-8)
    tail = 2 * sum(
        special.gamma(2 * n + 1) / special.gamma(n) / 2 / 12.0 ** (2 * n + 1) for n in range(1, 25)
    )
    assert at_one[3, 0] == pytest.approx(-tail / stats.norm.pdf(12.0, scale=2**0.5), rel=1e-8)
    point, at = np.array([0.7, -1.0, 1.0, 0.0]), of_parameters("logpdf", x[:5])
    step = np.array([1e-6, 0, 0, 0])
    expected = (at(point + step) - at(point - step)) / 2e-6
    np.testing.assert_allclose(jacobian(point)[:5, 0], expected, rtol=1e-6, atol=1e-7)


@thorough
def test_vmap_and_second_derivatives():
    x = np.linspace(-30, 30, 1000)

    def total(s):
        return lfp.Stable(s, 0.2).logpdf(x).sum()

    s = np.array([0.6, 0.9, 1.2])
    found = jax.vmap(total)(s)
    np.testing.assert_allclose(found[:2], [total(each) for each in s[:2]], rtol=1e-12)
    assert jnp.isnan(found[2])
    curvature = (total(0.701) - 2 * total(0.7) + total(0.699)) / 1e-6
    assert jax.grad(jax.grad(total))(0.7) == pytest.approx(float(curvature), rel=1e-4)


@pytest.mark.parametrize(
    ("s", "skew", "form"),
    [(0.15, -1.0, "S1"), (0.5, 0.8, "S1"), (0.5, -0.5, "S0"), (0.8, 0.6, "S0"), (1.0, 0.0, "S1")],
)
def test_samples_follow_the_law(s, skew, form):
    law = lfp.Stable(s, skew, 3.0, -2.0, form)
    drawn = law.sample(jax.random.key(1), (2, 4000))
    assert drawn.shape == (2, 4000)
    assert stats.kstest(np.ravel(drawn), lambda x: np.asarray(law.cdf(x))).pvalue > 0.01


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lfp.Stable(1.4), "stability index of the jumps is 2s"),
        (lambda: lfp.Stable(0.7, 1.1), "skew = 1.1"),
        (lambda: lfp.Stable(0.7, scale=[1.0, 0.0]), "scale = 0, but it must be positive"),
        (lambda: lfp.Stable(0.7, location=np.nan), "location = nan"),
        (lambda: lfp.Stable([0.6, 0.7]), "use jax.vmap"),
        (lambda: lfp.Stable(0.7, parameterization=0), 'must be "S0" or "S1"'),
        (lambda: lfp.Stable(0.7).pdf("wide"), "must hold real numbers"),
        (lambda: lfp.Stable(0.7).sample(0, 5), "from jax.random.key"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("s", cases([0.5], [0.5 + 1e-7, 0.495, 0.52]))
def test_random_numbers_have_their_derivative_in_s_through_one_half(s):
    def variates(s):
        return lfp.Stable(s, 0.5, parameterization="S0").sample(jax.random.key(3), 1000)

    # The differences reach far enough from 1/2 for the usual formula.
    expected = extrapolated_slope(variates, s, 0.012)
    errors = abs(jax.jacfwd(variates)(s) - expected) / (1 + abs(expected))
    assert np.median(errors) < 1e-5
    assert errors.max() < 0.01


@thorough
def test_gaussian_random_numbers_have_no_derivative_in_s():
    def mean(s, scale):
        return lfp.Stable(s, scale=scale).sample(jax.random.key(3), 1000).std()

    assert jax.grad(mean, 1)(1.0, 1.0) == pytest.approx(2**0.5, rel=0.1)
    with pytest.raises(ValueError, match="no derivative in s"):
        jax.grad(mean)(1.0, 1.0)


@pytest.mark.parametrize(
    "law",
    [
        lfp.Stable(0.7),
        lfp.Stable(0.5, 0.6, 2.0, 1.0),
        lfp.Stable(0.5001, 0.6, parameterization="S0"),
        lfp.Stable(0.9, -1.0),
        lfp.Stable(0.1, 0.3),
    ],
)
def test_quantiles_invert_the_tails(law):
    q = np.array([1e-12, 1e-3, 0.3, 0.5, 0.9])
    np.testing.assert_allclose([law.cdf(law.ppf(q)), law.sf(law.isf(q))], [q, q], rtol=1e-12)


def test_quantiles_in_closed_form():
    q = np.array([0, 1e-100, 1e-6, 0.3, 0.99, 1])
    for law, known in [
        (lfp.Stable(1.0), stats.norm(0, 2**0.5)),
        (lfp.Stable(0.5, scale=2.0), stats.cauchy(0, 2)),
        (lfp.Stable(0.25, 1.0, 2.0, 1.0), stats.levy(1, 2)),
    ]:
        np.testing.assert_allclose(law.ppf(q), known.ppf(q), rtol=1e-11)
        np.testing.assert_allclose(law.isf(q[2:]), known.isf(q[2:]), rtol=1e-9)
    with pytest.raises(ValueError, match="q = 1.5"):
        law.ppf(1.5)


@thorough
def test_a_quantile_has_its_derivative():
    def quantile(s):
        return lfp.Stable(s, 0.3).ppf(0.99)

    slope = float(quantile(0.70001) - quantile(0.69999)) / 2e-5
    assert jax.jit(jax.grad(quantile))(0.7) == pytest.approx(slope, rel=1e-7)
