"""Block cyclic reduction: a line is halved again and again, so the depth is logarithmic."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxpop.linalg.direct.blocks import times, times_vector
from jaxpop.linalg.direct.pivot import Pivots, rounding
from jaxpop.linalg.stencil import Blocks, Field, Stencil


def _split(values: Array) -> tuple[Array, Array]:
    """The even and the odd nodes."""
    even, odd = (jax.lax.slice_in_dim(values, start, None, 2, -1) for start in (0, 1))
    return even, odd


def _placed(values: Array, start: int, count: int, gap: int = 0) -> Array:
    """`count` nodes: `values` from `start` on and `gap` apart, and zeros elsewhere."""
    span = values.shape[-1] * (gap + 1) - gap
    padding = [(0, 0, 0)] * (values.ndim - 1) + [(start, count - start - span, gap)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)


class _Halving(eqx.Module):
    """The eliminated odd nodes, and their links with the even nodes before and after them."""

    pivots: Pivots
    row_before: Blocks
    row_after: Blocks
    column_before: Blocks
    column_after: Blocks


class CyclicReduction(eqx.Module):
    """An open line, factored with no loop over its nodes."""

    halvings: list[_Halving]
    last: Pivots

    def __init__(self, matrix: Stencil) -> None:
        tiny = rounding(matrix)
        (lower,), centre, (upper,) = matrix.lower, matrix.centre, matrix.upper
        self.halvings = []
        while centre.shape[-1] > 1:
            (lower, odd_lower), (centre, odd_centre), (upper, odd_upper) = map(
                _split, (lower, centre, upper)
            )
            evens, odds = centre.shape[-1], odd_centre.shape[-1]
            pivots = Pivots(odd_centre, tiny)
            before, after = pivots.solve_block(odd_lower), pivots.solve_block(odd_upper)
            row_before, row_after = _placed(upper, 0, odds), _placed(lower, -1, odds)
            self.halvings.append(_Halving(pivots, row_before, row_after, before, after))
            centre -= _placed(times(row_before, before), 0, evens)
            centre -= _placed(times(row_after, after), 1, evens)
            lower = -_placed(times(row_after, before), 1, evens)
            upper = -_placed(times(row_before, after), 0, evens)
        self.last = Pivots(centre, tiny)

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return jnp.array([self.last.positive, *(h.pivots.positive for h in self.halvings)]).all()

    def solve(self, rhs: Field) -> Field:
        partial = []
        for halving in self.halvings:
            rhs, odd = _split(rhs)
            odd = halving.pivots.solve(odd)
            partial.append(odd)
            rhs -= _placed(times_vector(halving.row_before, odd), 0, rhs.shape[-1])
            rhs -= _placed(times_vector(halving.row_after, odd), 1, rhs.shape[-1])
        x = self.last.solve(rhs)
        for halving, odd in zip(reversed(self.halvings), reversed(partial), strict=True):
            odd -= times_vector(halving.column_before, _placed(x, 0, odd.shape[-1]))
            odd -= times_vector(halving.column_after, _placed(x, -1, odd.shape[-1]))
            count = x.shape[-1] + odd.shape[-1]
            x = _placed(x, 0, count, gap=1) + _placed(odd, 1, count, gap=1)
        return x
