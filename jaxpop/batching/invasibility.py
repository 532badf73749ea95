"""Mutual invasibility: whether each of two species grows when rare beside the other alone."""

from typing import Any, NamedTuple

import numpy as np

from jaxpop.batching.members import Members
from jaxpop.batching.states import as_states, colonists, residents
from jaxpop.kernels.outcome import ALONE
from jaxpop.kernels.periodic import states as periodic
from jaxpop.kernels.spectrum import invasions
from jaxpop.kernels.status import Status


class Exponents(NamedTuple):
    """Invasion exponents whose signs can be trusted; NaN unless `status` is `ok`."""

    status: np.ndarray
    exponent: np.ndarray
    density: np.ndarray
    """The state that is invaded."""


def exponents(members: Members, density: Any, invader: int) -> Exponents:
    """Of the species `invader`, among the others at `density`."""
    mode = invasions(members, density, np.full(members.count, invader))
    status = np.select(
        [~mode.valid, ~mode.usable, ~mode.parabolic, ~mode.found],
        [Status.invalid, Status.not_converged, Status.ill_posed, Status.not_converged],
        Status.ok,
    )
    return Exponents(status, np.where(status == Status.ok, mode.trusted(), np.nan), density)


def against_the_other(
    members: Members, start: np.ndarray | None = None, *, invader: int
) -> Exponents:
    """Of one of two species, where the other lives alone from its `start`, or from the resource."""
    model, other = members.model, 1 - invader
    density = np.zeros((members.count, *model.state_shape))
    if not model.autonomous:
        density[:, other] = (colonists(members) if start is None else start)[:, other]
        state = periodic.reached(members, density, ALONE)  # pyright: ignore[reportArgumentType]
        return exponents(members, as_states(model, np.asarray(state.density)), invader)
    density[:, other] = residents(
        members, model.names[other], None if start is None else start[:, other]
    )
    return exponents(members, as_states(model, density), invader)
