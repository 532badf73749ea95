"""A batch that takes turns on a few lanes. A member keeps its lane until it has ended."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxpop.compilation.indexing import cut, paste

Flat = list[Array]


class Layout(NamedTuple):
    """How the lanes hold their members' arrays, and step them."""

    axis: int
    """The one that runs over the lanes."""
    enter: Callable[[Flat], Flat]
    """From arrays with the members first."""
    leave: Callable[[Flat], Flat]
    step: Callable[[Flat, Flat, Flat], Flat]
    """From the shared constants, the lanes' own and the carry, to the next carry."""


def _taken(arrays: Flat, index: Int[Array, " count"], axis: int = 0) -> Flat:
    # A single index needs no gather or scatter, either of which ends a fused loop on a CPU.
    if len(index) == 1:
        return [cut(array, index[0], 1, axis % array.ndim) for array in arrays]
    return [jnp.take(array, index, axis, mode="clip") for array in arrays]


def _put(
    arrays: Flat, index: Int[Array, " count"], new: Flat, axis: int = 0, drop: bool = False
) -> Flat:
    """With `drop`, a single index may lie past the end too."""
    if drop and len(index) == 1:
        inside = index[0] < len(arrays[0])
        new = jax.tree.map(lambda a, b: jnp.where(inside, a, b), new, _taken(arrays, index))
    pairs = zip(arrays, new, strict=True)
    if len(index) == 1:
        return [paste(array, part, index[0], axis % array.ndim) for array, part in pairs]
    at = (..., index) if axis else index
    return [array.at[at].set(part, mode="drop") for array, part in pairs]


class _Turn(NamedTuple):
    pool: Flat
    own: Flat
    carry: Flat
    member: Int[Array, " lane"]
    """The one that each lane holds; for none, the size of the pool."""
    taken: Int[Array, ""]


def in_turns(layout: Layout, shared: Flat, own: Flat, pool: Flat, lanes: int, swapped: int) -> Flat:
    """The `pool` of carries when no member is busy any more, as the last entry tells.

    Whenever `swapped` lanes are idle, they hand their members back and take the next.
    """
    members, total, axis = len(pool[-1]), jnp.sum(pool[-1]), layout.axis

    def advanced(own: Flat, carry: Flat, enough: Array | int) -> Flat:
        return jax.lax.while_loop(
            lambda carry: jnp.sum(carry[-1]) > enough,
            lambda carry: layout.step(shared, own, carry),
            carry,
        )

    if lanes == members:
        return layout.leave(advanced(layout.enter(own), layout.enter(pool), 0))
    (queue,) = jnp.nonzero(pool[-1], size=members + swapped, fill_value=members)

    def ready(turn: _Turn) -> Bool[Array, " lane"]:
        return ~turn.carry[-1] & ((turn.member < members) | (turn.taken < total))

    def swap(turn: _Turn) -> _Turn:
        if swapped == 1:
            idle = jnp.max(jnp.where(ready(turn), jnp.arange(lanes), 0), keepdims=True)
        else:
            (idle,) = jnp.nonzero(ready(turn), size=swapped, fill_value=lanes)
        old = jnp.where(idle < lanes, _taken([turn.member], idle)[0], members)
        new = cut(queue, turn.taken, swapped)
        pool = _put(turn.pool, old, layout.leave(_taken(turn.carry, idle, axis)), drop=True)
        entering = [*_taken(pool[:-1], new), new < members]
        return _Turn(
            pool,
            _put(turn.own, idle, layout.enter(_taken(own, new)), axis),
            _put(turn.carry, idle, layout.enter(entering), axis),
            _put([turn.member], idle, [new])[0],
            jnp.minimum(turn.taken + swapped, total),
        )

    def shift(turn: _Turn) -> _Turn:
        enough = jnp.where(turn.taken < total, lanes - swapped, 0)
        turn = turn._replace(carry=advanced(turn.own, turn.carry, enough))
        return jax.lax.while_loop(
            lambda turn: jnp.sum(ready(turn)) >= jnp.where(turn.taken < total, swapped, 1),
            swap,
            turn,
        )

    def empty(arrays: Flat) -> Flat:
        shapes = [jax.ShapeDtypeStruct((lanes, *a.shape[1:]), a.dtype) for a in arrays]
        return [jnp.zeros(s.shape, s.dtype) for s in jax.eval_shape(layout.enter, shapes)]

    first = _Turn(pool, empty(own), empty(pool), jnp.full(lanes, members), jnp.zeros_like(total))
    return jax.lax.while_loop(
        lambda turn: (turn.member < members).any() | (turn.taken < total), shift, first
    ).pool
