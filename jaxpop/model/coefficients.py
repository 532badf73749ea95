"""A species, in whatever form it was given, as checked coefficients on the grid."""

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpop._errors import InputError, suggestion
from jaxpop.compilation.tracing import is_traced, library
from jaxpop.model import law
from jaxpop.model.edges import Edge, held_nodes, with_own
from jaxpop.model.grid import along_axes
from jaxpop.model.habitat import Habitat
from jaxpop.model.place import Place
from jaxpop.model.ranges import FINITE, NONNEGATIVE, Range
from jaxpop.model.species import Species
from jaxpop.model.transport import Motion, Transport
from jaxpop.model.user_function import UserFunction, as_user_function, of_numbers


class ZeroResourceError(InputError):
    """`cell` lets whoever read the map say where in the file that is."""

    cell: tuple[int, ...]


class Movement(NamedTuple):
    """One species' `motions` along each axis.

    Attributes:
        moves: True if that is known, and else a flag that may be traced.
        ends: the nodes whose density an edge sets, if the species moves.
        held: those whose density it does set.
        own_edges: the sides on which it differs from the habitat.
    """

    motions: list[Motion]
    moves: Any
    ends: np.ndarray
    held: Any
    own_edges: dict[str, Edge]


def _motion(species: Species, names: Sequence[str], habitat: Habitat, faces: Place) -> Motion:
    dimensions, axis = len(habitat.grid.axes), faces.faces or 0

    def along(value: Any, name: str, allowed: Range = FINITE, place: Place = faces) -> Any:
        if isinstance(value, list | tuple) or dimensions == 2:
            parts = along_axes(value)
            if len(parts) not in (1, dimensions):
                pair = ", or a pair [x, y]" if dimensions == 2 else ": the habitat is an interval"
                raise InputError(f"{name} has {len(parts)} parts. Give one value{pair}.")
            value = parts[axis % len(parts)]
        return None if value is None else place.coefficient(value, name, allowed, [*names, "t"])

    for other in species.taxis:
        if other not in (known := [*names, *habitat.layers]):
            hint = "Use resource_taxis." if other == "resource" else suggestion(other, known)
            raise InputError(f"taxis names '{other}', which is no species or layer. {hint}")
    pulls = {"p": along(species.resource_taxis, "taxis to the resource")}
    pulls |= {name: along(species.taxis.get(name), f"taxis to {name}") for name in habitat.layers}
    motility = along(species.motility, "motility", NONNEGATIVE, habitat.place())
    low, high = (law.moved(motility, lambda v, i=i: faces.sides(v)[i]) for i in (0, 1))
    return Motion(
        diffusion=along(species.diffusion, "diffusion", NONNEGATIVE),
        motility=None if motility is None else (low, high),
        pulls={name: alpha for name, alpha in pulls.items() if alpha is not None},
        taxis=tuple(along(species.taxis.get(other), f"taxis to {other}") for other in names),
        drift=along(species.drift, "drift"),
    )


def _either(flags: Sequence[Any]) -> Any:
    """True if one is known to hold, so that traced ones need not be asked."""
    if any(not is_traced(flag) and flag for flag in flags):
        return True
    return functools.reduce(operator.or_, flags)


def _moves(motion: Motion) -> Any:
    tables = law.tables_in(motion)
    return bool(law.laws_in(motion)) or _either([library(c).any(c != 0) for c in tables])


def _require_sound(edges: Mapping[str, Edge], species: Species) -> None:
    for side, edge in edges.items():
        held = [opening.values.get("density") for opening in edge.openings.values()]
        for values in () if species.signed else law.tables_in(held):
            NONNEGATIVE.require(values, f"edges: {side} density")


def movement(
    species: Species, names: Sequence[str], habitat: Habitat, faces: Sequence[Place]
) -> Movement:
    """No edge touches a species that does not move across it."""
    edges = with_own(habitat.edges, {} if species.edges is None else species.edges, faces)
    _require_sound(edges, species)
    motions, flags, ends, held = [], [], np.False_, np.False_
    for axis, place in enumerate(faces):
        motion = _motion(species, names, habitat, place)
        flags.append(moves := _moves(motion))
        openings = tuple(
            dataclasses.replace(opening, outward=opening.outward * moves)
            for _, edge in sorted(edges.items())
            if (opening := edge.openings.get(axis)) is not None
            and (opening.kind != "hostile" or habitat.grid.axes[axis].pixels)
        )
        motions.append(dataclasses.replace(motion, openings=openings))
        own = held_nodes(edges, habitat.grid, axis)
        ends, held = ends | own, held | (moves & own)
    moves = _either(flags)
    own_edges = {side: edge for side, edge in edges.items() if edge is not habitat.edges[side]}
    if not is_traced(moves) and not moves:
        for side, edge in own_edges.items():
            if edge.kind in ("density", "exchange"):
                raise InputError(
                    f"edges: it does not move, so nothing can cross at {side}. Give it a "
                    "diffusion, or put what it gains or loses into its reaction."
                )
    return Movement(motions, moves, np.asarray(ends), held, own_edges)


def growth(species: Species, names: Sequence[str], habitat: Habitat) -> Any:
    """Eta of the shared logistic law, or else the species' own reaction."""
    cells = habitat.place(in_cells=True)
    if species.reaction is None:
        return cells.coefficient(species.growth, "growth", FINITE, [*names, "t"])
    rule = as_user_function(species.reaction, [*names, *cells.offered, "t"], "reaction")
    return of_numbers(rule, "reaction")


def require_resource(growth: Any, motions: Sequence[Motion], habitat: Habitat) -> None:
    """Refuse a resource of zero, if this species' equation divides by it."""
    if is_traced((habitat.resource, habitat.capacity)):
        return
    empty = habitat.filled((np.asarray(habitat.resource) == 0) | (habitat.capacity == 0), False)
    if is_traced(empty) or not empty.any():
        return
    there = {k: np.broadcast_to(v, empty.shape)[empty] for k, v in habitat.place().offered.items()}

    def fails(rule: UserFunction) -> Any:
        named = dict.fromkeys(rule.reads, 0.5) | there
        bare, rich = (law.at_each_place(rule, named | {"p": p}) for p in (0.0, 1.0))
        return False if is_traced(bare) else np.isfinite(rich) & ~np.isfinite(bare)

    rules = [one.rule for one in law.laws_in([motion.within for motion in motions])]
    culprits = [("its movement", fails(rule)) for rule in rules if "p" in rule.reads]
    if not isinstance(growth, UserFunction):
        culprits.append(("growth, the shared logistic law,", True))
    elif "p" in growth.reads:
        culprits.append(("the reaction", fails(growth)))
    for culprit, wrong in culprits:
        for cell in np.argwhere(empty)[np.broadcast_to(wrong, empty.sum())]:
            error = ZeroResourceError(
                f"the resource is 0 at {habitat.grid.describe(tuple(cell))}, and {culprit} divides "
                "by it. Give a place that is merely poor a small positive capacity, or write a "
                'reaction that does not divide, such as "u*(p - u)".'
            )
            error.cell = tuple(cell.tolist())
            raise error


def transport(
    movements: Sequence[Movement], faces: Place, names: tuple[str, ...], signed: tuple[bool, ...]
) -> Transport:
    """All species' motion across these `faces`."""
    axis = faces.faces or 0
    motions = tuple(one.motions[axis] for one in movements)
    followed = {name: faces.sides(faces.fields[name]) for m in motions for name in m.pulls}
    rises = {name: high - low for name, (low, high) in followed.items()}
    return Transport(motions, rises, axis, names, signed)
