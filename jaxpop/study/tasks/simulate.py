"""Densities at given times."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jaxpop.batching.job import Values, Variable
from jaxpop.kernels.delay import DelayModel
from jaxpop.kernels.trajectory import checked_times, simulate
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tables import Series
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._stepping import SteppingTask


def _delay_variables(model: AbstractModel) -> list[Variable]:
    if not isinstance(model, DelayModel):
        return []
    reads = model.sources == np.arange(len(model.names))[:, None]
    longest = jnp.max(reads * model.delays, axis=1, initial=0.0)
    return [Variable("longest_delay", ("species",), longest, "longest delay at which it is read")]


class Simulate(SteppingTask):
    times: Series
    profiles: bool = True

    def prepared(self, context: _base.Context) -> Self:
        checked_times(self.times)
        return self

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        model, start = factory(values)
        run = simulate(model, start, self.times, **self.stepping())
        return [
            _base.status_variable(run.status),
            _base.mean_density_variable(run.mean_density, "time"),
            Variable("end_time", (), run.end_time, "time at which the member ended"),
            *_delay_variables(model),
            *_base.bottleneck_variables(model, run.bottleneck),
            *_base.peclet_variables(model, start, run.density),
            *(_base.density_variables(model, run.density, "time") if self.profiles else ()),
        ]

    def states_held(self) -> int:
        return 1 + len(self.times) // 8

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        return {"time": checked_times(self.times)}


TASK = Simulate
