"""Movement along one axis: the one flux through a face, and what follows from it."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.linalg.scales import relative
from jaxpop.linalg.stencil import Blocks, Field
from jaxpop.model import law
from jaxpop.model.edges import Opening
from jaxpop.model.grid import Sides
from jaxpop.model.habitat import Habitat

OnFaces = Float[Array, "*#faces"]
Parts = Sequence[Array]
"""An array for each species."""
Term = Any
"""A `law.Coefficient`, which `Transport.at` makes an array; or None."""

PECLET_LIMIT = 2
"""Past this cell Peclet number the central scheme goes negative."""
_SERIES_BELOW = 0.05
"""Here the first term that the series of z coth z leaves out, 2e-5 z^10, is below rounding."""
_UPWIND_ABOVE = 20
"""Here coth z is 1 to rounding."""


class Motion(eqx.Module):
    """One species' coefficients on the faces. None is zero by structure, and costs nothing.

    Attributes:
        motility: at the node on the low side of each face, and on the high side.
        pulls: taxis to the resource `p` and to layers, by name.
        taxis: to each species.
    """

    diffusion: Term
    motility: tuple[Term, Term] | None
    pulls: dict[str, Term]
    taxis: tuple[Term, ...]
    drift: Term
    openings: tuple[Opening, ...] = ()

    @property
    def within(self) -> Self:
        """Without what happens at the edges."""
        return dataclasses.replace(self, openings=())

    @property
    def diffusivity(self) -> OnFaces:
        if self.motility is None:
            return self.diffusion
        return (self.motility[0] + self.motility[1]) / 2

    def crossing_rate(self, wave_number: Array) -> Array:
        """Of the whole habitat: by diffusion, or if there is none by drift."""
        spreading = jnp.nanmax(self.diffusivity) * wave_number**2
        if self.drift is None:
            return spreading
        return jnp.where(spreading > 0, spreading, jnp.nanmax(jnp.abs(self.drift)) * wave_number)


def pointwise_jacobian(function: Callable[[Parts], Parts], parts: Parts) -> Blocks:
    """The blocks d function[i] / d parts[j] of a function that acts point by point.

    Shifting one part by the same amount everywhere gives a column of every block at once.
    """

    def column(j: int) -> Parts:
        def shifted(by: Array) -> Parts:
            return function([part + by if k == j else part for k, part in enumerate(parts)])

        return jax.jacfwd(shifted)(jnp.zeros((), parts[j].dtype))

    columns = [column(j) for j in range(len(parts))]
    return jnp.stack([jnp.stack(row) for row in zip(*columns, strict=True)])


def _fitted(diffusion: OnFaces, rise: OnFaces) -> OnFaces:
    """Scharfetter and Gummel's k z coth z, with z = rise / 2k. Without diffusion it is upwind."""
    upwind = jnp.abs(rise) >= 2 * _UPWIND_ABOVE * diffusion
    z = rise / (2 * jnp.where(upwind, 1, diffusion))
    # The series keeps the value and its derivatives exact through z = 0.
    small = jnp.abs(z) < _SERIES_BELOW
    safe, square = jnp.where(small, 1, z), z * z
    series = 1 + square * (1 / 3 - square * (1 / 45 - square * (2 / 945 - square / 4725)))
    z_coth_z = jnp.where(small, series, safe / jnp.tanh(safe))
    return jnp.where(upwind, jnp.abs(rise) / 2, diffusion * z_coth_z)


def _flow(motion: Motion, rise: OnFaces | None, before: Array, after: Array, fitted: bool) -> Array:
    """The flux times the distance across the face."""
    if motion.motility is None:
        spreading = _fitted(motion.diffusion, rise) if fitted and rise is not None else None
        flow = (motion.diffusion if spreading is None else spreading) * (before - after)
    else:
        flow = motion.motility[0] * before - motion.motility[1] * after
        if fitted and rise is not None:
            # What comes back from downstream must cover what the rise takes from an empty node.
            downstream = jnp.where(rise > 0, motion.motility[1], motion.motility[0])
            flow += (_fitted(downstream, rise) - downstream) * (before - after)
    return flow if rise is None else flow + (before + after) * 0.5 * rise


def _outflux(opening: Opening, motion: Motion, own: int, inner: Array, gap: Any) -> Array:
    """Through an edge that is a `gap` from the last node, where the density is `inner`."""
    speed = 0.0 if motion.drift is None else opening.outward * motion.drift
    if opening.kind == "outflow":
        return jnp.maximum(speed, 0) * inner
    influx, leak = opening.values.get("influx", 0.0), opening.values.get("leak")
    if leak is None:
        return jnp.zeros_like(inner) - influx
    if gap is not None:  # On the edge the density is such that what arrives there also leaves.
        crowding = 0 if motion.taxis[own] is None else motion.taxis[own] * inner
        passing = _fitted(jnp.maximum(motion.diffusivity - crowding, 0), speed * gap) / gap
        inner = relative((passing + speed / 2) * inner + influx, passing - speed / 2 + leak)
    return leak * inner - influx


class Transport(eqx.Module):
    """All species' motion along the axis numbered `axis`.

    Attributes:
        rises: across each face, of the resource and the layers that some species follows.
    """

    motions: tuple[Motion, ...]
    rises: dict[str, OnFaces]
    axis: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[bool, ...] = eqx.field(static=True)

    @property
    def separate(self) -> bool:
        """Whether no species' flux can read another's density."""
        return not law.laws_in(self.motions) and all(
            beta is None or i == j
            for i, motion in enumerate(self.motions)
            for j, beta in enumerate(motion.taxis)
        )

    def only(self, i: int) -> "Transport":
        motion = dataclasses.replace(self.motions[i], taxis=(self.motions[i].taxis[i],))
        rises = {name: self.rises[name] for name in motion.pulls}
        return Transport((motion,), rises, self.axis, (self.names[i],), (self.signed[i],))

    def _seen(self, parts: Parts, t: ArrayLike) -> dict[str, Any]:
        """What a law reads. Rounding must not take it out of its domain, nor onto its border."""
        least = np.sqrt(jnp.finfo(parts[0].dtype).tiny)
        return {"t": t} | {
            name: part if signed else jnp.where(part < 0, 0, part) + least
            for name, signed, part in zip(self.names, self.signed, parts, strict=True)
        }

    def at(self, low: Parts, high: Parts, t: ArrayLike) -> Sequence[Motion]:
        """The motions as arrays, given the densities on the two sides of each face."""
        if not law.laws_in(self.motions):
            return self.motions
        between = self._seen([(a + b) * 0.5 for a, b in zip(low, high, strict=True)], t)
        sides = self._seen(low, t), self._seen(high, t)

        def there(motion: Motion) -> Motion:
            motility = motion.motility and tuple(map(law.evaluated, motion.motility, sides))
            return law.evaluated(dataclasses.replace(motion, motility=motility), between)

        return list(map(there, self.motions))

    def rise(self, motion: Motion, low: Parts, high: Parts, conductance: Any) -> Array | None:
        """The velocity times the distance across each face; None for one that only diffuses."""
        terms: list[Array] = [
            beta * (after - before)
            for beta, before, after in zip(motion.taxis, low, high, strict=True)
            if beta is not None
        ]
        terms += [alpha * self.rises[name] for name, alpha in motion.pulls.items()]
        if motion.drift is not None:
            terms.append(motion.drift / jnp.where(conductance > 0, conductance, 1))
        return functools.reduce(operator.add, terms) if terms else None

    def flows(self, low: Parts, high: Parts, t: ArrayLike, conductance: Any) -> list[Array]:
        """Each species' flux times the distance, under the central scheme and with no edge."""
        return [
            _flow(motion, self.rise(motion, low, high, conductance), before, after, False)
            for motion, before, after in zip(self.at(low, high, t), low, high, strict=True)
        ]

    def _on_faces(self, habitat: Habitat, motion: Motion) -> list[Opening]:
        """The openings that give a flux. Where an edge has nodes, a held density is theirs."""
        pixels = habitat.grid.axes[self.axis].pixels
        return [opening for opening in motion.openings if pixels or not opening.holds]

    def conductance(self, habitat: Habitat, motion: Motion) -> OnFaces:
        """One over the distance to the density beyond each face; zero if there is none."""
        held = [abs(o.outward) for o in self._on_faces(habitat, motion) if o.holds]
        within = habitat.conductance[self.axis]
        return within + sum(held) * (2 / habitat.grid.axes[self.axis].spacing) if held else within

    def _beyond(
        self, habitat: Habitat, low: Parts, high: Parts, t: ArrayLike
    ) -> tuple[Parts, Parts]:
        """The sides with, beyond an open edge, the density that is held there or the inner one."""
        openings = [self._on_faces(habitat, motion) for motion in self.motions]
        every = [opening for own in openings for opening in own]
        if not every or not (law.laws_in(self.motions) or any(o.holds for o in every)):
            return low, high
        outward, pairs = sum(opening.outward for opening in every), []
        for own, before, after in zip(openings, low, high, strict=True):
            beyond = jnp.where(outward > 0, before, after)
            for opening in (opening for opening in own if opening.holds):
                held = law.evaluated(opening.values, {"t": t}).get("density", 0.0)
                beyond = jnp.where(opening.outward != 0, held, beyond)
            pairs.append(
                (jnp.where(outward < 0, beyond, before), jnp.where(outward > 0, beyond, after))
            )
        return [before for before, _ in pairs], [after for _, after in pairs]

    def flux(
        self, habitat: Habitat, low: Parts, high: Parts, t: ArrayLike, fitted: bool = False
    ) -> list[Array]:
        """Each species' flux through each face, from the densities on its two sides."""
        axis, fitted = habitat.grid.axes[self.axis], fitted or habitat.scheme == "fitted"
        (low, high), fluxes = self._beyond(habitat, low, high, t), []
        for i, motion in enumerate(self.at(low, high, t)):
            conductance = self.conductance(habitat, motion)
            rise = self.rise(motion, low, high, conductance)
            if rise is None and motion.motility is None:  # The first product is made only once.
                flux = (motion.diffusion * conductance) * (low[i] - high[i])
            else:
                flux = _flow(motion, rise, low[i], high[i], fitted) * conductance
            if law.laws_in(self.motions[i].within):  # It need not be defined outside.
                flux = jnp.where(conductance > 0, flux, 0)
            for opening in (opening for opening in motion.openings if not opening.holds):
                inner = jnp.where(opening.outward > 0, low[i], high[i])
                out = _outflux(opening, motion, i, inner, axis.spacing / 2 if axis.pixels else None)
                flux = jnp.where(opening.outward != 0, opening.outward * out, flux)
            fluxes.append(flux)
        return fluxes

    def held(self, habitat: Habitat, parts: Parts, t: ArrayLike) -> list[Array]:
        """`parts` with the densities that are held at the nodes on the ends of this axis."""
        grid, parts = habitat.grid, list(parts)
        for i, motion in enumerate(self.motions):
            for opening in (o for o in motion.openings if o.kind == "density"):
                value = law.evaluated(opening.values["density"], {"t": t})
                values = grid.ends(self.axis, jnp.broadcast_to(value, opening.outward.shape))
                first, last = grid.ends(self.axis, opening.outward)
                parts[i] = jnp.where(first < 0, values[0], jnp.where(last > 0, values[1], parts[i]))
        return parts

    def sides(self, habitat: Habitat, density: Field) -> Sides:
        return habitat.grid.sides_of_each(self.axis, density)

    def _per_width(self, habitat: Habitat) -> Array:
        axis = habitat.grid.axes[self.axis]
        return 1 / axis.spacing if axis.pixels else habitat.grid.along(self.axis, 1 / axis.widths())

    def inflow(self, habitat: Habitat, sides: Sides, t: ArrayLike, fitted: bool) -> list[Array]:
        """Each species' net inflow into each cell, over the cell's width."""
        fluxes = self.flux(habitat, *sides, t, fitted)
        ends = (habitat.grid.ends(self.axis, flux) for flux in fluxes)
        return [(entering - leaving) * self._per_width(habitat) for entering, leaving in ends]

    def blocks(self, habitat: Habitat, sides: Sides, t: ArrayLike) -> tuple[Blocks, Blocks, Blocks]:
        """The inflow's derivatives by the node before, the node itself and the node after."""
        low, high = sides
        by_low = pointwise_jacobian(lambda low: self.flux(habitat, low, high, t), low)
        by_high = pointwise_jacobian(lambda high: self.flux(habitat, low, high, t), high)
        entering_by_before, leaving_by_self = habitat.grid.ends(self.axis, by_low)
        entering_by_self, leaving_by_after = habitat.grid.ends(self.axis, by_high)
        per_width = self._per_width(habitat)
        return (
            entering_by_before * per_width,
            (entering_by_self - leaving_by_self) * per_width,
            -leaving_by_after * per_width,
        )

    def peclet(self, habitat: Habitat, density: Field, t: ArrayLike) -> Float[Array, ""]:
        """The largest cell Peclet number on a face between two cells or to a held density.

        Where a species is level, its flow answers to its density by a velocity, and to its slope
        by a diffusion. The number is the ratio of the two.
        """
        low, high = self._beyond(habitat, *self.sides(habitat, density), t)

        def number(i: int, conductance: OnFaces) -> Array:
            level = (low[i] + high[i]) * 0.5

            def flow(before: Array, after: Array) -> Array:
                sides = [*low[:i], before, *low[i + 1 :]], [*high[:i], after, *high[i + 1 :]]
                return self.flows(*sides, t, conductance)[i]

            one = jnp.ones_like(level)
            velocity, diffusion = (
                jax.jvp(flow, (level, level), change)[1]
                for change in ((one, one), (one / 2, -one / 2))
            )
            # Ahead of a degenerate front there is no diffusion, but neither anything to carry.
            is_there = (level != 0) | ((diffusion > 0) & (not law.laws_in(self.motions[i])))
            counts = (conductance > 0) & (velocity != 0) & (diffusion >= 0) & is_there
            return jnp.max(jnp.where(counts, jnp.abs(velocity / diffusion), 0))

        numbers = [
            number(i, self.conductance(habitat, motion))
            for i, motion in enumerate(self.motions)
            if motion.pulls or any(term is not None for term in (*motion.taxis, motion.drift))
        ]
        return jnp.max(jnp.array([0.0, *numbers]))
