"""`jax.lax.scan` over flat lists, with less traffic through the cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

Flat = list[Any]


def sweep(
    step: Callable[[Flat, Flat], tuple[Flat, Flat]], first: Flat, rows: Flat, length: int, up: bool
) -> tuple[Flat, Flat]:
    """The last carry and the stacked outputs. An entry of `rows` may be None."""
    once = jax.jit(step)
    how: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

    def row(at: Any) -> Flat:
        return jax.tree.map(
            lambda r: jax.lax.dynamic_index_in_dim(r, at, keepdims=False, **how), rows
        )

    def advance(count: Array, state: tuple[Flat, Flat]) -> tuple[Flat, Flat]:
        at = count if up else length - 1 - count
        carry, outputs = once(state[0], row(at))
        pairs = zip(state[1], outputs, strict=True)
        return carry, [jax.lax.dynamic_update_index_in_dim(*pair, at, **how) for pair in pairs]

    # XLA would fill every sweep's outputs with zeros long before it runs. Filled with some number
    # from its own input, they are allocated late, in memory that is still in the cache.
    source = max(jax.tree.leaves(rows)[::-1], key=jnp.size, default=jnp.zeros(1)).ravel()
    outputs = [
        jnp.full((length, *shape.shape), source[k % source.size], shape.dtype)
        for k, shape in enumerate(once.eval_shape(first, row(0))[1])
    ]
    return jax.lax.fori_loop(0, length, advance, (first, outputs))
