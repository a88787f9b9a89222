"""Checks on values that may be traced, and the errors and warnings that their failures cause."""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import itertools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FrameType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .errors import AccuracyWarning
from .host import numpy_for, on_host
from .loops import largest_in_batch
from .meshes import sharded_automatically
from .special import max_abs
from .tracing import is_traced

T = TypeVar("T")

FOR_SAMPLERS = (
    " A sampler or an optimiser that must survive a bad proposal should call solve with "
    "throw=False, which gives NaN in place of this error."
)
_STATIC = {"static": True}
_THROWING = contextvars.ContextVar("throwing", default=True)


# A dataclass, because a solve makes dozens of checks and an equinox module is far slower to make.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Check:
    """A condition that must hold, with the number that its message quotes as `{value}`.

    Attributes:
        holds: whether the condition is met. It may be traced.
        fatal: a failure is an error, and not a warning.
        in_v: it judges the resolution in v, so other checks in v may take its failure into account.
        is_estimate: its value estimates a relative error in the density, for `Solution.error`.
    """

    holds: ArrayLike
    value: ArrayLike
    message: str = dataclasses.field(metadata=_STATIC)
    fatal: bool = dataclasses.field(default=False, metadata=_STATIC)
    in_v: bool = dataclasses.field(default=False, metadata=_STATIC)
    is_estimate: bool = dataclasses.field(default=False, metadata=_STATIC)

    def require(self) -> None:
        """Raise a ValueError with the message if this check fails. Its numbers must be concrete."""
        if not self.holds:
            raise ValueError(self.message.format(value=self.value))


def worst(check: Check) -> Check:
    """One check from a batch, which holds if all do and quotes the largest absolute value."""
    return dataclasses.replace(
        check, holds=numpy_for(check).all(check.holds), value=max_abs(check.value)
    )


def all_hold(checks: Iterable[Check]) -> Array:
    """Whether none of these checks has failed."""
    verdicts = [check.holds for check in checks]
    return numpy_for(verdicts).array(verdicts, bool).all()


def refuse_early(checks: Iterable[Check]) -> None:
    """Raise the first fatal failure among the concrete checks, unless `throw=False` is in force.

    Call it before long work, which a known error would waste.
    """
    for check in checks:
        if check.fatal and _THROWING.get() and not is_traced(check):
            check.require()


class Report(eqx.Module):
    """The results of several checks, in one array that leaves the device in one transfer.

    Attributes:
        verdicts: for each check, 1 if it holds or else 0, and the value that its message quotes.
        messages: for each check, its message, in which `{value}` is still to be filled in.
        fatal: for each check, whether a failure is an error and not a warning.
    """

    verdicts: Float[Array, "*batch checks 2"]
    messages: tuple[str, ...] = eqx.field(static=True)
    fatal: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, checks: Sequence[Check]) -> None:
        if is_traced(checks):
            rows = [[jnp.asarray(c.holds, float), jnp.asarray(c.value, float)] for c in checks]
            self.verdicts = jax.lax.stop_gradient(jnp.array(rows).reshape(-1, 2))
        else:  # JAX would compile anew for each number of checks.
            known = np.array([[float(c.holds), float(c.value)] for c in checks])  # type: ignore[arg-type]
            self.verdicts = jax.device_put(known.reshape(-1, 2))
        self.messages = tuple(check.message for check in checks)
        self.fatal = tuple(check.fatal for check in checks)

    @property
    def failed(self) -> Array:
        """Whether a fatal check failed."""
        return ((on_host(self.verdicts)[..., 0] == 0) & np.array(self.fatal, bool)).any(-1)

    @property
    def errors(self) -> list[str]:
        """The messages of the fatal checks that failed."""
        return self._read(np.asarray(self.verdicts), fatal=True)

    @property
    def warnings(self) -> list[str]:
        """The messages of the non-fatal checks that failed."""
        return self._read(np.asarray(self.verdicts), fatal=False)

    @property
    def checks(self) -> list[Check]:
        """Every check, with plain numbers."""
        rows = zip(np.asarray(self.verdicts).tolist(), self.messages, self.fatal, strict=True)
        return [Check(bool(holds), value, text, fatal) for (holds, value), text, fatal in rows]

    @property
    def failures(self) -> list[Check]:
        """The checks that failed, with plain numbers."""
        return [check for check in self.checks if not check.holds]

    def joined(self, other: "Report") -> "Report":
        """One report with the checks of this one and of `other`."""
        return Report(
            [
                Check(holds, value, text, fatal)
                for report in (self, other)
                for (holds, value), text, fatal in zip(
                    on_host(report.verdicts), report.messages, report.fatal, strict=True
                )
            ]
        )

    def reworded(self, change: Callable[[str], str]) -> "Report":
        """A copy of this report, with `change` applied to each message."""
        report = copy.copy(self)
        object.__setattr__(report, "messages", tuple(map(change, self.messages)))
        return report

    def summaries(self) -> list[str]:
        """For each member of a batch, its first error or else all its warnings."""
        return [
            ""
            if row[:, 0].all()
            else " ".join(self._read(row, fatal=True)[:1] or self._read(row, fatal=False))
            for row in np.asarray(self.verdicts)
        ]

    def enforce(self, result: T, *, throw: bool = True, advice: str = "") -> T:
        """Return `result` after raising the first error or issuing every warning.

        With `throw=False` nothing is raised or issued, and an error turns `result` into NaN.
        `advice` is added to an error that is raised under a transformation.
        """
        throw = throw and _THROWING.get()
        if throw and not is_traced(self.verdicts):
            if errors := self.errors:
                raise ValueError(errors[0] + advice * is_traced(result))
            self._warn(np.asarray(self.verdicts))
            return result
        return _gated(self, result, _platforms_here() if throw else (), advice)

    def _gate(self, platforms: tuple[str, ...], advice: str) -> Array:
        """A factor that is 1, or NaN if a fatal check failed.

        On `platforms`, computing it also raises the error or issues the warnings.
        """
        factor = jnp.where(self.failed, jnp.nan, 1.0).astype(self.verdicts.dtype)
        if not platforms:
            return factor
        raising = dict.fromkeys(platforms, lambda: self._raising_gate(advice))
        return jax.lax.platform_dependent(default=lambda: factor, **raising)

    def _raising_gate(self, advice: str) -> Array:
        """A factor of 1, whose computation raises the first error or else issues the warnings."""

        def issue_warnings(verdicts: Any) -> np.ndarray:
            verdicts = np.asarray(verdicts)
            if not self._read(verdicts, fatal=True):
                self._warn(verdicts)
            return np.ones(verdicts.shape[:-2], np.float32)

        # The callback's thread may not share this one's float64 setting.
        verdicts = self.verdicts.astype(jnp.float32)
        one = jax.ShapeDtypeStruct((), jnp.float32)
        fatal = np.array(self.fatal, bool)
        # A callback stalls an accelerator and needs a CPU device, so it runs only if it must.
        gate = jax.lax.cond(
            largest_in_batch((verdicts[~fatal, 0] == 0).any()),
            lambda: jax.pure_callback(issue_warnings, one, verdicts, vmap_method="expand_dims"),
            lambda: jnp.ones((), jnp.float32),
        )
        if fatal.any():
            failures = verdicts[fatal, 0] == 0
            messages = itertools.compress(self.messages, fatal)
            texts = [message.format(value=_TracedValue()) + advice for message in messages]
            gate = eqx.branched_error_if(gate, failures.any(), jnp.argmax(failures), texts)
        return gate.astype(self.verdicts.dtype)

    def _read(self, verdicts: np.ndarray, *, fatal: bool) -> list[str]:
        """The messages of the failed checks, fatal or not, each with its first failing value."""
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


@eqx.filter_jit
def _gated(report: Report, result: T, platforms: tuple[str, ...], advice: str) -> T:
    """`result` times the report's gate factor. Without that use, XLA would drop the checks."""

    def multiplied(report: Report, result: T) -> T:
        gate = report._gate(platforms, advice)
        return jax.tree.map(
            lambda leaf: leaf * gate.astype(leaf.dtype) if eqx.is_inexact_array(leaf) else leaf,
            result,
        )

    return sharded_automatically(multiplied, report, result)


def _platforms_here() -> tuple[str, ...]:
    """The platforms on which a program can call back into this Python process.

    For any other platform a program can only be exported.
    """
    backend = jax.default_backend()
    return tuple(sorted({"cpu", *(("cuda", "rocm") if backend == "gpu" else (backend,))}))


@contextlib.contextmanager
def throwing(throw: bool) -> Iterator[None]:
    """Let `throw=False` reach the checks inside a user's function, such as `equilibrium`'s."""
    token = _THROWING.set(throw and _THROWING.get())
    try:
        yield
    finally:
        _THROWING.reset(token)


class _TracedValue:
    """Stands in a message for a number that is not known when the message is written."""

    def __format__(self, spec: str) -> str:
        return "(traced)"


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Issue a warning that points at the user's line."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_library_folders()):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@functools.cache
def _library_folders() -> tuple[str, ...]:
    inside = os.path.dirname(__file__), eqx.__file__, jax.__file__
    return *(os.path.dirname(path) + os.sep for path in inside), contextlib.__file__
