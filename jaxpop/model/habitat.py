"""The place: a grid, the resource and the layers on it, and what happens at its edges."""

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
from jaxpop.linalg.scales import largest
from jaxpop.linalg.stencil import Fields
from jaxpop.model import display
from jaxpop.model.edges import Edge, Edges, by_side, periodic_axes, read_edges, side_names
from jaxpop.model.fields import random_field, read_fields
from jaxpop.model.georeference import Georeference, read_georeference
from jaxpop.model.grid import Grid, along_axes
from jaxpop.model.place import Place
from jaxpop.model.ranges import as_numbers
from jaxpop.model.release import released

Scheme = Literal["central", "fitted"]


class Habitat(eqx.Module):
    """An interval, a rectangle or a raster, with a resource (the papers' p) and layers on it.

    Args:
        size: the length, or a pair of lengths along x and y.
        intervals: how many intervals divide it, or a pair.
        resource: a number, an array on the nodes, or a function of x (and y), or one that takes
            layers by name too. Growth sees its harmonic mean over each cell, and taxis its value
            at the node. It may be zero only where the model does not divide by it.
        layers: more fields of any sign, by name, for the species' functions to read. Each is an
            array on the nodes, or a function that takes by name `x`, `y` and earlier layers.
        scheme: `"central"`, as in the papers, or `"fitted"`, which stays positive at any taxis.
        edges: one kind for all sides, or a table by side: `left`, `right`, `bottom`, `top`, and on
            a raster `coast`. The kinds are `"no_flux"`, `"hostile"`, `"periodic"`, `"outflow"`,
            and a table that gives a held `density`, or a `leak` and an `influx`. Those values may
            be functions of the place and `t`.
        corner: makes this a raster that begins at these coordinates. Arrays then have one value a
            pixel, are indexed [x, y], and are NaN outside the habitat.
        length_unit: the model's unit of length in the map's units, as 1000 for a model in
            kilometres on a map in metres. `size`, `corner`, `x` and `y` are in the model's.
            Releases, surveys and the coordinates of results are in the map's.
        crs: the map's coordinate system, as WKT or a code such as `"EPSG:32633"`.
        change: what to add at each node to `"resource"`, or to a layer, by name. The fields that
            read it follow, and the coast stays, so a derivative by it is a map of sensitivity.

    Example:
        >>> habitat = jaxpop.Habitat(2.0, 4, lambda x: 1 + x, edges={"right": {"leak": 0.5}})
        >>> habitat.x.tolist()
        [0.0, 0.5, 1.0, 1.5, 2.0]
    """

    grid: Grid
    resource: Float[Array, "*grid"]
    capacity: Float[Array, "*grid"]
    layers: dict[str, Float[Array, "*grid"]]
    cell_size: Float[Array, "*grid"]
    """Zero outside the habitat."""
    conductance: tuple[Float[Array, "*#faces"], ...]
    """For each axis, one over the distance across each face between two cells; else zero."""
    edges: dict[str, Edge]
    inside: Bool[Array, "*grid"] | None
    """Which cells belong to it. None: all."""
    piece: Int[Array, "*grid"] | None
    pieces: int = eqx.field(static=True)
    cells: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    georeference: Georeference = eqx.field(static=True)

    def __init__(
        self,
        size: ArrayLike | Sequence[ArrayLike],
        intervals: int | Sequence[int],
        resource: ArrayLike | Callable[..., ArrayLike] = 1.0,
        *,
        layers: Mapping[str, ArrayLike | Callable[..., ArrayLike]] | None = None,
        scheme: Scheme = "central",
        edges: Edges = "no_flux",
        corner: ArrayLike | Sequence[float] | None = None,
        length_unit: float = 1.0,
        crs: str | None = None,
        change: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.georeference = read_georeference(length_unit, crs)
        if scheme not in get_args(Scheme):
            raise InputError(f"scheme is '{scheme}'. {suggestion(str(scheme), get_args(Scheme))}")
        dimensions, raster = len(along_axes(intervals)), corner is not None
        sides = side_names(dimensions, coast=raster)
        given = dict.fromkeys(sides, "no_flux") | by_side(edges, sides)
        periodic = periodic_axes(given, dimensions)
        grid = Grid(size, intervals, periodic, along_axes(corner) if raster else None)
        fields = read_fields(grid, resource, layers, change)
        inside, self.resource, self.capacity, self.layers = fields
        self.grid, self.scheme, self.cells = grid, scheme, int(inside.sum())
        self.inside = None if inside.all() else inside
        self.cell_size = grid.cell_sizes() * inside
        self.conductance = tuple(
            _linked(grid, self.inside, a) / axis.spacing for a, axis in enumerate(grid.axes)
        )
        self.pieces, self.piece = _pieces(grid, inside)
        self.edges = read_edges(given, [self.place(axis) for axis in range(dimensions)])

    def __repr__(self) -> str:
        known = eqx.is_array(self.resource) and not is_traced(self)
        resource = self.shown(self.resource) if known else None
        return display.habitat_text(self, resource)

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
    def length_unit(self) -> float:
        """The model's unit of length, in the map's units."""
        return self.georeference.length_unit

    @property
    def crs(self) -> str | None:
        """The map's coordinate system, if it is known."""
        return self.georeference.crs

    def from_map(self, coordinates: Any) -> Float[Array, "..."]:
        """Coordinates on the map as the model's.

        Returns:
            An array of the same shape, in the model's unit of length.

        Example:
            >>> jaxpop.Habitat(9.0, 3, length_unit=1000).from_map([1500, 4000]).tolist()
            [1.5, 4.0]
        """
        return as_numbers(coordinates, "coordinates") / self.length_unit

    def to_map(self, coordinates: Any) -> Float[Array, "..."]:
        """The model's coordinates as the map's.

        Returns:
            An array of the same shape, in the map's units.

        Example:
            >>> jaxpop.Habitat(9.0, 3, length_unit=1000).to_map(1.5).item()
            1500.0
        """
        return as_numbers(coordinates, "coordinates") * self.length_unit

    def release(self, points: Any, amount: Any = 1.0, radius: Any = 0.0) -> Float[Array, "*grid"]:
        """The density of individuals that are set free at points, for a start or a layer.

        Args:
            points: pairs of x and y in the map's coordinates; on an interval, values of x.
            amount: how many at each point: one number, or one a point.
            radius: in the model's unit. They are spread evenly over the point's own cell, and
                the habitat's cells whose nodes lie this near.

        Returns:
            A density whose integral over the habitat is the total amount.

        Example:
            >>> jaxpop.Habitat(2.0, 4, length_unit=1000).release([1100], 3).tolist()
            [0.0, 0.0, 6.0, 0.0, 0.0]
        """
        return released(self.grid, self.cell_size, self.length_unit, points, amount, radius)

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
            return largest(field, self.space)
        by_node = abs(field).reshape(len(field), -1).T
        if not is_traced((field, self.piece)):
            np.maximum.at(peaks := np.zeros((self.pieces, len(field))), self.piece.ravel(), by_node)
            return peaks.T[:, self.piece]  # pyright: ignore[reportReturnType]
        return jax.ops.segment_max(by_node, self.piece.ravel(), self.pieces).T[:, self.piece]

    def place(self, faces: int | None = None, in_cells: bool = False) -> Place:
        """The nodes or their cells, or the faces across a numbered axis."""
        fields = {"p": self.capacity if in_cells else self.resource} | self.layers
        return Place(self.grid, fields, self.inside, faces)

    def random(self, seed: ArrayLike) -> Float[Array, "*grid"]:
        """A random field, for a start from which a pattern can grow.

        Args:
            seed: any number, also a traced one. It gives the same field on any device.

        Returns:
            For each node an independent value, uniform between 0 and 1.

        Example:
            >>> jaxpop.Habitat(1.0, 2).random(7).round(2).tolist()
            [0.18, 0.21, 0.57]
        """
        return random_field(self.grid.shape, seed)

    def with_numbers_as_data(self) -> "Habitat":
        """What kernels read of it, so that no coast changes its form. The model has the edges."""
        other = copy.copy(self)
        object.__setattr__(other, "cells", math.prod(self.grid.shape))
        object.__setattr__(other, "edges", {})
        object.__setattr__(other, "georeference", Georeference())
        return other

    def filled(self, field: Any, value: float = 1.0) -> Any:
        """`field` with `value` outside the habitat, in place of any missing values."""
        if self.inside is None:
            return field
        return library(field, self.inside).where(self.inside, field, value)

    def shown(self, field: Fields) -> Fields:
        """`field` with missing values outside the habitat."""
        return library(field, self.cell_size).where(self.cell_size > 0, field, np.nan)


def _linked(grid: Grid, inside: Any, axis: int) -> Bool[Any, "*#faces"]:
    """The faces between two cells. Without a coast one line serves, and is quick to read."""
    if inside is None:
        inside = grid.along(axis, np.ones(grid.shape[axis], bool))
    return np.logical_and(*grid.sides(axis, inside))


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
