"""A population's first peak, and the trough that follows it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.model.delay import Densities

Times = Float[Array, " m"]

_BEFORE, _RISING, _FALLING, _OVER = range(4)


class Crisis(eqx.Module):
    """By species; NaN for what did not happen.

    Attributes:
        peak_density, peak_time: the first maximum after t = 0.
        trough_density, trough_time: the minimum that follows. For a species that then dies it is
            zero; for one that only sinks to a steady state it is that state, and has no time.
    """

    peak_density: Densities
    peak_time: Times
    trough_density: Densities
    trough_time: Times

    @property
    def depth(self) -> Densities:
        """The density lost between the peak and the trough."""
        return self.peak_density - self.trough_density

    @property
    def length(self) -> Times:
        """The time from the peak to the trough."""
        return self.trough_time - self.peak_time


class CrisisDetector(eqx.Module):
    """Follows the running extreme, and takes it for a turn once the density has clearly left it."""

    phase: Int[Array, " m"]
    extreme: Densities
    extreme_time: Times
    peak: Densities
    peak_time: Times

    @staticmethod
    def start(density: Densities) -> "CrisisDetector":
        none = jnp.full_like(density, jnp.nan)
        return CrisisDetector(jnp.full(len(density), _BEFORE, int), density, none, none, none)

    def after(self, time: Array, density: Densities, noise: Array) -> "CrisisDetector":
        """`noise` is the share of a density below which a change does not count."""
        onwards = jnp.where(self.phase == _RISING, 1, -1) * (density - self.extreme)
        turned = (self.phase != _OVER) & (onwards < -noise * jnp.abs(self.extreme))
        phase, peaked = self.phase + turned, turned & (self.phase == _RISING)
        moves = (phase != _OVER) & (turned | (onwards > 0))
        return CrisisDetector(
            phase=phase,
            extreme=jnp.where(moves, density, self.extreme),
            extreme_time=jnp.where(moves, time, self.extreme_time),
            peak=jnp.where(peaked, self.extreme, self.peak),
            peak_time=jnp.where(peaked, self.extreme_time, self.peak_time),
        )

    def crisis(self, steady: Densities, died: Bool[Array, " m"], end_time: Array) -> Crisis:
        """`steady` is the state in which the member ended, or NaN."""
        over, falling = self.phase == _OVER, self.phase == _FALLING
        return Crisis(
            self.peak,
            self.peak_time,
            jnp.select([over, falling & died, falling], [self.extreme, 0, steady], jnp.nan),
            jnp.select([over, falling & died], [self.extreme_time, end_time], jnp.nan),
        )
