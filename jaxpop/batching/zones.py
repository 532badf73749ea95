"""The zones that two species' invasion exponents foretell."""

import enum
from typing import Any

import numpy as np


class Invasion(enum.IntEnum):
    """What the two exponents foretell. Results store these numbers, so they never change."""

    first_alone = 0
    second_alone = 1
    both = 2
    start_decides = 3
    neutral = 4
    neither = 5
    dependent = 6
    unknown = 7


def zone_of(exponents: Any, persists_alone: Any) -> Any:
    """The zone, from arrays that have the species on their first axis."""
    (u, v), (u_persists, v_persists) = np.sign(exponents), persists_alone
    cases = [
        (np.isnan(u + v), Invasion.unknown),
        (~u_persists & ~v_persists, Invasion.neither),
        ((u > 0) & (v > 0), Invasion.both),
        (~v_persists & (v <= 0), Invasion.first_alone),
        (~u_persists & (u <= 0), Invasion.second_alone),
        # One gets in, but needs the other, which could not return from rarity.
        (~u_persists | ~v_persists, Invasion.dependent),
        (u > v, Invasion.first_alone),
        (u < v, Invasion.second_alone),
        (u < 0, Invasion.start_decides),
    ]
    return np.select([case for case, _ in cases], [int(z) for _, z in cases], int(Invasion.neutral))
