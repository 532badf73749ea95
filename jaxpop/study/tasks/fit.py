"""The parameters that best explain observed densities."""

import functools
from collections.abc import Sequence
from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import InputError, located
from jaxpop.batching.job import Values, Variable
from jaxpop.inference.fit import Prediction, Uncertainty, misfit, uncertainty
from jaxpop.inference.optimum import STEADY_ACCURACY, unless_differentiable
from jaxpop.io.observations import Observations
from jaxpop.kernels.interpolation import at_sites
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import steady_state
from jaxpop.kernels.trajectory import RTOL, simulate
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._search import SearchTask, search_variables, warn_of
from jaxpop.study.tasks._survey import Survey

_CURVE_POINTS = 201


def _uncertainty_variables(known: Uncertainty) -> list[Variable]:
    each, pairs = ("parameter",), ("parameter", "other_parameter")
    return [
        Variable("standard_error", each, known.standard_error, "standard error of the estimate"),
        Variable("determined", each, known.determined, "whether the data determine it"),
        Variable("scatter", (), known.scatter, "root of the misfit per degree of freedom"),
        Variable("correlation", pairs, known.correlation, "correlation of the estimates"),
    ]


class Fit(SearchTask):
    data: Any
    """A path or a DataFrame, until `prepared` puts its `Survey` here."""
    rtol: Annotated[float, Field(ge=1e-13, le=0.1)] = RTOL

    @property
    def _rows(self) -> Observations:
        return self.data.rows

    def is_staged(self, model: AbstractModel) -> bool:
        return self._rows.time is None

    def prepared(self, context: _base.Context) -> Self:
        with located("data"):
            survey = Survey.read(self.data, context)
            if survey.rows.error is None and (count := len(survey.rows.line)) <= len(self.over):
                raise InputError(
                    f"{count} observations cannot give {len(self.over)} parameters and their "
                    "errors. Add data, or take parameters out of `over`."
                )
        return super().prepared(context).model_copy(update={"data": survey})

    def _times(self, model: AbstractModel) -> np.ndarray | None:
        """Those with data; and without space, where they cost little, enough for a curve."""
        if (times := self._rows.time) is None:
            return None
        extra = () if _base.space(model) else np.linspace(0, times.max(), _CURVE_POINTS)
        return np.union1d(times, extra)

    def _predict(
        self, factory: ModelFactory, values: Values, quick: bool, point: Array
    ) -> Prediction:
        model, start = factory(self.moved(values, point))
        rows, times = self._rows, self._times(model)
        if times is None or rows.time is None:
            run = steady_state(model, start, max_steps=self.max_steps, quick=quick)
            status, index = unless_differentiable(run), (rows.species,)
        else:
            run = simulate(model, start, times, rtol=self.rtol, max_steps=self.max_steps)
            status, index = run.status, (np.searchsorted(times, rows.time), rows.species)
        if isinstance(model, Model):
            fitted = at_sites(model.habitat, run.density, rows.position, *index)
        else:
            fitted = run.density[index]
        return Prediction(status, fitted, run.density, run.mean_density)

    def data_digests(self) -> dict[str, str]:
        return {"data": self.data.digest}

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        rows, predict = self._rows, functools.partial(self._predict, factory, values, quick)
        leading, accuracy = ((), STEADY_ACCURACY) if rows.time is None else (("time",), self.rtol)
        error = None if rows.error is None else jnp.asarray(rows.error)
        evaluate = functools.partial(misfit, predict, jnp.asarray(rows.density), error, accuracy)
        best = self.search(evaluate, values, quick)
        known = uncertainty(best, self.box, errors_known=error is not None)
        model = factory.build(self.moved(values, best.point))[0]
        estimate, *others = search_variables(best, "estimate", "misfit")
        return [
            _base.status_variable(known.status),
            estimate,
            *_uncertainty_variables(known),
            *others,
            Variable("fitted", ("observation",), best.extra.fitted, "fitted density"),
            *self.state_variables(model, best.extra.density, best.extra.mean_density, *leading),
        ]

    def states_held(self) -> int:
        times = self._rows.time
        return super().states_held() * (1 if times is None else 1 + len(np.unique(times)) // 2)

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        rows, model = self._rows, context.model
        columns = dict(zip(_base.space(model), rows.position.T, strict=True))
        columns |= {"species": np.array(model.names)[rows.species], "line": rows.line}
        coordinates = super().coordinates(context) | {"other_parameter": list(self.over)}
        if rows.time is not None:
            columns["time"], coordinates["time"] = rows.time, self._times(model)
        return coordinates | {f"observed_{k}": ("observation", v) for k, v in columns.items()}

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        warn_of(
            ~result["determined"] & (result["status"] == Status.unidentifiable),
            "(unidentifiable) had data that cannot determine {}: other values fit as well. "
            "Fix one of them, or add data of another kind.",
        )
        warn_of(
            result["on_bound"],
            "have the estimate of {} on a bound, where standard errors give no confidence "
            "interval. Widen `over`, or fix the parameter there.",
        )
        rows = self._rows
        result["observed"] = ("observation", rows.density, {"long_name": "observed density"})
        if rows.error is not None:
            result["observed_error"] = ("observation", rows.error, {"long_name": "its error"})
        return super().finished(result)

    def remedies(self) -> dict[Status, str]:
        # `finished` gives this warning itself, with the names of the parameters.
        return {k: v for k, v in super().remedies().items() if k != Status.unidentifiable}


TASK = Fit
