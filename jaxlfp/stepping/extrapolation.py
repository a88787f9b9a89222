"""A result and its error, from runs whose steps double.

A plain scheme gives its finest run. Its order falls toward 1 where dt is near ε^{2s}, so the whole
difference from the run before is taken as the error. A symmetric scheme gives Romberg's
extrapolation of three runs, which is of sixth order.
"""

from collections.abc import Sequence

from jaxtyping import Array, Float

from .loop import Run
from .scheme import ControlledScheme, SymmetricScheme

# A cusp in f̂ lowers the order. Even at first order, this many times the last correction is over a
# third of the error: that is 14 corrections.
_CORRECTIONS = 5


def runs_for_a_result(scheme: ControlledScheme) -> int:
    """How many runs `result` takes."""
    return 3 if isinstance(scheme, SymmetricScheme) else 1


def runs_for_an_error(scheme: ControlledScheme) -> int:
    """How many runs `difference` takes."""
    return max(runs_for_a_result(scheme), 2)


def result(scheme: ControlledScheme, runs: Sequence[Run]) -> Run:
    """The best that these runs give. The finest comes first."""
    if not isinstance(scheme, SymmetricScheme):
        return runs[0]
    finer, coarser = (_without_power(scheme, 2, *pair) for pair in (runs[:2], runs[1:3]))
    return _without_power(scheme, 4, finer, coarser)


def difference(scheme: ControlledScheme, runs: Sequence[Run]) -> Float[Array, " nt"]:
    """An estimate of the relative error of the `result` at each saved time."""
    if not isinstance(scheme, SymmetricScheme):
        return scheme.difference(runs[0].records, runs[1].records)
    fourth_order = _without_power(scheme, 2, *runs[:2])
    return _CORRECTIONS * scheme.difference(result(scheme, runs).records, fourth_order.records)


def _without_power(scheme: SymmetricScheme, power: int, fine: Run, coarse: Run) -> Run:
    """The finer run, without the error that goes as this power of the step."""

    def improved(good: Array, rough: Array) -> Array:
        return good + (good - rough) / (2**power - 1)

    linear = scheme.linear_records & fine.records.keys()
    records = {name: improved(fine.records[name], coarse.records[name]) for name in linear}
    state = fine.state._replace(values=improved(fine.state.values, coarse.state.values))
    return Run(state, fine.records | records)
