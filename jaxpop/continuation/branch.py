"""A bifurcation diagram: the branch through a steady state, and those that invasions join to it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpop.batching.driving import Member
from jaxpop.batching.states import starts
from jaxpop.continuation.branch_corrector import BranchCorrector, BranchPoint
from jaxpop.continuation.curve import Tracer
from jaxpop.continuation.equilibrium import Start, community
from jaxpop.continuation.events import Point
from jaxpop.kernels.branch_newton import Frame, branch_units, typical_rate_at
from jaxpop.kernels.status import Event, Status
from jaxpop.linalg.scales import relative

EVENTS = 32
"""The room for events in a result."""
_FOOTHOLD = 1e-3
"""The share of its unit at which a species that enters is first solved for."""
_SAME_SHARE, _SAME_PLACE = 1e-6, 1e-4
"""Events this close, in the parameter and along a branch, are one: a species leaves at 1e-5."""


@dataclass
class Met:
    """An event, on the `branch` on which it was first met."""

    at: BranchPoint
    branch: int
    open: bool
    """Whether a branch that begins here has not been followed."""

    def is_at(self, point: BranchPoint, units: np.ndarray) -> bool:
        gap = abs(self.at.density - point.density) / np.maximum(units, abs(point.density))
        alike = self.at.kind == point.kind and (self.at.species == point.species).all()
        return alike and abs(self.at.share - point.share) < _SAME_SHARE and gap.max() < _SAME_PLACE


class Diagram(NamedTuple):
    status: Status
    branches: list[list[BranchPoint]]
    events: list[Met]
    """In the order in which they were met."""


def _named_once(points: list[Point], described: list[BranchPoint]) -> list[BranchPoint]:
    """Without the zero eigenvalue that comes with every fold and every species' leaving."""
    befores = [*points[:1], *points[:-1]]
    along = np.cumsum([b.length(b.place - a.place) for a, b in zip(befores, points, strict=True)])
    others = along[[point.kind in (Event.fold, Event.invasion) for point in described]]
    return [
        point._replace(kind=Event.none)
        if point.kind == Event.branch_point and (abs(others - at) < _SAME_PLACE).any()
        else point
        for point, at in zip(described, along, strict=True)
    ]


def _enter(events: list[Met], point: BranchPoint, branch: int, units: np.ndarray) -> None:
    """An event that is met again has had both its branches followed."""
    same = [event for event in events if event.is_at(point, units)]
    for event in same:
        event.open &= event.branch == branch
    if not same:
        events.append(Met(point, branch, point.kind == Event.invasion))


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

    async def follow(seed: BranchPoint) -> tuple[list[BranchPoint], bool, np.ndarray]:
        units: Any = await member_at(seed.share).solve(
            branch_units, seed.density, initial, typical_rate
        )
        entering = relative(seed.entering / units, abs(seed.entering / units).max())
        state = seed.density / units + _FOOTHOLD * entering
        present: Any = ~model.unsigned(state) | (model.peak(state) > 0)
        frame = Frame(units, present, typical_rate, np.array(between))  # pyright: ignore[reportArgumentType]
        corrector = BranchCorrector(member, parameter, frame, eigenvalues)
        normal = np.append(entering * model.piece_weights().sum(0), not entering.any())
        trace = Tracer(corrector.correct, corrector.limits(), step, most, wary=corrector.growing())
        points, complete = await trace(np.append(state, seed.share), normal)
        return _named_once(points, list(map(corrector.described, points))), complete, units

    origin = BranchPoint(Event.none, share, density, np.zeros(len(initial), bool), 0 * initial)
    found, events = [], [Met(origin, 0, True)]
    while len(found) < branches and (seed := next((e for e in events if e.open), None)):
        seed.open = False
        points, complete, units = await follow(seed.at)
        for point in (point for point in points if point.kind != Event.none):
            _enter(events, point, len(found), units)
        # A species can be driven through zero where there is no state without it.
        needless = not points and seed is not events[0] and not seed.at.entering.any()
        if len(events) > 1 + EVENTS or (len(points) > most - 2 and not complete):
            status = status or Status.unsettled
        elif not (complete or needless):
            status = status or Status.not_converged
        found, events = found + [points] * bool(points), events[: 1 + EVENTS]
    return Diagram(status, found, events[1:])
