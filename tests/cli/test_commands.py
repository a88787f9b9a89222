import json
import random
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray
from PIL import Image

import jaxlfp as lfp
from jaxlfp import cli
from jaxlfp.cli import runfile
from jaxlfp.cli.journal import Journal
from jaxlfp.cli.setup import Setup
from tests.common import (
    AMPLITUDES,
    ROOT,
    SMALL,
    amplitude,
    distance,
    inaccurate,
    sine,
    smoke,
    thorough,
)

RUN = """title = 'Costs $5_{ and $\\bad <b>'
[problem]
s = 0.5
eps = 1.0
initial = "(1 + a*sin(x)) * exp(-v^2) / sqrt(pi)"
[parameters]
a = 1.0
[grid]
nx = 8
[output]
times = [0.0, 1.0]
"""
STEPPED = ["--set", "method.name=MicroMacro", "--set", "method.dt=0.01"]


@pytest.fixture(autouse=True)
def run_file(in_tmp):
    Path("a.toml").write_text(RUN)


def names():
    return sorted(path.name for path in Path().iterdir())


@smoke
def test_help_and_version_do_not_wait_for_jax():
    for flag, text in (("--help", "sweep"), ("--version", lfp.__version__)):
        arguments = [sys.executable, "-X", "importtime", "-m", "jaxlfp", flag]
        run = subprocess.run(arguments, capture_output=True, text=True, check=True)
        assert text in run.stdout
        assert "jaxlib" not in run.stderr


@smoke
def test_run_writes_a_result_and_a_picture_and_keeps_them(command):
    code, out, err = command("run", "a.toml", "--set", "problem.s=0.8")
    assert (code, err, names()) == (0, "", ["a.nc", "a.png", "a.toml"])
    assert "Solution by Exact for s = 0.8" in out
    assert amplitude(lfp.load("a.nc")) == pytest.approx(AMPLITUDES[0.8, 1.0], abs=1e-12)
    attrs = xarray.load_dataset("a.nc").attrs
    assert attrs["title"] == r"Costs $5_{ and $\bad <b>"
    assert json.loads(attrs["configuration"])["method"] == {"name": "Exact", "refine": 1}

    before = Path("a.nc").read_bytes()
    code, _, err = command("run", "a.toml")
    assert (code, Path("a.nc").read_bytes()) == (3, before)
    assert "--overwrite" in err
    assert command("run", "a.toml", "--overwrite")[0] == 0
    assert lfp.load("a.nc").s == 0.5

    for kind in cli.Kind:
        assert command("plot", "a.nc", "--kind", kind.value, "--time", "0.9")[0] == 0
    assert "with a wall or a loss" in command("plot", "a.nc", "--kind", "escape")[2]
    with Image.open("a-animation.gif") as animation:
        assert animation.n_frames == 2
    assert len(list(Path().glob("a-*.png"))) == len(cli.Kind) - 1


@thorough
def test_initial_state_from_files(command):
    np.save("start.npy", sine(SMALL.x[:, None], SMALL.v))
    options = "--set", "output.save=density"
    assert (
        command(
            "run",
            "a.toml",
            *options,
            "--set",
            "problem.initial=start.npy",
            "--set",
            "output.times=0.4",
        )[0]
        == 0
    )
    assert (
        command(
            "run",
            "a.toml",
            *options,
            "--set",
            "problem.initial=a.nc",
            "--set",
            "output.times=1",
            "-o",
            "b.nc",
        )[0]
        == 0
    )
    assert amplitude(lfp.load("b.nc")) == pytest.approx(AMPLITUDES[0.5, 1.0], abs=1e-12)


@thorough
@pytest.mark.parametrize(
    ("options", "budget"),
    [
        (STEPPED, 20),
        ([], 1),
        (["--set", "method.name=DiffusionLimit", "--set", "problem.force=0.5*cos(t)"], 15),
        (
            ["--set", "method.dt=0.01", "--set", "problem.poisson=0.1", "--set", "grid.nx=16"],
            50,
        ),
        (["--set", "problem.force=-0.1*sin(x)", "--set", "problem.eps=0.01"], 37),
    ],
    ids=["MicroMacro", "Exact", "DiffusionLimit", "VelocityFourier", "fine ends"],
)
@inaccurate
def test_a_run_in_legs_equals_one_solve(command, options, budget):
    assert command("run", "a.toml", *options, "--set", f"output.checkpoint_steps={budget}")[0] == 0
    setup = Setup(runfile.read(Path("a.toml"), options[1::2]), Path())
    whole = lfp.solve(setup.problem(), setup.grid, [0.0, 1.0], setup.method)
    joined = lfp.load("a.nc")
    assert (joined.times, joined.steps) == ((0.0, 1.0), whole.steps)
    assert joined.report.warnings == whole.report.warnings
    assert distance(joined.f, whole.f) < 1e-12
    assert distance(joined.f_at(0.3, 1.0), whole.f_at(0.3, 1.0)) < 1e-12
    if whole.time_error is not None:
        np.testing.assert_allclose(joined.time_error, whole.time_error, atol=1e-12)


@thorough
def test_the_checks_see_all_the_legs(command):
    options = [*STEPPED, "--set", "output.checkpoint_steps=2"]
    # Each leg of these is right to a few per cent, and grows by a factor below 10.
    code, _, err = command(
        "run", "a.toml", *options, "--set", "problem.eps=1e-6", "--set", "method.gamma=0"
    )
    assert code == 0
    assert "density is off by" in err
    unstable = "--set", "problem.eps=0.02", "--set", "method.stabilize=false", "--overwrite"
    code, _, err = command("run", "a.toml", *options, *unstable)
    assert code == 2
    assert "would blow up" in err


@thorough
def test_a_killed_run_resumes_to_the_same_result(command):
    options = [
        *STEPPED,
        "--set",
        "output.times={stop=4, count=6}",
        "--set",
        "output.checkpoint_steps=10",
    ]
    assert command("run", "a.toml", *options, "-o", "whole.nc")[0] == 0
    chance, parts = random.Random(0), Path("a.nc.parts")

    def progress():
        return max((int(part.name[:6]) for part in parts.glob("[0-9]*.nc")), default=-1)

    for _ in range(2):
        target = progress() + chance.randint(1, 6)
        with subprocess.Popen(
            [sys.executable, "-m", "jaxlfp", "run", "a.toml", *options]
        ) as process:
            while progress() < target and process.poll() is None:
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.05))
            process.kill()
        assert not Path("a.nc").exists()
    code, _, err = command("run", "a.toml", *options, "--set", "problem.s=0.6")
    assert code == 3
    assert "unfinished job with other settings" in err
    assert command("run", "a.toml", *options)[0] == 0
    xarray.testing.assert_allclose(
        *map(xarray.load_dataset, ("a.nc", "whole.nc")), rtol=0, atol=1e-14
    )
    assert not parts.exists()


@thorough
def test_a_run_that_refines_resumes_in_any_of_its_attempts(command, monkeypatch):
    settings = "problem.force=-sin(x)", "method.name=DiffusionLimit", "output.save=density"
    options = [z for each in (*settings, "output.checkpoint_steps=24") for z in ("--set", each)]
    save, sizes = Journal.save, []

    def interrupted(journal, index, arrays):
        save(journal, index, arrays)
        if (size := max(map(np.size, jax.tree.leaves(arrays)))) not in sizes:
            sizes.append(size)
            raise KeyboardInterrupt

    assert command("run", "a.toml", *options, "-o", "whole.nc")[0] == 0
    monkeypatch.setattr(Journal, "save", interrupted)
    while code := command("run", "a.toml", *options)[0]:
        assert code == 130
    assert len(sizes) > 1, "The parts should come from several grids."
    xarray.testing.assert_equal(*map(xarray.load_dataset, ("a.nc", "whole.nc")))


def test_a_second_job_with_the_same_output_is_refused(command):
    with Journal(Path("a.nc"), [], "first", overwrite=False) as first:
        first.save(0, [np.ones(2)])
        for options in ([], ["--overwrite"]):
            code, _, err = command("run", "a.toml", *options)
            assert code == 3
            assert "Another job is writing a.nc" in err
        assert first.saved(range(3)) == {0}
    assert names() == ["a.toml"]


def test_a_part_of_another_job_is_never_taken():
    with Journal(Path("a.nc"), [], "first", False) as first:
        with Journal(Path("b.nc"), [], "second", False) as second:
            second.save(0, [np.ones(2)])
            second.part(0).rename(first.folder / second.part(0).name)
        assert not first.saved(range(3))
        assert not first.part(0).exists()


def test_a_run_file_without_a_boundary_wraps_no_release(command):
    point = ["--set", "problem.initial={at=4.0}", "--set", "output.times=[9.0]"]
    code, _, err = command("run", "a.toml", *point)
    assert code == 2
    assert "No boundary is given" in err
    assert command("run", "a.toml", *point, "--set", "problem.boundary=periodic")[0] == 0


@smoke
def test_sweep_keeps_the_members_that_work(command):
    code, out, err = command(
        "sweep", "a.toml", "--set", "sweep.s=[0.25, 0.8, 1.5]", "--set", "sweep.a=[0.5, 1]"
    )
    assert code == 1
    assert "4 of 6 members solved" in out
    assert "s = 1.5" in err
    density = xarray.load_dataset("a-sweep.nc").density.sel(s=0.8, a=0.5, t=1.0)
    assert distance(density, 1 + 0.5 * AMPLITUDES[0.8, 1.0] * np.sin(SMALL.x)) < 1e-12
    assert names() == ["a-sweep.nc", "a-sweep.png", "a.toml"]


def test_fit(command):
    rows = [f"1;{x};{1 + 0.3 * AMPLITUDES[0.5, 1.0] * np.sin(x)}" for x in (-1.0, 0.5, 2.0)]
    Path("data.csv").write_text("\n".join(["T;X;Density", *rows]).replace(".", ","), "utf-16")
    code, out, _ = command("fit", "a.toml", "data.csv", "--set", "fit.free=a")
    assert code == 0
    assert "a = 0.30000000 ±" in out
    assert xarray.load_dataset("a-fit.nc").estimate.sel(parameter="a") == pytest.approx(
        0.3, rel=1e-9
    )


def test_the_examples_are_copied_whole_and_a_changed_one_is_kept(command):
    originals = ROOT / "examples"
    assert command("examples")[0] == command("examples")[0] == 0
    for name in ("plume.toml", "made1/README.md", "simulated/plume.csv"):
        assert Path("examples", name).read_bytes() == (originals / name).read_bytes()

    mine, gone = Path("examples/sine.toml"), Path("examples/barrier.toml")
    mine.write_text("mine")
    gone.unlink()
    code, _, said = command("examples")
    assert (code, mine.read_text(), gone.exists()) == (3, "mine", False)
    assert "sine.toml exists" in said
    assert command("examples", "--overwrite")[0] == 0
    assert mine.read_bytes() == (originals / "sine.toml").read_bytes()
    assert command("examples", str(mine))[0] == 3


def test_init_and_the_examples_are_valid(command):
    assert command("init")[0] == 0
    assert command("init")[0] == 3
    for path in [Path("run.toml"), *(ROOT / "examples").glob("*.toml")]:
        setup = Setup(runfile.read(path), path.parent)
        assert setup.config.output.steady or setup.times()[-1] > setup.start


@pytest.mark.parametrize(
    "data",
    [
        RUN.encode("utf-8-sig"),
        RUN.encode("utf-16"),
        RUN.replace("nx = 8", 'nx = "8"\nnv = 128.0')
        .replace("title", 'format = "1"\ntitle')
        .encode(),
        RUN.replace("\n", "\r\n\r\n").encode(),
        RUN.replace("[grid]\nnx", "[Grid]\nNX").encode(),
        ("# Lévy\n" + RUN).encode("cp1252"),
    ],
    ids=range(6),
)
def test_run_files_as_people_save_them(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    (tmp_path / "b").write_text(RUN.replace("nx = 8", "nx = 8\nnv = 128") if b"nv" in data else RUN)
    assert runfile.read(tmp_path / "a") == runfile.read(tmp_path / "b")


def test_a_methods_options_in_quotes(tmp_path):
    (tmp_path / "a").write_text(
        RUN + '[method]\nname = "IMEX"\ndt = "1e-2"\nrepair_tails = "False"'
    )
    assert Setup(runfile.read(tmp_path / "a"), tmp_path).method == lfp.IMEX(0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("eps =", "epss =", "problem.epss is not a known key. Did you mean eps?"),
        ("[grid]", "[gird]", "gird is not a known key. Did you mean grid?"),
        ("s = 0.5", "s = 0.5\nnv = 3", "belongs under [grid]"),
        ("s = 0.5", "", "problem.s is missing"),
        ("s = 0.5", "s = 0,5", "decimals with a point"),
        ("s = 0.5", "s = 2", "s = 2, but it must be in (0, 1]"),
        ("nx = 8", "nx = 8.5", "grid.nx = 8.5, but it must be a valid integer"),
        ("title", "My run\ntitle", "heading with #"),
        ("title", "format = 2\ntitle", "Upgrade"),
        ("a*sin", "b*sin", "unknown name 'b'"),
        ("a = 1.0", "x = 1.0", "The name 'x' is taken"),
        ('"(1 +', '"gone.npy" #', "gone.npy does not exist"),
        ('"(1 +', '"half.nc" #', "half.nc is truncated"),
        ("[grid]", '[method]\nname = "Exakt"\n[grid]', "Did you mean Exact?"),
        ("[grid]", '[method]\nname = "imex"\n[grid]', "method.dt is missing"),
        ("[grid]", "[method]\nrefin = 2\n[grid]", "Did you mean refine?"),
        ("[grid]", '[method]\nname = "IMEX"\ndt = 1e-15\n[grid]', "needs 1.0e+15 steps"),
        ("nx = 8", "nx = 1_000_000_000_000", "GB of memory"),
        ("nx = 8", "nx = 8\nnv = 10_000_000", "GB of memory"),
        ("[0.0, 1.0]", "{stop = 1, count = 10_000_000_000}", "output.times.count"),
        ("[0.0, 1.0]", "{stop = 1, cuont = 3}", "Did you mean count?"),
        ("[0.0, 1.0]", "[" * 5000, "nested too deeply"),
        ("[0.0, 1.0]", "[1.0, 0.5]", "must increase"),
    ],
    ids=range(23),
)
@smoke
def test_a_bad_run_file_gets_one_line(command, old, new, message):
    Path("a.toml").write_text(RUN.replace(old, new))
    Path("half.nc").write_bytes(b"\x89HDF\r\n\x1a\n")
    code, _, err = command("run", "a.toml")
    assert (code, err.count("\n"), names()) == (2, 1, ["a.toml", "half.nc"])
    assert message in err


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["run", "b.toml"], 2, "b.toml does not exist"),
        (["run", "a.toml", "--set", "s"], 2, "section.key=value"),
        (["run", "a.toml", "-o", "nowhere/a.nc"], 3, "folder nowhere does not exist"),
        (["sweep", "a.toml"], 2, "needs values under [sweep]"),
        (["sweep", "a.toml", "--set", "sweep.ep=[1]"], 2, "Did you mean eps?"),
        (["fit", "a.toml"], 2, "no observations"),
        (["plot", "a.toml"], 2, "not a jaxlfp result"),
    ],
)
@smoke
def test_a_bad_command_gets_one_line(command, arguments, code, message):
    found, _, err = command(*arguments)
    assert (found, err.count("\n")) == (code, 1)
    assert message in err


@pytest.mark.parametrize(
    ("text", "overrides", "message"),
    [
        ("a" + ".a" * 3000 + " = 1", [], "3,001 parts, and the limit is 16"),
        ("[a" + ' . "#="' * 3000 + "]", [], "3,001 parts"),
        ("b = { a" + ".'a'" * 3000 + " = 1 }", [], "3,001 parts"),
        ("", ["a" + ".a" * 3000 + "=1"], "3,001 parts"),
        ("", ["b={a" + ".a" * 3000 + "=1}"], "3,001 parts"),
        ("a" * 201 + " = 1", [], "201 characters, and the limit is 200"),
        ("".join(f"[a{n}]\nb = 1\n" for n in range(5001)), [], "10,002 keys"),
    ],
    ids=range(7),
)
def test_keys_beyond_the_limits_are_refused(tmp_path, text, overrides, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        runfile.read(tmp_path / "a.toml", overrides)


def test_dots_in_text_comments_and_numbers_are_no_keys(tmp_path):
    dots = "a." * 40
    lines = [
        f'title = """{dots}\n"{dots}"""  # {dots}',
        "grid.nx = 8",
        f"output.times = {[0.5] * 40}",
        "problem = {s = 0.5, initial = '" + "1.0 - " * 40 + "1'}",
    ]
    (tmp_path / "a.toml").write_text("\n".join(lines))
    assert runfile.read(tmp_path / "a.toml").title.count(".") == 80


@thorough
def test_tracks_and_samples_are_fitted_from_run_files(command):
    command("examples")
    code, printed, _ = command("fit", "examples/tracks.toml", "--set", "fit.lags=[1, 3, 9]")
    result = lfp.load_fit("tracks-fit.nc")
    assert (code, result.observations.lags, result.likelihood_kind) == (0, (1, 3, 9), "composite")
    assert "with sandwich errors" in printed
    low, high = result.interval("s")
    assert low < 0.7 < high
    assert command("plot", "tracks-fit.nc", "-o", "again.png")[0] == 0

    x = 3 + 2 * np.random.default_rng(0).standard_cauchy(2000)
    Path("cloud.csv").write_text("t,x\n" + "".join(f"4,{each}\n" for each in x))
    settings = ["fit.kind=samples", 'fit.free=["s", "noise", "at"]', "method.name=DiffusionLimit"]
    options = [word for each in settings for word in ("--set", each)]
    assert command("fit", "examples/tracks.toml", "cloud.csv", "--overwrite", *options)[0] == 0
    result = lfp.load_fit("tracks-fit.nc")
    for name, value in {"s": 0.5, "noise": 0.5, "at": 3.0}.items():
        assert abs(result.values[name] - value) < 3 * result.errors[name] < 0.1 * value + 0.1
    said = command("fit", "examples/tracks.toml", *options, "--set", "fit.lags=[1]")[2]
    assert "lags is for tracks" in said


@pytest.mark.parametrize(("force", "ndim"), [("", 1), ("force = [0, 0, 1]", 3)])
def test_a_run_file_for_tracks_needs_no_start_and_no_grid(force, ndim, in_tmp):
    Path("a.toml").write_text(f'[problem]\ns = 0.7\n{force}\n[fit]\nkind = "Tracks"\n')
    assert Setup(runfile.read(Path("a.toml")), in_tmp).grid.ndim == ndim


def test_a_breakthrough_curve_needs_no_grid_and_no_force(command):
    t = np.linspace(5, 40, 60)
    density = 0.01 + 3 * np.exp(-((40 - 2 * t) ** 2) / (1.2 * t)) / np.sqrt(1.2 * np.pi * t)
    np.savetxt("a.csv", np.c_[t, 40 + 0 * t, density], header="t x density", comments="")
    Path("a.toml").write_text(
        '[problem]\ns = 1\nboundary = "open"\ninitial = { at = 0 }\n'
        '[method]\nname = "DiffusionLimit"\n'
        '[fit]\nfree = ["force", "noise"]\namplitude = "common"\nbackground = true\n'
    )
    assert command("fit", "a.toml", "a.csv")[0] == 0
    result = lfp.load_fit("a-fit.nc")
    assert list(result.values.values()) == pytest.approx([2, 0.3, 3, 0.01], rel=1e-6)
    assert result.solution.grid.lx > 40
    settings = "--set", "grid.nx=8", "--set", "output.times=[1]", "--overwrite"
    assert "add force = 0.0" in command("fit", "a.toml", "a.csv", *settings)[2]


@thorough
def test_a_missed_tolerance_is_one_line_and_leaves_no_file(command):
    settings = "problem.force=-0.1*sin(x)", "method.name=DiffusionLimit", "method.tolerance=1e-13"
    settings += "method.max_steps=16", "output.checkpoint_steps=3"
    code, out, err = command("run", "a.toml", *(z for each in settings for z in ("--set", each)))
    assert (code, out, err.count("\n"), names()) == (2, "", 1, ["a.toml"])
    assert "tolerance" in err or "max_steps" in err


def test_a_run_file_names_columns_and_fixed_values(command):
    t, rng = np.linspace(5, 40, 40), np.random.default_rng(0)
    for name, x in (("Near", 10.0), ("Far", 20.0)):
        curve = np.exp(-((x - t) ** 2) / (4 * t)) / np.sqrt(4 * np.pi * t) + 0.01
        rows = np.c_[t, curve + 1e-4 * rng.normal(size=40)]
        np.savetxt(f"{name}.csv", rows, header="Zeit Br", comments="")
    Path("a.toml").write_text(
        '[problem]\ns = 1\nboundary = "open"\ninitial = { at = 0.0 }\n'
        '[method]\nname = "DiffusionLimit"\n'
        '[fit]\nfree = ["force", "noise"]\nintervals = ["noise"]\nresiduals = "log"\n'
        'observations = { Near = "Near.csv", Far = "Far.csv" }\nx = { Near = 10, Far = 20 }\n'
        'columns = { t = "Zeit", density = "Br", sigma = false }\n'
    )
    code, out, _ = command("fit", "a.toml")
    assert (code, "data demand it: background" in out) == (0, True)
    low, high = (result := lfp.load_fit("a-fit.nc")).interval("noise")
    assert 0.98 < low < result.values["noise"] < high < 1.02
