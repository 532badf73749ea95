"""What the tasks that follow curves share."""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Annotated

import numpy as np
import xarray as xr
from jaxtyping import Array
from pydantic import Field

from jaxpop.batching.job import Values, Variable
from jaxpop.kernels.equilibrium import Start
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tasks._base import Task


class CurveTask(Task):
    """The keys of the curve tracer."""

    start: Start = "dynamics"
    step: Annotated[float, Field(ge=1e-4, le=0.25)] = 0.025
    max_points: Annotated[int, Field(ge=10, le=2_000)] = 250

    def remedies(self) -> dict[Status, str]:
        return REMEDIES | {
            Status.not_converged: (
                "had no steady state to start from, or lost a curve before its end; what was "
                "followed is kept. Start closer to a steady state, lower `step`, raise "
                "`max_points`, or narrow the range."
            )
        }


def prefixed(prefix: str, *variables: Variable) -> list[Variable]:
    return [Variable(f"{prefix}_{v.name}", v.dims, v.value, v.description) for v in variables]


def varied(
    factory: ModelFactory, values: Values, names: Iterable[str]
) -> Callable[[Array], tuple[AbstractModel, Array]]:
    """A member's model and start, as a function of the named parameters."""
    return lambda chosen: factory({**values, **dict(zip(names, chosen, strict=True))})


def trimmed(result: xr.Dataset, **by: str) -> xr.Dataset:
    """`result` with each named dimension cut after the last place where a variable has a value."""
    for dim, name in by.items():
        if name in result:
            known = result[name].notnull().any([d for d in result[name].dims if d != dim])
            result = result.isel({dim: slice(np.flatnonzero(known.values).max(initial=-1) + 1)})
    return result


def flagged(variable: xr.DataArray, meanings: type[IntEnum]) -> xr.DataArray:
    """`variable` as a CF flag variable."""
    return variable.assign_attrs(
        flag_values=np.array(list(meanings), variable.dtype),
        flag_meanings=" ".join(meaning.name for meaning in meanings),
    )
