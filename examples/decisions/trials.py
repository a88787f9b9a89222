"""Fit a Lévy flight to each person's decisions, and compare s with the published estimate."""

from pathlib import Path

import numpy as np
import pandas

import jaxlfp as lfp

HERE = Path(__file__).parent
GRID, METHOD = lfp.Grid(100, lx=1.0), lfp.DiffusionLimit()
FREE = ["s", "noise", "force", "initial.density.at", "detector.delay", "detector.jitter"]


def flight(s=0.75, force=0.0, noise=1.0):
    """The evidence starts in the middle. The left wall is "letter", and the right one "number"."""
    start = lfp.Gaussian(lfp.Point(0.0))
    return lfp.Problem(s, initial=start, force=force, noise=noise, boundary="absorbing")


def as_exits(response_times, deadline):
    """The sign of a response time is the side. A 0 is a trial that the deadline has censored."""
    is_late = response_times == 0
    t = np.where(is_late, deadline, abs(response_times))
    sides = np.where(is_late, np.nan, np.sign(response_times))
    return lfp.Exits(t, sides, is_late, units={"t": "s"})


def measured():
    """For each person whose file is here, the exits by stimulus, and the published s."""
    if not (HERE / "published-estimates.csv").exists():
        return {}
    published, people = pandas.read_csv(HERE / "published-estimates.csv", index_col="file"), {}
    for path in sorted(HERE.glob("file*.csv")):
        table = pandas.read_csv(path)
        deadline = abs(table.RT).max()  # It differs between people, and the files do not give it.
        exits = {
            name: as_exits(table.RT[table[name] == 1], deadline) for name in ("letter", "number")
        }
        people[path.stem] = exits, published.alpha[path.name] / 2
    return people


def simulated():
    """Six people who obey the model, each with the true s."""
    detector, people = lfp.Detector(delay=0.3, jitter=0.1, stray=0.01), {}
    for number, s in enumerate(np.linspace(0.55, 0.9, 6)):
        options = {"detector": detector, "until": 1.2}
        exits = {
            name: lfp.draw_exits(
                flight(s, force, 2.5), GRID, 215, METHOD, seed=2 * number + (force > 0), **options
            )
            for name, force in (("letter", -7.0), ("number", 7.0))
        }
        people[f"simulated{number}"] = exits, s
    return people


def fitted(exits):
    """Each stimulus has its own force. One trial in a hundred may be a slip of the hand."""
    options = {"detector": lfp.Detector(stray=0.01), "separate": ["force"], "progress": False}
    # Below s = ¼ the default tolerance is too coarse for some of these people.
    return lfp.fit(flight(), GRID, exits, FREE, METHOD, bounds={"s": (0.25, None)}, **options)


if __name__ == "__main__":
    lfp.configure()
    if not (people := measured()):
        print("The measured trials are not here, so these people are simulated.")
    print(f"{'':26} s     95% interval   {'published' if people else 'true'}")
    for person, (exits, other) in (people or simulated()).items():
        result = fitted(exits)
        low, high = result.interval("s")
        print(f"{person:26}{result.values['s']:.2f}   {low:.2f} to {high:.2f}   {other:.2f}")
