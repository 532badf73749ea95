"""A rectangle's stencil as a graph: nodes numbered in C order, each with four sides."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.linalg.stencil import Stencil

Indices = Int[np.ndarray, "..."]

# From a node to its neighbour on each side. Opposite sides are two apart.
SIDES = np.array([[-1, 0], [0, -1], [1, 0], [0, 1]])


def links(matrix: Stencil) -> Float[Array, "m m 4 nodes"]:
    m = matrix.shape[0]
    return jnp.stack([*matrix.lower, *matrix.upper], axis=2).reshape(m, m, 4, -1)


def neighbour_table(
    shape: tuple[int, ...], periodic: tuple[bool, ...]
) -> tuple[Int[np.ndarray, "4 nodes"], Bool[np.ndarray, "4 nodes"]]:
    """Each node's neighbours as if on a torus, and whether the rectangle really has that link."""
    there = np.indices(shape).reshape(2, 1, -1) + SIDES.T[:, :, None]
    inside = [
        wraps | ((i >= 0) & (i < n)) for i, n, wraps in zip(there, shape, periodic, strict=True)
    ]
    beside = np.ravel_multi_index(tuple(there), shape, "wrap")
    return np.asarray(beside, np.int32), inside[0] & inside[1]
