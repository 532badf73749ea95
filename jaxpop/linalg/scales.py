"""Sizes to measure against, so that no threshold has units."""

from typing import Any

from jaxtyping import Array, ArrayLike, Float

from jaxpop.compilation import path
from jaxpop.compilation.tracing import library

Scalar = Float[Array, ""]
Sizes = Float[Array, "m *#grid"]
"""One number for each species on each piece of the habitat."""
_LARGE = 20_000
"""From so many values, a CPU reads them twice sooner than it takes their magnitudes."""


def relative(amount: ArrayLike, size: ArrayLike) -> Any:
    """`amount` over `size`, and zero where there is nothing to measure against."""
    xp = library(amount, size)
    return xp.where(size == 0, 0, amount / xp.where(size == 0, 1, size))


def largest(field: Any, axes: tuple[int, ...]) -> Any:
    """The greatest magnitude along `axes`, which are kept."""
    if field.size < _LARGE or field.dtype.kind != "f" or path.current() != "cpu":
        return abs(field).max(axes, keepdims=True)
    extremes = field.max(axes, keepdims=True), -field.min(axes, keepdims=True)
    return abs(library(field).maximum(*extremes))


def greater(a: Array, b: ArrayLike) -> Array:
    """`jnp.maximum` in one instruction rather than four, since it may lose a NaN in `a`."""
    return library(a, b).where(a > b, a, b)


def lesser(a: Array, b: ArrayLike) -> Array:
    return library(a, b).where(a < b, a, b)
