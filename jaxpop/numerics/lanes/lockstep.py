"""A few members advanced together."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from jaxpop.numerics.lanes import interpreter
from jaxpop.numerics.lanes.unrolled import Unrolled

Flat = list[Array]


def in_lockstep(
    advance: Any, batched: list[bool], constants: Flat, carry: Flat, enough: Array, *, unroll: bool
) -> Flat:
    """Repeat the jaxpr `advance` until no more than `enough` members are busy.

    It maps `constants` and `carry` to a new carry, whose last entry says whether the member is
    busy. The carry, and the constants that are `batched`, have the members on their first axis.
    """
    lanes = len(carry[-1])

    def repeated(step: Any, first: Flat) -> Flat:
        return jax.lax.while_loop(lambda carry: jnp.sum(carry[-1]) > enough, step, first)

    if lanes == 1:
        own = [c[0] if b else c for c, b in zip(constants, batched, strict=True)]
        last = repeated(lambda carry: jaxpr_as_fun(advance)(*own, *carry), [c[0] for c in carry])
        return [array[None] for array in last]
    if not (unroll and interpreter.sweeps_small_blocks(advance.jaxpr)):
        axes = (*(0 if b else None for b in batched), *[0] * len(carry))
        return repeated(
            lambda carry: jax.vmap(jaxpr_as_fun(advance), axes)(*constants, *carry), carry
        )

    def unrolled(array: Array, is_batched: bool = True) -> Unrolled:
        return Unrolled.split(jnp.moveaxis(array, 0, -1) if is_batched else array[..., None])

    def flat(values: Any) -> Flat:
        return [part for value in values for part in value.flat(lanes)]

    def regrouped(parts: Flat) -> list[Unrolled]:
        return interpreter.regrouped(parts, advance.jaxpr.outvars)

    fixed = list(map(unrolled, constants, batched))
    last = repeated(
        lambda parts: flat(interpreter.run(advance, [*fixed, *regrouped(parts)])),
        flat(map(unrolled, carry)),
    )
    return [jnp.moveaxis(value.joined(lanes), -1, 0) for value in regrouped(last)]
