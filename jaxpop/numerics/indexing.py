"""Indexing for indices known to be in range: JAX's checks would cost more than the work itself."""

import jax
from jaxtyping import Array, ArrayLike


def take(values: Array, index: ArrayLike) -> Array:
    """`values[..., index]`."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(total: Array, index: ArrayLike, values: ArrayLike) -> Array:
    """`total` with `values` added at `[..., index]`."""
    return total.at[..., index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def cut(values: Array, start: ArrayLike, size: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, start, size, axis, allow_negative_indices=False)


def paste(whole: Array, part: Array, start: ArrayLike, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(
        whole, part, start, axis, allow_negative_indices=False
    )
