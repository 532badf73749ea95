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
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike

from jaxpop.compilation import path
from jaxpop.compilation.fusion import once, uncounted_while
from jaxpop.compilation.jaxprs import evaluate
from jaxpop.compilation.lanes import in_lockstep, in_rounds, in_turns
from jaxpop.compilation.tracing import is_traced, library

State = TypeVar("State")
Flat = list[Array]

_LARGE_BATCH = 128
_ON_A_CARD = 2**22
"""Numbers of state in flight: enough that a kernel takes several times as long as its launch."""
STEPS_IN_A_ROUND = 4
"""Between two waits for the host. A member that ends within a round idles for the rest of it."""


def lanes_for(shape: tuple[int, ...], rare: bool = False) -> int:
    """How many members with states of this shape to advance together.

    Work that few members need is `rare`, and would leave wide lanes idle.
    """
    if path.current() == "gpu":
        return max(1, _ON_A_CARD // math.prod(shape) // (16 if rare else 1))
    if len(shape) > 2:  # A rectangle's elimination is vectorised within the member.
        return 1
    return 8 if rare or math.prod(shape) > 4096 else 16


def select(which: Any, chosen: Any, otherwise: Any) -> Any:
    """`where` over pytrees, with the axes of `which` first. In NumPy if all values are known."""
    xp = library(which, chosen, otherwise)
    if is_traced(which) and len(jax.tree.leaves(chosen)) > 1:
        which = once(which)

    # Mostly all members choose alike, and a batch of states is costly to copy.
    alike = xp is np and np.ndim(which) > 0 and (which.all() or not which.any())

    def leaf(a: Any, b: Any) -> Any:
        if a is b and is_traced(a) and not np.ndim(which):
            return a
        are_arrays = alike and type(a) is type(b) is np.ndarray and a.dtype == b.dtype
        if are_arrays and a.shape == b.shape and a.shape[: which.ndim] == which.shape:
            return a if which.any() else b
        ones = (1,) * (max(np.ndim(a), np.ndim(b)) - np.ndim(which)) if np.ndim(which) else ()
        return xp.where(xp.reshape(which, np.shape(which) + ones) if ones else which, a, b)

    return jax.tree.map(leaf, chosen, otherwise)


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
    left: ArrayLike | None = None,
    at_most_once: bool = False,
) -> State:
    """`jax.lax.while_loop`, with at most `lanes` members of a batch in flight.

    With `unroll`, a large batch compiles twice as long and runs twice as fast; see `lanes`.
    Work that is `light` takes lanes only in a large batch, where they repay their compilation.
    On a GPU a batch pauses once no more than `left` members, one number for all, are unfinished.
    Work that is done `at_most_once` must show XLA so, or it would be moved out of the loop.
    Its result counts as a constant.
    """
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    flat, structure = jax.tree.flatten(state)
    # One trace yields both the new state and whether to go on from it.
    step, constants = _opened(lambda state: (new := body(state), cond(new)), state)

    @custom_vmap
    def pooled(constants: Flat, carry: Flat, left: Any) -> Flat:
        loop = jax.lax.while_loop if at_most_once else uncounted_while
        return loop(lambda c: c[-1], lambda c: step(constants, c[:-1]), carry)[:-1]

    def advance(constants: Flat, carry: Flat) -> Flat:
        return select(carry[-1], step(constants, carry[:-1]), carry)

    @pooled.def_vmap
    def _(
        members: int, batched: Any, constants: Flat, carry: Flat, left: Any
    ) -> tuple[Flat, list[bool]]:
        def one(array: Array, is_batched: bool) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(array.shape[is_batched:], array.dtype)

        program = jax.make_jaxpr(advance)(*jax.tree.map(one, [constants, carry], list(batched[:2])))
        carry = [
            array if is_batched else jnp.broadcast_to(array, (members, *array.shape))
            for array, is_batched in zip(carry, batched[1], strict=True)
        ]
        # A small batch soon has nothing to refill with, and on a CPU idle lanes cost in full.
        on_gpu = path.current() == "gpu"
        width = min(lanes, members, members if on_gpu else max(8, members // 64 * 8))
        width = members if light and members < _LARGE_BATCH else width
        way = functools.partial(in_turns, lanes=width)
        if on_gpu:
            pause = (0, 1) if left is None else (left, STEPS_IN_A_ROUND)
            way = functools.partial(in_rounds, lanes=width, left=pause[0], steps=pause[1])
        unrolls = unroll and members >= _LARGE_BATCH and width > 1
        *states, _ = in_lockstep(program, batched[0], constants, carry, way, unroll=unrolls)
        return states, [True] * len(states)

    last = pooled(*jax.lax.stop_gradient((constants, [*flat, jnp.asarray(cond(state))])), left)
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
        lambda carry: carry[0],
        lambda _: (jnp.asarray(False), work()),
        (needed, otherwise),
        at_most_once=True,
        **how,
    )[1]
