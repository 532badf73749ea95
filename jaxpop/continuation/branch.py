"""A bifurcation diagram: the branch through a steady state, and those that are joined to it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpop.batching.driving import Member
from jaxpop.batching.states import starts
from jaxpop.continuation.branch_corrector import BranchCorrector, BranchPoint
from jaxpop.continuation.curve import Tracer
from jaxpop.continuation.equilibrium import Start, community
from jaxpop.continuation.events import Point, Vector
from jaxpop.kernels.branch_newton import Frame, branch_units, typical_rate_at
from jaxpop.kernels.status import Event, Status
from jaxpop.linalg.scales import relative

EVENTS = 32
"""The room for events in a result."""
_FOOTHOLD = 1e-3
"""The share of its unit at which a species that enters, or a pattern, is first solved for."""
_SAME_SHARE, _SAME_PLACE = 1e-6, 1e-4
"""Events this close, in the parameter and along a branch, are one: a species leaves at 1e-5."""
_BLURRED = 100
"""How much less sharply two branches agree on their branch point, where Newton has no way."""
_NEUTRAL = 1e-8
"""In typical rates. A pattern may be free to shift, as on a ring, and rounding must not move it."""
_JUNCTIONS = Event.invasion, Event.branch_point


@dataclass
class Met:
    """An event, on the `branch` on which it was first met."""

    at: BranchPoint
    branch: int
    open: bool
    """Whether a branch that begins here is still to be followed."""
    frame: Any = None
    """Of that `branch`."""

    @property
    def has_more(self) -> bool:
        """Whether a branch from it was left out. A multiple zero has several, and gets one."""
        return self.open or (self.at.kind == Event.branch_point and self.at.nullity > 1)

    def is_at(self, other: "Met") -> bool:
        point, units = other.at, other.frame.units
        gap = abs(self.at.density - point.density) / np.maximum(units, abs(point.density))
        alike = self.at.kind == point.kind and (self.at.species == point.species).all()
        apart = max(abs(self.at.share - point.share) / _SAME_SHARE, gap.max() / _SAME_PLACE)
        is_blurred = point.kind == Event.branch_point and self.branch != other.branch
        return alike and apart < (_BLURRED if is_blurred else 1)


class Diagram(NamedTuple):
    status: Status
    branches: list[list[BranchPoint]]
    events: list[Met]
    """In the order in which they were met."""


def _named(points: list[Point], described: list[BranchPoint]) -> list[BranchPoint]:
    """The events by what happens near them, and each branch point with the way of its branch.

    An eigenvalue crosses zero at every fold and every species' leaving, and is no event of its own.
    Where it only touches zero as the branch turns back, that is the tip of a pitchfork.
    """
    befores = [*points[:1], *points[:-1]]
    along = np.cumsum([b.length(b.place - a.place) for a, b in zip(befores, points, strict=True)])
    others = along[[point.kind in (Event.fold, Event.invasion) for point in described]]
    regular = np.flatnonzero([not point.zeros.any() for point in points])

    def named(index: int, point: BranchPoint) -> BranchPoint:
        if point.kind == Event.branch_point and (abs(others - along[index]) < _SAME_PLACE).any():
            return point._replace(kind=Event.none)
        if point.kind not in (Event.fold, Event.branch_point):
            return point
        beside = np.clip(np.searchsorted(regular, index) + np.array([-1, 0]), 0, len(regular) - 1)
        before, after = (described[at] for at in regular[beside])
        if point.kind == Event.fold:
            if not point.nullity or before.growing != after.growing or before is after:
                return point
            across = np.append(0 * point.density, 1)
            point = point._replace(kind=Event.branch_point, growing=before.growing, across=across)
        chord = np.append(after.density - before.density, after.share - before.share)
        return point._replace(along=chord)

    return [named(index, point) for index, point in enumerate(described)]


def _enter(events: list[Met], new: Met) -> None:
    """An event that is met again has had both its branches followed."""
    same = [event for event in events if event.is_at(new)]
    for event in same:
        event.open &= event.branch == new.branch
    if not same:
        events.append(new)


def _setting_out(seed: BranchPoint, units: np.ndarray, weights: Any) -> tuple[Vector, ...]:
    """Guesses on the new branch to each side of `seed`, and a plane that the old branch misses."""
    scale = np.append(units, 1)
    metric = np.append(np.broadcast_to(weights, units.shape), 1)
    way = np.append(seed.entering, 0) / scale
    if seed.kind == Event.branch_point:
        way, old = seed.across / scale, seed.along / scale
        way = way - old * relative(metric @ (way * old), metric @ old**2)
    way = relative(way, abs(way).max())
    place = np.append(seed.density, seed.share) / scale
    normal = metric * way if way.any() else np.append(0 * units, 1)
    return place + _FOOTHOLD * way, place - _FOOTHOLD * way, normal


async def diagram(
    member: Member,
    parameter: str,
    between: tuple[float, ...],
    *,
    start: Start,
    eigenvalues: int,
    branches: int,
    step: float,
    most: int,
) -> Diagram:
    """Steady states for `parameter` within `between`, from that of the member's own start.

    Args:
        eigenvalues: how many of the rightmost to watch for events.
        branches: the most to follow.
        step, most: the longest step, and the most points each way on each branch.
    """
    model, (low, high) = member.model, between

    def member_at(share: float) -> Member:
        return member.at({parameter: low * (1 - share) + high * share})

    share = np.clip((member.values[parameter] - low) / (high - low), 0, 1)
    initial: Any = await member_at(share).ask(starts, marches=start == "dynamics")
    status, density = await community(member_at(share), initial, start == "dynamics")
    if status != Status.ok:
        return Diagram(status, [], [])
    rates = [await member_at(share).solve(typical_rate_at, state) for state in (density, initial)]
    typical_rate: Any = np.fmax(rates[0], rates[1])

    async def follow(seed: BranchPoint, aside: bool) -> tuple[list[BranchPoint], bool, Frame]:
        units: Any = await member_at(seed.share).solve(
            branch_units, seed.density, initial, typical_rate
        )
        guess, opposite, normal = _setting_out(seed, units, model.piece_weights().sum(0))
        state: Any = guess[:-1].reshape(units.shape)
        present: Any = ~model.unsigned(state) | (model.peak(state) > 0)
        is_symmetric = seed.kind == Event.branch_point and seed.nullity > 1
        ends: Any = np.array([between])
        frame = Frame(units, present, typical_rate, ends, _NEUTRAL * typical_rate * is_symmetric)
        corrector = BranchCorrector(member, (parameter,), frame, eigenvalues, keeps_signs=aside)
        trace = Tracer(corrector.correct, corrector.limits(), step, most, wary=corrector.growing())
        # At such a seed the pattern's height is neutral too, and Newton's method would lose it.
        points, complete = await trace(guess, normal, opposite if is_symmetric else None)
        return _named(points, list(map(corrector.described, points))), complete, frame

    nobody = np.zeros(len(initial), bool)
    origin = BranchPoint(Event.none, np.array([share]), density, nobody, 0 * initial)
    found, events, aside = [], [Met(origin, 0, True)], False
    while len(found) < branches and (waiting := [event for event in events if event.open]):
        # Patterns can branch without end, so they take the room that invasions leave.
        seed = min(waiting, key=lambda event: event.at.kind == Event.branch_point)
        seed.open, aside = False, aside or seed.at.kind == Event.branch_point
        points, complete, frame = await follow(seed.at, aside)
        for point in (point for point in points if point.kind != Event.none):
            _enter(events, Met(point, len(found), point.kind in _JUNCTIONS, frame))
        # A species can be driven through zero where there is no state without it.
        needless = not points and seed.at.kind == Event.invasion and not seed.at.entering.any()
        if len(events) > 1 + EVENTS or (len(points) > most - 2 and not complete):
            status = status or Status.unsettled
        elif not (complete or needless):
            status = status or Status.not_converged
        found, events = found + [points] * bool(points), events[: 1 + EVENTS]
    return Diagram(status, found, events[1:])
