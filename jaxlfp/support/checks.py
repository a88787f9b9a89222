"""Checks on values that may be traced, and the errors and warnings that their failures cause."""

import contextlib
import contextvars
import copy
import dataclasses
import enum
import functools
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

from .arrays import xp
from .errors import AccuracyError, AccuracyWarning
from .host import detach, on_host
from .loops import largest_in_batch
from .meshes import sharded_automatically
from .special import max_abs
from .tracing import is_traced

T = TypeVar("T")

FOR_SAMPLERS = (
    " A sampler or an optimiser that must survive a bad proposal should call solve with "
    "throw=False, which gives NaN for invalid input, and solution.ok for a missed tolerance."
)
_STATIC = {"static": True}
_THROWING = contextvars.ContextVar("throwing", default=True)


class Severity(enum.Enum):
    """What the failure of a check means."""

    INVALID = "a ValueError, or NaN"
    MISS = "an AccuracyError, or the best attempt"
    WARNING = "an AccuracyWarning"


# A dataclass, because a solve makes dozens of checks and an equinox module is far slower to make.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Check:
    """A condition that must hold, with the number that its message quotes as `{value}`.

    By default a failure is a missed tolerance, which raises an `AccuracyError`.

    Attributes:
        holds: whether the condition is met. It may be traced.
        fatal: a failure means that the input is invalid, so there is no result at all.
        warns: a failure is only a warning. That is for a resolution that the user has fixed, and
            for a remark on the user's data.
        in_v: it judges the resolution in v, so other checks in v may take its failure into account.
        is_estimate: its value estimates a relative error in the density, for `Solution.error`.
    """

    holds: ArrayLike
    value: ArrayLike
    message: str = dataclasses.field(metadata=_STATIC)
    fatal: bool = dataclasses.field(default=False, metadata=_STATIC)
    warns: bool = dataclasses.field(default=False, metadata=_STATIC)
    in_v: bool = dataclasses.field(default=False, metadata=_STATIC)
    is_estimate: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def severity(self) -> Severity:
        """What a failure means."""
        return Severity.INVALID if self.fatal else Severity.WARNING if self.warns else Severity.MISS

    def require(self) -> None:
        """Raise a ValueError with the message if this check fails. Its numbers must be concrete."""
        if not self.holds:
            raise ValueError(self.message.format(value=self.value))


def worst(check: Check) -> Check:
    """One check from a batch, which holds if all do and quotes the largest absolute value."""
    return dataclasses.replace(check, holds=xp.all(check.holds), value=max_abs(check.value))


def all_hold(checks: Iterable[Check]) -> Array:
    """Whether none of these checks has failed."""
    verdicts = [check.holds for check in checks]
    return xp.array(verdicts, bool).all()


def refuse_early(checks: Iterable[Check]) -> None:
    """Raise the first fatal failure among the concrete checks, unless `throw=False` is in force.

    Call it before long work, which a known error would waste.
    """
    for check in checks:
        if check.fatal and _THROWING.get() and not is_traced(check := detach(check)):
            check.require()


class Report(eqx.Module):
    """The results of several checks, in one array that leaves the device in one transfer.

    Attributes:
        verdicts: for each check, 1 if it holds or else 0, and the value that its message quotes.
        messages: for each check, its message, in which `{value}` is still to be filled in.
        severities: for each check, what a failure means.
    """

    verdicts: Float[Array, "*batch checks 2"]
    messages: tuple[str, ...] = eqx.field(static=True)
    severities: tuple[Severity, ...] = eqx.field(static=True)

    def __init__(self, checks: Sequence[Check]) -> None:
        if is_traced(checks) and is_traced(checks := detach(checks)):
            rows = [[jnp.asarray(c.holds, float), jnp.asarray(c.value, float)] for c in checks]
            self.verdicts = jax.lax.stop_gradient(jnp.array(rows).reshape(-1, 2))
        else:  # JAX would compile anew for each number of checks.
            known = np.array([[float(c.holds), float(c.value)] for c in checks])  # type: ignore[arg-type]
            self.verdicts = jax.device_put(known.reshape(-1, 2))
        self.messages = tuple(check.message for check in checks)
        self.severities = tuple(check.severity for check in checks)

    @property
    def ok(self) -> Array:
        """Whether every check holds."""
        return (on_host(self.verdicts)[..., 0] != 0).all(-1)

    @property
    def failed(self) -> Array:
        """Whether the input is invalid, so that there is no result."""
        return self._fails(Severity.INVALID)

    @property
    def missed(self) -> Array:
        """Whether a tolerance is missed."""
        return self._fails(Severity.MISS)

    @property
    def raises(self) -> Array:
        """Whether the input is invalid or a tolerance is missed."""
        return self._fails(*_RAISING)

    @property
    def errors(self) -> list[str]:
        """The messages on invalid input, and then those on missed tolerances."""
        return self._errors(np.asarray(self.verdicts))

    @property
    def warnings(self) -> list[str]:
        """The messages of the failed checks that only warn."""
        return self._read(np.asarray(self.verdicts), Severity.WARNING)

    @property
    def checks(self) -> list[Check]:
        """Every check. Its numbers are plain ones unless they are traced."""
        rows = self.verdicts if is_traced(self.verdicts) else np.asarray(self.verdicts).tolist()
        return [
            Check(holds != 0, value, text, kind is Severity.INVALID, kind is Severity.WARNING)
            for (holds, value), text, kind in zip(rows, self.messages, self.severities, strict=True)
        ]

    @property
    def failures(self) -> list[Check]:
        """The checks that failed, with plain numbers."""
        return [check for check in self.checks if not check.holds]

    def joined(self, other: "Report") -> "Report":
        """One report with the checks of this one and of `other`."""
        return Report([*self.checks, *other.checks])

    def reworded(self, change: Callable[[str], str], only: Severity | None = None) -> "Report":
        """A copy with `change` applied to each message, or `only` to those of one severity."""
        pairs = zip(self.messages, self.severities, strict=True)
        changed = (change(text) if only in (None, kind) else text for text, kind in pairs)
        return self._with("messages", tuple(changed))

    def lenient(self) -> "Report":
        """A copy in which a missed tolerance only warns."""
        kinds = (Severity.WARNING if kind is Severity.MISS else kind for kind in self.severities)
        return self._with("severities", tuple(kinds))

    def summaries(self) -> list[str]:
        """For each member of a batch, its first error or else all its warnings."""
        return [
            ""
            if row[:, 0].all()
            else " ".join(self._errors(row)[:1] or self._read(row, Severity.WARNING))
            for row in np.asarray(self.verdicts)
        ]

    def enforce(self, result: T, *, throw: bool = True, advice: str = "") -> T:
        """Return `result` after raising the first error or issuing every warning.

        With `throw=False` nothing is raised or issued, and invalid input turns `result` into NaN.
        `advice` is added to an error that is raised under a transformation.
        """
        throw = throw and _THROWING.get()
        if is_traced(self.verdicts) or (not throw and self.failed.any()):
            return _gated(self, result, _platforms_here() if throw else (), advice)
        if not throw or self.ok.all():
            return result
        if errors := self.errors:
            message = errors[0] + advice * is_traced(result)
            if self.failed.any():
                raise ValueError(message)
            raise AccuracyError(message, result)
        for message in self.warnings:
            warn(message)
        return result

    def _with(self, name: str, value: object) -> "Report":
        report = copy.copy(self)
        object.__setattr__(report, name, value)
        return report

    def _are(self, *severities: Severity) -> np.ndarray:
        return np.array([kind in severities for kind in self.severities], bool)

    def _fails(self, *severities: Severity) -> Array:
        return ((on_host(self.verdicts)[..., 0] == 0) & self._are(*severities)).any(-1)

    def _gate(self, platforms: tuple[str, ...], advice: str) -> Array:
        """A factor that is 1, or NaN if the input is invalid.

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
            for message in () if self._errors(verdicts) else self._read(verdicts, Severity.WARNING):
                warn(message)
            return np.ones(verdicts.shape[:-2], np.float32)

        # The callback's thread may not share this one's float64 setting.
        verdicts, gate = self.verdicts.astype(jnp.float32), jnp.ones((), jnp.float32)
        if Severity.WARNING in self.severities:
            one = jax.ShapeDtypeStruct((), jnp.float32)
            # A callback stalls an accelerator and needs a CPU device, so it runs only if it must.
            gate = jax.lax.cond(
                largest_in_batch(self._fails(Severity.WARNING)),
                lambda: jax.pure_callback(issue_warnings, one, verdicts, vmap_method="expand_dims"),
                lambda: gate,
            )
        raising = np.concatenate([np.flatnonzero(self._are(kind)) for kind in _RAISING])
        if raising.size:
            failures = verdicts[raising, 0] == 0
            texts = [self.messages[at].format(value=_TracedValue()) + advice for at in raising]
            gate = eqx.branched_error_if(gate, failures.any(), jnp.argmax(failures), texts)
        return gate.astype(self.verdicts.dtype)

    def _errors(self, verdicts: np.ndarray) -> list[str]:
        return [message for kind in _RAISING for message in self._read(verdicts, kind)]

    def _read(self, verdicts: np.ndarray, severity: Severity) -> list[str]:
        """The messages of the failed checks of a severity, each with its first failing value."""
        members = verdicts.reshape(-1, len(self.messages), 2) if self.messages else verdicts
        failing = (members[..., 0] == 0).any(0) if self.messages else False
        return [
            self.messages[at].format(value=float(members[members[:, at, 0] == 0, at, 1][0]))
            for at in np.flatnonzero(failing & self._are(severity))
        ]


_RAISING = Severity.INVALID, Severity.MISS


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
