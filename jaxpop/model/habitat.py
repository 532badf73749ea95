"""The place: a grid, the resource on it, and what happens at its edges."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpop._errors import InputError, suggestion
from jaxpop.compilation.tracing import is_traced, library
from jaxpop.linalg.stencil import Fields
from jaxpop.model import display
from jaxpop.model.grid import Edge, Edges, Grid, along_axes, edges_by_side
from jaxpop.model.ranges import POSITIVE, as_numbers

Scheme = Literal["central", "fitted"]


class Habitat(eqx.Module):
    """An interval, a rectangle or a raster, with a resource (the papers' p) on it.

    Args:
        size: the length, or a pair of lengths along x and y.
        intervals: how many intervals divide it, or a pair.
        resource: a positive number, an array on the nodes, or a function of x (and y). Growth
            sees a function's harmonic mean over each cell, and taxis its value at the node.
        scheme: `"central"`, as in the papers, or `"fitted"`, which stays positive at any taxis.
        edges: `"no_flux"`, `"hostile"` or `"periodic"` for all sides, or a table by side:
            `left`, `right`, `bottom`, `top`, and on a raster `coast`.
        corner: makes this a raster that begins at these coordinates. `resource` is then an
            array with one value a pixel, indexed [x, y], and NaN outside the habitat.

    Example:
        >>> habitat = jaxpop.Habitat(2.0, 4, lambda x: 1 + x, edges={"right": "hostile"})
        >>> habitat.x.tolist()
        [0.0, 0.5, 1.0, 1.5, 2.0]
    """

    grid: Grid
    resource: Float[Array, "*grid"]
    capacity: Float[Array, "*grid"]
    cell_size: Float[Array, "*grid"]
    """Zero outside the habitat."""
    conductance: tuple[Float[Array, "*faces"], ...]
    """For each axis, one over the distance across each face; zero where nothing passes."""
    resource_rise: tuple[Float[Array, "*faces"], ...]
    habitable: Bool[Array, "*grid"] | None
    """Where a density can be other than zero. None: everywhere."""
    piece: Int[Array, "*grid"] | None
    pieces: int = eqx.field(static=True)
    habitable_cells: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)

    def __init__(
        self,
        size: ArrayLike | Sequence[ArrayLike],
        intervals: int | Sequence[int],
        resource: ArrayLike | Callable[..., ArrayLike],
        *,
        scheme: Scheme = "central",
        edges: Edges = "no_flux",
        corner: ArrayLike | Sequence[float] | None = None,
    ) -> None:
        if scheme not in get_args(Scheme):
            raise InputError(f"scheme is '{scheme}'. {suggestion(str(scheme), get_args(Scheme))}")
        raster = corner is not None
        sides = edges_by_side(edges, len(along_axes(intervals)), coast=raster)
        grid = Grid(size, intervals, sides, along_axes(corner) if raster else None)
        values: Any = on_grid(
            resource(*grid.points().values()) if callable(resource) else resource, grid, "resource"
        )
        known = raster and not is_traced(values)
        inside = ~np.isnan(np.asarray(values)) if known else np.ones(grid.shape, bool)
        habitable = inside & ~_hostile_nodes(grid)
        if not habitable.any():
            raise InputError("the habitat has no cell to live in. Give it data, or more intervals.")
        if not inside.all():  # Any positive value keeps NaN out of the arithmetic outside.
            values = library().where(inside, values, abs(np.asarray(values)[inside]).max() or 1.0)
        POSITIVE.require(values, "resource", grid.describe)

        self.grid, self.scheme, self.resource = grid, scheme, values
        self.capacity = _harmonic_means(resource, grid) if callable(resource) else values
        POSITIVE.require(self.capacity, "the resource between two nodes", grid.describe)
        self.cell_size = grid.cell_sizes() * inside
        axes = range(len(grid.axes))
        self.conductance = tuple(_conductance(grid, a, inside, sides) for a in axes)
        self.resource_rise = tuple(_rise(grid, a, values, inside) for a in axes)
        self.habitable = None if habitable.all() else habitable  # pyright: ignore[reportAttributeAccessIssue]
        self.habitable_cells = int(habitable.sum())
        self.pieces, self.piece = _pieces(grid, inside)

    def __repr__(self) -> str:
        known = eqx.is_array(self.resource) and not is_traced(self)
        resource = self.shown(self.resource) if known else None
        return display.habitat_text(self.grid, resource, self.pieces, self.scheme)

    def _repr_html_(self) -> str:
        return display.as_html(repr(self), self.picture())

    def picture(self) -> str:
        """The resource as a small SVG; empty while the habitat is traced."""
        if is_traced(self):
            return ""
        return display.picture(self.grid, np.asarray(self.shown(self.resource)))

    @property
    def x(self) -> Float[Array, " x"]:
        """The nodes' coordinates along x."""
        return self.grid.axes[0].nodes()

    @property
    def y(self) -> Float[Array, " y"]:
        """The nodes' coordinates along y."""
        if len(self.grid.axes) == 1:
            raise AttributeError("This habitat is an interval, so it has no y.")
        return self.grid.axes[1].nodes()

    @property
    def space(self) -> tuple[int, ...]:
        """The axes of an array that run over the grid: its last."""
        return tuple(range(-len(self.grid.axes), 0))

    def mean(self, density: Fields) -> Float[Array, "..."]:
        """The mean over the habitat, weighted by cell size."""
        inside = jnp.where(self.cell_size > 0, density, 0)
        return jnp.sum(inside * self.cell_size, self.space) / jnp.sum(self.cell_size)

    def peak(self, field: Float[Array, "m *grid"]) -> Float[Array, "m *#grid"]:
        """Each species' largest magnitude on each piece of the habitat, ready to broadcast."""
        if self.piece is None:
            return abs(field).max(self.space, keepdims=True)
        by_node = abs(field).reshape(len(field), -1).T
        if not is_traced((field, self.piece)):
            np.maximum.at(peaks := np.zeros((self.pieces, len(field))), self.piece.ravel(), by_node)
            return peaks.T[:, self.piece]  # pyright: ignore[reportReturnType]
        return jax.ops.segment_max(by_node, self.piece.ravel(), self.pieces).T[:, self.piece]

    def with_numbers_as_data(self) -> "Habitat":
        """The same with every cell counted as habitable, so that no coast changes its form."""
        other = copy.copy(self)
        object.__setattr__(other, "habitable_cells", math.prod(self.grid.shape))
        return other

    def filled(self, field: Any, value: float = 1.0) -> Any:
        """`field` with `value` wherever nothing can live, in place of any missing values."""
        if self.habitable is None:
            return field
        return library(field, self.habitable).where(self.habitable, field, value)

    def shown(self, field: Fields) -> Fields:
        """`field` with missing values outside the habitat."""
        return library(field, self.cell_size).where(self.cell_size > 0, field, np.nan)


def on_grid(values: Any, grid: Grid, name: str, shape: tuple[int, ...] | None = None) -> Any:
    """`values` as one float for each node of the grid, or in the given shape."""
    values, shape = as_numbers(values, name), shape or grid.shape
    fits = values.ndim == len(shape) and all(
        have in (1, need) for have, need in zip(values.shape, shape, strict=True)
    )
    if values.ndim and not fits:
        raise InputError(
            f"{name} has the shape {values.shape}. Give a number, or one value a node: {shape}."
        )
    return library(values).broadcast_to(values, shape)


def _harmonic_means(resource: Callable[..., ArrayLike], grid: Grid) -> Any:
    """NaN in a cell where the resource is not positive throughout."""
    (x, weights), *rest = (axis.quadrature() for axis in grid.axes)

    def inverse(*points: Any) -> Any:
        values = as_numbers(resource(*points), "resource")
        values = library(values).where(values > 0, values, np.nan)
        return library(values).broadcast_to(1 / values, np.broadcast_shapes(*map(np.shape, points)))

    if not rest:
        return 1 / (inverse(x) @ weights)
    y = rest[0][0][None]
    # One Gauss point along x at a time, so that a large rectangle needs little memory.
    return 1 / sum(w * (inverse(x[:, k, None, None], y) @ weights) for k, w in enumerate(weights))


def _hostile_nodes(grid: Grid) -> np.ndarray:
    """The nodes on a hostile edge. A raster has none: its edges lie between nodes."""
    hostile = np.zeros(grid.shape, bool)
    for index, axis in enumerate(grid.axes):
        for end, kind in zip((0, -1), axis.ends, strict=True):
            if kind == "hostile" and not axis.pixels:
                np.moveaxis(hostile, index, 0)[end] = True
    return hostile


def _conductance(grid: Grid, index: int, inside: np.ndarray, sides: Mapping[str, Edge]) -> Any:
    axis = grid.axes[index]
    low, high = grid.sides(index, inside)
    hostile = np.full(axis.count + 1, sides.get("coast") == "hostile")
    if not axis.periodic:
        hostile[[0, -1]] = [axis.pixels and end == "hostile" for end in axis.ends]
    # Density is zero on a hostile face, half a pixel from the node.
    return ((low & high) + 2.0 * ((low ^ high) & grid.along(index, hostile))) / axis.spacing


def _rise(grid: Grid, index: int, resource: Any, inside: np.ndarray) -> Any:
    low, high = grid.sides(index, resource)
    return (high - low) * np.logical_and(*grid.sides(index, inside))


def _pieces(grid: Grid, inside: np.ndarray) -> tuple[int, Any]:
    """The number of connected pieces and, if there are several, each node's piece."""
    if inside.all():
        return 1, None
    from scipy import sparse  # Slow to import, and only a masked raster needs it.

    number = np.where(inside, np.cumsum(inside).reshape(inside.shape), 0)
    pairs = np.hstack([np.reshape(grid.sides(a, number), (2, -1)) for a in range(inside.ndim)])
    low, high = pairs[:, pairs.all(axis=0)] - 1
    links = sparse.coo_array((np.ones(len(low)), (low, high)), shape=(inside.sum(),) * 2)
    count, labels = sparse.csgraph.connected_components(links, directed=False)
    return int(count), (labels[number - 1] if count > 1 else None)
