"""Whether the errors of the steps so far could have sent the path another way.

Each step's error estimate is carried on by the linearised equations. Its part along the path only
shifts the clock, and is dropped. What is left dies away on most paths. But beside a separatrix it
grows with the very mode that leads away, and their ratio is the error over the distance from it.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp

from jaxpop.compilation.loops import select
from jaxpop.integrate.rodas import Rodas
from jaxpop.integrate.solvers import Method
from jaxpop.integrate.stepping import Point, Step, Stepper
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.scales import Scalar, Sizes, relative
from jaxpop.linalg.stencil import Field

# A step's estimate is of one order less than the step. Where it is this share of the move, as over
# one e-folding, it is about the true error. It overstates that of a shorter step.
_TRUSTED = 0.03
# The midpoint rule never damps a growing mode, however long the step, but no stiff one either. So a
# long step is damped by this much, which takes 5% off every exponent, and a short one by less.
_DAMPING = 0.1
# The largest shift of the clock that is dropped, in steps: as the path speeds up, and as it slows.
# A larger one is no shift, but a lasting error that happens to lie along a fading motion.
_SHIFTS = 1.0, 0.03
_LEAST_MOVES = 1e-4, 0.1  # Likewise, the least move to hold a growth against, in tolerances.


def squares(field: Field, weights: Sizes) -> Sizes:
    """Each species' weighted sum of squares."""
    return jnp.sum((field * weights) ** 2, tuple(range(1, field.ndim)), keepdims=True)


def length(field: Field, weights: Sizes) -> Scalar:
    return jnp.sqrt(jnp.sum((field * weights) ** 2))


class PathError(eqx.Module):
    across: Field
    """The error, without its part along the path."""
    growth: Scalar
    """By how much the last step lengthened it."""
    speed: Scalar
    doubt: Scalar
    """The growth over the way travelled. At 1 the error reaches the separatrix."""

    @staticmethod
    def none(like: Field) -> "PathError":
        return PathError(jnp.zeros_like(like), *jnp.zeros(3))

    def aboard(self, solver: Method) -> Method:
        """`solver`, asked to carry this error through its next step if it can."""
        if isinstance(solver, Rodas):
            return dataclasses.replace(solver, passenger=self.across)
        return solver

    def after(self, stepper: Stepper, old: Point, step: Step, weights: Sizes) -> "PathError":
        """Lengths are measured with `weights`, by species."""
        tried, carried = step.attempt, step.attempt.carried
        if carried is None:
            carried = Factored((-tried.jacobian).plus_diagonal(2 / step.h)).solve(self.across)
        move = tried.y - old.y
        way, slip = jnp.sqrt(squares(move, weights).sum()), length(tried.error, weights)
        reach = jnp.sqrt(relative(slip, _TRUSTED * way)).clip(max=1)
        flip = 1 - _DAMPING * reach
        grown = (1 + flip) * 2 / step.h * carried - flip * self.across
        growth = length(grown, weights) - length(self.across, weights)
        # The rule flips the stiff modes at each step, so the length also wavers without growing.
        doubt = relative(growth + jnp.minimum(self.growth, 0), way)
        shift = relative(jnp.sum((grown * weights) * (move * weights)), way**2)
        speed = way / step.h
        # As a motion fades, that wavering outlasts it. Any doubt that is real returns with speed.
        moves = way / self.across[0].size ** 0.5 / stepper.tolerance.rtol
        doubt = jnp.where(moves > jnp.where(speed > self.speed, *_LEAST_MOVES), doubt, 0)
        shift = jnp.where(abs(shift) < jnp.where(speed > self.speed, *_SHIFTS), shift, 0)
        across = jnp.where(step.end.size > 0, grown - shift * move + reach * tried.error, 0)
        return select(step.accepted, PathError(across, growth, speed, doubt), self)
