"""Curves and grids in a plane. A point of NaN breaks a curve."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Place = Float[Array, " 2"]
Lines = Float[Array, "*curves point 2"]


def distance(place: Place, lines: Lines) -> Float[Array, ""]:
    """To the nearest of the `lines`; infinite if there is none."""
    offset, chord = place - lines[..., :-1, :], jnp.diff(lines, axis=-2)
    share = jnp.nan_to_num(jnp.sum(offset * chord, -1) / jnp.sum(chord**2, -1)).clip(0, 1)
    gaps = jnp.linalg.norm(offset - share[..., None] * chord, axis=-1)
    return jnp.min(jnp.where(jnp.isnan(gaps), jnp.inf, gaps))


def _side(start: Array, end: Array, place: Array) -> Array:
    chord, offset = end - start, place - start
    return chord[..., 0] * offset[..., 1] - chord[..., 1] * offset[..., 0]


def is_crossed(start: Place, end: Place, lines: Lines) -> Bool[Array, ""]:
    """Whether any of the `lines` meets the straight way from `start` to `end`."""
    before, after = lines[..., :-1, :], lines[..., 1:, :]
    straddles = _side(start, end, before) * _side(start, end, after) < 0
    return (straddles & (_side(before, after, start) * _side(before, after, end) <= 0)).any()


def neighbouring(count_x: int, count_y: int) -> np.ndarray:
    """The flat indices of each pair of neighbours on a grid, as two rows."""
    index = np.arange(count_x * count_y).reshape(count_x, count_y)
    pairs = [(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]
    return np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])


def grid_places(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The places of a grid, flat in the order that `neighbouring` takes."""
    return np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
