"""The noise that a batch of particles gets in some steps, under strengths that may vary.

Derivations: "Particles".
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...integrals.panels import rule
from ...model.noise import Noise
from ...stable.tempered import tempered
from ...stable.variates import normal, stable
from ...support.scans import map_rows
from .free_flight import Vectors

_AGES = 24  # The nodes over which the kicks of an equilibrium are summed.


class Increments(NamedTuple):
    """The random numbers of some steps, with a row for each.

    Attributes:
        jumps: the increments for a unit strength, if they are stable. Tempered ones have no such
            scaling. They are for the one strength, or None if that varies, and then are drawn from
            the `keys` where it is known.
        gaussian: those of any Brownian part, for a unit strength.
    """

    keys: Array
    tau: Array
    jumps: Array | None
    gaussian: Array | None

    @staticmethod
    def drawn(keys: Array, tau: Array, law: Noise, shape: tuple[int, int]) -> "Increments":
        """For steps of these lengths τ. The strength of the law is None if it varies."""
        jumps = gaussian = None
        # Loops, even of two turns, keep a CPU from drawing a jump anew for each of its uses.
        if law.tempering is None:
            unit = map_rows(lambda key: stable(key, law.s, law.skew, shape), keys)
            jumps = tau[:, None] ** (1 / law.index) * unit
        elif law.strength is not None:
            jumps = _tempered(keys, tau, law, shape[1])
        if law.brownian is not None:
            unit = map_rows(lambda key: normal(jax.random.fold_in(key, 7), shape), keys)
            gaussian = jnp.sqrt(2 * tau[:, None]) * unit
        return Increments(keys, tau, jumps, gaussian)

    def sums(self, law: Noise) -> list[Vectors]:
        """The increment over all the steps, for each of the `parts` of a law at the particles."""
        if self.jumps is None:
            jumps = _tempered(self.keys, self.tau, law, len(law.strength)).sum(0)
        elif law.tempering is None:
            jumps = law.strength ** (1 / law.index) * self.jumps.sum(0)
        else:
            jumps = self.jumps.sum(0)
        if self.gaussian is None:
            return [jumps]
        return [jumps, jnp.sqrt(law.brownian) * self.gaussian.sum(0)]


def in_equilibrium(key: Array, settled: Noise, shape: tuple[int, int]) -> Vectors:
    """Velocities from the equilibrium for the noise in one collision time."""
    if settled.tempering is None:
        scale = (settled.strength / settled.index) ** (1 / settled.index)
        v = scale * stable(key, settled.s, settled.skew, shape)
    else:  # The kicks of the age u count exp(−u) times. This is Gauss's rule in exp(−su).
        gauss = rule(_AGES, closed=False)
        y = (1 + gauss.nodes) / 2
        tau = (gauss.weights / (2 * settled.s * y))[:, None]
        kicks = _tempered(jax.random.split(key, _AGES), tau, settled, shape[1])
        v = (y[:, None, None] ** (1 / settled.s) * kicks).sum(0)
    if settled.brownian is None:
        return v
    return v + jnp.sqrt(settled.brownian) * normal(jax.random.fold_in(key, 7), shape)


def _tempered(keys: Array, tau: Array, law: Noise, count: int) -> Array:
    def of_one(row: Any) -> Vectors:
        return tempered(row[0], dataclasses.replace(law, strength=law.strength * row[1]), count)[
            None
        ]

    return map_rows(of_one, (keys, tau))
