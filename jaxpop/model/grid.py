"""The geometry of the staggered grid: nodes, the cells they own, and the faces between."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpop import _limits, _runtime
from jaxpop._errors import InputError
from jaxpop.compilation import path
from jaxpop.compilation.fusion import unfused
from jaxpop.compilation.tracing import library
from jaxpop.model.ranges import POSITIVE, as_numbers

AXES = ("x", "y")
Sides = tuple[list[Any], list[Any]]
"""Some fields on the low side of each face across one axis, and on the high side."""
SIDES = (("left", "right"), ("bottom", "top"))
_WORTH_SHARING = 250_000
"""Values in a pass, from which several cores gain more than a copy costs."""


class Axis(eqx.Module):
    """One direction. Nodes sit at the ends of the intervals, or for `pixels` at their centres."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    intervals: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    pixels: bool = eqx.field(static=True)

    @property
    def count(self) -> int:
        """The number of nodes. On a ring the last is the first, and is left out."""
        return self.intervals + (not self.pixels and not self.periodic)

    @property
    def spacing(self) -> Float[Array, ""]:
        return self.length / self.intervals

    def _steps(self) -> np.ndarray:
        return np.arange(self.count) + 0.5 * self.pixels

    def _at(self, steps: np.ndarray) -> Any:
        return self.start + self.length * (steps / self.intervals)

    def nodes(self) -> Any:
        return self._at(self._steps())

    def faces(self) -> Any:
        """Where each cell begins, and where the last ends."""
        steps = np.append(self._steps() - 0.5, self._steps()[-1] + 0.5)
        return self._at(steps % self.intervals if self.periodic else steps.clip(0, self.intervals))

    def widths(self) -> Any:
        shares = np.ones(self.count)
        if self.count > self.intervals:
            shares[[0, -1]] = 0.5
        return self.spacing * shares

    def quadrature(self) -> tuple[Any, np.ndarray]:
        """Five Gauss points on each half of each cell, and the weights that average over them."""
        points, weights = np.polynomial.legendre.leggauss(5)
        steps = self._steps()[:, None] + np.append(points - 1, points + 1) / 4
        if self.periodic:
            steps %= self.intervals
        else:  # Mirrored, the missing half of an end cell repeats the other.
            steps = np.minimum(abs(steps), 2 * self.intervals - steps)
        return self._at(steps), np.tile(weights, 2) / 4


class Grid(eqx.Module):
    """An interval, or a rectangle as the product of two."""

    axes: tuple[Axis, ...]

    def __init__(
        self, size: Any, intervals: Any, periodic: Sequence[bool], corner: Any = None
    ) -> None:
        """With a `corner`, the grid is a raster that begins there."""
        lengths, counts = along_axes(size), along_axes(intervals)
        if len(lengths) != len(counts) or len(counts) not in (1, 2):
            raise InputError(
                "size and intervals must both be one number (an interval), "
                "or both a pair [x, y] (a rectangle)."
            )
        for count in counts:
            if not isinstance(count, int | np.integer) or isinstance(count, bool) or count < 1:
                raise InputError(f"intervals is {count!r}. It must be a whole number, 1 or more.")
        if math.prod(map(int, counts)) > _limits.CELLS:
            raise InputError(f"intervals gives over {_limits.CELLS:,} cells, the limit. Use fewer.")
        axes = []
        for index, (length, count) in enumerate(zip(lengths, counts, strict=True)):
            POSITIVE.require(length := as_numbers(length, "size"), "size")
            start = as_numbers(0 if corner is None else corner[index], "corner")
            axes.append(Axis(start, length, int(count), periodic[index], corner is not None))
        self.axes = tuple(axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    def along(self, index: int, values: Any) -> Any:
        """A vector, shaped to broadcast along one axis of the grid."""
        return values.reshape([-1 if a == index else 1 for a in range(len(self.axes))])

    def points(self, faces: int | None = None) -> dict[str, Any]:
        """The coordinates of the nodes, or of the faces across one axis, ready to broadcast."""
        return {
            AXES[a]: self.along(a, axis.faces() if a == faces else axis.nodes())
            for a, axis in enumerate(self.axes)
        }

    def describe(self, index: tuple[int, ...], faces: int | None = None) -> str:
        return ", ".join(
            f"{name} = {np.ravel(values)[at]:.6g}"
            for (name, values), at in zip(self.points(faces).items(), index, strict=True)
        )

    def cell_sizes(self) -> Any:
        widths = (self.along(a, axis.widths()) for a, axis in enumerate(self.axes))
        return functools.reduce(lambda left, right: left * right, widths)

    def sides(self, index: int, values: Any, mode: str = "constant") -> tuple[Any, Any]:
        """`values` on the low and the high side of each face across one axis.

        Past an end they are zero, or with `mode="edge"` the last node's.
        """
        axis = values.ndim - len(self.axes) + index
        widths = [(1, 1) if a == axis else (0, 0) for a in range(values.ndim)]
        padded = library(values).pad(values, widths, "wrap" if self.axes[index].periodic else mode)
        return self.ends(index, padded)

    def sides_of_each(self, index: int, fields: Any) -> Sides:
        pairs = [self.sides(index, field) for field in fields]
        return [low for low, _ in pairs], [high for _, high in pairs]

    @property
    def _has_frames(self) -> bool:
        is_plain = len(self.axes) == 2 and not any(axis.periodic for axis in self.axes)
        return is_plain and path.current() == "cpu"

    def framed(self, fields: Any, spare: Any = None) -> Any:
        """On a rectangle, `fields` within a border of zeros; that of a `spare` frame, if given.

        A CPU makes that copy several times sooner than it pads the rows.
        """
        if not self._has_frames:
            return fields
        fields = jnp.asarray(fields)
        if spare is None:
            spare = unfused(jnp.zeros(np.add(fields.shape, (0, 2, 2)), fields.dtype))
        return unfused(jax.lax.dynamic_update_slice(spare, fields, (0, 1, 1)))

    def staged(self, fields: Any, spare: Any) -> Any:
        """`framed`, for `fields` that cost much to compute."""
        # XLA leaves all that goes straight into a frame to one core.
        is_shared = fields.size > _WORTH_SHARING and _runtime.cores() > 1
        return self.framed(unfused(fields) if is_shared or not self._has_frames else fields, spare)

    def unframed(self, frame: Any) -> Any:
        return frame[:, 1:-1, 1:-1] if self._has_frames else frame

    def around(self, frame: Any) -> list[Sides]:
        """What a flux reads of some `framed` fields, across each axis."""
        if not self._has_frames:
            return [self.sides_of_each(a, frame) for a in range(len(self.axes))]
        across = self.ends(0, frame[..., 1:-1]), self.ends(1, frame[:, 1:-1])
        return [(list(low), list(high)) for low, high in across]

    def ends(self, index: int, values: Any) -> tuple[Any, Any]:
        """Values on the faces across one axis, at the low and the high end of each cell."""
        rest = [slice(None)] * (len(self.axes) - 1 - index)
        return values[..., :-1, *rest], values[..., 1:, *rest]


def along_axes(value: Any) -> tuple[Any, ...]:
    """A pair as its two parts, and anything else as the only one."""
    is_pair = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return tuple(value) if is_pair else (value,)
