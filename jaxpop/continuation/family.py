"""A continuous family of steady states, by the method of Budyansky and Tsybulin (2015).

The Jacobian's kernel gives the tangent, an Adams formula predicts the next member, and Newton's
method corrects it with the species' shares held.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpop.kernels.equilibrium import Start, least_rate, rest_state
from jaxpop.kernels.family_coordinates import FamilyCoordinates
from jaxpop.kernels.status import Status
from jaxpop.linalg.bordered import Border, Tail, combined, flattened
from jaxpop.linalg.dense import one_by_one
from jaxpop.linalg.null_space import kernel
from jaxpop.linalg.scales import Scalar
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

Ends = Float[Array, "2 species"]
"""The shares of a family's species at theta = 0 and at theta = 1."""
Pushes = Callable[[Field], Float[Array, "push m *grid"]]
"""What each of some perturbations adds to the rate at a density."""

_ADAMS = np.array([[1, 0, 0], [3 / 2, -1 / 2, 0], [23 / 12, -16 / 12, 5 / 12]])
_pseudo_inverse = one_by_one(lambda matrix: jnp.linalg.pinv(matrix, rtol=1e-9))


class Members(eqx.Module):
    """Members of a family, each array by member or else for one.

    Attributes:
        state: the density in the family's units.
        tangent: its derivative by theta.
        dimension: of the Jacobian's kernel.
        selective: d theta / dt under each push.
    """

    state: Array
    tangent: Array
    dimension: Array
    selective: Array


class Family(eqx.Module):
    """Members at even steps of theta from 0 to 1; NaN from where it could not be followed."""

    status: Int[Array, ""]
    shares: FamilyCoordinates
    members: Members
    zero: Scalar
    """The rate below which a member counts as steady."""


def ends_along(shares: Float[Array, " species"], direction: Float[Array, " species"]) -> Ends:
    """Where the line through `shares` along `direction` loses a species, backwards and forwards."""
    reach = -shares / jnp.where(direction == 0, 1, direction)
    back = jnp.max(jnp.where(direction > 0, reach, -jnp.inf))
    forth = jnp.min(jnp.where(direction < 0, reach, jnp.inf))
    ends = shares + jnp.stack([back, forth])[:, None] * direction
    return jnp.where(ends < 1e-15, 0, ends)


def _examined(
    model: AbstractModel,
    shares: FamilyCoordinates,
    state: Field,
    span: Tail,
    pushes: Pushes,
    zero: Scalar,
) -> tuple[Members, Border]:
    """The member at `state`, and its tangent along each coordinate. Theta moves them by `span`."""
    most = len(state) * len(shares.weights) + 1
    null = kernel(shares.jacobian(model, state), most, zero, shares.typical_rate)
    tangents = _pseudo_inverse(null.right @ flattened(shares.rows(state)).T) @ null.right
    # The left kernel tells which part of a push no change of shape can absorb.
    pushed = (pushes(state * shares.units) / shares.units).reshape(-1, state.size)
    drift = pushed @ null.left.T @ _pseudo_inverse(tangents @ null.left.T)
    weighted = span * jnp.tile(shares.masses(state).sum(0), len(shares.species) - 1)
    tangents = tangents.reshape(-1, *state.shape)
    selective = drift @ weighted / (span @ weighted)
    return Members(state, combined(span, tangents), null.dimension, selective), tangents


class _Walk(eqx.Module):
    node: Int[Array, ""]
    """Negative on the way from the first member to theta = 0."""
    status: Int[Array, ""]
    state: Field
    slopes: Float[Array, "3 m *grid"]
    members: Members


def family(
    model: AbstractModel,
    initial: Field,
    species: tuple[int, ...],
    ends: Ends,
    steps: int,
    pushes: Pushes,
    start: Start = "dynamics",
) -> Family:
    """The family through the steady state of `initial`, with the shares of `species` in line.

    It is followed to theta = 0 and from there, in so many `steps`, to theta = 1.
    """
    rest = rest_state(model, initial, start)
    shares = FamilyCoordinates.about(model, rest.density, species)
    first = rest.density / shares.units
    zero = 64 * least_rate(shares.jacobian(model, first), shares.typical_rate)
    inhabited = shares.inhabited(first)
    origin, span = shares.everywhere(ends[0]), shares.everywhere(ends[1] - ends[0])
    away = inhabited * (shares.of(first) - origin)
    approach = jnp.ceil(steps / 2 * jnp.nan_to_num(jnp.max(jnp.abs(away)))).astype(int).clip(1)

    def target(node: Array) -> Tail:
        return origin + jnp.where(node < 0, -node / approach * away, node / steps * span)

    def advance(old: _Walk) -> _Walk:
        member, tangents = _examined(model, shares, old.state, span, pushes, zero)
        slope = combined(target(old.node + 1) - target(old.node), tangents)
        slopes = jnp.concatenate([slope[None], old.slopes[:2]])
        age = jnp.where(old.node < 0, old.node + approach, old.node).clip(max=2)
        guess = old.state + combined(jnp.asarray(_ADAMS)[age], slopes)
        goes_on = old.node < steps
        state, drift, found = shares.held(model, guess, target(old.node + 1), tangents, goes_on)
        status = jnp.select(
            [
                member.dimension < jnp.sum(inhabited).clip(1),
                ~goes_on,
                ~found,
                jnp.max(jnp.abs(drift)) > zero,
                ~model.is_parabolic(state * shares.units),
            ],
            [Status.no_family, Status.ok, Status.not_converged, Status.no_family, Status.ill_posed],
            Status.ok,
        )
        place = jnp.where(old.node < 0, steps + 1, old.node)
        members = jax.tree.map(lambda a, b: a.at[place].set(b, mode="drop"), old.members, member)
        return _Walk(old.node + 1, status, state, slopes, members)

    unknown = jnp.full((steps + 1, *first.shape), jnp.nan)
    selective = jnp.full((steps + 1, len(jax.eval_shape(pushes, first))), jnp.nan)
    members = Members(unknown, unknown, jnp.zeros(steps + 1, int), selective)
    status = jnp.where(jnp.max(jnp.abs(span)) > 0, rest.status, Status.invalid)
    walk = jax.lax.while_loop(
        lambda walk: (walk.status == Status.ok) & (walk.node <= steps),
        advance,
        _Walk(-approach, status, first, jnp.zeros((3, *first.shape)), members),
    )
    # A lone state with a kernel is a bifurcation, and no member of anything.
    lacking = walk.status == Status.no_family
    members = jax.tree.map(lambda a, b: jnp.where(lacking, a, b), members, walk.members)
    return Family(walk.status, shares, members, zero)
