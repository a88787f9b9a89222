"""A direct solver for a `System`, at a cost that is linear in the number of cells.

A cell meets its neighbours only through the particles that cross its edges. So each cell's block is
inverted alone (static condensation), which gives how it reflects and transmits them. The adding
method then joins the cells from left to right, as if both ends absorbed. What the walls return is
one more small system. Cells with the same block share its inverse. Joining is associative, so an
accelerator needs a number of turns that grows only as the logarithm of the number of cells.

Particles at an edge are counted by their flux, in which the slow and the fast are on one scale. A
vector of them has those that move left first.

Source: Grant and Hunt, Proc. R. Soc. A 313, 183 (1969). Derivations: "Cells and walls".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...support import dual
from ...support.arrays import Numbers, gather, xp
from ...support.host import detach
from ...support.linear import invert
from ...support.scans import associative_scan, map_rows
from ...support.tracing import is_concrete
from .system import NodalValues, System

HalfMatrices = Float[Array, "cells nv/2 nv/2"]


class Stack(NamedTuple):
    """The matrices of the adding method, for each cell joined to all those on its left.

    Attributes:
        reflection: the reflection matrix of all the cells to the left, seen from this cell.
        onward, back: the flux out of the cell to the right and to the left, per unit flux that
            first arrives from the left. Both sum the repeated reflections at its left edge.
        through: the flux out to the left per unit flux in from the right, with those reflections.
        total_reflection: the reflection matrix of the whole domain, seen from the right end.
    """

    reflection: HalfMatrices
    onward: HalfMatrices
    back: HalfMatrices
    through: HalfMatrices
    total_reflection: Float[Array, "nv/2 nv/2"]


class Factors(NamedTuple):
    """The factorisation of a `System`. A cell has n = order·nv unknowns.

    Attributes:
        inverses: of the block of each batch of cells, transposed.
        responses: the g in a cell of each batch, for each unit flux that enters it.
        closure: maps the flux that would leave between absorbing walls to the flux that the real
            walls send back. It is None if both walls absorb.
        keeps: False for each cell that has been given the width 0, or None if there is none.
    """

    inverses: Float[Array, "batches n n"]
    responses: Float[Array, "batches nv n"]
    stack: Stack
    closure: Float[Array, "nv nv"] | None
    keeps: Any


def factorise(system: System) -> Factors:
    """Factorise a system. No derivative passes through the factors."""
    return join(system, condense(system))


def condense(system: System) -> tuple[Any, Any, Any]:
    """For each batch of cells: its inverse, its responses, and its matrix of scattering."""
    system = detach(system)
    nv, unit_inflows = len(system.speeds), _unit_inflows(system)

    def condensed(cell: tuple) -> tuple[Any, Any, Any]:
        inverse = _transposed_inverse(_cell_matrix(system, *cell), nv)
        responses = unit_inflows.T @ inverse
        return inverse, responses, _outgoing_flux(system, responses.reshape(nv, -1, nv)).T

    cells = system.weights, system.rate, system.pin, xp.stack(system.factors, axis=1)
    firsts = tuple(gather(each, system.batches.cells[:, 0]) for each in cells)
    return map_rows(condensed, firsts)


def join(system: System, condensed: tuple[Any, Any, Any], keeps: Any = None) -> Factors:
    """The factors, from the `condense`d cells. Particles pass through any that it does not keep."""
    (inverses, responses, scattering), system = condensed, detach(system)
    nv = len(system.speeds)
    scattering = scattering[system.batches.batch]
    stack = _add_cells(scattering if keeps is None else xp.where(keeps, scattering, np.eye(nv)))
    closure = None
    if system.walls.returned is not None:
        returned = system.walls.returned * abs(system.speeds[:, None] / system.speeds)
        _, crossing = _sweep(stack, xp.zeros((len(system.rate), nv, nv)), xp.eye(nv))
        closure = invert(xp.eye(nv) - returned @ crossing) @ returned
    return Factors(inverses, responses, stack, closure, keeps)


def solve(
    system: System, factors: Factors, right_side: NodalValues, imbalance: float = 0.0
) -> NodalValues:
    """The g with system(g) = right_side. Its derivatives of either mode reuse the factors.

    Thick cells reflect nearly all that enters them, and elimination loses those digits. One step
    of iterative refinement wins them back. A plain call skips it if the balance of mass is already
    right to the relative error `imbalance`.
    """

    def improved(g: NodalValues, fixed: System, right_side: NodalValues) -> NodalValues:
        return g + _substitute(fixed, factors, right_side - fixed(g))

    if level := dual.level_of((system, right_side)):
        # Each derivative solves the same system, for the derivative of the residual.
        fixed, value = dual.split((system, right_side))[0]
        g = solve(fixed, factors, value, imbalance)
        residual: Any = right_side - system(g)
        if dual.level_of(residual) < level:
            return g
        return dual.joined(
            g, [[solve(fixed, factors, z, imbalance) for z in residual.slopes]], level
        )

    if is_concrete((system, right_side)):
        g = _substitute(system, factors, right_side)
        added = right_side[..., system.balance.argmax()]
        if abs(added - system.mass_balance(g)).sum() < imbalance * abs(added).sum():
            return g
        return improved(g, system, right_side)

    fixed = jax.lax.stop_gradient(system)

    def refined(_: object, right_side: NodalValues) -> NodalValues:
        blank = jnp.zeros_like(right_side)
        return jax.lax.fori_loop(0, 2, lambda _, g: improved(g, fixed, right_side), blank)

    def transposed(_: object, right_side: NodalValues) -> NodalValues:
        return jax.vjp(lambda b: refined(None, b), jnp.zeros_like(right_side))[1](right_side)[0]

    return jax.lax.custom_linear_solve(system.__call__, right_side, refined, transposed)


def _substitute(system: System, factors: Factors, right_side: NodalValues) -> NodalValues:
    """One solve: each cell alone, then the flux through the edges, then its effect in the cells."""
    cells, _, nv = shape = right_side.shape
    alone = system.batches.times(right_side.reshape(cells, -1), factors.inverses).reshape(shape)
    alone = alone if factors.keeps is None else alone * factors.keeps
    emitted = _outgoing_flux(system, alone)[..., None]
    entering, outgoing = _sweep(factors.stack, emitted, np.zeros((nv, 1)))
    if factors.closure is not None:
        entering, _ = _sweep(factors.stack, emitted, factors.closure @ outgoing)
    g = alone + system.batches.times(entering[..., 0], factors.responses).reshape(shape)
    if factors.keeps is None:
        return g
    return xp.where(factors.keeps, g, entering.swapaxes(1, 2) / abs(system.speeds))


def _add_cells(scattering: Float[Array, "cells nv nv"]) -> Stack:
    """The adding method, from the flux that leaves each cell for each that enters it."""
    half = scattering.shape[-1] // 2
    leftward, rightward = slice(half), slice(half, None)

    def add(reflection: Numbers, cell: Numbers) -> tuple[Numbers, tuple]:
        bounced = invert(np.eye(half) - reflection @ cell[leftward, rightward])
        onward, back = cell[rightward, rightward] @ bounced, cell[leftward, rightward] @ bounced
        returning = reflection @ cell[leftward, leftward]
        each = reflection, onward, back, cell[leftward, leftward] + back @ returning
        return cell[rightward, leftward] + onward @ returning, each

    def joined(left: Array, right: Array) -> Array:
        """The scattering matrix of two layers side by side, which is Redheffer's star product."""
        reflection, (_, onward, back, through) = add(left[rightward, leftward], right)
        entered, passes_out = left[rightward, rightward], left[leftward, leftward]
        returned = left[leftward, rightward] + passes_out @ back @ entered
        return jnp.block([[passes_out @ through, returned], [reflection, onward @ entered]])

    total_reflection, (reflection, onward, back, through) = associative_scan(
        add, joined, np.zeros((half, half)), scattering
    )
    return Stack(reflection, onward, back, through, total_reflection)


def _sweep(
    stack: Stack, emitted: Float[Array, "cells nv m"], incoming: Any
) -> tuple[Float[Array, "cells nv m"], Float[Array, "nv m"]]:
    """The flux that enters each cell, and that which leaves the domain, for m right sides.

    `emitted` would leave each cell if none entered it, and `incoming` enters at the ends.
    """
    half = len(incoming) // 2
    to_left, to_right = emitted[:, :half], emitted[:, half:]
    reflected = stack.reflection @ to_left
    passed = to_right + stack.onward @ reflected
    out_right, from_left = _recurrence(stack.onward, passed, incoming[half:])
    sent_left = to_left + stack.back @ (from_left + reflected)
    out_left, from_right = _recurrence(stack.through, sent_left, incoming[:half], reverse=True)
    from_left = from_left + stack.reflection @ xp.concatenate([out_left[None], from_right[:-1]])
    out_right = out_right + stack.total_reflection @ incoming[:half]
    return xp.concatenate([from_right, from_left], axis=1), xp.concatenate([out_left, out_right])


def _recurrence(
    matrices: HalfMatrices, offsets: Numbers, first: Numbers, reverse: bool = False
) -> tuple[Numbers, Numbers]:
    """Run y → matrix @ y + offset through the cells. Returns the last y, and each cell's input."""

    def apply(y: Numbers, cell: tuple) -> tuple[Numbers, Numbers]:
        return cell[0] @ y + cell[1], y

    def composed(earlier: tuple, later: tuple) -> tuple:
        return later[0] @ earlier[0], apply(earlier[1], later)[0]

    return associative_scan(apply, composed, first, (matrices, offsets), reverse)


def _outgoing_flux(system: System, g: Float[Array, "... order nv"]) -> Float[Array, "... nv"]:
    """The flux out of a cell with these values."""
    element = system.element
    return abs(system.speeds) * xp.where(system.moves_right, element.right @ g, element.left @ g)


def _transposed_inverse(matrix: Numbers, nv: int) -> Numbers:
    """The transposed inverse of a cell's block, with row pivoting and the fastest speeds first.

    The tiny masses of fast particles carry a large flux. Eliminating them first keeps their digits.
    In the natural order, round-off swamps them at ε^{2s} = 1e-12.
    """
    order = np.argsort(-abs(np.arange(len(matrix)) % nv - (nv - 1) / 2), kind="stable")
    back = np.argsort(order)
    return invert(matrix.take(order, 0).take(order, 1).T).take(back, 0).take(back, 1)


def _with_balance(system: System, diagonal: Any) -> Any:
    """A diagonal matrix in v, after one equation has been replaced by the sum of all."""
    return xp.where(system.balance[:, None], diagonal, xp.diag(diagonal))


def _unit_inflows(system: System) -> np.ndarray:
    """The right sides, of shape (n, nv), for a unit flux of each velocity into a cell."""
    element, nv = system.element, len(system.speeds)
    at_the_edge = np.where(system.moves_right, element.left[:, None], element.right[:, None])
    return (at_the_edge[:, None] * _with_balance(system, np.ones(nv))).reshape(-1, nv)


def _cell_matrix(
    system: System, weights: Numbers, rate: Numbers, pin: Numbers, factors: Numbers
) -> Numbers:
    """The block of one cell, with no particles entering it."""
    element, nv = system.element, len(system.speeds)
    rightward = np.outer(element.right, element.right) - element.slopes
    leftward = -np.outer(element.left, element.left) - element.slopes
    streaming = np.where(system.moves_right, rightward[..., None], leftward[..., None])
    collided = (factors[:, :, None, :] * system.matrices.swapaxes(1, 2)[:, None]).sum(0)
    weights, rate, pin = (z[:, None, None] for z in (weights, rate, pin))
    removed = weights * system.delta * rate
    local = xp.where(
        system.balance[:, None], removed + pin, removed * np.eye(nv) - weights * collided
    )
    transport = streaming[:, None] * _with_balance(system, system.speeds)[:, None]
    blocks = transport + np.eye(len(local))[:, None, :, None] * local[:, :, None, :]
    return blocks.reshape(len(local) * nv, -1)
