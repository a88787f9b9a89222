"""Mix-ups in the arguments of a user's function."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.model.boundaries import of_x_and_v


def a_problem(**terms):
    return lfp.Problem(0.8, **({"initial": lfp.Gaussian()} | terms))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: a_problem(source=lambda t, x: x), r"source is read as a function of \(x, v\)"),
        (lambda: a_problem(initial=lambda v, x: x), "So v would get the values of x"),
        (lambda: a_problem(initial=lambda x, width=1.0: x), "So width would get the values of v"),
        (lambda: a_problem(force=lambda x, time: x), r"function of \(t, x\)"),
        (lambda: a_problem(force=jax.jit(lambda x, v: x)), "So x would get the values of t"),
        (lambda: a_problem(friction=lambda _t, x: x), "only the force can depend on t"),
        (lambda: a_problem(noise=lambda v: v), "So v would get the values of x"),
        (lambda: a_problem(loss=lambda t: t), "So t would get the values of x"),
        (lambda: lfp.Gaussian(lambda v: v), r"density is read as a function of \(x\)"),
        (lambda: lfp.Inflow(lambda t, v: v), "So t would get the values of x"),
        (lambda: lfp.Inflow(lambda t: t), "So t would get the values of v"),
        (lambda: lfp.Poisson(1.0, lambda x, t: x), "external is read as"),
    ],
    ids=range(12),
)
def test_the_names_of_arguments_show_a_mix_up(build, message):
    with pytest.raises(TypeError, match=message):
        build()


@pytest.mark.parametrize(
    "terms", [{"source": lambda t, x, v: x}, {"noise": lambda t, x: x}, {"force": lambda x: x}]
)
def test_the_wrong_number_of_arguments_is_refused(terms):
    with pytest.raises(TypeError, match="is read as a function of .*, but its arguments are"):
        a_problem(**terms)


@pytest.mark.filterwarnings("error")
def test_other_names_and_further_options_are_no_mix_up():
    a_problem(
        initial=lambda q, p: q,
        source=lambda x, v, t=0.0: x,
        force=functools.partial(lambda depth, _, x: x, 2.0),
        friction=lambda *variables: 1.0,
        noise=jnp.cosh,
        loss=np.abs,
    )
    lfp.Inflow(jnp.cos)
    assert of_x_and_v(lfp.Inflow(lambda v, width=2.0: v / width).f)(5.0, 3.0) == 1.5
