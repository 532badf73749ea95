"""Keeping XLA from fusing what runs faster apart, and from analysing what it cannot use."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool

from jaxpop.compilation import path

Tree = TypeVar("Tree")


@jax.jit
def _itself(arrays: Tree) -> Tree:
    return arrays


def unfused(arrays: Tree) -> Tree:
    """`arrays`, computed once and written to memory. For large ones, since it parts a loop.

    On a CPU, a loop that pads, stacks or skips is not vectorised, nor is any arithmetic that is
    fused into it. XLA drops an `optimization_barrier` before it fuses, but it keeps such a call.
    """
    with set_xla_metadata(inlineable="false"):
        return _itself(arrays)


def once(arrays: Tree) -> Tree:
    """For `arrays` with many uses. On a CPU, XLA would compile their arithmetic anew for each."""
    return unfused(arrays) if path.current() == "cpu" else arrays


def tied(arrays: Tree, to: Any) -> Tree:
    """`arrays`, as if they changed with `to`.

    XLA moves all that does not change out of a loop, where each slice or index becomes an array.
    """
    return jax.lax.optimization_barrier((arrays, to))[0]


def threaded_while(
    cond: Callable[[Tree], Bool[Array, ""]], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`jax.lax.while_loop` over large arrays, whose operations are shared among the cores.

    Under jaxpop's settings a loop becomes one kernel on one core, unless it holds a sort.
    """

    def goes_on(state: Tree) -> Bool[Array, ""]:
        return jnp.sort(jnp.stack([cond(state), False]))[1]

    return jax.lax.while_loop(goes_on, body, state)


def uncounted_while(
    cond: Callable[[Tree], Bool[Array, ""]], body: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """`jax.lax.while_loop` for a long body, whose number of rounds cannot be known beforehand.

    If a condition reads only one value, XLA tries to count the rounds, and for that it copies the
    body again and again. So this one reads a second.
    """
    return jax.lax.while_loop(
        lambda carry: cond(carry[0]) & (carry[1] != 0),
        lambda carry: (body(carry[0]), -carry[1]),
        (state, jnp.int32(1)),
    )[0]
