"""A continuous family of steady states, and what a perturbation leaves of it."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import InputError, located
from jaxpop.batching.job import Values, Variable
from jaxpop.compilation import loops
from jaxpop.continuation.family import Ends, Family, Pushes, ends_along, family
from jaxpop.continuation.selection import balance, selection
from jaxpop.kernels.cosymmetry import conditions, require_several
from jaxpop.kernels.equilibrium import Start
from jaxpop.kernels.spectrum import spectrum
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model
from jaxpop.model.user_function import UserFunction
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._curves import prefixed, trimmed, varied
from jaxpop.study.tasks.steady import eigenvalue_variables

_LEAST_STEPS = 40
_SCREENED_NUMBERS = 2**20

Share = Annotated[float, Field(ge=0, le=1)]


def _may_have_family(model: Model, species: tuple[str, ...]) -> Array:
    """Whether the conditions hold, or the resource is even, where any mixture may be steady."""
    even = jnp.array([jnp.all(rise == 0) for rise in model.habitat.resource_rise]).all()
    return conditions(model, species).holds | even


def _require_some_family(context: _base.Context, species: tuple[str, ...]) -> None:
    """Refuse a study in which no member can have a family. Only a kernel can judge a formula."""
    model, sweep = context.model, context.sweep
    if not isinstance(model, Model) or any(isinstance(rule, UserFunction) for rule in model.growth):
        return
    model = jax.tree.map(jnp.asarray, model)
    if _may_have_family(model, species):
        return

    @jax.jit
    @jax.vmap
    def screened(swept: Values) -> Array:
        built: Any = context.factory.build({**context.parameters, **swept})[0]
        return _may_have_family(built, species)

    width = max(1, min(sweep.size, _SCREENED_NUMBERS // math.prod(context.state_shape)))
    for first in range(1, sweep.size, width):
        if screened(sweep.at((first + np.arange(width)) % sweep.size)).any():
            return
    whose = "no member has a family. In the first," if sweep.size > 1 else "there is no family:"
    fewer = ", or name only the species that meet them in `shares`" * (len(species) > 2)
    raise InputError(
        f"{whose} the {'; the '.join(conditions(model, species).failures()[:4])}. Meet these "
        f"conditions{fewer}; `perturb` then tells what other values leave of the family."
    )


class FamilyTask(_base.Task):
    points: Annotated[int, Field(ge=2, le=10_000)] = 21
    eigenvalues: Annotated[int, Field(ge=0)] = 0
    start: Start = "dynamics"
    shares: dict[str, Annotated[tuple[Share, ...], Field(min_length=2, max_length=2)]] | None = None
    direction: dict[str, float] | None = None
    perturb: dict[str, float] = Field(default_factory=dict)
    balance: Annotated[tuple[str, ...], Field(min_length=2, max_length=2)] | None = None

    @property
    def _stride(self) -> int:
        """The steps of the continuation from one point to the next."""
        return math.ceil(_LEAST_STEPS / (self.points - 1))

    def _species(self, model: AbstractModel) -> tuple[str, ...]:
        return require_several(model, self.direction if self.shares is None else self.shares)

    def _check_route(self) -> None:
        if self.shares is not None and self.direction is not None:
            raise InputError(
                "shares and direction each choose a line through the family. Keep one."
            )
        if self.shares:
            first, last = np.transpose(list(self.shares.values()))
            if not np.allclose([first.sum(), last.sum()], 1, 0, 1e-9) or (first == last).all():
                raise InputError(
                    "shares: the two ends must differ, and each must add up to 1, "
                    "as in { u = [1, 0], v = [0, 1] }."
                )
        if self.direction:
            changes = np.array(list(self.direction.values()))
            if not abs(changes.sum()) < 1e-9 * np.abs(changes).max():
                raise InputError(
                    "direction: what some species gain the others must lose. "
                    "Give changes that add up to 0, as in { u = -1, v = 1 }."
                )

    def _check_perturbations(self, context: _base.Context, species: tuple[str, ...]) -> None:
        for key, names in (("perturb", self.perturb), ("balance", self.balance or ())):
            with located(key):
                for name in names:
                    context.require_parameter(name, swept_too=True)
        whole = self.shares is None or [self.shares[name] for name in species] == [(1, 0), (0, 1)]
        forwards = self.direction is None or self.direction[species[1]] > 0
        if self.perturb and not (len(species) == 2 and whole and forwards):
            first, second = species[:2]
            raise InputError(
                "perturb: the selective function runs from one species alone to another. "
                f"Give shares = {{ {first} = [1, 0], {second} = [0, 1] }}."
            )
        if self.perturb:
            with located("perturb"):
                context.require_in_range(**{name: [v] for name, v in self.perturb.items()})

    def prepared(self, context: _base.Context) -> Self:
        require_autonomous(context.model)
        self._check_route()
        species = self._species(context.model)
        self._check_perturbations(context, species)
        _require_some_family(context, species)
        return self

    def _ends(self, model: AbstractModel, initial: Array) -> Ends:
        species = self._species(model)
        if self.shares is not None:
            ends = jnp.array([self.shares[name] for name in species], float).T
            return ends / ends.sum(1, keepdims=True)
        direction = self.direction or {species[0]: -1.0, species[1]: 1.0}
        masses = model.mean(initial)[np.array([model.index(name) for name in species])]
        changes = jnp.array([direction.get(name, 0.0) for name in species])
        return ends_along(masses / masses.sum(), changes)

    def _pushes(self, factory: ModelFactory, values: Values, perturbed: AbstractModel) -> Pushes:
        """First the perturbation's, and then those of a unit of each parameter to balance."""
        names = self.balance or ()
        build, chosen = varied(factory, values, names), jnp.array([values[name] for name in names])

        def pushes(density: Array) -> Array:
            rows = perturbed.rate(density)[None]
            if not names:
                return rows
            slopes = jax.jacfwd(lambda chosen: build(chosen)[0].rate(density))(chosen)
            return jnp.concatenate([rows, jnp.moveaxis(slopes, -1, 0)])

        return pushes

    def _balanced(self, found: Family) -> list[Variable]:
        ratio, left = balance(*found.members.selective.T[1:])
        return [
            Variable("balance", (), ratio, "shift of the first parameter per unit of the second"),
            Variable("imbalance", (), left, "share of the selective function that is left"),
        ]

    def _spectra(
        self, model: AbstractModel, perturbed: AbstractModel, states: Array
    ) -> tuple[Array, Array]:
        """A status, and the eigenvalues at the points and then at the selected states."""

        def at(index: Array) -> Array:
            own = loops.select(index < self.points, model, perturbed) if self.perturb else model
            return spectrum(own, states[index], self.eigenvalues).eigenvalues

        values = jax.lax.map(at, jnp.arange(len(states)))
        missing = jnp.isnan(values[:, 0]) & jnp.isfinite(states).reshape(len(states), -1).all(1)
        return jnp.where(missing.any(), Status.not_converged, Status.ok), values

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        model, initial = factory(values)
        perturbed = factory.build({**values, **self.perturb})[0] if self.perturb else model
        species = tuple(model.index(name) for name in self._species(model))
        steps, pushes = (self.points - 1) * self._stride, self._pushes(factory, values, perturbed)
        found = family(
            model, initial, species, self._ends(model, initial), steps, pushes, self.start
        )
        shown = jax.tree.map(lambda by_member: by_member[:: self._stride], found.members)
        states = density = shown.state * found.shares.units
        statuses = [found.status]
        variables = [
            _base.mean_density_variable(model.mean(density), "point"),
            Variable("kernel_dimension", ("point",), shown.dimension, "dimension of the kernel"),
            *_base.density_variables(model, model.shown(density), "point"),
            *(self._balanced(found) if self.balance else ()),
        ]
        if self.perturb:
            left = selection(perturbed, found, found.members.selective[:, 0])
            statuses.append(left.status)
            states = jnp.concatenate([density, left.density])
            variables += [
                Variable("selective", ("point",), shown.selective[:, 0], "d theta / dt"),
                Variable("selected_theta", ("root",), left.theta, "root of the selective function"),
                Variable("selected_stable", ("root",), left.stable, "whether it falls there"),
                *prefixed(
                    "selected",
                    _base.mean_density_variable(perturbed.mean(left.density), "root"),
                    *_base.density_variables(perturbed, perturbed.shown(left.density), "root"),
                ),
            ]
        if self.eigenvalues:
            status, roots = self._spectra(model, perturbed, states)
            statuses.append(status)
            variables += eigenvalue_variables(roots[: self.points], "point")
            if self.perturb:
                variables += prefixed(
                    "selected", *eigenvalue_variables(roots[self.points :], "root")
                )
        status = jnp.select([status != Status.ok for status in statuses], statuses, Status.ok)
        return [_base.status_variable(status), *variables, *_base.peclet_variables(model, density)]

    def states_held(self) -> int:
        return 4 * self.points * self._stride

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        return {"theta": ("point", np.linspace(0, 1, self.points))}

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        return trimmed(result, root="selected_theta")

    def remedies(self) -> dict[Status, str]:
        return REMEDIES | {
            Status.no_family: (
                "had no continuous family. The task `cosymmetry` tells which condition fails."
            ),
            Status.not_converged: (
                "lost the family or a selected state. Ask for more `points`, perturb less, "
                "or start closer to a steady state."
            ),
        }


TASK = FamilyTask
