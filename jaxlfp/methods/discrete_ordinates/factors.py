"""Block tridiagonal elimination of a `System`, at a cost that is linear in the number of cells.

It runs from left to right, as if both ends absorbed. What the walls return is then one small system
for the incoming particles.

Source: Golub and Van Loan, Matrix Computations, section 4.5. Derivations: "Cells and walls".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...support.linear import invert
from .system import NodalValues, System


class Factors(NamedTuple):
    """What solves a system for any right side.

    Attributes:
        inverses: of each cell's matrix, once the cells to its left are eliminated.
        from_right: each cell's response to the particles that enter it from the right.
        from_ends: the response of all cells to the particles that enter at the ends.
        closure: the incoming particles, from those that would leave if both ends absorbed.
    """

    inverses: Float[Array, "cells n n"]
    from_right: Float[Array, "cells n nv/2"]
    from_ends: Float[Array, "cells order nv nv"]
    closure: Float[Array, "nv nv"]


def factorise(system: System) -> Factors:
    """The factors, through which no derivative passes."""
    system = jax.lax.stop_gradient(system)
    element, nv = system.cells.element, len(system.speeds)
    half, size = nv // 2, system.cells.order * nv
    enters_left, enters_right = _entrances(system)
    leaves_left = np.kron(element.left, np.eye(nv)[:half])

    def eliminate(behind: tuple[Array, Array], cell: tuple) -> tuple[tuple[Array, Array], tuple]:
        reflected, transmitted = behind
        comes_back = jnp.kron(element.left, jnp.pad(enters_left @ reflected, ((0, 0), (0, half))))
        inverse = _invert_cell(_cell_matrix(system, *cell) - comes_back, nv)
        responses = inverse @ jnp.hstack([enters_right, enters_left @ transmitted])
        onward = _rightward(system, responses)
        return (onward[:, :half], onward[:, half:]), (inverse, responses)

    def substitute(entering: Array, responses: Array) -> tuple[Any, Array]:
        own = responses[:, :half] @ entering + jnp.pad(responses[:, half:], ((0, 0), (half, 0)))
        return leaves_left @ own, own

    cells = system.cells.weights, system.rate, system.pin, system.factors.swapaxes(0, 1)
    _, (inverses, responses) = jax.lax.scan(
        eliminate, (jnp.zeros((half, half)), jnp.eye(half)), cells
    )
    at_left, from_ends = jax.lax.scan(substitute, jnp.eye(half, nv), responses, reverse=True)
    crossing = jnp.vstack([at_left, _rightward(system, from_ends[-1])])
    # As fluxes, and not as masses, the incoming particles are all on one scale.
    returned, to_flux = system.walls.returned, jnp.abs(system.speeds[:, None] / system.speeds)
    closure = invert(jnp.eye(nv) - to_flux * (returned @ crossing)) / to_flux @ returned
    return Factors(
        inverses, responses[..., :half], from_ends.reshape(-1, size // nv, nv, nv), closure
    )


def solve(system: System, factors: Factors, right_side: NodalValues) -> NodalValues:
    """The g with system(g) = right_side. Its derivatives of either mode reuse the factors."""
    fixed = jax.lax.stop_gradient(system)

    def refined(_: object, right_side: NodalValues) -> NodalValues:
        # Thick cells reflect all but ε of what enters them, and elimination loses those digits.
        # One step of refinement wins them back, and keeps the mass to round-off.
        def improve(g: NodalValues, _: None) -> tuple[NodalValues, None]:
            return g + _substitute(fixed, factors, right_side - fixed(g)), None

        return jax.lax.scan(improve, jnp.zeros_like(right_side), length=2)[0]

    def transposed(_: object, right_side: NodalValues) -> NodalValues:
        return jax.vjp(lambda b: refined(None, b), jnp.zeros_like(right_side))[1](right_side)[0]

    return jax.lax.custom_linear_solve(system, right_side, refined, transposed)


def _substitute(system: System, factors: Factors, right_side: NodalValues) -> NodalValues:
    (cells, order, nv), element = right_side.shape, system.cells.element
    enters_left, _ = _entrances(system)

    def forward(entering: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        inverse, own = cell
        partial = inverse @ (own + enters_left @ entering)
        return _rightward(system, partial), partial

    def backward(entering: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        response, partial = cell
        own = (partial + response @ entering).reshape(order, nv)
        return element.left @ own[:, : nv // 2], own

    none = jnp.zeros(nv // 2)
    _, partial = jax.lax.scan(forward, none, (factors.inverses, right_side.reshape(cells, -1)))
    _, absorbed = jax.lax.scan(backward, none, (factors.from_right, partial), reverse=True)
    return absorbed + factors.from_ends @ (factors.closure @ system.outgoing(absorbed))


def _invert_cell(matrix: Array, nv: int) -> Array:
    """The inverse, with the fastest particles eliminated first and the pivots sought along rows.

    The tiny masses of those particles carry a large flux. This order keeps their digits: in the
    plain one, round-off wins at ε^{2s} = 1e-12.
    """
    order = np.argsort(-abs(np.arange(len(matrix)) % nv - (nv - 1) / 2), kind="stable")
    back = np.argsort(order)
    return invert(matrix[order][:, order].T).T[back][:, back]


def _rightward(system: System, values: Array) -> Array:
    """What leaves a cell to the right, for values whose first axis is (order, nv) made flat."""
    nv = len(system.speeds)
    values = values.reshape(system.cells.order, nv, *values.shape[1:])
    return jnp.tensordot(system.cells.element.right, values[:, nv // 2 :], axes=1)


def _with_balance(system: System, diagonal: Array) -> Array:
    """A diagonal matrix in v, after one equation has been replaced by the sum of all."""
    return jnp.where(system.balance[:, None], diagonal, jnp.diag(diagonal))


def _entrances(system: System) -> tuple[Array, Array]:
    """The right sides, of shape (n, nv/2), for particles that enter a cell from either side."""
    element, half = system.cells.element, len(system.speeds) // 2
    carried = _with_balance(system, jnp.abs(system.speeds))
    return (
        jnp.kron(element.left[:, None], carried[:, half:]),
        jnp.kron(element.right[:, None], carried[:, :half]),
    )


def _cell_matrix(system: System, weights: Array, rate: Array, pin: Array, factors: Array) -> Array:
    """The block of one cell, with no particles entering it."""
    element, nv = system.cells.element, len(system.speeds)
    rightward = np.outer(element.right, element.right) - element.slopes
    leftward = -np.outer(element.left, element.left) - element.slopes
    transport = jnp.kron(rightward, _with_balance(system, system.speeds * system.moves_right))
    transport += jnp.kron(leftward, _with_balance(system, system.speeds * ~system.moves_right))
    collided = (factors[:, :, None, :] * system.matrices.swapaxes(1, 2)[:, None]).sum(0)
    weights, rate, pin = (z[:, None, None] for z in (weights, rate, pin))
    removed = weights * system.delta * rate
    local = jnp.where(
        system.balance[:, None], removed + pin, removed * np.eye(nv) - weights * collided
    )
    blocks = np.eye(len(local))[:, None, :, None] * local[:, :, None, :]
    return transport + blocks.reshape(transport.shape)
