"""Timing, memory and the table of targets that every benchmark shares."""

import os
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Ratio:
    """A ratio measured within one run, and its target."""

    name: str
    value: float
    at_most: float = np.inf
    at_least: float = -np.inf
    detail: str = ""

    @property
    def met(self) -> bool:
        """A figure without a target misses none, even if it is NaN."""
        has_target = np.isfinite([self.at_least, self.at_most]).any()
        return not has_target or self.at_least <= self.value <= self.at_most

    def as_json(self) -> dict[str, Any]:
        """Its fields and `met`, without the numbers that are not finite, which JSON lacks."""
        numbers = {"value": self.value, "at_least": self.at_least, "at_most": self.at_most}
        finite = {key: float(each) for key, each in numbers.items() if np.isfinite(each)}
        return {"name": self.name.strip(), **finite, "met": bool(self.met), "detail": self.detail}

    def __str__(self) -> str:
        bounds = [("≥", self.at_least), ("≤", self.at_most)]
        target = " ".join(f"{sign} {bound:g}" for sign, bound in bounds if np.isfinite(bound))
        verdict = ("ok" if self.met else "MISSED") if target else ""
        return f"{self.name:<66}{self.value:>9.3g}  {target:<10}{verdict:<8}{self.detail}"


def seconds(*jobs: Callable[[], Any], rounds: int = 11) -> list[float]:
    """The best time of each job after a warm-up. Jobs alternate, so they share any noise."""
    times = np.empty((rounds + 1, len(jobs)))
    for row in times:
        for index, job in enumerate(jobs):
            begin = time.perf_counter()
            jax.block_until_ready(job())
            row[index] = time.perf_counter() - begin
    return times[1:].min(0).tolist()


def numpy_seconds(job: Callable[[], Any], rounds: int = 3) -> float:
    """The time of a NumPy baseline on one BLAS thread or on all, whichever is faster.

    It runs apart from JAX, because idle BLAS threads spin and would slow whatever came next.
    """
    with threadpool_limits(1):
        (serial,) = seconds(job, rounds=rounds)
    return min(serial, *seconds(job, rounds=rounds))


def compare(name: str, top: float, bottom: float, **target: float) -> Ratio:
    """The ratio of two times."""
    return Ratio(name, top / bottom, detail=f"{top * 1e3:.3g} ms / {bottom * 1e3:.3g} ms", **target)


@partial(jax.jit, static_argnames="steps")
def repeat(step, state, steps):
    """Take steps in one compiled loop."""
    return jax.lax.scan(lambda state, _: (step(state), None), state, length=steps)[0]


def peak_bytes(function: Callable[..., Any], *args: Any) -> int:
    """The memory that XLA plans for a function: temporaries and results."""
    analysis = jax.jit(function).lower(*args).compile().memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def hardware() -> str:
    """The machine and the versions, in one line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return (
        f"{processor}, {os.cpu_count()} cores; device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, float64"
    )
