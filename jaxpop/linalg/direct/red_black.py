"""A narrow rectangle as a chessboard: the red nodes go all at once, and the black form a band."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.indexing import add_at, take
from jaxpop.linalg.direct.band import Band, Entries
from jaxpop.linalg.direct.blocks import Block, times, times_vector
from jaxpop.linalg.direct.grid import Indices, links, neighbour_table
from jaxpop.linalg.direct.pivot import Pivots, rounding
from jaxpop.linalg.stencil import Field, Stencil


def reaches(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> list[int]:
    """About how many nodes wide the band is, if it runs along x or along y."""
    return [shape[1 - axis] * (2 if periodic[axis] else 1) for axis in (0, 1)]


class _Board(NamedTuple):
    red: Int[np.ndarray, " red"]
    black: Int[np.ndarray, " black"]  # in the order of the band
    place: Int[np.ndarray, " nodes"]  # among the black and then the red
    beside: Int[np.ndarray, "4 nodes"]
    around: Int[np.ndarray, "4 red"]  # the places of each red node's neighbours
    seam: tuple[Indices, ...]  # the side and node of each link between two black nodes
    reach: int


def _band_order(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> Indices:
    axis = int(np.argmin(reaches(shape, periodic)))
    lines = np.moveaxis(np.arange(np.prod(shape), dtype=np.int32).reshape(shape), axis, 0)
    if not periodic[axis]:
        return lines.ravel()
    # Lines taken from both ends in turn keep a ring's ends together.
    return np.stack([lines, lines[::-1]], axis=1).ravel()[: lines.size]


@functools.lru_cache(maxsize=8)
def _board(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> _Board:
    beside, linked = neighbour_table(shape, periodic)
    is_red = np.indices(shape).sum(axis=0).ravel() % 2 == 1
    # Round a ring of odd length, red would meet red.
    is_red &= ~(linked & is_red[beside])[:2].any(axis=0)
    order = _band_order(shape, periodic)
    red, black = order[is_red[order]], order[~is_red[order]]
    place = np.argsort(np.concatenate([black, red])).astype(np.int32)
    around = np.where(linked, place[beside], -1)[:, red]
    around = np.where(around < 0, around.max(axis=0), around)  # these links are zero
    seam = np.nonzero(linked & ~is_red & ~is_red[beside])
    spans = np.concatenate([np.ptp(around, axis=0), place[beside[seam]] - place[seam[1]]])
    return _Board(red, black, place, beside, around, seam, int(spans.max(initial=0)))


def _entries(rows: Indices, columns: Indices, blocks: Block) -> Entries:
    m = len(blocks)
    component = np.arange(m, dtype=np.int32).reshape(m, *[1] * rows.ndim)
    return Entries((m * rows + component)[:, None], (m * columns + component)[None], blocks)


class RedBlack(eqx.Module):
    """The red nodes with their links to each side, and the band that is left without them."""

    pivots: Pivots
    rows: Float[Array, "m m 4 red"]
    columns: Float[Array, "m m 4 red"]
    band: Band
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, matrix: Stencil) -> None:
        red, black, place, beside, around, seam, reach = _board(matrix.shape[1:], matrix.periodic)
        m, tiny = matrix.shape[0], rounding(matrix)
        centre, sides = matrix.centre.reshape(m, m, -1), links(matrix).reshape(m, m, -1)
        link = np.arange(beside.size, dtype=np.int32).reshape(beside.shape)
        back = np.take_along_axis(np.roll(link, 2, axis=0), beside, axis=1)
        self.periodic = matrix.periodic
        self.pivots = Pivots(take(centre, red[None]), tiny)
        self.rows = self.pivots.solve_block(take(sides, link[:, red]))
        self.columns = take(sides, back[:, red])
        through_red = times(self.columns[:, :, :, None], self.rows[:, :, None])
        entries = [
            _entries(around[:, None], around[None], -through_red),
            _entries(place[black], place[black], take(centre, black)),
            _entries(place[seam[1]], place[beside[seam]], take(sides, link[seam])),
        ]
        self.band = Band(entries, len(black), reach, tiny)

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return self.pivots.positive & self.band.positive_pivots

    def solve(self, rhs: Field) -> Field:
        board, b = _board(rhs.shape[1:], self.periodic), rhs.reshape(len(rhs), -1)
        red = self.pivots.solve(take(b, board.red[None]))
        b = add_at(take(b, board.black), board.around, -times_vector(self.columns, red))
        black = self.band.solve(b.T.ravel()).reshape(b.T.shape).T
        red = red[:, 0] - times_vector(self.rows, take(black, board.around)).sum(axis=1)
        return take(jnp.concatenate([black, red], axis=1), board.place).reshape(rhs.shape)
