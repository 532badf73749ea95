"""Who survives."""

import math
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import xarray as xr

from jaxpop._errors import InputError, located
from jaxpop.batching.adaptive import require_ordered
from jaxpop.batching.classification import outcome_shares
from jaxpop.batching.job import Values, Variable
from jaxpop.kernels.delay import DelayModel
from jaxpop.kernels.delay.crisis import Crisis
from jaxpop.kernels.delay.outcome import DelayOutcome
from jaxpop.kernels.outcome import Outcome, outcome
from jaxpop.kernels.trajectory import simulate
from jaxpop.linalg.stencil import Field
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tables import Positive
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._stepping import SteppingTask

_PROFILE_BYTES = 2**26


def _crisis_variables(crisis: Crisis) -> list[Variable]:
    described = {
        "peak_density": (crisis.peak_density, "density at the first peak"),
        "peak_time": (crisis.peak_time, "time of the first peak"),
        "trough_density": (crisis.trough_density, "density in the trough after the first peak"),
        "trough_time": (crisis.trough_time, "time of that trough"),
        "crisis_depth": (crisis.depth, "density lost from the first peak to the trough"),
        "crisis_length": (crisis.length, "time from the first peak to the trough"),
    }
    return [Variable(name, ("species",), *entry) for name, entry in described.items()]


class OutcomeTask(SteppingTask):
    until: Positive | None = None
    extinct_below: Positive | None = None
    profiles: bool | None = None
    adaptive: bool = False

    def is_adaptive(self) -> bool:
        return self.adaptive

    def is_staged(self, model: AbstractModel) -> bool:
        return self.until is None and model.autonomous and not isinstance(model, DelayModel)

    def prepared(self, context: _base.Context) -> Self:
        if (self.until is None) != (self.extinct_below is None):
            raise InputError(
                "until and extinct_below go together: the time to stop at, and the mean density "
                "under which a species then counts as lost. Give both, or neither for t = infinity."
            )
        if self.step and self.until is None and not isinstance(context.model, DelayModel):
            raise InputError("step needs a finite time. Add until and extinct_below, or remove it.")
        for name in (name for name in context.sweep.dims if name.split() != [name]):
            if name in context.start_dims:  # The result lists these with spaces between.
                raise InputError(
                    f"a sweep over starts cannot be called '{name}'. Use _ for a space."
                )
        if self.adaptive:
            with located("adaptive"):
                require_ordered(context.sweep)
        small = 8 * context.sweep.size * math.prod(context.state_shape) <= _PROFILE_BYTES
        return self.model_copy(update={"profiles": small}) if self.profiles is None else self

    def _stopped(self, model: AbstractModel, start: Field) -> Outcome:
        """The papers' rule, which claims nothing about later times."""
        run = simulate(model, start, [self.until], **self.stepping())
        means, none = run.mean_density[0], jnp.asarray(jnp.nan)
        survives = jnp.abs(means) >= (self.extinct_below or 0)
        found = (run.status, survives, run.density[0], means, means, means, none, run.end_time)
        return Outcome(*found, bottleneck=run.bottleneck)

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        model, start = factory(values)
        if self.until is None:
            end = outcome(model, start, quick=quick, **self.stepping())
        else:
            end = self._stopped(model, start)
        return [
            _base.status_variable(end.status),
            Variable("survives", ("species",), end.survives, "whether the species survives"),
            _base.mean_density_variable(end.mean_density),
            Variable("end_time", (), end.end_time, "time by which the outcome was reached"),
            Variable("period", (), end.period, "period of the cycle"),
            Variable("min_density", ("species",), end.min_density, "least mean density on a cycle"),
            Variable(
                "max_density", ("species",), end.max_density, "greatest mean density on a cycle"
            ),
            *(_crisis_variables(end.crisis) if isinstance(end, DelayOutcome) else ()),
            *_base.bottleneck_variables(model, end.bottleneck),
            *_base.peclet_variables(model, start, end.density),
            *(_base.density_variables(model, end.density) if self.profiles else ()),
        ]

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        starts = result.attrs["start_dims"].split()
        return result.assign(outcome_share=outcome_shares(result, starts)) if starts else result


TASK = OutcomeTask
