"""Indexing for indices known to be in range: JAX's checks would cost more than the work itself."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Int

from jaxpop.compilation import path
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


def summed(values: Array, numbers: Int[Array, " size"], count: int) -> Array:
    """The sums along the last axis of `values`, by their `numbers`, which are below `count`."""
    return cast(Array, _summed(values, numbers, count))


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _summed(values: Array, numbers: Int[Array, " size"], count: int) -> Array:
    shape = (*values.shape[:-1], count)

    def at_once(values: Array, numbers: Array) -> Array:
        return add_at(jnp.zeros(shape, values.dtype), numbers, values)

    @custom_vmap
    def in_turn(values: Array, numbers: Array) -> Array:
        """A CPU's own scatter takes twice as long, and first transposes its arrays."""

        def add(k: Array, sums: Array) -> Array:
            at = cut(numbers, k, 1)[0]
            return paste(sums, cut(sums, at, 1, -1) + cut(values, k, 1, -1), at, -1)

        return jax.lax.fori_loop(0, len(numbers), add, jnp.zeros(shape, values.dtype))

    @in_turn.def_vmap
    def _(_: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return jax.vmap(at_once, [0 if each else None for each in batched])(*arrays), True

    way = in_turn if path.current() == "cpu" else at_once
    return way(values, numbers)


_summed.defvjp(
    lambda values, numbers, count: (summed(values, numbers, count), numbers),
    lambda _, numbers, sums: (take(sums, numbers), None),
)


def cut(values: Array, start: ArrayLike, size: int, axis: int = 0) -> Array:
    return jax.lax.dynamic_slice_in_dim(values, start, size, axis, allow_negative_indices=False)


def paste(whole: Array, part: Array, start: ArrayLike, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(
        whole, part, start, axis, allow_negative_indices=False
    )
