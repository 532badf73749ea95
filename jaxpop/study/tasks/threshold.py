"""Where an invasion exponent, or the leading eigenvalue, crosses zero."""

from collections.abc import Sequence
from typing import Self

import xarray as xr
from jaxtyping import Array

from jaxpop._errors import InputError, located
from jaxpop.batching.job import Values, Variable
from jaxpop.continuation.threshold import invasion_threshold, stability_threshold
from jaxpop.kernels.outcome import MAX_STEPS
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tables import Count, Interval
from jaxpop.study.tasks import _base
from jaxpop.study.tasks.steady import STEADY_REMEDIES, require_number


class Threshold(_base.Task):
    parameter: str
    between: Interval
    invader: str | None = None
    max_steps: Count = MAX_STEPS

    def is_staged(self, model: AbstractModel) -> bool:
        return True

    def prepared(self, context: _base.Context) -> Self:
        require_autonomous(context.model)
        with located("parameter"):
            context.require_parameter(self.parameter)
            require_number(context, self.parameter)
        with located("between"):
            context.require_in_range(**{self.parameter: self.between})
        if self.invader is not None:
            with located("invader"):
                context.model.index(self.invader)
                if not _base.space(context.model):
                    raise InputError(
                        "this needs a habitat. Remove it, and start that species at 0."
                    )
        return self

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        def build(value: Array) -> tuple[AbstractModel, Array]:
            return factory({**values, self.parameter: value})

        between = self.between[0], self.between[1]
        if self.invader is None:
            found = stability_threshold(build, between, quick)
            own = [Variable("period", (), found.period, "period of the cycle that is born there")]
        else:
            found = invasion_threshold(build, between, self.invader, self.max_steps, quick)
            own = []
        model = build(found.value)[0]
        return [
            _base.status_variable(found.status),
            Variable("threshold", (), found.value, f"critical value of {self.parameter}"),
            Variable("direction", (), found.direction, "1 for growth above it, -1 for below"),
            *own,
            _base.mean_density_variable(model.mean(found.density)),
            *_base.peclet_variables(model, found.density),
        ]

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        labels = {"parameter": self.parameter, "invader": self.invader or ""}
        return result.assign(threshold=result["threshold"].assign_attrs(labels))

    def remedies(self) -> dict[Status, str]:
        return STEADY_REMEDIES | {
            Status.not_converged: (
                "lost their steady state within the bracket, or it jumped there, as at a fold. "
                "Narrow `between`, start closer to the state, or follow it with the task `branch`."
            )
        }


TASK = Threshold
