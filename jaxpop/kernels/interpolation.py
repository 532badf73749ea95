"""Densities at any places in a habitat, such as the sites of a survey."""

import itertools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.tracing import library
from jaxpop.model.habitat import Habitat
from jaxpop.model.model import Model

Nodes = list[Int[Array, " site"]]
"""An index along each axis; it may lie one past an end."""

_ROUNDING = 1e-6
"""In cells: how far outside the habitat a site may seem to lie."""


def _read(habitat: Habitat, values: Any, nodes: Nodes, *leading: Any) -> Any:
    """`values` at the `nodes`, and zero at those outside the habitat."""
    xp, axes = library(habitat, values, nodes), habitat.grid.axes
    index = [node % axis.count for node, axis in zip(nodes, axes, strict=True)]
    inside = xp.asarray(habitat.cell_size)[*index] > 0
    for node, wrapped, axis in zip(nodes, index, axes, strict=True):
        inside &= (node == wrapped) | axis.periodic
    return xp.where(inside, xp.asarray(values)[*leading, *index], 0)


def _located(habitat: Habitat, position: Any) -> tuple[Nodes, list[Any], Any]:
    """The node whose cell holds each site, the offsets from it in cells, and whether one does."""
    xp, axes = library(habitat, position), habitat.grid.axes
    cells = [(position[:, a] - axis.start) / axis.spacing for a, axis in enumerate(axes)]
    steps = [cell - 0.5 * axis.pixels for cell, axis in zip(cells, axes, strict=True)]
    nodes, found = [xp.zeros(len(position), int) for _ in axes], xp.zeros(len(position), bool)
    # A site on the coast belongs to the cell on whichever side is habitat.
    for nudges in itertools.product((-_ROUNDING, _ROUNDING), repeat=len(axes)):
        tried = [
            xp.rint((step + nudge).clip(-1, axis.count)).astype(int)
            for step, nudge, axis in zip(steps, nudges, axes, strict=True)
        ]
        holds = _read(habitat, habitat.cell_size, tried) > 0
        nodes = [xp.where(holds, new, old) for new, old in zip(tried, nodes, strict=True)]
        found |= holds
    for cell, axis in zip(cells, axes, strict=True):
        found &= (cell >= -_ROUNDING) & (cell <= axis.intervals + _ROUNDING)
    return nodes, [step - node for step, node in zip(steps, nodes, strict=True)], found


def is_inside(habitat: Habitat, position: Float[Any, "site axes"]) -> Bool[Any, " site"]:
    """Whether each site lies in the habitat or on its edge."""
    return _located(habitat, position)[2]


def _reach(model: Model, axis: int) -> Float[Array, "m *faces"]:
    """1 to a neighbour, 0 to a coast, and 2 to a hostile one, which is at half the distance."""
    grid = model.habitat.grid
    faces = [count + (a == axis) for a, count in enumerate(grid.shape)]
    within = jnp.broadcast_to(model.habitat.conductance[axis] * grid.axes[axis].spacing, faces)
    return jnp.stack(
        [
            sum((2 * abs(o.outward) for o in motion.openings if o.kind == "hostile"), within)
            for motion in model.transport[axis].motions
        ]
    )


def at_sites(
    model: Model, density: Array, position: Float[Any, "site axes"], *leading: Any
) -> Float[Array, " site"]:
    """`density[*leading]` at each site, linear between nodes along each axis; NaN outside.

    The last of `leading` is the species. Towards a coast its density stays level, or if that is
    hostile to it, falls to zero.
    """
    habitat = model.habitat
    own, offsets, found = _located(habitat, position)
    axes = habitat.grid.axes

    def along(a: int, nodes: Nodes) -> Array:
        """Interpolated along the axes up to `a`."""
        if a < 0:
            return _read(habitat, density, nodes, *leading)
        ahead = offsets[a] > 0
        beside = [*nodes[:a], nodes[a] + jnp.where(ahead, 1, -1), *nodes[a + 1 :]]
        face = [node % axis.count for node, axis in zip(nodes, axes, strict=True)]
        face[a] += ahead
        reach = _reach(model, a)[leading[-1], *face]
        here, there = along(a - 1, nodes), along(a - 1, beside)
        value = here + reach * jnp.where(ahead, offsets[a], -offsets[a]) * (there - here)
        return jnp.where(_read(habitat, habitat.cell_size, nodes) > 0, value, 0)

    return jnp.where(found, along(len(axes) - 1, own), jnp.nan)
