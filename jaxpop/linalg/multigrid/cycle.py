"""The hierarchy of ever coarser grids, and one V-cycle through it with red-black Gauss-Seidel."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.compilation.fusion import unfused
from jaxpop.compilation.indexing import summed, take
from jaxpop.linalg.blocks import Block, Vector, inverse, times_vector, total
from jaxpop.linalg.multigrid import aggregation
from jaxpop.linalg.multigrid.board import BLACK, RED, Board, middle
from jaxpop.linalg.multigrid.network import Links, Network, as_network, by_side
from jaxpop.linalg.multigrid.reduced import Reduced, diagonal
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Stencil

_SELF_RELIANT = 0.5
"""A node whose neighbours decide less than this share of it is settled by the smoother alone.

Leaving it off the coarse grids also keeps their errors out of a population's thin tail.
"""
_COARSEST_WORK = 250
"""The coarsest grid's unknowns times its width squared, for each node of the finest. At this its
elimination takes about as long as the coarsening."""


class _Level(eqx.Module):
    board: Board = eqx.field(static=True)
    inflow: Links
    inverse: Block
    homes: aggregation.Homes

    def _entering(self, colour: int, others: Vector) -> Vector:
        return total(link * other for link, other in self.board.linked(self.inflow, colour, others))

    def _swept(self, colour: int, rhs: Vector | None, others: Vector | None) -> Vector:
        """One colour's values, given the `others`. None is zero."""
        terms = [] if others is None else [self._entering(colour, others)]
        if rhs is not None:
            terms.append(middle(rhs, terms[0].shape[1]) if terms else rhs)
        own = self.board.part(self.inverse, colour, terms[0].shape[1])
        # Fused, the sum would be taken anew for each component.
        gain = total(terms) if others is None or len(own) == 1 else unfused(total(terms))
        return unfused(times_vector(own, gain))

    def cycled(
        self, red_rhs: Vector | None, black_rhs: Vector, below: Callable[[Vector], Vector]
    ) -> tuple[Vector, Vector]:
        """A red and a black sweep, a correction from the grid `below`, and both sweeps again."""
        board = self.board
        red = None if red_rhs is None else self._swept(RED, red_rhs, None)
        black = self._swept(BLACK, black_rhs, red)
        # The black nodes have no residual now, and that of the red is what has just entered.
        residual = self._entering(RED, black)
        homes = board.part(self.homes, RED, residual.shape[1])
        coarse = below(summed(residual, homes, aggregation.coarser(board).size))
        black = unfused(black + take(coarse, board.part(self.homes, BLACK, black.shape[1])))
        red = self._swept(RED, red_rhs, black)
        return red, self._swept(BLACK, black_rhs, red)


def _level(network: Network) -> tuple[_Level, Scalar]:
    """A level, and the least share of an error that it can see."""
    inverses = unfused(inverse(unfused(network.centre))[0])
    flows = jnp.maximum(total(by_side(network.inflow)), total(by_side(network.outflow)))
    reliance = unfused(total(abs(diagonal(inverses)) * flows))
    homes = aggregation.aggregates(network, wanted := reliance > _SELF_RELIANT)
    seen = jnp.where(wanted & (homes == 0), abs(1 - reliance), 1).min()
    return _Level(network.board, network.inflow, inverses, homes), seen


class Cycle(eqx.Module):
    """A linear approximation to the inverse of a `Reduced` matrix."""

    weights: Float[Array, " slots"]
    levels: tuple[_Level, ...]
    coarsest: Any
    least_seen: Scalar
    """The share of an error that it is sure to see: 1, unless a node found no aggregate."""

    def __init__(
        self, matrix: Reduced, weights: Float[Array, "nx ny"], eliminate: Callable[[Stencil], Any]
    ) -> None:
        """`weights` are the `row_weights`."""
        board, self.weights = matrix.board, matrix.board.laid(weights)
        network, levels, seen = as_network(matrix, self.weights), [], []
        affordable = _COARSEST_WORK * weights.size / len(network.loss)
        while not levels or board.nx * board.ny * min(board.nx, board.ny) ** 2 > affordable:
            level, share = _level(network)
            network = aggregation.coarsened(network, level.homes)
            levels, seen, board = [*levels, level], [*seen, share], network.board
        self.levels, self.least_seen = tuple(levels), functools.reduce(jnp.minimum, seen)
        self.coarsest = eliminate(network.stencil())

    def _from(self, depth: int, rhs: Vector) -> Vector:
        board = aggregation.coarser(self.levels[depth - 1].board)
        if depth == len(self.levels):
            return board.laid(self.coarsest.solve(board.on_grid(rhs)))
        halves, below = (board.part(rhs, RED), board.part(rhs, BLACK)), self._below(depth)
        return board.joined(*self.levels[depth].cycled(*halves, below))

    def _below(self, depth: int) -> Callable[[Vector], Vector]:
        return functools.partial(self._from, depth + 1)

    def __call__(self, defect: Vector) -> Vector:
        """From a `Reduced.defect` to the black nodes' error."""
        finest = self.levels[0]
        rhs = finest.board.part(self.weights, BLACK, defect.shape[1]) * defect
        return finest.cycled(None, rhs, self._below(0))[1]

    def transposed(self, defect: Vector) -> Vector:
        count = self.levels[0].board.length(0)
        return middle(jax.vjp(self.__call__, defect)[1](middle(defect, count))[0], count)
