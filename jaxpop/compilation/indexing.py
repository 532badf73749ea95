"""Indexing for indices known to be in range: JAX's checks would cost more than the work itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxpop.compilation.fusion import unfused

IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array, index: ArrayLike) -> Array:
    """`values[..., index]`."""
    return values.at[..., index].get(**IN_RANGE)


def _as_range(index: Int[np.ndarray, " count"]) -> range | None:
    """The rising range that has each index in its place, but for the negative ones."""
    (given,) = np.nonzero(index >= 0)
    stride = int(np.ptp(index[given]) // np.ptp(given)) if len(given) > 1 else 0
    if not stride or np.ptp(firsts := index[given] - stride * given):
        return None
    return range(int(firsts[0]), int(firsts[0]) + stride * (len(index) - 1) + 1, stride)


def take_known(values: Array, indices: Int[np.ndarray, "rows count"]) -> list[Array]:
    """`values[..., index]` for each row. A negative index gives any one of them, or zero.

    Evenly spaced places are read as slices, which a CPU vectorises.
    """
    if not values.shape[-1]:
        return [jnp.zeros((*values.shape[:-1], len(index)), values.dtype) for index in indices]
    ranges = [found for index in indices if (found := _as_range(index))]
    if len(ranges) < len(indices):
        return [take(values, index.clip(0)) for index in indices]
    margin = max(0, *(max(-each.start, each.stop - values.shape[-1]) for each in ranges))
    if margin:
        zeros = jnp.zeros((*values.shape[:-1], margin), values.dtype)
        values = unfused(jnp.concatenate([zeros, unfused(values), zeros], axis=-1))
    return [values[..., each.start + margin : each.stop + margin : each.step] for each in ranges]


def add_at(total: Array, index: ArrayLike, values: ArrayLike) -> Array:
    """`total` with `values` added at `[..., index]`."""
    return total.at[..., index].add(values, **IN_RANGE)


def cut(values: Array, start: ArrayLike, size: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, start, size, axis, allow_negative_indices=False)


def paste(whole: Array, part: Array, start: ArrayLike, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(
        whole, part, start, axis, allow_negative_indices=False
    )
