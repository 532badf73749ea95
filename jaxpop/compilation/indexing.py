"""Indexing for indices known to be in range: JAX's checks would cost more than the work itself."""

from typing import Any

import jax
from jaxtyping import Array, ArrayLike

IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array, index: ArrayLike) -> Array:
    """`values[..., index]`."""
    return values.at[..., index].get(**IN_RANGE)


def add_at(total: Array, index: ArrayLike, values: ArrayLike) -> Array:
    """`total` with `values` added at `[..., index]`."""
    return total.at[..., index].add(values, **IN_RANGE)


def cut(values: Array, start: ArrayLike, size: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, start, size, axis, allow_negative_indices=False)


def paste(whole: Array, part: Array, start: ArrayLike, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(
        whole, part, start, axis, allow_negative_indices=False
    )
