"""Curves and grids in a plane. A point of NaN breaks a curve."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

Place = Float[np.ndarray, " 2"]
Lines = Float[np.ndarray, "point 2"]


def joined(lines: Iterable[Any]) -> Lines:
    """Several curves as one, with breaks between them."""
    gap = np.full((1, 2), np.nan)
    return np.vstack([gap, *(np.vstack([*line, gap]) for line in lines)])


def distance(place: Place, lines: Lines) -> float:
    """To the nearest of the `lines`; infinite if there is none."""
    offset, chord = place - lines[..., :-1, :], np.diff(lines, axis=-2)
    share = np.nan_to_num(np.sum(offset * chord, -1) / np.sum(chord**2, -1)).clip(0, 1)
    gaps = np.linalg.norm(offset - share[..., None] * chord, axis=-1)
    return gaps.min(where=~np.isnan(gaps), initial=np.inf)


def _side(start: np.ndarray, end: np.ndarray, place: np.ndarray) -> np.ndarray:
    chord, offset = end - start, place - start
    return chord[..., 0] * offset[..., 1] - chord[..., 1] * offset[..., 0]


def is_crossed(start: Place, end: Place, lines: Lines) -> bool:
    """Whether any of the `lines` meets the straight way from `start` to `end`."""
    before, after = lines[..., :-1, :], lines[..., 1:, :]
    straddles = _side(start, end, before) * _side(start, end, after) < 0
    return any(straddles & (_side(before, after, start) * _side(before, after, end) <= 0))


def neighbouring(count_x: int, count_y: int) -> np.ndarray:
    """The flat indices of each pair of neighbours on a grid, as two rows."""
    index = np.arange(count_x * count_y).reshape(count_x, count_y)
    pairs = [(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]
    return np.hstack([np.reshape(pair, (2, -1)) for pair in pairs])


def grid_places(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The places of a grid, flat in the order that `neighbouring` takes."""
    return np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
