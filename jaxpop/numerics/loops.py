"""A `while` loop for one member that stays efficient under `vmap`.

JAX runs a batched loop until its slowest member ends, on arrays as wide as the batch. This one
runs a few lanes at a time, few enough to stay in cache, and hands a lane the next member as soon
as its own has ended. Members that have nothing to do never take a lane.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

from jaxpop._jaxprs import evaluate
from jaxpop.numerics import path
from jaxpop.numerics.lanes import in_lockstep

State = TypeVar("State")
Flat = list[Array]

_WORTH_UNROLLING = 128


def lanes_for(shape: tuple[int, ...], rare: bool = False) -> int:
    """How many members with states of this shape to advance together.

    Work that few members need is `rare`, and would leave wide lanes idle.
    """
    if path.current() == "gpu":
        return max(1, 2**22 // math.prod(shape) // (16 if rare else 1))
    if len(shape) > 2:  # A rectangle's elimination is vectorised within the member.
        return 1
    return 8 if rare or math.prod(shape) > 4096 else 32 if math.prod(shape) <= 256 else 16


def select(which: ArrayLike, chosen: State, otherwise: State) -> State:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), chosen, otherwise)


def _refilling(
    advance: Callable[[Flat, Flat, Array], Flat],
    constants: Flat,
    batched: list[bool],
    states: Flat,
    pending: Array,
    lanes: int,
) -> Flat:
    members, total = len(pending), jnp.sum(pending)
    if lanes == members:
        return advance(constants, [*states, pending], jnp.zeros_like(total))[:-1]
    queue = jnp.nonzero(pending, size=members + lanes, fill_value=members)[0]

    def shift(carry: tuple[Flat, Array, Array, Array]) -> tuple[Flat, Array, Array, Array]:
        states, member, busy, taken = carry
        member = jnp.where(busy, member, queue[taken + jnp.cumsum(~busy) - 1])
        taken = jnp.minimum(taken + jnp.sum(~busy), total)

        def take(values: Array) -> Array:
            return values.at[member].get(mode="clip")

        own = [take(c) if b else c for c, b in zip(constants, batched, strict=True)]
        enough = jnp.where(taken < total, lanes - max(1, lanes // 8), 0)
        *moved, busy = advance(own, [*map(take, states), member < members], enough)
        states = [s.at[member].set(m, mode="drop") for s, m in zip(states, moved, strict=True)]
        return states, member, busy, taken

    idle = (states, queue[:lanes], jnp.zeros(lanes, bool), jnp.zeros_like(total))
    return jax.lax.while_loop(lambda c: c[2].any() | (c[3] < total), shift, idle)[0]


def _opened(function: Callable[..., Any], *examples: Any) -> tuple[Callable[..., Flat], Flat]:
    """`function` on flat arrays, taking first the arrays that it closed over; and those arrays."""
    program = jax.make_jaxpr(function)(*examples)

    def call(constants: Flat, arguments: Flat) -> Flat:
        return evaluate(program, arguments, constants=constants)

    return call, list(program.consts)


def while_loop(
    cond: Callable[[Any], Any],
    body: Callable[[Any], State],
    state: Any,
    *,
    lanes: int,
    unroll: bool = False,
    differentiable_within: int | None = None,
) -> State:
    """`jax.lax.while_loop`, with at most `lanes` members of a batch in flight.

    With `unroll`, a large batch compiles twice as long and runs twice as fast; see `lanes`.
    Its result counts as a constant, unless `differentiable_within` bounds the number of rounds;
    then it runs in lockstep, and both forward and reverse derivatives work.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    if differentiable_within is not None:
        return eqxi.while_loop(cond, body, state, kind="bounded", max_steps=differentiable_within)
    flat, structure = jax.tree.flatten(state)
    # One trace yields both the new state and whether to go on from it.
    step, constants = _opened(lambda state: (new := body(state), cond(new)), state)

    @custom_vmap
    def pooled(constants: Flat, carry: Flat) -> Flat:
        return jax.lax.while_loop(lambda c: c[-1], lambda c: step(constants, c[:-1]), carry)[:-1]

    def advance(constants: Flat, carry: Flat) -> Flat:
        return select(carry[-1], step(constants, carry[:-1]), carry)

    @pooled.def_vmap
    def _(members: int, batched: Any, constants: Flat, carry: Flat) -> tuple[Flat, list[bool]]:
        def one(array: Array, is_batched: bool) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape[is_batched:], array.dtype)

        program = jax.make_jaxpr(advance)(*jax.tree.map(one, [constants, carry], list(batched)))
        *states, pending = (
            array if is_batched else jnp.broadcast_to(array, (members, *array.shape))
            for array, is_batched in zip(carry, batched[1], strict=True)
        )
        how = {"unroll": unroll and members >= _WORTH_UNROLLING}
        lockstep = functools.partial(in_lockstep, program, batched[0], **how)
        # A small batch soon has nothing to refill with, and on a CPU idle lanes cost in full.
        most = members if path.current() == "gpu" else min(members, max(8, members // 64 * 8))
        states = _refilling(lockstep, constants, batched[0], states, pending, min(lanes, most))
        return states, [True] * len(states)

    last = pooled(*jax.lax.stop_gradient((constants, [*flat, jnp.asarray(cond(state))])))
    return jax.tree.unflatten(structure, last)


def when(needed: ArrayLike, work: Callable[[], State], otherwise: State, *, lanes: int) -> State:
    """`work()` if it is `needed`. Under `vmap`, only the members that need it pay for it."""
    return while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.asarray(False), work()),
        (needed, otherwise),
        lanes=lanes,
    )[1]
