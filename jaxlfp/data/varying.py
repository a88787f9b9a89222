"""Parameters that differ between tracks or records, and the likelihood that is averaged over them.

A positive parameter is log-normal, with its value as the median and the spread as the standard
deviation of its logarithm. Any other is normal. The mean is taken by Gauss-Hermite quadrature.

Derivations: "Particles that differ".
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from ..model.parameters import PARAMETERS, Parameter
from ..model.problem import Problem
from ..support.arguments import brief
from ..support.arrays import xp
from ..support.checks import Check
from ..support.host import detach
from ..support.tracing import is_traced

Spreads = Mapping[str, Any]
"""The spread of each parameter that varies, by its path in the problem."""

_KINDS = ("noise", "force", "friction", "loss", "stiffness", "centre", "drift", "width")
_MOST = 2
_SHIFT = 0.5  # In standard errors. The coarser rule overstates it severalfold.


def parameter_at(path: str) -> Parameter:
    """The parameter that has this path, which may end in the index of a component."""
    stem = path.rpartition(".")[0] if path[-1:].isdigit() else path
    known = {each.path: each for each in PARAMETERS if each.name in _KINDS}
    if stem not in known:
        raise ValueError(
            f"varying names {brief(path)}, but only these can differ between particles: "
            f"{', '.join(known)}."
        )
    return known[stem]


def shifted(problem: Problem, spreads: Spreads, normals: Any) -> Problem:
    """The problem of a particle that lies so many standard deviations out, in each parameter."""
    pairs, structure = jax.tree.flatten_with_path(problem)
    leaves = {jax.tree_util.keystr(path, simple=True, separator="."): z for path, z in pairs}
    for (path, spread), normal in zip(spreads.items(), normals, strict=True):
        is_scale = parameter_at(path).is_scale
        if callable(value := leaves.get(path)) or value is None or np.ndim(value):
            raise ValueError(f"varying names {path}, but the problem has no such single number.")
        leaves[path] = value * xp.exp(spread * normal) if is_scale else value + spread * normal
    return jax.tree.unflatten(structure, leaves.values())


def rule(count: int, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a mean over `ndim` standard normal variables."""
    if ndim > _MOST:
        raise ValueError(f"varying names {ndim} parameters, and the limit is {_MOST}.")
    nodes, weights = hermegauss(count if ndim == 1 else count // 2 + 1)
    weights = functools.reduce(np.multiply.outer, [weights / weights.sum()] * ndim).ravel()
    matters = weights > 1e-9
    return np.array([*itertools.product(nodes, repeat=ndim)])[matters], weights[matters]


def averaged(
    terms: Callable[[Problem, bool], Any],
    problem: Problem,
    spreads: Spreads,
    leaders: np.ndarray | None,
    count: int,
    with_errors: bool,
) -> tuple[Any, list[Check]]:
    """The log-likelihood terms, averaged over the spreads, with a check on the quadrature.

    Args:
        terms: those of one problem and, if its second argument holds, from any coarser grids.
        leaders: for each term, the first of those that share its parameters. That one gets the
            term of them all, and the others 0. With None, each has its own.
        count: the number of nodes for one parameter.
    """

    def mean(is_coarse: bool) -> Any:
        nodes, weights = rule(count * 3 // 4 if is_coarse else count, len(spreads))

        def at(normals: Any) -> Any:
            return terms(shifted(problem, spreads, normals), is_coarse)

        first = at(nodes[0]) if not is_traced((problem, dict(spreads))) else None
        if first is None or is_traced(first):
            values = jax.lax.map(at, jnp.asarray(nodes))
        else:
            values = np.array([first, *map(at, nodes[1:])])
        if leaders is not None:
            values = jnp.zeros_like(values).at[:, leaders].add(values)
        largest = xp.maximum(detach(values).max(0), -1e300)
        total = weights @ xp.exp(values - largest)
        return xp.where(total == 0, -np.inf, largest + xp.log(xp.where(total == 0, 1.0, total)))

    values = mean(False)
    if not with_errors:
        return values, []
    fine, coarse = (xp.maximum(detach(z), -1e300) for z in (values, mean(True)))
    error = xp.sqrt(((fine - coarse) ** 2).sum())
    message = (
        f"The spread of {' and '.join(spreads)} is so wide that the mean over it is not resolved: "
        "the log-likelihood is uncertain by {value:.1g}. Split the records into data sets, and "
        "name that parameter in separate."
    )
    return values, [Check(~(error > _SHIFT), error, message)]
