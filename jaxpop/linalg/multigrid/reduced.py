"""A rectangle's equations for the black nodes alone, with the red ones eliminated exactly.

A product costs what it does with the whole matrix, but the Krylov iteration has half the unknowns.
"""

import dataclasses
import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.compilation.fusion import unfused
from jaxpop.linalg.blocks import Block, Vector, inverse, times_vector, total
from jaxpop.linalg.multigrid.board import BLACK, RED, Board, middle
from jaxpop.linalg.stencil import Field, Stencil


def diagonal(blocks: Array) -> Array:
    """As a strided slice, which unlike a stack leaves the loops over the nodes free of branches."""
    return jax.lax.slice_in_dim(blocks.reshape(-1, *blocks.shape[2:]), 0, None, len(blocks) + 1)


class Reduced(eqx.Module):
    """A `Stencil` on a board. A right-hand side fills all slots, and `black` has no margins."""

    board: Board = eqx.field(static=True)
    centre: Block
    links: Float[Array, "m m 4 slots"] | Float[Array, "m 4 slots"]
    """Of a `separate` matrix only the diagonals, as reading them is most of a product's time."""
    red_inverse: Block

    @staticmethod
    def of(matrix: Stencil) -> "Reduced":
        board = Board(*matrix.shape[1:])
        centre = board.laid(matrix.centre, np.eye(matrix.shape[0], dtype=bool)[..., None])
        sides = (*matrix.lower, *matrix.upper)
        sides = tuple(map(diagonal, sides)) if matrix.separate else sides
        links = board.laid(jnp.stack(unfused(sides), axis=-3))
        return Reduced(board, centre, links, unfused(inverse(board.part(centre, RED))[0]))

    @property
    def separate(self) -> bool:
        return self.links.ndim == 3

    def _left(self, rhs: Vector, colour: int, others: Vector) -> Vector:
        """The right-hand side of one colour, less what its neighbours account for."""
        pairs = self.board.linked(self.links, colour, others)
        taken = total(itertools.starmap(jnp.multiply if self.separate else times_vector, pairs))
        return self.board.part(rhs, colour, taken.shape[1]) - taken

    def _red(self, rhs: Vector, padded: Vector) -> Vector:
        left = unfused(self._left(rhs, RED, padded))
        return unfused(times_vector(middle(self.red_inverse, left.shape[1]), left))

    def defect(self, rhs: Vector, black: Vector) -> Vector:
        """The product less the right-hand side, with the margins for two more sweeps."""
        left = self._left(rhs, BLACK, self._red(rhs, padded := self.board.joined(black)))
        own = self.board.part(self.centre, BLACK, count := left.shape[1])
        return unfused(times_vector(own, middle(padded, count)) - left)

    def backward_error(self, rhs: Vector, black: Vector) -> tuple[Vector, Vector]:
        """The `defect`, and the sum of its terms' sizes; both over the diagonal."""
        sizes = jax.tree.map(abs, self)
        adding = dataclasses.replace(sizes, centre=-sizes.centre, links=-sizes.links)
        both = self.defect(rhs, black), adding.defect(abs(rhs), abs(black))
        own = self.board.part(diagonal(self.centre), BLACK, count := black.shape[1])
        return middle(both[0], count) / own, middle(both[1], count) / own

    def whole(self, rhs: Vector, black: Vector) -> Field:
        """The solution on the grid."""
        red = self._red(rhs, self.board.joined(black))
        return self.board.on_grid(self.board.joined(red, black))
