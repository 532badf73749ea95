"""Species on a habitat: du/dt = -div q + f."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpop import _limits
from jaxpop._errors import InputError, located
from jaxpop.compilation.tracing import is_traced, library
from jaxpop.linalg.stencil import Field, Fields, Stencil
from jaxpop.model import coefficients, display, law, sources
from jaxpop.model.base import AbstractModel, Initial, functions_of_time
from jaxpop.model.edges import Edge
from jaxpop.model.fields import RESERVED
from jaxpop.model.grid import Sides
from jaxpop.model.habitat import Habitat
from jaxpop.model.parabolicity import is_parabolic
from jaxpop.model.place import on_grid
from jaxpop.model.ranges import FINITE, NONNEGATIVE, POSITIVE, without_rounding_dips
from jaxpop.model.schedule import Clock, Schedule, read_schedule
from jaxpop.model.species import Species
from jaxpop.model.transport import Transport, pointwise_jacobian
from jaxpop.model.user_function import UserFunction, with_numbers_as_data


class Model(AbstractModel):
    """Any number of species, given by name, on one habitat.

    Its coefficients are its leaves, so a model can be built inside `jit`, `vmap` and `grad`, or
    passed through them.

    Args:
        habitat: where they live.
        schedule: its start, period and events, if it has any. Give it by position.
        **species: a `Species` for each name, in the order that a state has them.

    Example:
        >>> habitat = jaxpop.Habitat(2.0, 20, lambda x: 1 + x)
        >>> jaxpop.Model(habitat, u=jaxpop.Species(0.03, 3.0), v=jaxpop.Species(0.04, 3.5)).names
        ('u', 'v')
    """

    habitat: Habitat
    transport: tuple[Transport, ...]
    growth: tuple[law.Coefficient | UserFunction, ...]
    """For each species, eta of the shared logistic law or else its own reaction."""
    free: Bool[Array, "#m *grid"] | None
    """Where a density is an unknown: inside the habitat, and not set by an edge. None: all."""
    sessile: Float[Array, "m *#grid"]
    """1 for a species that does not move. It is no Boolean, so that `grad` takes a model."""
    own_edges: dict[str, dict[str, Edge]]
    """By species, those that are not the habitat's. Only for display: `transport` has them all."""
    clock: Clock | None
    names: tuple[str, ...] = eqx.field(static=True)
    signed: tuple[bool, ...] = eqx.field(static=True)
    shares_edges: bool = eqx.field(static=True)
    """Whether there are no `own_edges`, which a kernel's model goes without."""
    unknowns: tuple[int, ...] = eqx.field(static=True)
    """How many densities of each species are sure to be `free`."""

    def __init__(
        self, habitat: Habitat, schedule: Schedule | None = None, /, **species: Species
    ) -> None:
        if not isinstance(habitat, Habitat):
            raise InputError("a Model takes a Habitat first, and then its species by name.")
        if not 1 <= len(species) <= _limits.SPECIES:
            raise InputError(f"a model has 1 to {_limits.SPECIES} species, not {len(species)}.")
        names, faces = tuple(species), [habitat.place(a) for a in range(len(habitat.space))]
        movements, growth, taken = [], [], (*RESERVED, *habitat.layers)
        for name, one in species.items():
            with located(f"species {name}"):
                if name in taken or not isinstance(one, Species):
                    raise InputError(f"give a Species, named other than {', '.join(taken)}.")
                movements.append(coefficients.movement(one, names, habitat, faces))
                growth.append(coefficients.growth(one, names, habitat))
                coefficients.require_resource(growth[-1], movements[-1].motions, habitat)
        self.habitat, self.names, self.growth = habitat, names, tuple(growth)
        nodes, changing = habitat.place(), [*names, "t"]
        self.clock = read_schedule(
            schedule, names, lambda value, name: nodes.coefficient(value, name, FINITE, changing)
        )
        self.signed = tuple(one.signed for one in species.values())
        self.transport = tuple(
            coefficients.transport(movements, place, names, self.signed) for place in faces
        )
        held, moves = [one.held for one in movements], [one.moves for one in movements]
        self.free = None if habitat.inside is None else habitat.inside[None]
        if any(one.ends.any() for one in movements):
            self.free = ~library(held).stack(held)
        self.own_edges = {name: one.own_edges for name, one in zip(names, movements, strict=True)}
        self.sessile = 1.0 - library(moves).array(moves).reshape(-1, *[1] * len(faces))
        self.shares_edges = not any(self.own_edges.values())
        self.unknowns = tuple(
            habitat.cells - int((one.ends if is_traced(one.held) else one.held).sum())
            for one in movements
        )
        if not any(self.unknowns):
            raise InputError("the habitat has no node between its edges. Give it more intervals.")

    def __repr__(self) -> str:
        motions = [transport.motions for transport in self.transport]
        lines = display.equations(self.names, motions, self.growth)
        edges = display.own_edges(self.names, self.own_edges)
        times = display.schedule(self.clock, self.names)
        return "\n".join([*lines, *edges, *times, repr(self.habitat)])

    def _repr_html_(self) -> str:
        return display.as_html(repr(self), self.habitat.picture())

    def state(self, initial: Initial) -> Field:
        """Densities as one array.

        Args:
            initial: a table by name, or a sequence in the model's order. Each species' density is a
                number, an array on the nodes, or a function of any of `x`, `y`, `p` and layers.

        Returns:
            An array (species, x, y), with zero outside the habitat, and what an edge holds on it.

        Example:
            >>> model.state({"u": lambda p: p / 2, "v": 0.1}).shape
            (2, 21)
        """
        parts = []
        for name, signed, entry in zip(
            self.names, self.signed, self.by_species(initial), strict=True
        ):
            label, place = f"the density of {name}", self.habitat.place()
            part = self.habitat.filled(on_grid(place.sampled(entry, label), place.shape, label), 0)
            parts.append(part if signed else without_rounding_dips(part))
        return jnp.asarray(
            self._imposed(library(parts).stack(parts), self.start_time - self.origin)
        )

    def filled(self, field: Any, value: Any) -> Any:
        if self.free is None:
            return field
        return library(field, self.free, value).where(self.free, field, value)

    def rooted(self, like: Field) -> Bool[Any, "m *#grid"]:
        return (self.sessile > 0) & self.unsigned(like)

    def entering(self) -> Bool[Any, " m"]:
        return sources.is_supplied(self.transport) & (self.sessile.ravel() == 0)

    def _held(self, t: ArrayLike) -> Field:
        return sources.held(self.transport, self.habitat, self._time(t))

    def _imposed(self, density: Field, t: ArrayLike) -> Field:
        return self.filled(
            density, self._held(t) if sources.holds_nodes(self.transport, self.habitat) else 0.0
        )

    def _reaction(self, parts: Sequence[Array], t: ArrayLike) -> list[Array]:
        room = 1 - sum(parts[1:], parts[0]) * (1 / self.habitat.capacity)
        offered = self.habitat.place(in_cells=True).offered | {"t": self._time(t)}
        offered |= zip(self.names, parts, strict=True)
        return [
            jnp.broadcast_to(law.at_each_place(growth, offered), part.shape)
            if isinstance(growth, UserFunction)
            else law.evaluated(growth, offered) * part * room
            for growth, part in zip(self.growth, parts, strict=True)
        ]

    def _reacting(self, living: Field) -> list[Array]:
        """Where no density is free a reaction need not be defined, so it sees harmless ones."""
        return list(living if self.free is None else jnp.where(self.free.any(0), living, 1.0))

    def _reaction_blocks(self, living: Field, t: ArrayLike) -> Array:
        blocks = pointwise_jacobian(lambda parts: self._reaction(parts, t), self._reacting(living))
        return blocks if self.free is None else jnp.where(self.free[:, None] & self.free, blocks, 0)

    def _moving(self, rates: list[Array], sides: list[Sides], t: ArrayLike, fitted: bool) -> Field:
        for transport, across in zip(self.transport, sides, strict=True):
            inflows = transport.inflow(self.habitat, across, self._time(t), fitted)
            rates = [rate + inflow for rate, inflow in zip(rates, inflows, strict=True)]
        return self.filled(jnp.stack(rates), 0.0)

    def rate(self, density: Field, t: ArrayLike = 0.0) -> Field:
        """The right-hand side, du/dt.

        Args:
            density: an array such as `state` gives.
            t: the time, for a model that reads it.

        Returns:
            Movement and reaction together, in the shape of `density`.

        Example:
            >>> model.rate(model.state({"u": 0.5, "v": 0.1})).shape
            (2, 21)
        """
        return self._rate(density, t)

    def framed(self, density: Field, spare: Array | None = None) -> Array:
        """A stage of an explicit step, computed once and kept as its `framed_rate` reads it."""
        return self.habitat.grid.staged(density, spare)

    def unframed(self, frame: Array) -> Field:
        return self.habitat.grid.unframed(frame)

    def framed_rate(self, frame: Array, t: ArrayLike) -> Field:
        """`rate`, of a density that is zero outside the habitat."""
        if sources.holds_nodes(self.transport, self.habitat):
            return self._rate(self.unframed(frame), t)
        return self._free_rate(frame, t)

    def jacobian(self, density: Field, t: ArrayLike = 0.0) -> Stencil:
        """The exact derivative of `rate` by `density`, as blocks between neighbouring nodes."""
        return self._jacobian(density, t)

    def paces(self, density: Field, t: ArrayLike) -> Field:
        """How fast each density changes by itself. No eigenvalue is far over twice the greatest.

        They are the `jacobian`'s diagonal in size, without the decay that it adds off the habitat.
        """
        paces = abs(self._blocks(self._imposed(density, t), t).diagonal())
        if sources.holds_nodes(self.transport, self.habitat):
            return self.filled(paces, 2 * paces.max())
        return paces

    def local_rate(self, density: Field, t: ArrayLike = 0.0) -> Field:
        """The reaction, and what would come in through the edges of an empty habitat."""
        rates = self._reaction(list(density), t)
        if not sources.has_sources(self.transport):
            return self.filled(jnp.stack(rates), 0.0)
        grid, empty = self.habitat.grid, self._imposed(jnp.zeros_like(density), t)
        return self._moving(rates, grid.around(grid.framed(empty)), t, fitted=True)

    def supply(self, density: Field, t: ArrayLike = 0.0) -> Field:
        if self.only_competes:
            return jnp.zeros_like(density)  # The compiler cannot tell, as 0 times NaN is NaN.
        return super().supply(density, t)

    def reaction(self, density: Field, t: ArrayLike = 0.0) -> Field:
        """du/dt without any movement."""
        return self.filled(jnp.stack(self._reaction(self._reacting(density), t)), 0.0)

    @jax.jit
    def _free_rate(self, frame: Array, t: ArrayLike) -> Field:
        reaction = self._reaction(self._reacting(self.unframed(frame)), t)
        return self._moving(reaction, self.habitat.grid.around(frame), t, fitted=False)

    @jax.jit
    def _rate(self, density: Field, t: ArrayLike) -> Field:
        frame = self.habitat.grid.framed(self._imposed(density, t))
        rate = self._free_rate(frame, t)
        if not sources.holds_nodes(self.transport, self.habitat):
            return rate
        # No other node reads a held one, which follows its value at the rate that `restricted`
        # gives it. So it is right in every result, and needs no care from any solver.
        held, trend = jax.jvp(self._held, (jnp.asarray(t, float),), (jnp.ones(()),))
        stiffness = jax.lax.stop_gradient(self._blocks(self.unframed(frame), t).stiffness())
        return self.filled(rate, trend + 2 * stiffness * (held - density))

    def _blocks(self, living: Field, t: ArrayLike) -> Stencil:
        grid = self.habitat.grid
        across = zip(self.transport, grid.around(grid.framed(living)), strict=True)
        blocks = [one.blocks(self.habitat, sides, self._time(t)) for one, sides in across]
        lower, centres, upper = zip(*blocks, strict=True)
        periodic = tuple(axis.periodic for axis in grid.axes)
        centre = sum(centres, self._reaction_blocks(living, t))
        return Stencil(centre, lower, upper, periodic, all(one.separate for one in self.transport))

    @jax.jit
    def _jacobian(self, density: Field, t: ArrayLike) -> Stencil:
        matrix = self._blocks(self._imposed(density, t), t)
        return matrix if self.free is None else matrix.restricted(self.free, matrix.stiffness())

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
        living = self._imposed(density, 0.0)
        blocks = self._reaction_blocks(living, 0.0)
        # A product around a loop of species is a squared rate, whatever their units.
        reacting = jnp.sqrt(jnp.max(jnp.abs(blocks * blocks.swapaxes(0, 1)), (0, 1)))
        growing = jnp.array([blocks[i, i] for i in range(len(blocks))]).max(0)
        # A cell of tiny capacity only relaxes, and far faster than anything happens at large.
        reacting = jnp.where(reacting > self.jacobian(density).stiff_above(), growing, reacting)
        crossing = jnp.array(
            [
                motion.crossing_rate(jnp.pi / axis.length)
                for transport, axis in zip(self.transport, self.habitat.grid.axes, strict=True)
                for motion in transport.at(*transport.sides(self.habitat, living), self._time(0.0))
            ]
        )
        slowest = jnp.min(crossing, where=crossing > 0, initial=jnp.max(crossing))
        rate = jnp.max(reacting, initial=0) + slowest
        return jnp.where(rate > 0, rate, 1)  # Nothing happens yet, so any rate will do.

    def peclet(self, density: Field, t: ArrayLike = 0.0) -> Float[Array, ""]:
        """The largest cell Peclet number. Past 2, the central scheme goes negative."""
        living = self._imposed(density, t)
        return jnp.max(
            jnp.array([one.peclet(self.habitat, living, self._time(t)) for one in self.transport])
        )

    def is_valid(self) -> Bool[Array, ""]:
        habitat, motions = self.habitat, [m for t in self.transport for m in t.motions]
        divides = not all(isinstance(rule, UserFunction) for rule in self.growth)
        spreading = [(motion.diffusion, motion.motility) for motion in motions]
        ranges = [
            (POSITIVE if divides else NONNEGATIVE, (habitat.resource, habitat.capacity)),
            (POSITIVE, [axis.length for axis in habitat.grid.axes]),
            (NONNEGATIVE, law.tables_in((spreading, sources.edge_values(self.transport, "leak")))),
            (FINITE, (self.transport, self.growth, habitat.layers)),
        ]
        checks = [jnp.all(one.holds(v)) for one, tree in ranges for v in jax.tree.leaves(tree)]
        return jnp.array(checks).all()

    def is_parabolic(self, density: Field, t: ArrayLike = 0.0) -> Bool[Array, ""]:
        cells = (is_parabolic(one, self.habitat, density, self._time(t)) for one in self.transport)
        return jnp.array([jnp.all(self.habitat.filled(c, True)) for c in cells]).all()

    def only(self, name: str) -> Self:
        i = self.index(name)

        def own(flags: Any) -> Any:
            # Of a model that holds only names, for `Blueprint.influences`, all are kept.
            return (
                flags[i : i + 1] if len(getattr(flags, "shape", ())) and len(flags) > 1 else flags
            )

        fields = {
            key: (getattr(self, key)[i],) for key in ("growth", "names", "signed", "unknowns")
        }
        transport = tuple(one.only(i) for one in self.transport)
        return self._replaced(
            clock=self.clock and self.clock.only(i),
            transport=transport,
            free=own(self.free),
            sessile=own(self.sessile),
            **fields,
        )

    def with_numbers_as_data(self) -> Self:
        habitat = self.habitat.with_numbers_as_data()
        transport, growth, clock = with_numbers_as_data((self.transport, self.growth, self.clock))
        unknowns = (habitat.cells,) * len(self.names)
        return self._replaced(
            habitat=habitat,
            transport=transport,
            growth=growth,
            clock=clock,
            unknowns=unknowns,
            own_edges={},
        )

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (len(self.names), *self.habitat.grid.shape)

    @property
    def eigenvalue_count(self) -> float:
        return sum(self.unknowns)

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
        has_reaction = any(isinstance(rule, UserFunction) for rule in self.growth)
        return not (
            has_reaction
            or self.pulses
            or sources.has_sources(self.transport)
            or law.laws_in((self.transport, self.growth))
        )

    def _in_time(self) -> list[Callable[[Any, Any], Any]]:
        rules = [one.rule for one in law.laws_in((self.transport, self.growth))]
        return functions_of_time(rules + [r for r in self.growth if isinstance(r, UserFunction)])

    @property
    def autonomous(self) -> bool:
        return not (self.pulses or self._in_time())
