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
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxpop.numerics import path

State = TypeVar("State")
Condition = Callable[[State], Bool[Array, ""]]
Open = Callable[[PyTree, Any], Any]


def lanes_for(shape: tuple[int, ...], rare: bool = False) -> int:
    """How many members with states of this shape to advance together.

    Work that few members need is `rare`, and would leave wide lanes idle.
    """
    if path.current() == "gpu":
        return max(1, 2**22 // math.prod(shape) // (16 if rare else 1))
    if len(shape) > 2:  # A rectangle's elimination is vectorised within the member.
        return 1
    return 4 if rare else max(8, min(32, 2 ** int(math.log2(max(1, 8192 / math.prod(shape))))))


def select(which: ArrayLike, chosen: State, otherwise: State) -> State:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), chosen, otherwise)


def _opened(function: Callable[[Any], Any], example: Any) -> tuple[Open, list[Array]]:
    """`function` with the arrays it closes over as a first argument, and those arrays."""
    closed, shape = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shape)

    def call(constants: PyTree, argument: Any) -> Any:
        flat = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*jax.tree.leaves(argument))
        return jax.tree.unflatten(structure, flat)

    return call, list(closed.consts)


def _refilling(
    cond: Open, body: Open, constants: PyTree, batched: PyTree, states: State, lanes: int
) -> State:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
    going = jax.vmap(cond, (axes, 0))
    pending = going(constants, states)
    members, total = len(pending), jnp.sum(pending)
    queue = jnp.nonzero(pending, size=members + lanes, fill_value=members)[0]

    def advance(constants: PyTree, state: Any, busy: Array) -> tuple[Any, Array]:
        state = select(busy, body(constants, state), state)
        return state, busy & cond(constants, state)

    def shift(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        states, member, busy, taken = carry
        member = jnp.where(busy, member, queue[taken + jnp.cumsum(~busy) - 1])
        taken = jnp.minimum(taken + jnp.sum(~busy), total)

        def take(values: Array) -> Array:
            return values.at[member].get(mode="clip")

        own = jax.tree.map(lambda c, b: take(c) if b else c, constants, batched)
        enough = jnp.where(taken < total, lanes - max(1, lanes // 8), 0)
        advanced, busy = jax.lax.while_loop(
            lambda lane: jnp.sum(lane[1]) > enough,
            lambda lane: jax.vmap(advance, (axes, 0, 0))(own, *lane),
            (jax.tree.map(take, states), member < members),
        )
        states = jax.tree.map(lambda s, a: s.at[member].set(a, mode="drop"), states, advanced)
        return states, member, busy, taken

    idle = (states, queue[:lanes], jnp.zeros(lanes, bool), jnp.zeros_like(total))
    return jax.lax.while_loop(lambda c: c[2].any() | (c[3] < total), shift, idle)[0]


def while_loop(
    cond: Condition[State],
    body: Callable[[State], State],
    state: State,
    *,
    lanes: int,
    differentiable_within: int | None = None,
) -> State:
    """`jax.lax.while_loop`, with at most `lanes` members of a batch in flight.

    Its result counts as a constant, unless `differentiable_within` bounds the number of rounds;
    then it runs in lockstep, and both forward and reverse derivatives work.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    if differentiable_within is not None:
        return eqxi.while_loop(cond, body, state, kind="bounded", max_steps=differentiable_within)
    (open_cond, for_cond), (open_body, for_body) = _opened(cond, state), _opened(body, state)

    def test(constants: PyTree, state: State) -> Array:
        return open_cond(constants[0], state)

    def step(constants: PyTree, state: State) -> State:
        return open_body(constants[1], state)

    @custom_vmap
    def pooled(constants: PyTree, state: State) -> State:
        return jax.lax.while_loop(lambda s: test(constants, s), lambda s: step(constants, s), state)

    @pooled.def_vmap
    def _(members: int, batched: Any, constants: PyTree, state: State) -> tuple[State, Any]:
        def spread(leaf: Array, is_batched: bool) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (members, *leaf.shape))

        states = jax.tree.map(spread, state, batched[1])
        states = _refilling(test, step, constants, batched[0], states, min(lanes, members))
        return states, jax.tree.map(lambda _: True, states)

    return pooled(*jax.lax.stop_gradient(((for_cond, for_body), state)))


def when(needed: ArrayLike, work: Callable[[], State], otherwise: State, *, lanes: int) -> State:
    """`work()` if it is `needed`. Under `vmap`, only the members that need it pay for it."""
    return while_loop(
        lambda carry: carry[0],
        lambda _: (jnp.asarray(False), work()),
        (needed, otherwise),
        lanes=lanes,
    )[1]
