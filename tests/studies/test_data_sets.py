"""One fit to the densities of several data sets."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import cauchy

import jaxlfp as lfp
from tests.common import cases

GRID, T = lfp.Grid(8, lx=10.0), np.linspace(1, 12, 12)
RIVER = lfp.Problem(
    0.6, initial=lfp.Gaussian(lfp.Point(0.0), width=0.0), force=1.0, noise=0.3, boundary="open"
)
STATIONS = {"upper": (3.0, 0.9, 2.0), "middle": (6.0, 1.1, 3.0), "lower": (9.0, 1.3, 4.0)}


def station(x, speed, mass):
    noise = 0.003 * np.random.default_rng(int(x)).normal(size=len(T))
    return lfp.Observations(T, x, mass * cauchy.pdf(x, speed * T, 0.2 * T) + noise, 0.003)


@pytest.mark.parametrize("has_own_masses", cases([True], [False]))
def test_three_stations_have_one_s_and_a_velocity_each(has_own_masses, tmp_path):
    data = {k: station(x, v, m if has_own_masses else 2.0) for k, (x, v, m) in STATIONS.items()}
    result = lfp.fit(
        RIVER,
        GRID,
        data,
        {"s": 0.6, "noise": 0.3, "force": 1.0, "force[lower]": 1.2},
        lfp.DiffusionLimit(),
        separate=["force", *["amplitude"] * has_own_masses],
        bounds={"force": (0.5, 2.0)},
        amplitude="common",
    )
    truth = {"s": 0.5, "noise": 0.2} | {f"force[{k}]": v for k, (_, v, _) in STATIONS.items()}
    masses = {f"amplitude[{k}]": m for k, (*_, m) in STATIONS.items()}
    truth |= masses if has_own_masses else {"amplitude": 2.0}
    assert list(result.values) == list(truth)
    assert all(abs(result.values[k] - z) < 3 * result.errors[k] < z / 10 for k, z in truth.items())
    assert result.solution["lower"].force == result.values["force[lower]"]
    normal = -result.sum_of_squares / 2 - 36 * np.log(0.003 * np.sqrt(2 * np.pi))
    assert result.aic == pytest.approx(2 * len(truth) - 2 * normal)

    lfp.save(result, tmp_path / "a.nc")
    loaded = lfp.load_fit(tmp_path / "a.nc")
    assert repr(loaded) == repr(result)
    np.testing.assert_equal(loaded.amplitudes, result.amplitudes)
    np.testing.assert_equal(loaded.observations["upper"].density, data["upper"].density)
    assert len(loaded.plot().axes) == 9
    plt.close("all")
    with pytest.raises(ValueError, match="This fit was loaded"):
        loaded.interval("s")


def test_all_or_none_must_have_sigma():
    data = {"a": station(3.0, 1.0, 1.0), "b": lfp.Observations(T, 6.0, 1 / T)}
    with pytest.raises(ValueError, match="Only some of the data sets have sigma"):
        lfp.fit(RIVER, GRID, data, ["s"], lfp.DiffusionLimit())
