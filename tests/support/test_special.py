"""No reduction loses a NaN."""

import jax
import numpy as np
import pytest

import jaxlfp as lfp
from jaxlfp.support.special import max_abs
from tests.common import SMALL, sine


@pytest.mark.parametrize("shape", [(3,), (251, 32), (4096, 64)])
def test_largest_keeps_nan(shape):
    values = np.ones(shape)
    values.flat[values.size // 3] = np.nan
    assert np.isnan(jax.jit(max_abs)(values))
    assert np.isnan(jax.jit(max_abs)(np.full(shape, np.nan)))


def test_nan_among_many_positions_is_refused():
    solution = lfp.solve(lfp.Problem(0.6, 1.0, sine), SMALL, [1.0], save="density")
    with pytest.raises(ValueError, match="x = nan"):
        solution.density_at(np.where(np.arange(20_000) == 777, np.nan, 0.5))
