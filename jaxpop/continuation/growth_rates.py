"""The growth rates whose zeros are the edges of zones in a plane of two parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxpop.batching.driving import Member
from jaxpop.batching.states import colonists, starts
from jaxpop.continuation.equilibrium import Start, equilibrium
from jaxpop.continuation.polyline import Place
from jaxpop.kernels.spectrum import counted, invasions, is_gradual, modes_at
from jaxpop.kernels.status import Status
from jaxpop.model.model import Model

_SLIGHT = 1e-6
"""The share of its guess below which a resident counts as just lost."""


@dataclass(frozen=True)
class Plane:
    """A member over the ranges of two parameters, each of which runs from 0 to 1."""

    member: Member
    over: Mapping[str, tuple[float, ...]]

    def at(self, place: Place) -> Member:
        ranges = zip(self.over.items(), place, strict=True)
        return self.member.at({name: low * (1 - s) + high * s for (name, (low, high)), s in ranges})


class Reading(NamedTuple):
    """A growth rate at one place; NaN where there is no steady state to take it at.

    Attributes:
        frequency: the angular one of the leading mode.
        rounding: the size below which `rate` cannot be told from zero.
        density: the steady state.
        holds: whether that state can be an outcome, and is not the centre of the residents' cycle.
    """

    rate: Any
    frequency: float
    rounding: Any
    density: Any
    holds: bool
    ill_posed: bool


@dataclass(frozen=True)
class GrowthRates:
    """Each invader's exponent and then, for `stability`, the leading eigenvalue's real part.

    An exponent is taken among all other species, where their dynamics lead without the invader.
    The eigenvalue is taken at the steady state of the study's own start.
    """

    plane: Plane
    invaders: tuple[int, ...]
    stability: bool
    start: Start

    def __len__(self) -> int:
        return len(self.invaders) + self.stability

    @property
    def absent(self) -> np.ndarray:
        """By rate and species: whether that is its invader."""
        species = np.arange(len(self.plane.member.model.names))
        return np.array([*self.invaders, -1])[: len(self), None] == species

    async def _guess(self, member: Member, absent: np.ndarray) -> Any:
        """Without an invader, the member's start; else one with all others on every piece."""
        if absent.any() and isinstance(member.model, Model):
            guess = np.array(await member.ask(colonists))
        else:
            guess = np.array(await member.ask(starts))
            guess[(guess == 0) & absent.any()] = 1
        guess[absent] = 0
        return guess

    async def read(self, which: int, place: Place, near: Any = None) -> Reading:
        """With the state of a place `near`, the state is the one that Newton finds from that."""
        member, absent = self.plane.at(place), self.absent[which]
        model, invades = member.model, bool(absent.any())
        guess = await self._guess(member, absent) if near is None else near
        marches = near is None and (invades or self.start == "dynamics")
        status, density, attracts, root = await equilibrium(member, guess, marches, ~absent)
        # Just past the place where a resident is lost, Newton's root has it slightly negative.
        is_slight = (density >= 0) | (model.peak(density) < _SLIGHT * model.peak(guess))
        is_steady = root.steady and (near is not None or is_slight.all())
        value: Any = math.nan
        if root.closed and (status in (Status.ok, Status.ill_posed) or is_steady):
            if invades:
                mode = await member.ask(invasions, density, np.argmax(absent))
                value = mode.exponent if mode.found else value
            else:
                value = (await member.solve(modes_at, density, **counted(model, 1))).eigenvalues[0]
        rate = np.float64(value.real if np.isfinite(value) else math.nan)
        holds, ill_posed = attracts or not invades, status == Status.ill_posed
        return Reading(rate, abs(value.imag), root.rounding, density, holds, ill_posed)

    async def is_gradual(self, which: int, place: Place, density: Any) -> bool:
        """Whether a small introduction succeeds no later than a large one, where a rate is zero."""
        absent = self.absent[which]
        return not absent.any() or bool(
            await self.plane.at(place).solve(is_gradual, density, absent)
        )
