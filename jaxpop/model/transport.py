"""Diffusion, taxis and drift along one axis: the flux through a face, and what follows from it."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpop.linalg.stencil import Blocks, Field
from jaxpop.model.habitat import Habitat

OnFaces = Float[Array, "*#faces"]
_SERIES_BELOW = 0.05
"""Here the first term that the series of z coth z leaves out, 2e-5 z^10, is below rounding."""


class Motion(eqx.Module):
    """One species' coefficients along one axis. None is zero by structure, and costs nothing."""

    diffusion: OnFaces
    resource_taxis: OnFaces | None
    taxis: tuple[OnFaces | None, ...]
    drift: OnFaces | None


def pointwise_jacobian(
    function: Callable[[Sequence[Array]], Sequence[Array]], parts: Sequence[Array]
) -> Blocks:
    """The blocks d function[i] / d parts[j] of a function that acts point by point.

    Shifting one part by the same amount everywhere gives a column of every block at once.
    """

    def column(j: int) -> Sequence[Array]:
        def shifted(by: Array) -> Sequence[Array]:
            return function([part + by if k == j else part for k, part in enumerate(parts)])

        return jax.jacfwd(shifted)(jnp.zeros((), parts[j].dtype))

    columns = [column(j) for j in range(len(parts))]
    return jnp.stack([jnp.stack(row) for row in zip(*columns, strict=True)])


def _z_coth_z(z: Array) -> Array:
    # The series keeps the value and its derivatives exact through z = 0.
    small = jnp.abs(z) < _SERIES_BELOW
    safe, square = jnp.where(small, 1, z), z * z
    series = 1 + square * (1 / 3 - square * (1 / 45 - square * (2 / 945 - square / 4725)))
    return jnp.where(small, series, safe / jnp.tanh(safe))


class Transport(eqx.Module):
    """All species' motion along the axis numbered `axis`."""

    motions: tuple[Motion, ...]
    axis: int = eqx.field(static=True)

    def potential_rises(
        self, habitat: Habitat, low: Sequence[Array], high: Sequence[Array]
    ) -> list[Array | None]:
        """The rise of each species' phi across each face; None for one that only diffuses."""
        conductance = habitat.conductance[self.axis]
        rises = []
        for motion in self.motions:
            terms = [
                beta * (after - before)
                for beta, before, after in zip(motion.taxis, low, high, strict=True)
                if beta is not None
            ]
            if motion.resource_taxis is not None:
                terms.append(motion.resource_taxis * habitat.resource_rise[self.axis])
            if motion.drift is not None:
                terms.append(motion.drift / jnp.where(conductance > 0, conductance, 1))
            rises.append(sum(terms[1:], terms[0]) if terms else None)
        return rises

    def flux(self, habitat: Habitat, low: Sequence[Array], high: Sequence[Array]) -> list[Array]:
        """Each species' flux through each face, from the densities on its two sides."""
        fluxes = []
        rises = self.potential_rises(habitat, low, high)
        for motion, rise, before, after in zip(self.motions, rises, low, high, strict=True):
            diffusion = motion.diffusion
            if rise is not None and habitat.scheme == "fitted":
                diffusion = diffusion * _z_coth_z(rise / (2 * diffusion))
            flow = diffusion * (before - after)
            if rise is not None:
                flow += (before + after) * 0.5 * rise
            fluxes.append(flow * habitat.conductance[self.axis])
        return fluxes

    def _sides(self, habitat: Habitat, density: Field) -> tuple[list[Array], list[Array]]:
        pairs = [habitat.grid.sides(self.axis, part) for part in density]
        return [low for low, _ in pairs], [high for _, high in pairs]

    def _per_width(self, habitat: Habitat) -> Array:
        return habitat.grid.along(self.axis, 1 / habitat.grid.axes[self.axis].widths())

    def inflow(self, habitat: Habitat, density: Field) -> list[Array]:
        """Each species' net inflow into each cell, over the cell's width."""
        fluxes = self.flux(habitat, *self._sides(habitat, density))
        ends = (habitat.grid.ends(self.axis, flux) for flux in fluxes)
        return [(entering - leaving) * self._per_width(habitat) for entering, leaving in ends]

    def blocks(self, habitat: Habitat, density: Field) -> tuple[Blocks, Blocks, Blocks]:
        """The inflow's derivatives by the node before, the node itself and the node after."""
        low, high = self._sides(habitat, density)
        by_low = pointwise_jacobian(lambda low: self.flux(habitat, low, high), low)
        by_high = pointwise_jacobian(lambda high: self.flux(habitat, low, high), high)
        entering_by_before, leaving_by_self = habitat.grid.ends(self.axis, by_low)
        entering_by_self, leaving_by_after = habitat.grid.ends(self.axis, by_high)
        per_width = self._per_width(habitat)
        return (
            entering_by_before * per_width,
            (entering_by_self - leaving_by_self) * per_width,
            -leaving_by_after * per_width,
        )

    def peclet(self, habitat: Habitat, density: Field) -> Float[Array, ""]:
        """The largest cell Peclet number, advection over diffusion, on a face that is open.

        A species' flight from its own kind is diffusion, of the coefficient -beta u.
        """
        low, high = self._sides(habitat, density)
        is_open = habitat.conductance[self.axis] > 0
        numbers: list[Array | float] = [0.0]
        for i, rise in enumerate(self.potential_rises(habitat, low, high)):
            if rise is None:
                continue
            diffusion, own = self.motions[i].diffusion, self.motions[i].taxis[i]
            if own is not None:
                repulsion = jnp.maximum(-own, 0)
                rise = rise + repulsion * (high[i] - low[i])
                diffusion = diffusion + repulsion * jnp.maximum((low[i] + high[i]) / 2, 0)
            numbers.append(jnp.max(jnp.where(is_open, jnp.abs(rise) / diffusion, 0)))
        return jnp.max(jnp.array(numbers))
