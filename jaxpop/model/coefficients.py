"""A species' coefficients, in whatever form they were given, as checked arrays on the grid."""

from collections.abc import Sequence
from typing import Any

from jaxpop._errors import InputError, suggestion
from jaxpop.compilation.tracing import library
from jaxpop.model.grid import along_axes
from jaxpop.model.habitat import Habitat, on_grid
from jaxpop.model.ranges import FINITE, POSITIVE, Range, as_numbers
from jaxpop.model.species import Species
from jaxpop.model.transport import Motion
from jaxpop.model.user_function import as_user_function


def _between(habitat: Habitat, axis: int, values: Any) -> Any:
    low, high = habitat.grid.sides(axis, values, "edge")
    return (low + high) / 2


def surroundings(habitat: Habitat, place: str | int) -> dict[str, Any]:
    """x, y and p at the "nodes", in the "cells", or on the faces across a numbered axis."""
    if isinstance(place, int):
        return habitat.grid.points(place) | {"p": _between(habitat, place, habitat.resource)}
    return habitat.grid.points() | {"p": habitat.capacity if place == "cells" else habitat.resource}


def sampled(value: Any, habitat: Habitat, place: str | int, name: str) -> Any:
    """A number as it is, and an array on the nodes or a function as an array at `place`."""
    if callable(value):
        offered = surroundings(habitat, place)
        values = as_numbers(as_user_function(value, offered, name)(offered), name)
        return on_grid(values, habitat.grid, name, offered["p"].shape) if values.ndim else values
    values = as_numbers(value, name)
    if not values.ndim:
        return values
    values, inside = on_grid(values, habitat.grid, name), habitat.cell_size > 0
    xp = library(values, inside)
    values = xp.where(inside, values, xp.max(xp.where(inside, values, -xp.inf)))
    return _between(habitat, place, values) if isinstance(place, int) else values


def coefficient(value: Any, habitat: Habitat, place: str | int, name: str, allowed: Range) -> Any:
    if value is None:
        return None
    values = sampled(value, habitat, place, name)
    faces = place if isinstance(place, int) else None
    allowed.require(values, name, lambda index: habitat.grid.describe(index, faces))
    return values


def motion(species: Species, names: Sequence[str], habitat: Habitat, axis: int) -> Motion:
    """The coefficients that move `species` along one axis."""
    dimensions = len(habitat.grid.axes)

    def along(value: Any, name: str, allowed: Range = FINITE) -> Any:
        if isinstance(value, list | tuple) or dimensions == 2:
            parts = along_axes(value)
            if len(parts) not in (1, dimensions):
                pair = ", or a pair [x, y]" if dimensions == 2 else ": the habitat is an interval"
                raise InputError(f"{name} has {len(parts)} parts. Give one value{pair}.")
            value = parts[axis % len(parts)]
        return coefficient(value, habitat, axis, name, allowed)

    for other in species.taxis:
        if other not in names:
            hint = "Use resource_taxis." if other == "resource" else suggestion(other, names)
            raise InputError(f"taxis names '{other}', which is no species. {hint}")
    return Motion(
        diffusion=along(species.diffusion, "diffusion", POSITIVE),
        resource_taxis=along(species.resource_taxis, "taxis to the resource"),
        taxis=tuple(along(species.taxis.get(other), f"taxis to {other}") for other in names),
        drift=along(species.drift, "drift"),
    )
