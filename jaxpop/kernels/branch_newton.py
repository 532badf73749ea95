"""Newton's method on a branch of steady states, where the parameter is one more unknown."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpop.compilation.kernel import kernel
from jaxpop.kernels.equilibrium import least_rate
from jaxpop.kernels.slopes import Parametrised
from jaxpop.kernels.stability import Groups, own_units
from jaxpop.linalg.bordered import Bordered, flattened
from jaxpop.linalg.scales import Scalar, relative
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

Vector = Float[Array, " n"]

_ITERATIONS = 12
"""From a guess that is any good, Newton's method needs four."""
_SHORT = 1e-9
"""After a step this short, the next would be below rounding."""


class Frame(NamedTuple):
    """A place is the flattened density in `units`, and last the parameter, from 0 to 1.

    Attributes:
        present: who lives on this branch. The others stay absent.
        between: the parameter's values at 0 and at 1.
    """

    units: Field
    present: Groups
    typical_rate: Scalar
    between: Float[Array, " 2"]

    def state(self, place: Vector) -> Field:
        return place[:-1].reshape(self.units.shape)

    def value(self, share: Scalar) -> Scalar:
        return self.between[0] * (1 - share) + self.between[1] * share


class Correction(NamedTuple):
    """`tangent` is on the side of the normal. Below `rounding`, a rate cannot be told from zero."""

    place: Vector
    tangent: Vector
    rounding: Scalar
    converged: Bool[Array, ""]
    parabolic: Bool[Array, ""]


@kernel(wide_from=512)
def onto_branch(
    models: Parametrised, frame: Frame, guess: Vector, normal: Vector, *, parameter: str
) -> Correction:
    """The branch's point on the plane through `guess`."""
    units, present = frame.units, frame.present

    def model_at(share: Scalar) -> AbstractModel:
        return models([parameter], [frame.value(share)])

    def iterate(old: tuple[Vector, Vector, Scalar, Array, int]) -> tuple:
        place, state = old[0], frame.state(old[0])
        density, model = state * units, model_at(place[-1])
        rate, push = jax.jvp(
            lambda s: model_at(s).rate(density) / units, (place[-1],), (jnp.ones(()),)
        )
        jacobian = model.jacobian(density).scaled(1 / units, units)
        rounding = least_rate(jacobian, frame.typical_rate)
        matrix = Bordered(
            jacobian.restricted(present),
            (present * push)[None],
            frame.state(normal)[None],
            normal[-1].reshape(1, 1),
            frame.typical_rate,
        )
        sides = jnp.stack([-rate * present, 0 * rate]), jnp.array([[0.0], [1.0]])
        fields, values = jax.vmap(matrix.solve)(*sides)
        step, tangent = jnp.hstack([flattened(fields * present), values])
        # Where branches cross, a step from a residual of mere rounding could go anywhere.
        steady = (model.peak(rate) <= rounding / 16 * model.peak(state)).all()
        short = jnp.max(jnp.abs(step)) < _SHORT * jnp.max(jnp.abs(place)).clip(1)
        converged = (steady | short) & ~(~present & (rate != 0)).any()
        return place + jnp.where(steady, 0, step), tangent, rounding, converged, old[4] + 1

    *found, _ = jax.lax.while_loop(
        lambda it: ~it[3] & (it[4] < _ITERATIONS) & jnp.isfinite(it[0]).all(),
        iterate,
        (guess, guess, jnp.zeros(()), jnp.array(False), 0),
    )
    place = found[0]
    return Correction(*found, model_at(place[-1]).is_parabolic(frame.state(place) * units))  # pyright: ignore[reportCallIssue]


@kernel()
def typical_rate_at(model: AbstractModel, density: Field) -> Scalar:
    return model.typical_rate(density)


@kernel()
def branch_units(
    model: AbstractModel, density: Field, initial: Field, typical_rate: Scalar
) -> Field:
    """Each species' size. An absent one's is that at which it would alter a rate noticeably."""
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
