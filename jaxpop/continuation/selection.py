"""What a perturbation leaves of a family of two species."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxpop.batching.driving import Member, together
from jaxpop.continuation.bracket import Bracket, Side
from jaxpop.continuation.family import Family
from jaxpop.kernels.family_coordinates import held
from jaxpop.kernels.status import Status
from jaxpop.linalg.scales import relative

ROOTS = 8
"""The room for selected states in a result."""
_NODES = 6
"""Of the polynomial between samples. With 40 steps its error is below the grid's."""
_NEUTRAL = 1e-6
"""At an end, a value below this share of the largest is only the error of that polynomial."""
_EXACT = 1e-12
"""The error of theta at which a search ends."""
_ITERATIONS = 50
"""Enough for steps of 80% of the way that is left to reach an end, and secants after them."""
_LONGEST = 0.8
_AT_AN_END = 1e-7
"""Closer than this, theta (1 - theta) leaves too few digits of the advantage."""

Samples = Float[np.ndarray, " member"]
"""A function of theta at even steps from 0 to 1."""


class Selected(NamedTuple):
    """An interior root of a selective function.

    Attributes:
        stable: whether the function falls there.
        status: `ok`, or why the perturbed model's state there is missing.
        density: that steady state; NaN if it has lost a species.
    """

    theta: float
    stable: bool
    status: Status
    density: np.ndarray


def _advantage(selective: Samples, theta: float) -> float:
    """S / (theta (1 - theta)), which lacks the roots at the ends, through the nearest samples."""
    steps = len(selective) - 1
    nodes = np.clip(math.floor(theta * steps) - _NODES // 2 + 1, 1, steps - _NODES) + np.arange(
        _NODES
    )
    gaps = nodes[:, None] - nodes
    factors = np.where(gaps == 0, 1, (theta * steps - nodes) / np.where(gaps == 0, 1, gaps))
    return factors.prod(1) @ (selective[nodes] / (nodes / steps * (1 - nodes / steps)))


def interior_roots(selective: Samples, zero: float) -> list[tuple[float, bool]]:
    """The roots between the ends, and whether the function falls at each. Rounding has none."""
    if not abs(selective).max() > zero:
        return []
    sides = [Side(x, _advantage(selective, x), None) for x in np.linspace(0, 1, len(selective))]
    values = np.array([side.value for side in sides])
    crosses = (values[:-1] > 0) != (values[1:] > 0)
    crosses[[0, -1]] &= abs(values[[0, -1]]) >= _NEUTRAL * abs(values).max()

    def root(bracket: Bracket[None]) -> float:
        while bracket.width > 2 * _EXACT:
            bracket.narrow(Side(x := bracket.next_x(_EXACT), _advantage(selective, x), None))
        return bracket.zero()

    return [(root(Bracket(*sides[at : at + 2])), values[at] > 0) for at in np.flatnonzero(crosses)]


async def _steady_near(perturbed: Member, family: Family, root: float, stable: bool) -> Selected:
    """The perturbed model's coexistence state near a root, stable or not.

    Plain Newton would fall to an end of the family. So theta is held while the shape is solved
    for, and moved by secants, on each piece of the habitat, until nothing drives it any more.
    """
    coordinates, nearest = family.coordinates, family.points[round(root * (len(family.points) - 1))]
    state: Any = nearest.state
    drifts, theta = nearest.tangent * (coordinates.weights > 0)[:, None], family.inhabited * root
    status, last = Status.not_converged, None
    for _ in range(_ITERATIONS):
        state, drift, converged, parabolic = await perturbed.solve(
            held, coordinates, state, theta, drifts
        )
        if not converged:
            break
        advantage, step = relative(drift, theta * (1 - theta)), 1e-3 * theta * (1 - theta)
        if last:
            step = -advantage * relative(theta - last[0], advantage - last[1])
        done = (abs(advantage) < family.zero / 64) | (abs(step) < _EXACT)
        if done.all():
            coexists = (theta * (1 - theta) > 0).any()
            if coexists and parabolic:
                return Selected(root, stable, Status.ok, state * coordinates.units)
            status = Status.ill_posed if coexists else Status.ok
            break
        last = theta, advantage
        theta = theta + np.where(done, 0, step.clip(-_LONGEST * theta, _LONGEST * (1 - theta)))
        theta = np.where(theta * (1 - theta) < _AT_AN_END, np.rint(theta), theta)
    return Selected(root, stable, status, np.nan * state)


async def selection(perturbed: Member, family: Family, selective: Samples) -> list[Selected]:
    """The states that remain of `family`, given its `selective` function under `perturbed`."""
    roots = interior_roots(selective, family.zero)[:ROOTS]
    return await together(_steady_near(perturbed, family, *root) for root in roots)


def balance(first: Samples, second: Samples) -> tuple[float, float]:
    """How much of the `first` perturbation best cancels a unit of the `second` (the papers' I*).

    Also the share of the second's selective function that is then left.
    """
    ratio = float(-(first @ second) / (first @ first))
    return ratio, relative(np.linalg.norm(ratio * first + second), np.linalg.norm(second))
