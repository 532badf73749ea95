"""A narrow rectangle as a chessboard: the red nodes go all at once, and the black form a band."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxpop.compilation.fusion import unfused
from jaxpop.compilation.indexing import take, take_known
from jaxpop.linalg.blocks import Block, Vector, times, times_vector, total
from jaxpop.linalg.direct.band import Band, Entries
from jaxpop.linalg.direct.grid import SIDES, Indices, neighbour_table
from jaxpop.linalg.direct.pivot import Pivots, rounding
from jaxpop.linalg.stencil import Field, Stencil


def reaches(shape: tuple[int, ...], periodic: tuple[bool, ...]) -> list[int]:
    """About how many nodes wide the band is, if it runs along x or along y."""
    return [shape[1 - axis] * (2 if periodic[axis] else 1) for axis in (0, 1)]


class _Board(NamedTuple):
    """Each colour is numbered in the order of the band. A neighbour that is missing is -1."""

    red: Int[np.ndarray, " red"]
    black: Int[np.ndarray, " black"]
    place: Int[np.ndarray, " nodes"]  # among the black and then the red
    beside_red: Int[np.ndarray, "4 red"]
    beside_black: Int[np.ndarray, "4 black"]
    seam: Int[np.ndarray, "4 black"]  # neighbours that are black too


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
    reds = np.where(linked & is_red[beside], place[beside] - len(black), -1)
    blacks = np.where(linked & ~is_red[beside], place[beside], -1)
    return _Board(red, black, place, blacks[:, red], reds[:, black], blacks[:, black])


def _gathered(links: Sequence[Block], values: Vector, beside: Indices) -> Vector:
    """The sum over the sides of each link times the value at its other end."""
    terms = zip(links, take_known(values, beside), strict=True)
    return unfused(total(times_vector(*term) for term in terms))


def _through_red(
    board: _Board, centre: Block, columns: Sequence[Block], rows: Sequence[Block]
) -> list[Entries]:
    """The blocks between a black node and the nine that two moves lead to, itself among them."""
    own = np.arange(len(board.black))
    found = {(0, 0): Entries(own, own, centre)}
    for second, row in enumerate(rows):
        onward = np.append(board.beside_red[second], -1)[board.beside_black]
        for first, there in enumerate(take_known(row, board.beside_black)):
            move = tuple(SIDES[first] + SIDES[second])
            _, ends, values = found.get(move, (own, -1, 0))
            values -= times(columns[first], there)
            found[move] = Entries(own, np.maximum(ends, onward[first]), values)
    return list(found.values())


class RedBlack(eqx.Module):
    """The links from each colour to the other, by side, and the band left without the red."""

    pivots: Pivots
    rows: list[Block]
    columns: list[Block]
    band: Band
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, matrix: Stencil) -> None:
        board, m = _board(matrix.shape[1:], matrix.periodic), matrix.shape[0]
        tiny, parts = rounding(matrix), (matrix.centre, *matrix.lower, *matrix.upper)
        flat = [unfused(part).reshape(m, m, -1) for part in parts]
        colours = (board.red[None], board.black[None])
        red, black = (unfused([take_known(part, at)[0] for part in flat]) for at in colours)
        self.periodic, self.pivots = matrix.periodic, Pivots(red[0], tiny)
        self.rows = unfused([self.pivots.solve_block(link) for link in red[1:]])
        self.columns, entries = black[1:], []
        for side, ends in enumerate(board.seam):
            if len(at := np.flatnonzero(ends >= 0)):
                entries.append(Entries(at, ends[at], take(self.columns[side], at)))
                self.columns[side] = jnp.where(ends < 0, self.columns[side], 0)
        entries += _through_red(board, black[0], self.columns, self.rows)
        self.band = Band(entries, len(board.black), tiny)

    @property
    def positive_pivots(self) -> Bool[Array, ""]:
        return self.pivots.positive & self.band.positive_pivots

    def solve(self, rhs: Field) -> Field:
        board, b = _board(rhs.shape[1:], self.periodic), unfused(rhs).reshape(len(rhs), -1)
        (red,), (black,) = take_known(b, board.red[None]), take_known(b, board.black[None])
        red = self.pivots.solve(red)
        b = black - _gathered(self.columns, red, board.beside_black)
        black = unfused(self.band.solve(b.T.ravel()).reshape(b.T.shape).T)
        red -= _gathered(self.rows, black, board.beside_red)
        both = unfused(jnp.concatenate([black, red], axis=1))
        return unfused(take(both, board.place)).reshape(rhs.shape)
