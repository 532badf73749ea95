"""What the tasks that search a box of parameters share."""

import warnings
from collections.abc import Callable
from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import JaxpopWarning, located
from jaxpop.batching.job import Values, Variable
from jaxpop.batching.sweep import Sweep
from jaxpop.inference.optimum import Box, Evaluation, Optimum, minimum
from jaxpop.kernels.outcome import MAX_STEPS
from jaxpop.kernels.status import Status
from jaxpop.model.base import AbstractModel
from jaxpop.study.result import habitat_variables
from jaxpop.study.tables import Count, Interval
from jaxpop.study.tasks import _base
from jaxpop.study.tasks.steady import STEADY_REMEDIES, require_number


class SearchTask(_base.Task):
    over: Annotated[dict[str, Interval], Field(min_length=1)]
    starts: Annotated[int, Field(ge=1, le=1024)] = 4
    max_evaluations: Count | None = None
    max_steps: Count = MAX_STEPS
    moves_habitat: bool = Field(False, exclude=True)
    keeps_profiles: bool = Field(False, exclude=True)

    def prepared(self, context: _base.Context) -> Self:
        for name, ends in self.over.items():
            with located(f"over.{name}"):
                context.require_parameter(name)
                require_number(context, name)
                context.require_in_range(**{name: ends})

        # A profile on a grid that the search stretches would not match the result's coordinates.
        profiles = bool(_base.space(context.model)) and context.influences.grid.isdisjoint(
            self.over
        )
        habitat = profiles and not context.influences.habitat.isdisjoint(self.over)
        return self.model_copy(update={"keeps_profiles": profiles, "moves_habitat": habitat})

    @property
    def box(self) -> Box:
        return Box(*jnp.array(list(self.over.values())).T)

    def moved(self, values: Values, point: Array) -> Values:
        return {**values, **dict(zip(self.over, point, strict=True))}

    def search(
        self, evaluate: Callable[[Array], Evaluation], values: Values, quick: bool
    ) -> Optimum:
        """From the parameters' own values, and from the first points of a Sobol sequence."""
        drawn = Sweep.random(dict.fromkeys(self.over, (0, 1)), self.starts)
        others = np.transpose(list(drawn.dimensions[0].values.values()))[: self.starts - 1]
        own = self.box.shares(jnp.array([values[name] for name in self.over]))
        budget = self.max_evaluations or 100 * (1 + len(self.over))
        return minimum(evaluate, self.box, jnp.vstack([own, others]), budget, quick)

    def state_variables(
        self, model: AbstractModel, density: Array, means: Array, *leading: str
    ) -> list[Variable]:
        """The solution at the optimum, with the habitat there."""
        return [
            _base.mean_density_variable(means, *leading),
            *_base.peclet_variables(model, density),
            *(_base.density_variables(model, density, *leading) if self.keeps_profiles else ()),
            *(habitat_variables(model) if self.moves_habitat else ()),
        ]

    def states_held(self) -> int:
        return self.starts * (1 + len(self.over))

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        low, high = (("parameter", ends) for ends in np.transpose(list(self.over.values())))
        return {"parameter": list(self.over), "lower_bound": low, "upper_bound": high}

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        flags = {k: v for k, v in result["status"].attrs.items() if k.startswith("flag_")}
        return result.assign(start_status=result["start_status"].assign_attrs(flags))

    def remedies(self) -> dict[Status, str]:
        return STEADY_REMEDIES | {
            Status.not_converged: (
                "had their best point where a search broke off: beside values at which the model "
                "fails, at a jump, or after `max_evaluations`. Look at `start_status` and where "
                "each start ended, and narrow `over`."
            )
        }


def search_variables(best: Optimum, point: str, value: str, sign: float = 1) -> list[Variable]:
    """The best point and its value, and the same for each start, under these names."""
    status = best.start_status.astype(jnp.int8)
    return [
        Variable(point, ("parameter",), best.point, "best value of the parameter"),
        Variable(value, (), sign * best.value, f"{value} at the {point}"),
        Variable("on_bound", ("parameter",), best.on_bound, f"whether the {point} is on a bound"),
        Variable("start_status", ("start",), status, "how the search ended"),
        Variable(f"start_{point}", ("start", "parameter"), best.start_point, "where it ended"),
        Variable(f"start_{value}", ("start",), sign * best.start_value, f"{value} where it ended"),
    ]


def warn_of(flags: xr.DataArray, message: str) -> None:
    """Warn of members that have a flag on any parameter; `message` names those with `{}`."""
    members = flags.any("parameter")
    names = [name for name in flags["parameter"].values if flags.sel(parameter=name).any()]
    if names:
        count = f"{int(members.sum()):,} of {members.size:,} members"
        warnings.warn(f"{count} {message.format(', '.join(names))}", JaxpopWarning, stacklevel=4)
