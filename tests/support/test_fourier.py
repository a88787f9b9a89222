"""The FFTs that run in pieces on a CPU."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlfp.support import fourier


@pytest.mark.smoke
@pytest.mark.parametrize("name", ["fft", "ifft", "rfft", "irfft"])
def test_a_large_transform_and_its_derivatives_are_those_of_jax(name):
    values = np.random.default_rng(0).normal(size=(24, 7, 211))

    def results(transform):
        def size(scale):
            wave = jnp.sin(scale * values)
            found = transform(
                wave if name == "rfft" else jax.lax.complex(wave, values), 30, 0, "forward"
            )
            return jnp.sum(abs(found) ** 2 * np.arange(1.0, len(found) + 1)[:, None, None])

        def each(scale):
            return size(scale), jax.grad(size)(scale), jax.hessian(size)(scale)

        return jax.jit(jax.vmap(each))(np.array([0.5, 2.0]))

    ours, theirs = results(getattr(fourier, name)), results(getattr(jnp.fft, name))
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


def test_no_transform_on_a_cpu_is_large_enough_to_be_shared():
    slopes = jax.jit(
        jax.jacfwd(lambda z: fourier.rfft(jnp.sin(z @ np.ones((3, 16 * 5000))).reshape(-1, 16)))
    )
    text = slopes.trace(np.ones(3)).lower(lowering_platforms=("cpu",)).as_text()
    shapes = re.findall(r"stablehlo\.fft .*\(tensor<([\dx]+)xf64>\)", text)
    assert shapes
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) < 2**15
