"""The hierarchy of ever coarser grids, and one V-cycle through it.

A level keeps its red nodes and its black ones apart. So a sweep of Gauss-Seidel reads only the
half that it updates, and finds the neighbours in four plain slices of the other half.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpop.compilation.fusion import unfused
from jaxpop.compilation.indexing import take
from jaxpop.linalg.blocks import Block, Vector, inverse, times_vector, total
from jaxpop.linalg.multigrid import aggregation
from jaxpop.linalg.multigrid.network import Network, as_network, chequered, diagonal, widened
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field, Stencil

_SELF_RELIANT = 0.5
"""A node whose neighbours decide less than this share of it is settled by the smoother alone.

Leaving it off the coarse grids also keeps their errors out of a population's thin tail.
"""
_COARSEST_WORK = 250
"""The coarsest grid's unknowns times its width squared, for each node of the finest. At this its
elimination takes about as long as the coarsening."""

Halves = tuple[Vector, Vector]


def _halves(values: Array) -> tuple[Array, Array]:
    flat = values.reshape(*values.shape[:-2], -1)
    return unfused((flat[..., ::2], flat[..., 1::2]))


def _whole(halves: Halves, shape: Sequence[int]) -> Field:
    return unfused(jnp.stack(unfused(halves), -1)).reshape(-1, *shape)


class _Colour(NamedTuple):
    """Half of a level. `homes` are places in: nothing, the coarse red, its black, the islets."""

    inflow: Sequence[Vector]
    inverse: Block
    homes: Int[Array, " half"]


class _Level(eqx.Module):
    red: _Colour
    black: _Colour
    islets_inverse: Block
    shape: tuple[int, ...] = eqx.field(static=True)

    def _entering(self, colour: _Colour, others: Vector) -> Vector:
        width, count, is_black = self.shape[1], others.shape[1], colour is self.black
        padded = unfused(jnp.pad(unfused(others), ((0, 0), (width, width))))
        starts = [width + (is_black + step) // 2 for step in (-width, -1, width, 1)]
        pairs = zip(colour.inflow, starts, strict=True)
        return total(inflow * padded[:, start : start + count] for inflow, start in pairs)

    def _swept(self, colour: _Colour, rhs: Vector, others: Vector) -> Vector:
        return times_vector(colour.inverse, rhs + self._entering(colour, others))

    def cycled(self, rhs: Halves, below: Callable[[Halves], Halves]) -> Halves:
        """A red and a black sweep, a correction from the grid `below`, and both sweeps again."""
        black = self._swept(self.black, rhs[1], times_vector(self.red.inverse, rhs[0]))
        # The black nodes have no residual now, and that of the red is what has just entered.
        residual = unfused(self._entering(self.red, black))
        on_grid, islets = aggregation.counts(self.shape)
        sums = aggregation.summed(residual, self.red.homes, on_grid + islets)
        nothing, *coarse, apart = jnp.split(sums, (1, 1 + on_grid // 2, 1 + on_grid), 1)
        solved = *below((coarse[0], coarse[1])), times_vector(self.islets_inverse, apart)
        black += take(jnp.concatenate([jnp.zeros_like(nothing), *solved], 1), self.black.homes)
        red = self._swept(self.red, rhs[0], black)
        return red, self._swept(self.black, rhs[1], red)


def _level(network: Network) -> tuple[_Level, Network, Scalar]:
    """A level, the next network, and the least share of an error that the level can see."""
    inverses = unfused(inverse(unfused(network.centre))[0])
    flows = jnp.maximum(total(network.inflow), total(network.outflow))
    reliance = unfused(total(abs(diagonal(inverses)) * flows))
    homes = aggregation.aggregates(network, wanted := reliance > _SELF_RELIANT)
    coarse, islets = aggregation.coarsened(network, homes)
    on_grid = aggregation.counts(homes.shape)[0]
    by_colour = 1 + (homes - 1) // 2 + (homes - 1) % 2 * (on_grid // 2)
    places = jnp.where((homes > 0) & (homes <= on_grid), by_colour, homes)
    inflow = zip(*map(_halves, network.inflow), strict=True)
    red, black = map(_Colour, inflow, _halves(inverses), _halves(places))
    seen = jnp.where(wanted & (homes == 0), abs(1 - reliance), 1).min()
    return _Level(red, black, inverse(islets)[0], homes.shape), coarse, seen


class Cycle(eqx.Module):
    """A linear approximation to the inverse of a matrix without periodic axes."""

    weights: Float[Array, "nx ny"]
    levels: tuple[_Level, ...]
    coarsest: Any
    least_seen: Scalar
    """The share of an error that it is sure to see: 1, unless a node found no aggregate."""

    def __init__(self, matrix: Stencil, eliminate: Callable[[Stencil], Any]) -> None:
        network, self.weights = as_network(matrix)
        (m, *shape), levels, seen = matrix.shape, [], []
        affordable = _COARSEST_WORK * math.prod(shape)
        while not levels or m * math.prod(shape) * min(shape) ** 2 > affordable:
            level, network, share = _level(network)
            levels, seen, shape = [*levels, level], [*seen, share], network.loss.shape[2:]
        self.levels, self.least_seen = tuple(levels), jnp.min(jnp.array(seen))
        self.coarsest = eliminate(network.stencil())

    def _from(self, depth: int, rhs: Halves) -> Halves:
        if depth < len(self.levels):
            return self.levels[depth].cycled(rhs, lambda coarse: self._from(depth + 1, coarse))
        return _halves(self.coarsest.solve(_whole(rhs, aggregation.coarser(self.levels[-1].shape))))

    def __call__(self, rhs: Field) -> Field:
        shape, (nx, ny) = chequered(rhs.shape[1:]), rhs.shape[1:]
        halves = self._from(0, _halves(widened(self.weights * rhs, shape)))
        return _whole(halves, shape)[:, :nx, :ny]
