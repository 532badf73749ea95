"""A rectangle's matrix as flows between nodes, which is the form that survives coarsening."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.compilation.fusion import unfused
from jaxpop.linalg.blocks import Block, total
from jaxpop.linalg.multigrid.board import SIDES, Board
from jaxpop.linalg.multigrid.reduced import Reduced, diagonal
from jaxpop.linalg.stencil import Stencil

Links = Float[Array, "m 4 slots"]


def by_side(links: Array) -> list[Array]:
    return [links[..., side, :] for side in SIDES]


def on_diagonal(values: Array) -> Array:
    eye = np.eye(len(values), dtype=bool)
    return jnp.where(eye.reshape(*eye.shape, *[1] * (values.ndim - 1)), values, 0)


class Network(eqx.Module):
    """The matrix of x -> `loss` x + what leaves each node - what enters it.

    `inflow` has the rates, never negative, at which a component enters from each neighbour.
    Since every flow leaves one node and enters another, no change to the flows alters the total.
    """

    board: Board = eqx.field(static=True)
    loss: Block
    inflow: Links
    outflow: Links

    def __init__(self, board: Board, loss: Block, inflow: Links) -> None:
        self.board, self.loss, self.inflow = board, unfused(loss), unfused(inflow)
        self.outflow = unfused(board.reversed(self.inflow))

    @property
    def centre(self) -> Block:
        """A slot that stands for nothing has the identity."""
        leaving = total(by_side(self.outflow))
        is_void = total(abs(diagonal(self.loss)) + leaving) == 0
        return self.loss + on_diagonal(leaving + is_void)

    def stencil(self) -> Stencil:
        links = -on_diagonal(self.board.on_grid(self.inflow)).astype(self.loss.dtype)
        lower, upper = ((links[:, :, side], links[:, :, side + 1]) for side in (0, 2))
        return Stencil(self.board.on_grid(self.centre), lower, upper, (False, False))


def _cell_widths(matrix: Stencil, axis: int) -> Float[Array, " nodes"]:
    """A node on a wall owns half a cell, which shows as a doubled link to the node within."""
    count = matrix.shape[1 + axis]
    lower, upper = (
        abs(jnp.take(blocks[axis], np.array([0, 1, 2, -3, -2, -1]), 2 + axis)).sum((0, 1, 3 - axis))
        for blocks in (matrix.lower, matrix.upper)
    )
    first = upper[0] * lower[2] > np.sqrt(2) * lower[1] * upper[1]
    last = lower[-1] * upper[-3] > np.sqrt(2) * upper[-2] * lower[-2]
    index = jnp.arange(count)
    return jnp.where((first & (index == 0)) | (last & (index == count - 1)), 0.5, 1.0)


def row_weights(matrix: Stencil) -> Float[Array, "nx ny"]:
    """Those under which no link is positive, and what flows out of a node flows into the next."""
    # Links are mostly the same at each step, and XLA then makes the finest flows only once.
    sign = jnp.where(total(map(diagonal, (*matrix.lower, *matrix.upper))).real.sum() > 0, -1.0, 1.0)
    return sign * _cell_widths(matrix, 0)[:, None] * _cell_widths(matrix, 1)


def as_network(matrix: Reduced, weights: Float[Array, " slots"]) -> Network:
    """A network close to `matrix` with its rows multiplied by their `weights`.

    It lacks the flows that one component drives in another, and it is upwind where the matrix
    is not. Both differences are left to the Krylov iteration.
    """
    board = matrix.board
    backs = unfused(board.around(weights) * board.reversed(matrix.links))
    links, sent = matrix.links, total(by_side(backs))
    if matrix.separate:
        sent = on_diagonal(sent)
    else:
        links, backs = diagonal(links), diagonal(backs)
    inflow, outflow = -weights * links.real, -backs.real
    lack = jnp.minimum(inflow, outflow).clip(max=0)
    return Network(board, weights * matrix.centre + sent, inflow - lack)
