"""Whether a population descends from a tail too thin to have held one individual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.compilation import loops
from jaxpop.integrate.stepping import Point
from jaxpop.linalg.scales import Scalar, Sizes, greater, relative
from jaxpop.linalg.stencil import Field, neighbours
from jaxpop.model.base import AbstractModel

THIN = 1e-9
"""A share of a species' peak. Few populations count so many individuals."""
_OCCUPIED = 1e-3
"""The share of its greatest size from which a species lives at a node, and is no mere tail."""


class Record(NamedTuple):
    """The extremes of a run so far."""

    highest: Field
    greatest: Sizes
    lowest: Sizes
    """The least share of its `greatest` size that each species has fallen to."""

    @staticmethod
    def start(at: Point) -> "Record":
        return Record(at.y, at.size, jnp.ones_like(at.size))

    def after(self, at: Point) -> "Record":
        return self.including(at.y, at.size)

    def including(self, density: Field, size: Sizes) -> "Record":
        greatest = jnp.maximum(self.greatest, size)
        share = jnp.where(greatest > 0, relative(size, greatest), 1)
        return Record(greater(density, self.highest), greatest, jnp.minimum(self.lowest, share))


def _along_lines(reach: Field, ground: Field, axis: int) -> Field:
    """`reach` after every straight route along `axis`, so that a wide map takes few rounds."""

    def onward(before: Array, here: tuple[Array, ...]) -> tuple[Array, Array]:
        return (best := jnp.maximum(here[0], jnp.minimum(before, here[1]))), best

    lines = (jnp.moveaxis(field, axis, 0) for field in (reach, ground))
    both_ways = tuple(jnp.stack([line, line[::-1]], 1) for line in lines)
    _, swept = jax.lax.scan(onward, both_ways[0][0], both_ways)
    return jnp.moveaxis(jnp.maximum(swept[:, 0], swept[::-1, 1]), 0, axis)


def bottleneck(
    model: AbstractModel, start: Field, record: Record, end: Field, needed: ArrayLike = True
) -> Scalar:
    """The thinnest share of its peak that a population in `end` came through; NaN unless `THIN`.

    In time that is a trough. In space it is the lowest point of the best route from the start.
    """
    occupied = (end > _OCCUPIED * record.greatest) & model.unsigned(end)
    ground = relative(record.highest, record.greatest)
    periodic, supplied = model.jacobian(end).periodic, model.supply(end) > 0

    def thinnest(reach: Field) -> Scalar:
        return jnp.min(jnp.where(occupied, reach, 1))

    def spread(state: tuple[Field, Bool[Array, ""]]) -> tuple[Field, Bool[Array, ""]]:
        # A stage that others give rise to gets as far as they do.
        reach = jnp.where(supplied, state[0].max(0), state[0])
        for axis, wraps in enumerate(periodic, 1):
            beside = jnp.maximum(*(neighbours(reach, axis, side, wraps) for side in (-1, 1)))
            reach = jnp.maximum(reach, jnp.minimum(beside, ground))
            reach = _along_lines(reach, ground, axis) if len(periodic) > 1 else reach
        return reach, (reach > state[0]).any() & (thinnest(reach) < THIN)

    has_gap = needed & ((model.shown(ground) < THIN) & (model.peak(end) > 0)).any()
    empty, all_due = jnp.zeros_like(end), [jnp.array(True)] * len(model.pulses)
    immigrates = (model.local_rate(empty) > 0) | (model.pulsed(empty, 0.0, all_due) > 0)
    seeds = jnp.where(immigrates, 1, relative(start, model.peak(start)))
    reach, _ = loops.while_loop(
        lambda state: state[1],
        spread,
        (seeds, has_gap),
        lanes=loops.lanes_for(end.shape),
        light=True,
    )
    share = jnp.minimum(jnp.where(has_gap, thinnest(reach), 1), thinnest(record.lowest))
    return jnp.where(needed & (share < THIN), share, jnp.nan)
