"""What every task provides, and the variables that several of them share."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import xarray as xr
from jaxtyping import Array, ArrayLike
from pydantic import Field

from jaxpop._errors import InputError, suggestion
from jaxpop.batching.job import Values, Variable
from jaxpop.batching.sweep import Sweep
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.model.base import AbstractModel
from jaxpop.model.grid import AXES
from jaxpop.model.model import Model
from jaxpop.study.factory import Influences, ModelFactory
from jaxpop.study.tables import Table


@dataclass(frozen=True)
class Context:
    """What is known of a study before it runs."""

    model: AbstractModel
    """The first member's."""
    factory: ModelFactory
    parameters: Values
    """Every parameter, in the user's order, with its value unless it is swept."""
    sweep: Sweep
    folder: Path
    """Where the paths of data files start."""

    @property
    def state_shape(self) -> tuple[int, ...]:
        grid = self.model.habitat.grid.shape if isinstance(self.model, Model) else ()
        return (len(self.model.names), *grid)

    @functools.cached_property
    def influences(self) -> Influences:
        return self.factory.influences({**self.parameters, **self.sweep.at(0)})

    @property
    def start_dims(self) -> list[str]:
        """The sweep's dimensions along which only the start changes."""
        in_model = self.influences.model
        return [d.name for d in self.sweep.dimensions if in_model.isdisjoint(d.values)]

    def require_parameter(self, name: str, *, swept_too: bool = False) -> None:
        """Refuse a name that is no parameter, or that is swept while the task is to vary it."""
        if name not in self.parameters:
            raise InputError(f"there is no parameter '{name}'. {suggestion(name, self.parameters)}")
        if name in self.sweep.names and not swept_too:
            raise InputError(f"the task varies '{name}' itself. Take it out of the sweep.")

    def require_in_range(self, **values: Any) -> None:
        """Refuse parameter values, such as the ends of a bracket, at which the model is invalid."""
        self.factory.checked({**self.parameters, **self.sweep.at(0)}, Sweep.crossed(**values))


class Task(Table, abc.ABC):
    """The keys of one kind of `[task]`, and what it computes for one member."""

    kind: str
    grid_check: Annotated[int, Field(ge=0, le=10_000)] | bool = False
    """How many members to run again on a finer grid; true is 16."""

    def is_staged(self, model: AbstractModel) -> bool:
        """Whether to try `quick` first, and run only the members left `unsettled` in full."""
        return False

    def is_adaptive(self) -> bool:
        """Whether to compute only the members near the edges of zones, and infer the others."""
        return False

    def prepared(self, context: Context) -> Self:
        """This task, checked against the study and with its defaults settled."""
        return self

    @abc.abstractmethod
    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        """One member's results, as a pure JAX function of its `values`."""

    def data_digests(self) -> dict[str, str]:
        """For each key of a prepared task that names data, a digest of their numbers."""
        return {}

    def states_held(self) -> int:
        """About how many states a member holds at once, which sets the size of a chunk."""
        return 1

    def coordinates(self, context: Context) -> dict[str, Any]:
        """Labels for the task's own dimensions, as `xarray.Dataset` takes them."""
        return {}

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        """The result with whatever needs all members at once."""
        return result

    def remedies(self) -> dict[Status, str]:
        """The statuses that count as failures of this task."""
        return REMEDIES


def space(model: AbstractModel) -> tuple[str, ...]:
    return AXES[: len(model.habitat.space)] if isinstance(model, Model) else ()


def status_variable(status: ArrayLike) -> Variable:
    return Variable("status", (), jnp.asarray(status, jnp.int8), "what became of the member")


def mean_density_variable(means: Array, *leading: str) -> Variable:
    return Variable("mean_density", (*leading, "species"), means, "mean density")


def density_variables(model: AbstractModel, density: Array, *leading: str) -> list[Variable]:
    """The densities by place, for a model that has places."""
    dims = (*leading, "species", *space(model))
    return [Variable("density", dims, density, "density")] if space(model) else []


def bottleneck_variables(model: AbstractModel, share: Array) -> list[Variable]:
    about = "share of its peak that a population came through, if under 1e-9"
    return [Variable("bottleneck", (), share, about)] if space(model) else []


def peclet_variables(model: AbstractModel, *densities: Array) -> list[Variable]:
    """The largest cell Peclet number among states or stacks of them, where it matters."""
    if not isinstance(model, Model) or model.habitat.scheme != "central":
        return []
    shape = (len(model.names), *model.habitat.grid.shape)
    states = jnp.nan_to_num(jnp.concatenate([density.reshape(-1, *shape) for density in densities]))
    number = jnp.max(jax.vmap(model.peclet)(states))
    return [Variable("cell_peclet", (), number, "largest cell Peclet number")]
