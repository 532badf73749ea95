"""The parameters at which a function of the steady state is greatest or least."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import xarray as xr
from jaxtyping import Array
from pydantic import PlainValidator

from jaxpop._errors import InputError, located
from jaxpop.batching.job import Values, Variable
from jaxpop.inference.optimum import STEADY_ACCURACY, Evaluation, unless_differentiable
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import SteadyState, require_autonomous, steady_state
from jaxpop.model.base import AbstractModel
from jaxpop.model.user_function import as_user_function
from jaxpop.study.factory import ModelFactory
from jaxpop.study.formula import Formula
from jaxpop.study.tables import formula
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._search import SearchTask, search_variables, warn_of


@dataclass(frozen=True, eq=False)
class _Function:
    """Each is unequal to all others, so a new study sees the function's globals as they are now."""

    function: Callable[..., Any]


def _objective(given: Any) -> Formula | _Function:
    return _Function(given) if callable(given) else formula(given)


Objective = Annotated[Formula | _Function | None, PlainValidator(_objective)]


def _value(
    objective: Formula | _Function, model: AbstractModel, state: SteadyState, values: Values
) -> Array:
    if isinstance(objective, Formula):
        named = objective.species_in("mean", model.names)
        means = {lookup: state.mean_density[model.index(name)] for lookup, name in named.items()}
        return jnp.asarray(objective({**values, **means}), float)
    offered = {**values, "model": model, "density": state.density}
    offered["mean_density"] = state.mean_density
    value = jnp.asarray(
        as_user_function(objective.function, offered, "the objective")(offered), float
    )
    if value.ndim:
        raise InputError(f"the objective has the shape {value.shape}. Return one number.")
    return value


class Optimize(SearchTask):
    maximize: Objective = None
    minimize: Objective = None

    def is_staged(self, model: AbstractModel) -> bool:
        return True

    def _goal(self) -> tuple[str, Formula | _Function]:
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
        return super().prepared(context)

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        key, objective = self._goal()
        sign = -1 if key == "maximize" else 1

        def cost(point: Array) -> tuple[Array, tuple[Array, SteadyState]]:
            moved = self.moved(values, point)
            model, start = factory(moved)
            state = steady_state(model, start, max_steps=self.max_steps, quick=quick)
            value = sign * _value(objective, model, state, moved)
            return value, (value, state)

        def evaluate(point: Array) -> Evaluation:
            gradient, (value, state) = jax.jacfwd(cost, has_aux=True)(point)
            noise, kept = STEADY_ACCURACY * jnp.abs(value), (state.density, state.mean_density)
            return Evaluation(unless_differentiable(state), value, gradient, noise, kept)

        best = self.search(evaluate, values, quick)
        model = factory.build(self.moved(values, best.point))[0]
        return [
            _base.status_variable(best.status),
            *search_variables(best, "optimum", "objective", sign),
            Variable("unique", ("parameter",), best.spread == 0, "whether no other start ties"),
            *self.state_variables(model, *best.extra),
        ]

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        warn_of(
            ~result["unique"] & (result["status"] == Status.ok),
            "reach the same objective at several values of {}, so the optimum is one of many. "
            "See `start_optimum`. If a species is absent there, move `over` or add `starts`.",
        )
        return super().finished(result)


TASK = Optimize
