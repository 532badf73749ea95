"""A `while` loop for one member that stays efficient under `vmap`.

JAX runs a batched loop until its slowest member ends, on arrays as wide as the batch. This one
runs a few lanes at a time, few enough to stay in cache, and hands a lane the next member as soon
as its own has ended. Members that have nothing to do never take a lane.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

from jaxpop.compilation import path
from jaxpop.compilation.jaxprs import evaluate
from jaxpop.compilation.lanes import in_lockstep

State = TypeVar("State")
Flat = list[Array]

_LARGE_BATCH = 128


def lanes_for(shape: tuple[int, ...], rare: bool = False) -> int:
    """How many members with states of this shape to advance together.

    Work that few members need is `rare`, and would leave wide lanes idle.
    """
    if path.current() == "gpu":
        return max(1, 2**22 // math.prod(shape) // (16 if rare else 1))
    if len(shape) > 2:  # A rectangle's elimination is vectorised within the member.
        return 1
    return 8 if rare or math.prod(shape) > 4096 else 16


def select(which: ArrayLike, chosen: State, otherwise: State) -> State:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), chosen, otherwise)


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
    light: bool = False,
) -> State:
    """`jax.lax.while_loop`, with at most `lanes` members of a batch in flight.

    With `unroll`, a large batch compiles twice as long and runs twice as fast; see `lanes`.
    Work that is `light` takes lanes only in a large batch, where they repay their compilation.
    Its result counts as a constant.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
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
        carry = [
            array if is_batched else jnp.broadcast_to(array, (members, *array.shape))
            for array, is_batched in zip(carry, batched[1], strict=True)
        ]
        on_gpu = path.current() == "gpu"
        # A small batch soon has nothing to refill with, and on a CPU idle lanes cost in full.
        width = min(lanes, members, members if on_gpu else max(8, members // 64 * 8))
        width = members if light and members < _LARGE_BATCH else width
        *states, _ = in_lockstep(
            program,
            batched[0],
            constants,
            carry,
            lanes=width,
            swapped=max(1, width // 8) if on_gpu else 1,
            unroll=unroll and members >= _LARGE_BATCH,
        )
        return states, [True] * len(states)

    last = pooled(*jax.lax.stop_gradient((constants, [*flat, jnp.asarray(cond(state))])))
    return jax.tree.unflatten(structure, last)


def bounded(
    cond: Callable[[Any], Any], body: Callable[[Any], State], state: Any, *, most: int
) -> State:
    """A `while` loop of at `most` so many rounds, in lockstep, with both kinds of derivative."""
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    return eqxi.while_loop(cond, body, state, kind="bounded", max_steps=most)


def when(needed: ArrayLike, work: Callable[[], State], otherwise: State, **how: Any) -> State:
    """`work()` if it is `needed`. Under `vmap`, only the members that need it pay for it.

    `how` is as for `while_loop`.
    """
    return while_loop(
        lambda carry: carry[0], lambda _: (jnp.asarray(False), work()), (needed, otherwise), **how
    )[1]
