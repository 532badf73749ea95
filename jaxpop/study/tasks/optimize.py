"""The parameters at which a function of the steady state is greatest or least."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Annotated, Any, Self

import jax.numpy as jnp
from jaxtyping import Array
from pydantic import PlainValidator

from jaxpop._deferred import xr
from jaxpop._errors import InputError, located
from jaxpop.batching.blueprint import Values
from jaxpop.batching.driving import Member
from jaxpop.batching.job import Columns, Variable
from jaxpop.batching.members import Members
from jaxpop.compilation.forms import Traced
from jaxpop.inference.optimum import STEADY_ACCURACY, Evaluation, steady_observations
from jaxpop.kernels.outcome import outcome_stepping
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.model.base import AbstractModel
from jaxpop.model.user_function import as_user_function
from jaxpop.study.formula import Formula
from jaxpop.study.tables import formula
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._search import SearchTask, search_values, search_variables, warn_of


def _objective(given: Any) -> Any:
    return given if callable(given) else formula(given)


Objective = Annotated[Any, PlainValidator(_objective)]


def _value(objective: Any, model: AbstractModel, density: Array, values: Values) -> Array:
    means = model.mean(density)
    if isinstance(objective, Formula):
        named = objective.species_in("mean", model.names)
        read = {lookup: means[model.index(name)] for lookup, name in named.items()}
        return jnp.asarray(objective({**values, **read}), float)
    offered = {**values, "model": model, "density": model.shown(density), "mean_density": means}
    value = jnp.asarray(as_user_function(objective, offered, "the objective")(offered), float)
    if value.ndim:
        raise InputError(f"the objective has the shape {value.shape}. Return one number.")
    return value


class Optimize(SearchTask):
    maximize: Objective = None
    minimize: Objective = None

    def _goal(self) -> tuple[str, Any]:
        goals = {"maximize": self.maximize, "minimize": self.minimize}
        given = [(key, goal) for key, goal in goals.items() if goal is not None]
        if len(given) != 1:
            raise InputError('give exactly one of maximize and minimize, such as "mean(u)".')
        return given[0]

    def prepared(self, context: _base.Context) -> Self:
        require_autonomous(context.model)
        key, objective = self._goal()
        if isinstance(objective, Formula):
            with located(key):
                for name in set(objective.names) & set(context.model.names):
                    raise InputError(f"'{name}' is a species. Write mean({name}).")
                objective.check(context.parameters, ["mean"])
                if not objective.species_in("mean", context.model.names):
                    raise InputError("this reads no density. Use mean(NAME) in it.")
        settled = super().prepared(context)
        settled.code(context)
        return settled

    def _observe(self, context: _base.Context) -> Traced:
        blueprint, objective = context.blueprint, self._goal()[1]

        def observe(varying: Values, density: Array) -> Array:
            model = blueprint.model_at(varying)
            return _value(objective, model, density, {**blueprint.fixed, **varying})

        return blueprint.observed(observe, context.model.state_shape)

    def code(self, context: _base.Context) -> list[Traced]:
        return [*super().code(context), self._observe(context)]

    def variables(self, context: _base.Context) -> Iterable[Variable]:
        return [
            _base.STATUS,
            *search_variables("optimum", "objective"),
            Variable("unique", ("parameter",), "whether no other start ties", bool),
            *self.state_variables(context.model),
        ]

    def compute(self, members: Members, context: _base.Context) -> Columns:
        sign = -1 if self._goal()[0] == "maximize" else 1
        stepping = outcome_stepping(members.model, max_steps=self.max_steps)
        how = {"names": tuple(self.over), "observe": self._observe(context), "stepping": stepping}

        async def evaluate(member: Member) -> Evaluation:
            at = await member.ask(steady_observations, **how)
            noise = STEADY_ACCURACY * abs(at.value)
            return Evaluation(at.status, sign * at.value, sign * at.slopes, noise, at)

        async def search(member: Member) -> dict[str, Any]:
            best = await self.search(member, evaluate)
            found = search_values(best, "optimum", "objective", sign) | {"unique": best.spread == 0}
            return found | (await self.state_values(member, best, best.extra) if best.extra else {})

        return _base.searched(self, members, context, search)

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        warn_of(
            ~result["unique"] & (result["status"] == Status.ok),
            "reach the same objective at several values of {}, so the optimum is one of many. "
            "See `start_optimum`. If a species is absent there, move `over` or add `starts`.",
        )
        return super().finished(result)


TASK = Optimize
