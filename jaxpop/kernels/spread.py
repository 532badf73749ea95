"""Where a species is detected, when it first was, and how fast its front moves."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop._errors import InputError, located
from jaxpop.compilation.fusion import once
from jaxpop.compilation.tracing import library
from jaxpop.integrate.stepping import Step
from jaxpop.linalg.scales import greater, lesser
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel
from jaxpop.model.habitat import Habitat
from jaxpop.model.model import Model
from jaxpop.model.ranges import POSITIVE, as_numbers

Detect = ArrayLike | Mapping[str, ArrayLike]
Levels = Float[Array, "m *#grid"]
_NEWTON_STEPS = 4
"""From the chord of a third of a step, two do for a front, and four near a pulse's top."""


def detection_levels(model: AbstractModel, detect: Detect | None) -> Levels | None:
    """`detect`, checked, as one density a species."""
    if detect is None:
        return None
    if not isinstance(model, Model):
        raise InputError("detect: a model without a habitat occupies no area. Remove it.")
    with located("detect"):
        given: list[Any] = [detect]
        if isinstance(detect, Mapping):
            named = set(map(model.index, detect))
            for name in (name for at, name in enumerate(model.names) if at not in named):
                raise InputError(f"it lacks '{name}'. Give a density for each species.")
            given = [detect[name] for name in model.names]
        levels = [as_numbers(level, "it") for level in given]
        if isinstance(detect, bool) or any(level.ndim for level in levels):
            raise InputError("give one density, or a table of one for each species.")
        POSITIVE.require(stacked := library(levels).stack(levels), "it")
    return stacked.reshape(-1, *[1] * len(model.habitat.space))


def _crossings(levels: Levels, within: Callable[[Array], Field]) -> tuple[Field, Array]:
    """The fraction of a step at which each density first rises past its level, and whether it does.

    A method interpolates all nodes at one time, but each node arrives at its own. So each gets
    the cubic through four such states. The inner two also catch a pulse that the ends miss.
    """
    a, b, c, d = (within(jnp.asarray(k / 3)) - levels for k in range(4))
    first, second, third = b - a, (c - 2 * b + a) / 2, (d - 3 * c + 3 * b - a) / 6

    def newton(s: Array) -> Array:
        inner = second + (s - 2) * third
        outer = first + (s - 1) * inner
        slope = outer + s * (inner + (s - 1) * third)
        return s - (a + s * outer) / jnp.where(slope > 0, slope, jnp.inf)

    def in_first_third_above(*values: ArrayLike) -> Array:
        return jnp.where(b > 0, values[0], jnp.where(c > 0, values[1], values[2]))

    low = in_first_third_above(0.0, 1.0, 2.0)
    below, above = in_first_third_above(a, b, c), in_first_third_above(b, c, d)
    s = low + below / jnp.where(above > below, below - above, -1)

    def clipped(s: Array) -> Array:
        return lesser(greater(s, low), low + 1)

    for _ in range(_NEWTON_STEPS):  # The last alone gives the root's derivative.
        s = newton(jax.lax.stop_gradient(clipped(s)))
    return clipped(s) * (1 / 3), above > 0


def _slowness(habitat: Habitat, arrival: Field) -> Field:
    """The steepness of the arrival time, from the neighbours that a front has passed."""
    grid, squared = habitat.grid, 0.0
    for index, axis in enumerate(grid.axes):
        low, high = grid.sides(index, jnp.nan_to_num(arrival))
        known = jnp.logical_and(*grid.sides(index, arrival > 0))
        rises = sum(grid.ends(index, jnp.where(known, high - low, 0)))
        squared += (rises / jnp.maximum(sum(grid.ends(index, 1 * known)), 1) / axis.spacing) ** 2
    return jnp.where(squared > 0, jnp.sqrt(jnp.where(squared > 0, squared, 1)), 0)


def _speeds(habitat: Habitat, arrival: Field, times: Array) -> Float[Array, "time m"]:
    """The front's mean speed up to each time from the one before; NaN if it gained nothing.

    It is the area gained over the front's length and the time. By the coarea formula, that
    product is the integral of the slowness over the area. So no front has to be traced, and
    neither a coast nor a second focus biases it, as they do the radius of a circle of equal area.
    """
    cells, space = habitat.cell_size, habitat.space
    slowness = _slowness(habitat, arrival)

    def speed(span: tuple[Array, Array]) -> Array:
        gained = cells * ((span[0] < arrival) & (arrival <= span[1]) & (slowness > 0))
        new, swept = jnp.sum(gained, space), jnp.sum(gained * slowness, space)
        return jnp.where(swept > 0, new / jnp.where(swept > 0, swept, 1), np.nan)

    return jax.lax.map(speed, (jnp.append(0.0, times[:-1]), times))


class Arrivals(eqx.Module):
    """When each density was first above its level, since the start. Infinite until then."""

    levels: Levels
    time: Field

    @staticmethod
    def start(levels: Levels, density: Field) -> "Arrivals":
        return Arrivals(levels, jnp.where(density > levels, jnp.zeros_like(density), jnp.inf))

    def after(self, step: Step, within: Callable[[Array], Field]) -> "Arrivals":
        """`within` gives the state at a fraction of the step, before any event at its end."""
        fraction, crosses = _crossings(self.levels, within)
        time = step.end.t - step.h * (1 - jnp.where(crosses, fraction, 1))
        arrives = step.accepted & (crosses | (step.end.y > self.levels))
        # Apart, since what overwrites its own operand is not vectorised.
        time = once(jnp.where(arrives, time, jnp.inf))
        return Arrivals(self.levels, jnp.where(self.time < jnp.inf, self.time, time))

    def measures(self, model: Any, shown: Array, times: Array, end: Array) -> dict[str, Array]:
        """Those of a `Trajectory`, from its densities. `times` and `end` count from the start."""
        habitat = model.habitat
        reached = jnp.isfinite(shown).any(habitat.space)
        arrival = habitat.shown(jnp.where(self.time <= end, self.time, np.nan))
        area = jnp.sum(habitat.cell_size * (shown > self.levels), habitat.space)
        return {
            "occupied_area": jnp.where(reached, area, np.nan),
            "arrival_time": arrival + model.start_time,
            "spread_speed": jnp.where(reached, _speeds(habitat, arrival, times), np.nan),
        }
