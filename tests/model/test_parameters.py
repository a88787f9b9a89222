"""The table of parameters agrees with the problem, the run files and the results."""

import math

import pytest

import jaxlfp as lfp
from jaxlfp.cli import runfile
from jaxlfp.cli.setup import Setup
from jaxlfp.model.parameters import BY_PATH, PARAMETERS, in_range
from jaxlfp.model.units import Units

WALLS = "boundary = [{thermal = 0.75}, {thermal = 0.75}]"
FORCES = ["force = 0.75", "poisson = 0.75", "stiffness = 0.75\ncentre = 0.75"]
KEYS = "s", "eps", "friction", "noise", "skew", "tempering", "brownian", "loss"
NUMBERS = "\n".join(f"{key} = 0.75" for key in KEYS)
INITIAL = "initial = {at = 0.75, mass = 0.75, drift = 0.75, width = 0.75}"


def test_each_key_of_a_run_file_sets_the_number_at_its_path(tmp_path):
    found = set()
    texts = [f"{WALLS}\n{NUMBERS}\n{INITIAL}\n{force}" for force in FORCES]
    texts = [f"grid.nx = 4\nmethod.name = 'DiscreteOrdinates'\n[problem]\n{text}" for text in texts]
    texts.append("grid.nx = [4, 4]\nproblem = {s = 0.75, magnetic = 0.75, initial = {}}")
    for text in texts:
        (tmp_path / "a.toml").write_text(text)
        setup = Setup(runfile.read(tmp_path / "a.toml"), tmp_path)
        for each in (each for each in PARAMETERS if setup.values.get(each.key) == 0.75):
            assert each.value_in(setup.problem(**{each.key: 0.25})) == 0.25
            found.add(each.key)
    assert found == {
        each.key for each in PARAMETERS if not each.path.startswith(("gamma", "detector", "spread"))
    }


@pytest.mark.parametrize("parameter", PARAMETERS, ids=lambda parameter: parameter.key)
def test_a_range_holds_its_inside_and_nothing_beyond(parameter):
    lower, upper = parameter.range[:2]
    assert in_range(parameter.name, 0.5).holds
    for value in (lower - 1e-9, upper + 1e-9, math.nan):
        assert not in_range(parameter.name, value).holds


def test_a_unit_is_given_once_the_problem_names_its_parts():
    force = BY_PATH["force"]
    assert force.attributes(Units.named({"x": "m", "t": "s since launch"})) == {"units": "m/s^2"}
    assert force.attributes(Units(t="s")) == {}


def test_the_unit_of_velocity_leaves_out_the_origin_of_time():
    assert Units.named({"x": "m", "t": "days since 2020-03-01"}).v == "m/days"


def test_a_sweep_labels_its_axes():
    problem = lfp.Problem(0.6, 1.0, lfp.Gaussian(), units={"t": "ms"})
    swept = lfp.sweep(problem, lfp.Grid(4), [1.0], {"friction": [1.0, 2.0]}, lfp.DiffusionLimit())
    assert swept.friction.attrs == {"units": "1/ms"}


def test_a_printed_problem_shows_its_numbers():
    problem = lfp.Problem(0.625, initial=lfp.Gaussian(lfp.Point(-2.5)), friction=55.0)
    assert all(part in repr(problem) for part in ("s=0.625", "at=-2.5", "friction=55.0"))
    assert "delay=0.25" in repr(lfp.Detector(delay=0.25))
    assert "scale=f64[100]" in repr(lfp.Stable(0.7, scale=[1.0] * 100))
