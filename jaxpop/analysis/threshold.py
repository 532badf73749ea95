"""The value of a parameter at which a species can invade, or a state changes its stability."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.analysis.invasibility import other_alone
from jaxpop.analysis.spectrum import beyond_rounding, invasion_rate, spectrum
from jaxpop.analysis.status import Status
from jaxpop.analysis.steady import is_density, steady_state, unless_stable
from jaxpop.model.base import AbstractModel
from jaxpop.model.stencil import Field
from jaxpop.numerics.crossing import Crossing, Sample, find_crossing
from jaxpop.numerics.newton import find_root
from jaxpop.numerics.stepping import Scalar, relative

Build = Callable[[Scalar], tuple[AbstractModel, Field]]
"""The model and its start at a value of the parameter."""

_STEPS = 16
_LARGEST_CORRECTION = 0.1


class Threshold(eqx.Module):
    """Where a growth rate crosses zero. The numbers are NaN unless `status` is `ok`.

    Attributes:
        status: `ok`, `no_crossing`, or the failure that stopped the search.
        value: of the parameter.
        direction: 1 if the rate is positive above `value`, and -1 if below.
        density: the steady state there.
        period: of the oscillation that is born at a Hopf point; otherwise NaN.
    """

    status: Int[Array, ""]
    value: Float[Array, ""]
    direction: Float[Array, ""]
    density: Field
    period: Float[Array, ""]


def _reported(crossing: Crossing, real: Array, density: Field, frequency: Array) -> Threshold:
    """A crossing that is not `real` lies where the state has negative densities."""
    status = jnp.select(
        [crossing.found & real, crossing.found | crossing.keeps_sign, crossing.code != Status.ok],
        [Status.ok, Status.no_crossing, crossing.code],
        Status.not_converged,
    )
    period = jnp.where(frequency > 0, 2 * jnp.pi / frequency, jnp.nan)
    numbers = (crossing.x, jnp.where(crossing.rises, 1.0, -1.0), density, period)
    return Threshold(status, *(jnp.where(status == Status.ok, n, jnp.nan) for n in numbers))


def _residents(
    model: AbstractModel, start: Field, invader: int, max_steps: int, quick: bool
) -> tuple[Field, Int[Array, ""]]:
    start = start.at[invader].set(0)
    if len(model.names) == 1:
        return start, jnp.where(model.is_valid(), Status.ok, Status.invalid)
    if len(model.names) == 2:
        return other_alone(model, invader, start)
    state = steady_state(model, start, max_steps=max_steps, quick=quick)
    return model.state(state.density), unless_stable(state.status)


def invasion_threshold(
    build: Build, between: tuple[float, float], invader: str, max_steps: int, quick: bool = False
) -> Threshold:
    """Where the exponent of `invader` is zero, in the state that the start without it leads to."""

    def sample(x: Scalar, _: Field) -> Sample:
        model, start = build(x)
        index = model.index(invader)
        density, failure = _residents(model, start, index, max_steps, quick)
        sound = failure == Status.ok
        exponent, found = invasion_rate(model, jnp.where(sound, density, jnp.nan), index, quick)
        return Sample(x, exponent, jnp.where(sound, found, failure), density)

    blank = jnp.zeros_like(jax.eval_shape(lambda x: build(x)[1], jnp.zeros(())))
    crossing = find_crossing(sample, between, blank, retries=4)
    return _reported(crossing, jnp.asarray(True), crossing.state, jnp.zeros(()))


class _Followed(eqx.Module):
    density: Field
    first_size: Float[Array, "m *#grid"]
    """Each species' size at the low end of the bracket; NaN until that is known."""
    frequency: Scalar


def _corrected(model: AbstractModel, guess: _Followed) -> tuple[Field, Array, Int[Array, ""]]:
    """Newton's state, the first sizes, and `ok` if it continues the one that is followed."""
    first = jnp.isnan(guess.first_size).any()
    valid = jnp.where(first, model.can_start(guess.density), model.is_valid())
    valid &= jnp.isfinite(guess.density).all()
    density, found = find_root(model, guess.density, model.pace(guess.density), valid)
    size = jnp.maximum(guess.first_size, model.peak(guess.density))
    near = jnp.max(relative(model.peak(density - guess.density), size)) < _LARGEST_CORRECTION
    found &= jnp.where(first, is_density(model, density), near)
    status = jnp.select(
        [~valid, ~found, ~model.is_parabolic(density)],
        [Status.invalid, Status.not_converged, Status.ill_posed],
        Status.ok,
    )
    return density, jnp.where(first, model.peak(density), guess.first_size), status


def _has_lost_a_species(model: AbstractModel, density: Field, size: Array) -> Bool[Array, ""]:
    gone = (size > 0) & (model.peak(density) == 0)
    return (gone.reshape(len(gone), -1).any(1) & ~np.array(model.signed)).any()


def stability_threshold(build: Build, between: tuple[float, float]) -> Threshold:
    """Where Newton's state, followed up from the low end, first changes its stability."""

    def sample(x: Scalar, guess: _Followed) -> Sample:
        model = build(x)[0]
        density, size, failure = _corrected(model, guess)
        sound = failure == Status.ok
        modes = spectrum(model, jnp.where(sound, density, jnp.nan), 1)
        leading, matrix = modes.eigenvalues[0], model.jacobian(density)
        # Where a species leaves, Newton may land on the state without it. The two states exchange
        # stability there, so that one's eigenvalue is the opposite of the one that is sought.
        sign = jnp.where(_has_lost_a_species(model, density, size), -1, 1)
        value = jnp.where(sound, sign * beyond_rounding(leading.real, matrix), jnp.nan)
        state = _Followed(density, size, beyond_rounding(jnp.abs(leading.imag), matrix))
        return Sample(x, value, jnp.where(sound, modes.status, failure), state)

    model, start = build(jnp.asarray(between[0], float))
    guess = _Followed(start, jnp.full_like(model.peak(start), jnp.nan), jnp.zeros(()))
    crossing = find_crossing(sample, between, guess, steps=_STEPS, retries=40)
    state = crossing.state
    real = is_density(model, state.density, state.first_size)
    return _reported(crossing, real, state.density, state.frequency)
