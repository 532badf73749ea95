"""Species on a habitat: du/dt = -div q + f."""

from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop import _limits
from jaxpop._errors import InputError, located
from jaxpop.linalg.stencil import Field, Fields, Stencil
from jaxpop.model import coefficients, display
from jaxpop.model.base import AbstractModel, Initial
from jaxpop.model.habitat import Habitat, on_grid
from jaxpop.model.parabolicity import is_parabolic
from jaxpop.model.ranges import FINITE, POSITIVE, without_rounding_dips
from jaxpop.model.species import Species
from jaxpop.model.transport import Motion, Transport, pointwise_jacobian
from jaxpop.model.user_function import UserFunction, as_user_function, with_closure_exposed

RESERVED = ("x", "y", "p", "t", "resource")


class Model(AbstractModel):
    """Any number of species, given by name, on one habitat.

    Its coefficients are its leaves, so a model can be built inside `jit`, `vmap` and `grad`, or
    passed through them.

    Args:
        habitat: where they live.
        **species: a `Species` for each name, in the order that a state has them.

    Example:
        >>> habitat = jaxpop.Habitat(2.0, 20, lambda x: 1 + x)
        >>> jaxpop.Model(habitat, u=jaxpop.Species(0.03, 3.0), v=jaxpop.Species(0.04, 3.5)).names
        ('u', 'v')
    """

    habitat: Habitat
    transport: tuple[Transport, ...]
    growth: tuple[Float[Array, "*#grid"] | UserFunction, ...]
    """For each species, eta of the shared logistic law or else its own reaction."""
    names: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[bool, ...] = eqx.field(static=True)

    def __init__(self, habitat: Habitat, /, **species: Species) -> None:
        if not isinstance(habitat, Habitat):
            raise InputError("a Model takes a Habitat first, and then its species by name.")
        if not 1 <= len(species) <= _limits.SPECIES:
            raise InputError(f"a model has 1 to {_limits.SPECIES} species, not {len(species)}.")
        names, axes = tuple(species), range(len(habitat.grid.axes))
        motions, growth = [], []
        for name, one in species.items():
            with located(f"species {name}"):
                if name in RESERVED or not isinstance(one, Species):
                    raise InputError(f"give a Species, named other than {', '.join(RESERVED)}.")
                motions.append([coefficients.motion(one, names, habitat, a) for a in axes])
                growth.append(_growth(one, names, habitat))
        self.habitat, self.names, self.growth = habitat, names, tuple(growth)
        self.transport = tuple(Transport(tuple(m[a] for m in motions), a) for a in axes)
        self.signed = tuple(one.signed for one in species.values())

    def __repr__(self) -> str:
        motions = [transport.motions for transport in self.transport]
        return "\n".join([*display.equations(self.names, motions, self.growth), repr(self.habitat)])

    def _repr_html_(self) -> str:
        return display.as_html(repr(self), self.habitat.picture())

    def state(self, initial: Initial) -> Field:
        """Densities as one array.

        Args:
            initial: a table by name, or a sequence in the model's order. Each species' density is a
                number, an array on the nodes, or a function of any of `x`, `y`, `p`.

        Returns:
            An array (species, x, y), with zero wherever nothing can live.

        Example:
            >>> model.state({"u": lambda p: p / 2, "v": 0.1}).shape
            (2, 21)
        """
        parts = []
        for name, signed, entry in zip(
            self.names, self.signed, self.by_species(initial), strict=True
        ):
            label = f"the density of {name}"
            part = coefficients.sampled(entry, self.habitat, "nodes", label)
            part = self.habitat.filled(on_grid(part, self.habitat.grid, label), 0.0)
            parts.append(part if signed else without_rounding_dips(part))
        return jnp.stack(parts)

    def _reaction(self, parts: Sequence[Array], t: ArrayLike) -> list[Array]:
        room = 1 - sum(parts[1:], parts[0]) * (1 / self.habitat.capacity)
        offered = coefficients.surroundings(self.habitat, "cells") | {"t": t}
        offered |= zip(self.names, parts, strict=True)

        def react(rule: UserFunction) -> Array:
            def at_node(_: Array, *values: Array) -> Array:
                return jnp.asarray(rule(dict(zip(rule.reads, values, strict=True))), room.dtype)

            # A name that is not on offer is a species left out by `only`.
            values = (jnp.asarray(offered.get(name, 0.0), room.dtype) for name in rule.reads)
            return jnp.vectorize(at_node)(room, *values)

        return [
            react(growth) if isinstance(growth, UserFunction) else growth * part * room
            for growth, part in zip(self.growth, parts, strict=True)
        ]

    def _reaction_blocks(self, density: Field, t: ArrayLike) -> Array:
        parts = list(self.habitat.filled(density))
        return self.habitat.filled(
            pointwise_jacobian(lambda parts: self._reaction(parts, t), parts), 0.0
        )

    def rate(self, density: Field, t: ArrayLike = 0.0) -> Field:
        """The right-hand side, du/dt.

        Args:
            density: an array such as `state` gives.
            t: the time, for a reaction that reads it.

        Returns:
            Movement and reaction together, in the shape of `density`.

        Example:
            >>> model.rate(model.state({"u": 0.5, "v": 0.1})).shape
            (2, 21)
        """
        return self._rate(density, t)

    def jacobian(self, density: Field, t: ArrayLike = 0.0) -> Stencil:
        """The exact derivative of `rate` by `density`, as blocks between neighbouring nodes."""
        return self._jacobian(density, t)

    def local_rate(self, density: Field, t: ArrayLike = 0.0) -> Field:
        """The reaction alone: du/dt without movement."""
        return self.habitat.filled(jnp.stack(self._reaction(list(density), t)), 0.0)

    @jax.jit
    def _rate(self, density: Field, t: ArrayLike) -> Field:
        rates = self._reaction(list(self.habitat.filled(density)), t)
        for transport in self.transport:
            inflows = transport.inflow(self.habitat, self.habitat.filled(density, 0.0))
            rates = [rate + inflow for rate, inflow in zip(rates, inflows, strict=True)]
        return self.habitat.filled(jnp.stack(rates), 0.0)

    @jax.jit
    def _jacobian(self, density: Field, t: ArrayLike) -> Stencil:
        living = self.habitat.filled(density, 0.0)
        blocks = [transport.blocks(self.habitat, living) for transport in self.transport]
        lower, centres, upper = zip(*blocks, strict=True)
        periodic = tuple(axis.periodic for axis in self.habitat.grid.axes)
        matrix = Stencil(sum(centres, self._reaction_blocks(density, t)), lower, upper, periodic)
        if self.habitat.habitable is not None:
            return matrix.restricted(self.habitat.habitable[None], matrix.stiffness())
        # A hostile face of a raster leaves blocks that reach past the end; scaling clears them.
        return matrix.scaled() if self.habitat.grid.axes[0].pixels else matrix

    def mean(self, density: Fields) -> Float[Array, "... m"]:
        """Each species' mean density over the habitat, weighted by cell size.

        Args:
            density: a state, or several along leading axes, as in a trajectory.

        Returns:
            `density` without the axes of the grid.

        Example:
            >>> model.mean(model.state({"u": 0.5, "v": 0.25})).round(6).tolist()
            [0.5, 0.25]
        """
        return self.habitat.mean(density)

    def peak(self, field: Field) -> Float[Array, "m *#grid"]:
        return self.habitat.peak(field)

    def shown(self, field: Fields) -> Fields:
        return self.habitat.shown(field)

    def typical_rate(self, density: Field) -> Float[Array, ""]:
        blocks = self._reaction_blocks(density, 0.0)
        # A product around a loop of species is a squared rate, whatever their units.
        reacting = jnp.sqrt(jnp.max(jnp.abs(blocks * blocks.swapaxes(0, 1)), (0, 1)))
        growing = jnp.array([blocks[i, i] for i in range(len(blocks))]).max(0)
        # A cell of tiny capacity only relaxes, and far faster than anything happens at large.
        reacting = jnp.where(reacting > self.jacobian(density).stiff_above(), growing, reacting)
        crossing = [
            jnp.max(motion.diffusion) * (jnp.pi / axis.length) ** 2
            for transport, axis in zip(self.transport, self.habitat.grid.axes, strict=True)
            for motion in transport.motions
        ]
        return jnp.max(reacting, initial=0) + jnp.min(jnp.array(crossing))

    def peclet(self, density: Field) -> Float[Array, ""]:
        """The largest cell Peclet number. Past 2, the central scheme goes negative."""
        density = self.habitat.filled(density, 0.0)
        return jnp.max(jnp.array([t.peclet(self.habitat, density) for t in self.transport]))

    def is_valid(self) -> Bool[Array, ""]:
        positive = [self.habitat.resource, self.habitat.capacity]
        positive += [axis.length for axis in self.habitat.grid.axes]
        positive += [motion.diffusion for t in self.transport for motion in t.motions]
        finite = jax.tree.leaves((self.transport, self.growth))
        checks = [*map(POSITIVE.holds, positive), *map(FINITE.holds, finite)]
        return jnp.array([jnp.all(check) for check in checks]).all()

    def is_parabolic(self, density: Field) -> Bool[Array, ""]:
        return jnp.array([is_parabolic(t, self.habitat, density) for t in self.transport]).all()

    def only(self, name: str) -> Self:
        i = self.index(name)

        def alone(transport: Transport) -> Transport:
            m = transport.motions[i]
            motion = Motion(m.diffusion, m.resource_taxis, (m.taxis[i],), m.drift)
            return Transport((motion,), transport.axis)

        transport, growth = tuple(map(alone, self.transport)), (self.growth[i],)
        return self._replaced(
            transport=transport, growth=growth, names=(name,), signed=(self.signed[i],)
        )

    def with_numbers_as_data(self) -> Self:
        def as_data(growth: Any) -> Any:
            if not isinstance(growth, UserFunction):
                return growth
            return growth.with_numbers_as_data(dict.fromkeys(growth.reads, np.zeros(())))

        habitat = self.habitat.with_numbers_as_data()
        return self._replaced(habitat=habitat, growth=tuple(map(as_data, self.growth)))

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (len(self.names), *self.habitat.grid.shape)

    @property
    def eigenvalue_count(self) -> float:
        return len(self.names) * self.habitat.habitable_cells

    def piece_weights(self) -> Float[Array, "piece *grid"]:
        habitat = self.habitat
        weights = (habitat.cell_size / habitat.cell_size.sum())[None]
        if habitat.piece is None:
            return weights
        return weights * (
            habitat.piece == np.arange(habitat.pieces).reshape(-1, *[1] * habitat.piece.ndim)
        )

    @property
    def only_competes(self) -> bool:
        return not any(isinstance(rule, UserFunction) for rule in self.growth)

    @property
    def autonomous(self) -> bool:
        return not any(isinstance(rule, UserFunction) and "t" in rule.reads for rule in self.growth)


def _growth(species: Species, names: Sequence[str], habitat: Habitat) -> Any:
    if species.reaction is None:
        return coefficients.coefficient(species.growth, habitat, "cells", "growth", FINITE)
    offered = [*names, *habitat.grid.points(), "p", "t"]
    rule = as_user_function(species.reaction, offered, "reaction")
    example = dict.fromkeys(offered, jax.ShapeDtypeStruct((), jnp.result_type(float)))
    shape = getattr(jax.eval_shape(lambda named: rule(named), example), "shape", None)
    if shape != ():
        raise InputError(
            "reaction must return one number for one place. Let it vary through x, y and p."
        )
    return with_closure_exposed(rule, dict.fromkeys(offered, jnp.ones(())))
