"""Mutual invasibility: whether each of two species grows when rare beside the other alone."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.tracing import library
from jaxpop.kernels.outcome import alone
from jaxpop.kernels.spectrum import invasion_rate
from jaxpop.kernels.status import Status
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel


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


class Invasibility(eqx.Module):
    """For each species; the exponents are NaN unless `status` is `ok`."""

    status: Int[Array, ""]
    exponents: Float[Array, " 2"]
    persists_alone: Bool[Array, " 2"]
    residents: Float[Array, "2 2 *grid"]
    """The state that each species invades."""


def zone_of(exponents: Any, persists_alone: Any) -> Any:
    """The zone, from arrays that have the species on their first axis."""
    xp = library(exponents, persists_alone)
    (u, v), (u_persists, v_persists) = xp.sign(exponents), persists_alone
    cases = [
        (xp.isnan(u + v), Invasion.unknown),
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
    return xp.select([case for case, _ in cases], [int(z) for _, z in cases], int(Invasion.neutral))


def other_alone(
    model: AbstractModel, invader: int, start: Field | None = None
) -> tuple[Field, Int[Array, ""]]:
    """The state of two species with only the other present, and `ok` or else why there is none."""
    other = 1 - invader
    resident = alone(model, model.names[other], None if start is None else start[other])
    density = model.state([0.0, resident] if other else [resident, 0.0])
    valid = model.is_valid() if start is None else model.can_start(start)
    status = jnp.select(
        [~valid, ~jnp.isfinite(density).all(), ~model.is_parabolic(density)],
        [Status.invalid, Status.not_converged, Status.ill_posed],
        Status.ok,
    )
    return jnp.where(status == Status.ok, density, jnp.nan), status


def invasibility(model: AbstractModel, quick: bool = False) -> Invasibility:
    """Each species' invasion exponent where the other lives `alone`."""
    residents, failures = map(jnp.stack, zip(*(other_alone(model, i) for i in (0, 1)), strict=True))
    exponents, found = jax.lax.map(
        lambda i: invasion_rate(model, residents[i], i, quick), jnp.arange(2)
    )
    status = jnp.max(jnp.where(failures.any(), failures, found))
    exponents = jnp.where(status == Status.ok, exponents, jnp.nan)
    persists = (jnp.abs(residents) > 0).reshape(2, -1).any(1)[::-1]
    return Invasibility(status, exponents, persists, residents)
