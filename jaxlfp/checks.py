"""Checks on values that may be traced, and how their verdicts reach the user."""

import functools
import os
import sys
import warnings
from collections.abc import Sequence
from types import FrameType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .errors import AccuracyWarning

T = TypeVar("T")


class Check(eqx.Module):
    """A condition that must hold, with the number that its message quotes as `{value}`."""

    holds: ArrayLike
    value: ArrayLike
    message: str = eqx.field(static=True)
    fatal: bool = eqx.field(static=True, default=False)


def worst(check: Check) -> Check:
    """One check from a stack of checks on errors."""
    return Check(jnp.all(check.holds), jnp.max(check.value), check.message, check.fatal)


class Report(eqx.Module):
    """The verdicts of several checks in one array, which leaves the device in one transfer."""

    verdicts: Float[Array, "*batch checks 2"]
    messages: tuple[str, ...] = eqx.field(static=True)
    fatal: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, checks: Sequence[Check]) -> None:
        rows = [[jnp.asarray(c.holds, float), jnp.asarray(c.value, float)] for c in checks]
        self.verdicts = jax.lax.stop_gradient(jnp.array(rows).reshape(-1, 2))
        self.messages = tuple(check.message for check in checks)
        self.fatal = tuple(check.fatal for check in checks)

    @property
    def failed(self) -> Array:
        """Whether a fatal check failed."""
        return jnp.any((self.verdicts[..., 0] == 0) & np.array(self.fatal, bool), axis=-1)

    @property
    def errors(self) -> list[str]:
        """The messages of the fatal checks that failed."""
        return self._read(np.asarray(self.verdicts), fatal=True)

    @property
    def warnings(self) -> list[str]:
        """The messages of the other checks that failed."""
        return self._read(np.asarray(self.verdicts), fatal=False)

    @property
    def failures(self) -> list[Check]:
        """The checks that failed, with plain numbers."""
        rows = zip(np.asarray(self.verdicts).tolist(), self.messages, self.fatal, strict=True)
        return [
            Check(False, value, text, fatal) for (holds, value), text, fatal in rows if not holds
        ]

    def summaries(self) -> list[str]:
        """For each member of a batch, its first error or else all its warnings."""
        return [
            ""
            if row[:, 0].all()
            else " ".join(self._read(row, fatal=True)[:1] or self._read(row, fatal=False))
            for row in np.asarray(self.verdicts)
        ]

    def enforce(self, result: T, *, throw: bool = True) -> T:
        """Return `result` after raising the first error or issuing every warning.

        With `throw=False` nothing is raised or issued, and an error turns `result` into NaN.
        """
        if throw and not is_traced(self.verdicts):
            if errors := self.errors:
                raise ValueError(errors[0])
            self._warn(np.asarray(self.verdicts))
            return result
        gate = self._gate(throw)
        return jax.tree.map(
            lambda leaf: leaf * gate.astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf,
            result,
        )

    def _gate(self, throw: bool) -> Array:
        """1, or NaN after an error. Multiplying by it keeps the checks in a compiled program."""
        silent = jnp.where(self.failed, jnp.nan, 1.0).astype(self.verdicts.dtype)
        if not throw:
            return silent
        # A program exported to another platform has no Python to call back, and keeps the NaN.
        backend = jax.default_backend()
        here = ("cuda", "rocm") if backend == "gpu" else (backend,)
        return jax.lax.platform_dependent(
            default=lambda: silent, **dict.fromkeys(here, lambda: self._loud_gate())
        )

    def _loud_gate(self) -> Array:
        def host(verdicts: Any) -> np.ndarray:
            verdicts = np.asarray(verdicts)
            if not self._read(verdicts, fatal=True):
                self._warn(verdicts)
            return np.ones(verdicts.shape[:-2], np.float32)

        # The callback's thread may not share this one's float64 setting.
        verdicts = self.verdicts.astype(jnp.float32)
        one = jax.ShapeDtypeStruct((), jnp.float32)
        gate = jax.pure_callback(host, one, verdicts, vmap_method="expand_dims")
        fatal = np.array(self.fatal, bool)
        if fatal.any():
            failures = verdicts[fatal, 0] == 0
            texts = [
                m.format(value=_Traced()) for m, f in zip(self.messages, fatal, strict=True) if f
            ]
            gate = eqx.branched_error_if(gate, failures.any(), jnp.argmax(failures), texts)
        return gate.astype(self.verdicts.dtype)

    def _read(self, verdicts: np.ndarray, *, fatal: bool) -> list[str]:
        members = verdicts.reshape(-1, len(self.messages), 2) if self.messages else verdicts
        found = []
        for index, message in enumerate(self.messages):
            holds, values = members[:, index].T
            if self.fatal[index] == fatal and not holds.all():
                found.append(message.format(value=float(values[holds == 0][0])))
        return found

    def _warn(self, verdicts: np.ndarray) -> None:
        for message in self._read(verdicts, fatal=False):
            warn(message)


class _Traced:
    def __format__(self, spec: str) -> str:
        return "(traced)"


def is_traced(value: Any) -> bool:
    """Whether a JAX transformation hides this value, or any leaf of this PyTree."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_library_folders()):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return tuple(os.path.dirname(file) + os.sep for file in (__file__, eqx.__file__, jax.__file__))
