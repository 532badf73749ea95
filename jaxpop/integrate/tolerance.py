"""What the error of a step is measured against, node by node.

A species' peak is the yardstick, except at three kinds of node. Where it may grow, its thinnest
tail can become the whole population. A stiff cell works on a scale of its own. And where nothing
moves or is supplied, a node can recover only from its own remnant. There the yardstick is the
node's own density.
"""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxpop.compilation import loops
from jaxpop.linalg.newton import System
from jaxpop.linalg.scales import Scalar, Sizes, greater, lesser, relative
from jaxpop.linalg.stencil import Field

# A method of order q errs on exp(z) by under 0.2 z^(q+1), so z = 1.5 rtol^(1/(q+1)) meets rtol.
_LONGEST_GROWTH = 1.5
# A fall by this share of the yardstick, to under this share of the density, is a jump.
_JUMP, _COLLAPSE = 0.25, 0.01
# A remnant is followed to this share of the peak. Each decade of a decline costs steps.
_DEEPEST = 1e-30


class ReactingSystem(System, Protocol):
    """One that can tell its reaction from its transport."""

    def local_rate(self, density: Field, t: ArrayLike = ...) -> Field: ...
    def supply(self, density: Field, t: ArrayLike = ...) -> Field: ...
    def typical_rate(self, density: Field) -> Scalar: ...
    def unsigned(self, like: Field) -> np.ndarray: ...
    def rooted(self, like: Field) -> ArrayLike: ...


class Tolerance(eqx.Module):
    """A relative tolerance, with the two rates of the start that it needs."""

    rtol: Scalar
    typical_rate: Scalar
    stiff_above: Scalar

    @staticmethod
    def of(system: ReactingSystem, start: Field, rtol: ArrayLike) -> "Tolerance":
        def rates() -> tuple[Scalar, Scalar]:
            return system.typical_rate(start), system.jacobian(start).stiff_above()

        # In lanes, so that no Jacobian of a whole batch is ever held.
        unknown = (jnp.zeros((), start.dtype),) * 2
        found = loops.when(True, rates, unknown, lanes=loops.lanes_for(start.shape), light=True)
        return Tolerance(jax.lax.stop_gradient(jnp.asarray(rtol, start.dtype)), *found)

    def excess(
        self,
        system: ReactingSystem,
        t: Scalar,
        h: Scalar,
        states: tuple[Field, Field],
        paces: Field,
        error: Field,
        size: Sizes,
        least: Sizes | float,
        slack: ArrayLike,
        leeway: ArrayLike,
        *,
        order: int,
    ) -> Scalar:
        """The error of a step from `t` between two `states`, over the error that is allowed.

        `paces` are the Jacobian's diagonal in size, and `size` each species' peak, both before it.
        One with a positive `least` is dying out: it is measured against at least that, and its
        tail counts only where it still rises. `slack` widens the tolerance against the peak, and
        `leeway` lengthens the step that growth allows.
        """
        (before, after), side = states, jnp.where(states[1] < 0, -1.0, 1.0)
        per_capita = 1 / (abs(after) + jnp.finfo(after.dtype).tiny)
        rate, supply = system.local_rate(after, t + h), system.supply(after, t + h)
        growth = own_growth = (rate - jnp.where(abs(supply) > 0, supply, 0)) * side * per_capita
        # Arrivals are growth too, but their rate for each head has no bound on empty ground.
        growth += jnp.where(supply > 0, lesser(supply * per_capita, self.typical_rate), 0)

        # A species that has only just appeared has no size to be accurate against.
        yardstick = jnp.where(size > 0, jnp.maximum(size, least), 0)
        fastest = greater(paces, abs(own_growth))
        lone = jnp.where(abs(supply) > 0, 1.0, jnp.where(system.rooted(after), 1 / _DEEPEST, 1.0))
        outlier = greater((fastest * relative(1, self.stiff_above)) ** 2, lone)
        of_peak = abs(error) * relative(1, yardstick * slack) * outlier

        # The far end of a tail is never resolved, but a short enough step resolves its growth.
        longest = leeway * _LONGEST_GROWTH * self.rtol ** (1 / (order + 1) - 1 / order)
        reach = jnp.where((size > 0) & system.unsigned(after), h / longest, 0)
        counts = (abs(after) > abs(before) * jnp.where(least > 0, 1.0, 0.0)) & (growth > 0)
        of_growth = jnp.where(counts, (growth * reach) ** order, 0)
        excess = lesser(greater(of_peak, of_growth), abs(error) * per_capita)

        # The estimate is blind to y' = y^2. It would accept a step past a pole, which returns with
        # the other sign, and one that empties a crowded cell and leaves only rounding error.
        was = jnp.where(before < 0, -1.0, 1.0)
        collapses = was * after < _COLLAPSE * abs(before)
        matters = abs(after - before) * outlier > jnp.where(size > 0, _JUMP * yardstick, jnp.inf)
        jumps = collapses & matters & ((was * rate > 0) | (outlier > 1))
        return jnp.max(jnp.where(jumps, jnp.inf, excess)) / self.rtol
