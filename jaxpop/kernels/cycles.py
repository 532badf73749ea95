"""Watching a member that swings, with steps too accurate to damp it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpop.compilation import loops
from jaxpop.integrate.recurrence import FRACTIONS, Recurrence
from jaxpop.integrate.solvers import solver_named
from jaxpop.integrate.stepping import Stepper
from jaxpop.integrate.tolerance import Tolerance
from jaxpop.kernels.course import March, Stop, begin, follow
from jaxpop.kernels.status import Status
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel

_RTOL = 1e-6


class CycleDetector(eqx.Module):
    """`march.stop` ends as `oscillating`, as a failure, as `at_rest`, or as `swinging` for a
    swing that is dying down."""

    march: March
    record: Recurrence
    """Of each species' mean, and then of a lopsided mean of each."""

    def cycle(self) -> tuple[Float[Array, ""], Float[Array, "3 m"]]:
        """The period, and the average, least and greatest of each species' mean density."""
        period, average = self.record.period_and_average(_RTOL)
        means = jnp.stack([average, self.record.low[1], self.record.high[1]])
        return period, means[:, : len(self.march.at.y)]


def _observed(model: AbstractModel, density: Field) -> Float[Array, " q"]:
    # A wave can travel round a ring, or slosh to and fro, while every plain mean stays the same.
    ramp = jnp.ones(())
    for nodes in density.shape[1:]:
        ramp = ramp[..., None] * jnp.linspace(0.1, 1.0, nodes) ** 2
    return jnp.concatenate([model.mean(density), model.mean(density * ramp)])


def watch(
    model: AbstractModel, start: Field, ceiling: ArrayLike, budget: int, needed: ArrayLike
) -> CycleDetector:
    """Follow `start` until it repeats itself, dies down or fails."""
    stepper = Stepper(model, solver_named("rodas4"), Tolerance.of(model, start, _RTOL))

    def advance(old: CycleDetector) -> CycleDetector:
        step = stepper.step(old.march.at)
        new, dense = follow(stepper, old.march, step, ceiling, budget), step.attempt.dense
        samples = jax.vmap(lambda s: _observed(model, stepper.within(step.h, dense, s)))
        record = old.record.after(old.march.at.t, step.h, samples(FRACTIONS))
        record = loops.select(step.accepted, record, old.record)
        # Without a fixed equation there is no long step that could finish a dying swing.
        dies_down = record.dies_down(_RTOL) & model.autonomous
        stop = jnp.select(
            [new.stop != Stop.not_yet, record.repeats(_RTOL), dies_down],
            [new.stop, Status.oscillating, Stop.swinging],
            Stop.not_yet,
        )
        fading = record.fading()[: len(start)].reshape(-1, *[1] * (start.ndim - 1))
        new = eqx.tree_at(lambda m: (m.stop, m.at), new, (stop, new.at.without(fading)))
        return CycleDetector(new, record)

    return loops.while_loop(
        lambda state: state.march.stop == Stop.not_yet,
        advance,
        CycleDetector(
            begin(stepper, start, 0.0, needed), Recurrence.start(_observed(model, start))
        ),
        lanes=loops.lanes_for(start.shape, rare=True),
    )
