"""What a perturbation leaves of a family of two species."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.continuation.family import Family
from jaxpop.kernels.status import Status
from jaxpop.linalg.bordered import Tail
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

ROOTS = 8
_NODES = 6
_ITERATIONS = 50

Samples = Float[Array, " member"]
"""A function of theta at even steps from 0 to 1."""


class Selection(eqx.Module):
    """The interior roots of a selective function, ascending and padded with NaN.

    Attributes:
        status: `ok`, or why the perturbed model's state at some root is missing.
        theta: the roots.
        stable: whether the function falls there.
        density: the perturbed model's own steady state; NaN if it has lost a species.
    """

    status: Int[Array, ""]
    theta: Float[Array, " root"]
    stable: Bool[Array, " root"]
    density: Float[Array, "root m *grid"]


def _advantage(selective: Samples, theta: Scalar) -> Scalar:
    """S / (theta (1 - theta)), which lacks the roots at the ends, through the nearest samples."""
    steps = len(selective) - 1
    first = (jnp.floor(theta * steps).astype(int) - _NODES // 2 + 1).clip(1, steps - _NODES)
    nodes = first + jnp.arange(_NODES)
    gaps = np.arange(_NODES)[:, None] - np.arange(_NODES)
    factors = jnp.where(gaps == 0, 1, (theta * steps - nodes) / np.where(gaps == 0, 1, gaps))
    return factors.prod(1) @ (selective[nodes] / (nodes / steps * (1 - nodes / steps)))


def interior_roots(selective: Samples, zero: Scalar) -> tuple[Array, Array]:
    """The roots between the ends, and whether the function falls at each. Rounding has none."""
    steps = len(selective) - 1
    advantage = jax.vmap(_advantage, (None, 0))
    values = advantage(selective, jnp.linspace(0, 1, steps + 1))
    positive = values > 0
    crosses = (positive[:-1] != positive[1:]) & (jnp.max(jnp.abs(selective)) > zero)
    # Where an end is neutral, the sign there is only that of the extrapolation's error.
    neutral = jnp.abs(values) < 1e-6 * jnp.max(jnp.abs(values))
    crosses &= ~jnp.zeros(steps, bool).at[0].set(neutral[0]).at[-1].set(neutral[-1])
    (cells,) = jnp.nonzero(crosses, size=ROOTS, fill_value=-1)

    def halve(count: Array, low: Array) -> Array:
        middle = low + 0.5 ** (count + 1) / steps
        return jnp.where((advantage(selective, middle) > 0) == positive[cells], middle, low)

    theta = jax.lax.fori_loop(0, 50, halve, cells / steps)
    return jnp.where(cells < 0, jnp.nan, theta), (cells >= 0) & positive[cells]


class _Search(eqx.Module):
    state: Field
    theta: Tail
    last_theta: Tail
    last_advantage: Tail
    status: Int[Array, ""]
    iterations: Int[Array, ""]


def _steady_near(perturbed: AbstractModel, family: Family, root: Scalar) -> tuple[Array, Field]:
    """The perturbed model's coexistence state near a root, stable or not, with a status.

    Plain Newton would fall to an end of the family. So theta is held while the shape is solved
    for, and moved by secants, on each piece of the habitat, until nothing drives it any more.
    """
    shares, members = family.shares, family.members
    nearest = jnp.rint(jnp.nan_to_num(root) * (len(members.state) - 1)).astype(int)
    guess, drifts = members.state[nearest], members.tangent[nearest] * (shares.weights > 0)[:, None]

    def iterate(old: _Search) -> _Search:
        theta = old.theta
        state, drift, found = shares.held(perturbed, old.state, theta, drifts, True)
        advantage = relative(drift, theta * (1 - theta))
        secant = -advantage * relative(theta - old.last_theta, advantage - old.last_advantage)
        step = jnp.where(old.iterations == 0, 1e-3 * theta * (1 - theta), secant)
        done = (jnp.abs(advantage) < family.zero / 64) | (jnp.abs(step) < 1e-12)
        moved = theta + jnp.where(done, 0, step.clip(-0.8 * theta, 0.8 * (1 - theta)))
        moved = jnp.where(moved * (1 - moved) < 1e-7, jnp.rint(moved), moved)
        status = jnp.select([~found, done.all()], [Status.not_converged, Status.ok], -1)
        return _Search(state, moved, theta, advantage, status, old.iterations + 1)

    theta = jnp.where(shares.inhabited(guess), root, 0)
    status = jnp.where(jnp.isnan(root), Status.ok, -1).astype(int)
    last = jax.lax.while_loop(
        lambda search: (search.status < 0) & (search.iterations < _ITERATIONS),
        iterate,
        _Search(guess, theta, theta, theta, status, jnp.zeros((), int)),
    )
    density = last.state * shares.units
    coexists = (last.theta * (1 - last.theta) > 0).any()
    status = jnp.select(
        [last.status != Status.ok, coexists & ~perturbed.is_parabolic(density)],
        [Status.not_converged, Status.ill_posed],
        Status.ok,
    )
    return status, jnp.where(coexists & (status == Status.ok), density, jnp.nan)


def selection(perturbed: AbstractModel, family: Family, selective: Samples) -> Selection:
    """The states that remain of `family`, given its `selective` function under `perturbed`."""
    theta, stable = interior_roots(selective, family.zero)
    statuses, density = jax.lax.map(lambda root: _steady_near(perturbed, family, root), theta)
    status = jnp.where(perturbed.is_valid(), jnp.max(statuses), Status.invalid)
    return Selection(status, theta, stable, density)


def balance(first: Samples, second: Samples) -> tuple[Scalar, Scalar]:
    """How much of the `first` perturbation best cancels a unit of the `second` (the papers' I*).

    Also the share of the second's selective function that is then left.
    """
    ratio = -(first @ second) / (first @ first)
    return ratio, relative(jnp.linalg.norm(ratio * first + second), jnp.linalg.norm(second))
