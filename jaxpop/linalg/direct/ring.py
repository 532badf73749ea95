"""A periodic line, as an open line and one more node that joins its two ends."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxpop.linalg.blocks import Block, times, times_vector
from jaxpop.linalg.direct.cyclic_reduction import CyclicReduction
from jaxpop.linalg.direct.pivot import Pivots, rounding
from jaxpop.linalg.direct.thomas import Thomas
from jaxpop.linalg.stencil import Blocks, Field, Stencil

Line = Thomas | CyclicReduction


class Ring(eqx.Module):
    """A ring of at least two nodes. The last one is the joint."""

    line: Line
    response: Blocks  # of the line, to each component at the joint
    lower: Block
    upper: Block
    joint: Pivots

    def __init__(self, matrix: Stencil, eliminate: Callable[[Stencil], Line]) -> None:
        (lower,), centre, (upper,) = matrix.lower, matrix.centre, matrix.upper
        self.lower, self.upper = lower[..., -1], upper[..., -1]
        lower, upper = lower[..., :-1], upper[..., :-1]
        node = jnp.arange(lower.shape[-1])
        first, last = node == 0, node == len(node) - 1
        inside = (jnp.where(first, 0, lower),), (jnp.where(last, 0, upper),)
        self.line = eliminate(Stencil(centre[..., :-1], *inside, (False,)))
        border = jnp.where(first, lower, 0) + jnp.where(last, upper, 0)
        self.response = jax.vmap(self.line.solve, 1, 1)(border)
        through = times(self.lower, self.response[..., -1]) + times(
            self.upper, self.response[..., 0]
        )
        self.joint = Pivots(centre[..., -1] - through, rounding(matrix))

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return self.line.positive_pivots & self.joint.positive

    def solve(self, rhs: Field) -> Field:
        x = self.line.solve(rhs[:, :-1])
        through = times_vector(self.lower, x[:, -1]) + times_vector(self.upper, x[:, 0])
        joint = self.joint.solve(rhs[:, -1] - through)[:, None]
        return jnp.concatenate([x - times_vector(self.response, joint), joint], axis=1)
