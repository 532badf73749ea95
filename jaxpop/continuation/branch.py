"""A bifurcation diagram: the branch through a steady state, and those that invasions join to it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxpop.compilation.loops import select
from jaxpop.continuation.branch_corrector import BranchCorrector, Event, Happening
from jaxpop.continuation.curve import Curve, Tracer
from jaxpop.kernels.assembly import assembled
from jaxpop.kernels.equilibrium import Start, piece_weights, rest_state
from jaxpop.kernels.stability import own_units
from jaxpop.kernels.status import Status
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

EVENTS = 32
_FOOTHOLD = 1e-3
"""The share of its unit at which a species that enters is first solved for."""


class Branches(NamedTuple):
    """Arrays by branch and point, or by point for one branch; padded with NaN."""

    value: Array
    density: Array
    mean_density: Array
    eigenvalues: Array
    stable: Array


class Events(NamedTuple):
    """The first row is the start, and the rest are events in the order in which they were met."""

    at: Happening
    branch: Int[Array, " event"]
    open: Bool[Array, " event"]
    """Whether a branch that begins here has not been followed."""


class Diagram(NamedTuple):
    status: Int[Array, ""]
    branches: Branches
    events: Events
    followed: Int[Array, ""]


def _units(model: AbstractModel, density: Field, initial: Field, typical_rate: Scalar) -> Field:
    """Each species' size. An absent one's would alter a rate by `typical_rate`."""
    size = model.peak(density)

    def effect(bump: Field) -> Array:
        def slope(at: Field) -> Field:
            return jax.jvp(model.rate, (at,), (bump,))[1]

        first, second = jax.jvp(slope, (density,), (bump,))
        on_others, on_itself = relative(model.peak(first), size), model.peak(second * bump) / 2
        return jnp.nan_to_num(jnp.maximum(on_others, on_itself), posinf=0).max(0)

    alone = jnp.eye(len(density)).reshape(len(density), -1, *[1] * (density.ndim - 1))
    effects = jax.vmap(effect)(alone * jnp.ones_like(density))
    given = own_units(model, jnp.maximum(jnp.abs(density), jnp.abs(initial)), absent=1.0)
    units = jnp.where(size > 0, size, jnp.where(effects > 0, typical_rate / effects, given))
    return jnp.where(model.unsigned(density), units, given) * jnp.ones_like(density)


def _named_once(curve: Curve, kinds: Array) -> Array:
    """`kinds` without the zero eigenvalue that comes with every fold and every species' leaving."""
    points = curve.points
    other = points.found & ((kinds == Event.fold) | (kinds == Event.invasion))
    gaps = points.length(jnp.diff(points.place, axis=0, prepend=points.place[:1]))
    along = jnp.cumsum(gaps)
    beside = (other & (jnp.abs(along[:, None] - along) < 1e-4)).any(1)
    return jnp.where(beside & (kinds == Event.branch_point), Event.none, kinds)


def _entered(events: Events, new: Happening, branch: Array, units: Field) -> tuple[Events, Array]:
    """`events` with one more, and whether it fits. One met again has had both branches followed."""
    at = events.at
    gaps = jnp.abs(at.density - new.density) / jnp.maximum(units, jnp.abs(new.density))
    same = (at.kind == new.kind) & (at.species == new.species).all(1)
    same &= (jnp.abs(at.value - new.value) < 1e-6) & (gaps.reshape(len(gaps), -1).max(1) < 1e-4)
    place = jnp.where(same.any(), len(same), jnp.sum(~jnp.isnan(at.value)))
    row = Events(new, branch, new.kind == Event.invasion)
    events = events._replace(open=events.open & ~(same & (events.branch != branch)))
    fits = same.any() | (place < len(same))
    return jax.tree.map(lambda rows, one: rows.at[place].set(one, mode="drop"), events, row), fits


def _row(table: Any, index: Array | int) -> Any:
    return jax.tree.map(lambda rows: rows[index], table)


def _blank(like: Any, *lengths: int) -> Any:
    def blank(leaf: Any) -> Array:
        missing = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else 0
        return jnp.full((*lengths, *leaf.shape), missing, leaf.dtype)

    return jax.tree.map(blank, like)


def _kept(curve: Curve, points: Happening) -> Branches:
    notes = curve.points.notes
    # An eigenvalue that was located at zero is zero, whatever its last digits say.
    crossing = curve.events[:, -notes.eigenvalues.shape[1] :]
    grows = (notes.eigenvalues.real > notes.rounding[:, None]) & ~crossing
    stable = ~grows.any(1) & ~jnp.isnan(notes.eigenvalues[:, 0])
    present = (points.density != 0).reshape(*notes.mean_density.shape, -1).any(2)
    rows = Branches(
        points.value, points.density, present * notes.mean_density, notes.eigenvalues, stable
    )
    return jax.vmap(select, (0, 0, None))(curve.points.found, rows, _blank(_row(rows, 0)))


def diagram(
    model_at: Callable[[Scalar], AbstractModel],
    value: Scalar,
    initial: Field,
    *,
    start: Start,
    eigenvalues: int,
    branches: int,
    step: float,
    most: int,
) -> Diagram:
    """Steady states for a parameter from 0 to 1, from that of `initial` at its `value`.

    Args:
        model_at: the model for a value of the parameter.
        eigenvalues: how many of the rightmost to watch for events.
        branches: the most to follow.
        step, most: the longest step, and the most points each way on each branch.
    """
    model = model_at(value)
    rest = assembled(model, initial, rest_state(model, initial, start))
    weights = piece_weights(model, initial)
    typical_rate = jnp.fmax(model.typical_rate(rest.density), model.typical_rate(initial))
    signed = jnp.asarray(~model.unsigned(initial))

    def follow(seed: Happening) -> tuple[Curve, Happening, Field]:
        units = _units(model_at(seed.value), seed.density, initial, typical_rate)
        entering = seed.entering / units
        entering = relative(entering, jnp.max(jnp.abs(entering)))
        state = seed.density / units + _FOOTHOLD * entering
        present = signed | (model.peak(state) > 0)
        arc = BranchCorrector(
            model_at, units, present, present & ~signed, weights, typical_rate, eigenvalues
        )
        normal = jnp.append(entering * weights.sum(0), (entering == 0).all())
        trace = Tracer(arc.correct, arc.limits(), step, most, wary=arc.growing())
        curve = trace(jnp.append(state, seed.value), normal)
        points = jax.vmap(arc.described)(curve.points, curve.events)
        return curve, points._replace(kind=_named_once(curve, points.kind)), units

    def extend(old: Diagram) -> Diagram:
        index = jnp.argmax(old.events.open)
        seed = _row(old.events.at, index)
        curve, points, units = follow(seed)
        (rows,) = jnp.nonzero(points.kind != Event.none, size=len(points.kind))

        def enter(i: Array, so_far: tuple[Events, Array]) -> tuple[Events, Array]:
            events, fits = _entered(so_far[0], _row(points, rows[i]), old.followed, units)
            return events, so_far[1] & fits

        events = old.events._replace(open=old.events.open.at[index].set(False))
        total = jnp.count_nonzero(points.kind)
        events, fits = jax.lax.fori_loop(0, total, enter, (events, jnp.array(True)))
        exists, full = curve.points.found[0], curve.points.found.sum() > most - 2
        # A species can be driven through zero where there is no state without it.
        needless = ~exists & (index > 0) & (seed.entering == 0).all()
        status = jnp.select(
            [
                old.status != Status.ok,
                ~fits | (full & ~curve.complete),
                ~curve.complete & ~needless,
            ],
            [old.status, Status.unsettled, Status.not_converged],
            Status.ok,
        )
        new = _kept(curve, points)
        found = jax.tree.map(lambda rows, one: rows.at[old.followed].set(one), old.branches, new)
        return Diagram(status, found, events, old.followed + exists)

    none, nobody = jnp.zeros((), int), jnp.zeros(len(initial), bool)
    origin = Happening(none, value, rest.density, nobody, jnp.nan * value, jnp.zeros_like(initial))
    origin = Events(origin, none, rest.status == Status.ok)
    events = jax.tree.map(lambda rows, one: rows.at[0].set(one), _blank(origin, 1 + EVENTS), origin)
    point = Branches(
        value, initial, model.mean(initial), jnp.zeros(eigenvalues, complex), nobody[0]
    )
    return jax.lax.while_loop(
        lambda so_far: so_far.events.open.any() & (so_far.followed < branches),
        extend,
        Diagram(rest.status.astype(int), _blank(point, branches, 2 * most + 1), events, none),
    )
