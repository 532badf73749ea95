"""How a multigrid keeps a grid: as a chessboard, in one row of slots.

The red nodes come first and then the black, each between margins of empty slots. So a sweep of one
colour finds its neighbours in four plain slices of the other, and only uses up some margin.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.compilation.fusion import tied, unfused
from jaxpop.compilation.indexing import take

RED, BLACK = 0, 1
SIDES = range(4)
"""Before along x and along y, and then after. Opposite sides are two apart."""
BY_SIDE = np.array(SIDES, np.int32)[:, None]
Slots = Int[Array, "*slots"]

_SWEEPS = 4
"""How many in a row the margins last for: two of a product, and two of a cycle."""
_VECTOR = 16
"""A loop over a multiple of this has no remainder to compile."""


def _rounded_up(count: int) -> int:
    return count + -count % _VECTOR


def middle(values: Array, count: int) -> Array:
    """So many of one colour's `values`, with less of each margin."""
    first = (values.shape[-1] - count) // 2
    return values[..., first : first + count]


@dataclasses.dataclass(frozen=True)
class Board:
    """The slots of a grid. The first is empty, and so is that of every node just past an edge."""

    nx: int
    ny: int

    @property
    def _width(self) -> int:
        """Odd, so that the colours alternate from one row into the next."""
        return (self.ny + 1) | 1

    @property
    def _steps(self) -> Int[np.ndarray, "4"]:
        return np.array([-self._width, -1, self._width, 1], np.int32)

    @property
    def _reach(self) -> int:
        return _rounded_up((self._width + 1) // 2)

    def length(self, sweeps: int = _SWEEPS) -> int:
        """Of one colour, with the margins for so many more `sweeps`."""
        return _rounded_up((self.nx * self._width + 1) // 2) + 2 * sweeps * self._reach

    @property
    def size(self) -> int:
        return 2 * self.length()

    def slot(self, i: Slots, j: Slots) -> Slots:
        flat = i * self._width + j
        return (flat & 1) * self.length() + _SWEEPS * self._reach + (flat >> 1)

    def slots(self, of: Array | None = None) -> Slots:
        """All of them, to index some values with: so that they are counted where they are used."""
        slots = jnp.arange(self.size, dtype=jnp.int32)
        return slots if of is None else tied(slots, of)

    def nodes(self, slots: Slots) -> tuple[Slots, Slots, Bool[Array, " slots"]]:
        """Their rows and columns, and whether they hold a node. If not, both are zero."""
        colour = (slots >= self.length()).astype(jnp.int32)
        flat = 2 * (slots - colour * self.length() - _SWEEPS * self._reach) + colour
        j = flat - (i := jax.lax.div(flat, jnp.int32(self._width))) * self._width
        is_node = (flat >= 0) & (i < self.nx) & (j < self.ny)
        return jnp.where(is_node, i, 0), jnp.where(is_node, j, 0), is_node

    def laid(self, values: Array, empty: ArrayLike = 0) -> Array:
        """`values` on the grid, in their slots."""
        i, j, is_node = self.nodes(self.slots())
        places = unfused(jnp.where(is_node, i * self.ny + j, -1))
        flat = unfused(values).reshape(*values.shape[:-2], -1)
        return unfused(jnp.where(places >= 0, take(flat, jnp.maximum(places, 0)), empty))

    def on_grid(self, values: Array) -> Array:
        """The reverse of `laid`."""
        slots = self.slot(*jnp.indices((self.nx, self.ny), jnp.int32, sparse=True))
        return unfused(take(unfused(values), slots))

    def beside(self, slots: Slots, side: int | np.ndarray) -> Slots:
        step, half = self._steps[side], self.length()
        across = jnp.where(slots < half, half + step // 2, (step + 1) // 2 - half)
        return (slots + across).clip(0, self.size - 1)

    def around(self, values: Array) -> Array:
        """`values` at each slot's neighbours, with the sides before the slots."""
        return take(values, self.beside(self.slots(values), BY_SIDE))

    def reversed(self, links: Array) -> Array:
        """For each link, by side and slot, the one that runs the other way."""
        flat = links.reshape(*links.shape[:-2], -1)
        return take(flat, (BY_SIDE ^ 2) * self.size + self.beside(self.slots(links), BY_SIDE))

    def part(self, values: Array, colour: int, count: int | None = None) -> Array:
        """The `middle` of one colour."""
        own = values[..., colour * self.length() : (colour + 1) * self.length()]
        return own if count is None else middle(own, count)

    def joined(self, *colours: Array) -> Array:
        """One after the other, each with its full margins."""
        parts = []
        for own in unfused(colours):
            margin = jnp.zeros((len(own), (self.length() - own.shape[-1]) // 2), own.dtype)
            parts += [margin, own, margin]
        return unfused(jnp.concatenate(parts, axis=1))

    def linked(self, links: Array, colour: int, others: Array) -> Sequence[tuple[Array, Array]]:
        """For each side, this colour's `links` and the `others` at their ends. It takes a sweep."""
        count, starts = others.shape[-1] - 2 * self._reach, (colour + self._steps) // 2
        own, starts = self.part(links, colour, count), (self._reach + starts).tolist()
        return [(own[..., side, :], others[:, at : at + count]) for side, at in enumerate(starts)]
