"""Steady states along one parameter, with their folds, Hopf points and invasions."""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Self

import jax
import jax.numpy as jnp
import xarray as xr
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import located
from jaxpop.batching.job import Values, Variable
from jaxpop.continuation.branch import Events, diagram
from jaxpop.continuation.branch_corrector import Event, eigenvalue_count
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tables import Count, Interval
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._curves import CurveTask, flagged, prefixed, trimmed, varied
from jaxpop.study.tasks.steady import eigenvalue_variables

_WATCHED = 4


class Branch(CurveTask):
    parameter: str
    between: Interval
    eigenvalues: Count | None = None
    branches: Annotated[int, Field(ge=1, le=64)] = 6
    profiles: bool = False

    def prepared(self, context: _base.Context) -> Self:
        require_autonomous(context.model)
        with located("parameter"):
            context.require_parameter(self.parameter)
        with located("between"):
            context.require_in_range(**{self.parameter: self.between})
        count = self.eigenvalues or min(_WATCHED, eigenvalue_count(context.model))
        return self.model_copy(update={"eigenvalues": count})

    def _value(self, share: Array) -> Array:
        low, high = self.between
        return low * (1 - share) + high * share

    def _event_variables(
        self, model: AbstractModel, events: Events, means: Array
    ) -> list[Variable]:
        at = events.at
        return [
            Variable("kind", ("event",), at.kind.astype(jnp.int8), "what happens"),
            Variable("value", ("event",), self._value(at.value), self.parameter),
            Variable("branch", ("event",), events.branch, "the branch on which it was met"),
            Variable("species", ("event", "species"), at.species, "who enters or leaves"),
            Variable("period", ("event",), 2 * math.pi / at.frequency, "period at a Hopf point"),
            Variable("open", ("event",), events.open, "whether a branch from it was left out"),
            _base.mean_density_variable(means, "event"),
            *_base.density_variables(model, model.shown(at.density), "event"),
        ]

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        build, (low, high) = varied(factory, values, [self.parameter]), self.between

        def model_at(share: Array) -> AbstractModel:
            return build(self._value(share)[None])[0]

        share = jnp.clip((values[self.parameter] - low) / (high - low), 0, 1)
        model, initial = build(self._value(share)[None])
        found = diagram(
            model_at,
            share,
            initial,
            start=self.start,
            eigenvalues=self.eigenvalues or 1,
            branches=self.branches,
            step=self.step,
            most=self.max_points,
        )
        dims, branches = ("branch", "point"), found.branches
        events = jax.tree.map(lambda rows: rows[1:], found.events)
        return [
            _base.status_variable(found.status),
            Variable("value", dims, self._value(branches.value), self.parameter),
            _base.mean_density_variable(branches.mean_density, *dims),
            Variable("stable", dims, branches.stable, "whether no eigenvalue is positive"),
            *eigenvalue_variables(branches.eigenvalues, *dims),
            *prefixed(
                "event", *self._event_variables(model, events, model.mean(events.at.density))
            ),
            *(_base.density_variables(model, model.shown(branches.density), *dims) * self.profiles),
            *_peclet(model_at, branches.value, branches.density),
        ]

    def states_held(self) -> int:
        return 2 * self.max_points * (self.branches + 4)

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        result = result.assign(event_kind=flagged(result["event_kind"], Event))
        return trimmed(result, branch="value", point="value", event="event_value")

    def remedies(self) -> dict[Status, str]:
        return super().remedies() | {
            Status.unsettled: (
                "had more points or events than there is room for, so their diagrams are cut "
                "short. Raise `max_points` or `step`, or narrow `between`."
            )
        }


def _peclet(model_at: Callable[[Array], AbstractModel], *points: Array) -> list[Variable]:
    """The largest cell Peclet number at any of the points, each at its own parameter."""

    def at(share: Array, density: Array) -> list[Variable]:
        return _base.peclet_variables(model_at(share), density)

    found = jax.vmap(jax.vmap(at))(*points)
    return jax.tree.map(lambda numbers: jnp.max(jnp.where(jnp.isnan(points[0]), 0, numbers)), found)


TASK = Branch
