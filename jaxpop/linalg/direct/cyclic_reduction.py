"""Block cyclic reduction: a line is halved again and again, so the depth is logarithmic.

It is written for a GPU, where a halving should be one kernel that reads its blocks once. So both
halves have one length, which lets XLA fuse their arrays, and each halving's results are `stored`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpop.compilation.lanes.unrolled import SHORT
from jaxpop.compilation.path import stored
from jaxpop.linalg.blocks import times, times_vector
from jaxpop.linalg.direct.pivot import Inverses, Pivots, factored, rounding
from jaxpop.linalg.stencil import Blocks, Field, Stencil, neighbours


def _spaced(values: Array, before: int, after: int, gap: int = 0) -> Array:
    """With so many zeros before, after and between the nodes."""
    padding = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, gap)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)


def _halves(values: Array) -> tuple[Array, Array]:
    """The even and the odd nodes, padded to one length: too long to be unrolled node by node."""
    nodes = values.shape[-1]
    whole = _spaced(values, 0, 2 * max(SHORT + 1, (nodes + 1) // 2) - nodes)
    even, odd = (jax.lax.slice_in_dim(whole, start, None, 2, -1) for start in (0, 1))
    return even, odd


def _before(values: Array) -> Array:
    return neighbours(values, -1, -1, periodic=False)


def _after(values: Array) -> Array:
    return neighbours(values, -1, 1, periodic=False)


class _Halving(eqx.Module):
    """The eliminated odd nodes, and their links with the even nodes before and after them."""

    pivots: Inverses | Pivots
    row_before: Blocks
    row_after: Blocks
    """Those nodes' links, times the inverse pivots."""
    column_before: Blocks
    column_after: Blocks
    """The inverse pivots, times the odd nodes' own links."""


class CyclicReduction(eqx.Module):
    """An open line, factored with no loop over its nodes."""

    halvings: list[_Halving]
    last: Inverses | Pivots

    def __init__(self, matrix: Stencil, singular: bool = False) -> None:
        tiny = rounding(matrix) if singular else None
        (lower,), centre, (upper,) = matrix.lower, matrix.centre, matrix.upper

        def pivots_of(blocks: Blocks, nodes: int) -> Inverses | Pivots:
            """Past the `nodes` that there are, a block is only padding."""
            identity = np.eye(len(blocks), dtype=blocks.dtype)[..., None]
            is_real = np.arange(blocks.shape[-1]) < nodes
            return stored(factored(jnp.where(is_real, blocks, identity), tiny))

        self.halvings, nodes = [], centre.shape[-1]
        while nodes > 1:
            (lower, odd_lower), (centre, odd_centre), (upper, odd_upper) = map(
                _halves, (lower, centre, upper)
            )
            pivots = pivots_of(odd_centre, nodes // 2)
            inverse, lower = pivots.inverse, _after(lower)
            rows = times(upper, inverse), times(lower, inverse)
            before, after = pivots.solve_block(odd_lower), pivots.solve_block(odd_upper)
            self.halvings.append(_Halving(pivots, *stored((*rows, before, after))))
            centre -= times(upper, before) + _before(times(lower, after))
            lower, upper = -_before(times(lower, before)), -times(upper, after)
            lower, centre, upper = stored((lower, centre, upper))
            nodes -= nodes // 2
        self.last = pivots_of(centre, 1)

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return jnp.array([self.last.positive, *(h.pivots.positive for h in self.halvings)]).all()

    def solve(self, rhs: Field) -> Field:
        sides = []
        for halving in self.halvings:
            sides.append(rhs := stored(rhs))
            rhs, odd = _halves(rhs)
            rhs -= times_vector(halving.row_before, odd)
            rhs -= _before(times_vector(halving.row_after, odd))
        x = self.last.solve(rhs)
        for halving, side in zip(self.halvings[::-1], sides[::-1], strict=True):
            x = stored(x)
            odd = halving.pivots.solve(_halves(side)[1]) - times_vector(halving.column_before, x)
            odd -= times_vector(halving.column_after, _after(x))
            spare = 2 * x.shape[-1] - side.shape[-1]
            x = _spaced(x, 0, 1 - spare, gap=1) + _spaced(odd, 1, -spare, gap=1)
        return stored(x)
