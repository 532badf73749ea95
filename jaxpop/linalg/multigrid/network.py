"""A rectangle's matrix as flows between nodes, which is the form that survives coarsening."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop.compilation.fusion import unfused
from jaxpop.linalg.blocks import times_vector, total
from jaxpop.linalg.stencil import Blocks, Field, Stencil

Links = Sequence[Field]
"""For each side: before along x and along y, and then after. Opposite sides are two apart."""


def around(values: Array) -> list[Array]:
    """`values` at the neighbour on each side, and zero past the edge."""
    padded = unfused(jnp.pad(unfused(values), [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2))
    nx, ny = values.shape[-2:]
    return [padded[..., i : i + nx, j : j + ny] for i, j in ((0, 1), (1, 0), (2, 1), (1, 2))]


def reversed_links(links: Links) -> Links:
    """For each link, the one that runs the other way between the same two nodes."""
    return [around(links[side - 2])[side] for side in range(4)]


def chequered(shape: Sequence[int]) -> tuple[int, int]:
    """The least shape around it with as many red nodes as black, which alternate in C order."""
    return shape[0] + shape[0] % 2, shape[1] | 1


def widened(values: Array, shape: Sequence[int]) -> Array:
    ends = [(0, wide - count) for wide, count in zip(shape, values.shape[-2:], strict=True)]
    return unfused(jnp.pad(unfused(values), [(0, 0)] * (values.ndim - 2) + ends))


def diagonal(blocks: Array) -> Array:
    """As a strided slice, which unlike a stack leaves the loops over the nodes free of branches."""
    return jax.lax.slice_in_dim(blocks.reshape(-1, *blocks.shape[2:]), 0, None, len(blocks) + 1)


def on_diagonal(values: Array) -> Array:
    return jnp.where(np.eye(len(values), dtype=bool).reshape(-1, len(values), 1, 1), values, 0)


def product(matrix: Stencil, vector: Field) -> Field:
    """`matrix @ vector`, in one vectorised pass."""
    pairs = zip(
        (matrix.centre, *matrix.lower, *matrix.upper), (vector, *around(vector)), strict=True
    )
    return total(times_vector(*pair) for pair in pairs)


class Network(eqx.Module):
    """The matrix of x -> `loss` x + what leaves each node - what enters it.

    `inflow` has the rates, never negative, at which a component enters from each neighbour.
    Since every flow leaves one node and enters another, no change to the flows alters the total.
    """

    loss: Blocks
    inflow: Links
    outflow: Links

    @property
    def centre(self) -> Blocks:
        """A node that stands for nothing has the identity."""
        leaving = total(self.outflow)
        is_void = total(abs(diagonal(self.loss)) + leaving) == 0
        return self.loss + on_diagonal(leaving + is_void)

    def stencil(self) -> Stencil:
        links = [-on_diagonal(inflow).astype(self.loss.dtype) for inflow in self.inflow]
        return Stencil(self.centre, tuple(links[:2]), tuple(links[2:]), (False, False))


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


def as_network(matrix: Stencil) -> tuple[Network, Float[Array, "nx ny"]]:
    """A network close to `matrix` with its rows multiplied by some weights, and those weights.

    It lacks the flows that one component drives in another, and it is upwind where the matrix
    is not. Both differences are left to the Krylov iteration.
    """
    shape = chequered(matrix.shape[1:])
    sign = jnp.where(diagonal(matrix.centre).real.sum() < 0, -1.0, 1.0)
    weights = sign * _cell_widths(matrix, 0)[:, None] * _cell_widths(matrix, 1)
    blocks = [widened(weights * block, shape) for block in (*matrix.lower, *matrix.upper)]
    backs = reversed_links(blocks)
    loss = widened(weights * matrix.centre, shape) + total(backs)
    inflow, outflow = ([-diagonal(block).real for block in links] for links in (blocks, backs))
    lack = [jnp.minimum(a, b).clip(max=0) for a, b in zip(inflow, outflow, strict=True)]
    flows = ([a - b for a, b in zip(links, lack, strict=True)] for links in (inflow, outflow))
    return unfused(Network(loss, *flows)), weights
