"""A question about a model, asked of every member of a sweep."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from jaxpop import _limits
from jaxpop._errors import InputError, located, suggestion
from jaxpop.ensemble import runner
from jaxpop.ensemble.job import Job, Values, Variable
from jaxpop.ensemble.progress import progress_bar
from jaxpop.ensemble.sweep import Sweep
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model
from jaxpop.model.stencil import Field
from jaxpop.numerics import path
from jaxpop.study import grid_check
from jaxpop.study import result as results
from jaxpop.study.landscape import subdivided
from jaxpop.study.setup import STATES, FunctionSetup, Setup, as_values, holds_states
from jaxpop.study.tasks import read_task
from jaxpop.study.tasks._base import Context, Task


@dataclasses.dataclass(frozen=True)
class Origin:
    """The file that a study came from."""

    path: Path
    text: str
    overrides: Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class _Stage:
    task: Task
    setup: Setup
    quick: bool
    habitat_varies: bool

    def __call__(self, values: Values) -> Sequence[Variable]:
        own = results.habitat_variables(self.setup.build(values)[0]) if self.habitat_varies else []
        return [*self.task.member(self.setup, values, self.quick), *own]


class Study:
    """A task to run on a model, for every member of a sweep. `jaxpop.load` reads one from a file.

    Args:
        build: a JAX function that takes the parameters by name and returns `(model, initial)`.
        task: a kind such as `"outcome"`, or the keys of a study file's `[task]` as a dict.
        parameters: the values of those that are not swept, and have no default in `build`.
        sweep: a `Sweep`, or a dict of arrays to cross.
        title: for the figures.
    """

    def __init__(
        self,
        build: Callable[..., Any],
        task: str | Mapping[str, Any],
        *,
        parameters: Mapping[str, Any] | None = None,
        sweep: Sweep | Mapping[str, Any] | None = None,
        title: str = "",
        _origin: Origin | None = None,
    ) -> None:
        self.title, self._origin = title, _origin
        self.task = {"kind": task} if isinstance(task, str) else task
        self.parameters = dict(parameters or {})
        self._setup = build if isinstance(build, Setup) else FunctionSetup(build)
        with self._located():
            self.sweep = sweep if isinstance(sweep, Sweep) else Sweep.crossed(**(sweep or {}))
            with located("task"):
                unprepared = read_task(task)
            self._context = self._checked()
            with located("task"):
                self._task = unprepared.prepared(self._context)
                with located("grid_check"):
                    self._finer = self._setup.refined() if self._task.grid_check else None

    def _located(self) -> AbstractContextManager[None]:
        return located(self._origin.path) if self._origin else nullcontext()

    def _checked(self) -> Context:
        swept = {name: value for name, value in self.sweep.at(0).items() if name != STATES}
        if isinstance(self._setup, FunctionSetup):
            defaults = self._setup.defaults([*self.parameters, *self.sweep.names])
            self.parameters = defaults | swept | self.parameters
        for name in swept:
            if name not in self.parameters:
                raise InputError(
                    f"sweep: there is no parameter '{name}'. {suggestion(name, self.parameters)} "
                    "A new one goes under [parameters]."
                )
        values = as_values(self.parameters)
        model = self._setup.checked(values, self.sweep)
        folder = self._origin.path.parent if self._origin else Path()
        return Context(model, self._setup, values, self.sweep, folder)

    def __repr__(self) -> str:
        species = ", ".join(self._context.model.names)
        return f"<Study: {self._task.kind} of {species}; {self.sweep.size:,} members, {self.sweep}>"

    def _require_parameters(self, names: Mapping[str, Any]) -> None:
        for name in names:
            self._context.require_parameter(name, swept_too=True)

    def build(self, **parameters: Any) -> tuple[AbstractModel, Field]:
        """One member's model and initial state. Works under `jit`, `vmap` and `grad`."""
        self._require_parameters(parameters)
        return self._setup({**self._context.parameters, **parameters})

    def replace(
        self,
        *,
        task: str | Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        sweep: Sweep | Mapping[str, Any] | None = None,
        title: str | None = None,
    ) -> "Study":
        """This study with another task, sweep or title, or with some parameters changed.

        New values alone need no new compilation. `sweep={}` leaves a single member.
        """
        self._require_parameters(parameters or {})
        if sweep is None and (swept := set(parameters or ()) & set(self.sweep.names)):
            raise InputError(f"'{swept.pop()}' is swept. Pass a new sweep without it as well.")
        return Study(
            self._setup,
            self.task if task is None else task,
            parameters=self.parameters | dict(parameters or {}),
            sweep=self.sweep if sweep is None else sweep,
            title=self.title if title is None else title,
            _origin=self._origin,
        )

    def _swept_influences(self, part: Callable[[Any], Any]) -> set[str]:
        values = {**self._context.parameters, **self.sweep.at(0)}
        return self._setup.influences(values, part) & set(self.sweep.names)

    def _varies(self, part: Callable[[Model], Any]) -> bool:
        return isinstance(self._context.model, Model) and bool(self._swept_influences(part))

    def _job(self) -> Job:
        """The traced job; a result that is too large, or has a name twice, is refused here."""
        task, context = self._task, self._context
        varies = self._varies(lambda model: model.habitat)
        stages = (True, False) if task.is_staged(context.model) else (False,)
        numbers = math.prod(context.state_shape) * task.states_held()
        job = Job(
            stages=tuple(_Stage(task, self._setup, quick, varies) for quick in stages),
            fixed={k: v for k, v in context.parameters.items() if k not in self.sweep.names},
            sweep=self.sweep,
            width=runner.chunk_width(self.sweep.size, numbers),
            on=path.current(),
        )
        with located("task"):
            size = job.member_bytes() * self.sweep.size
        if size > _limits.RESULT_BYTES:
            raise InputError(
                f"the result would take {size / 2**30:,.0f} GiB, past the limit of "
                f"{_limits.RESULT_BYTES >> 30} GiB. Take a smaller sweep or fewer times, "
                "or set profiles = false."
            )
        shared = [variable.name for variable in results.habitat_variables(context.model)]
        results.require_distinct_names(self.sweep, job.layout(), [*shared, "outcome"])
        return job

    def _fingerprint(self) -> str:
        """Equal for studies that give the same result, whatever their comments and layout."""
        fixed = {k: v for k, v in self._context.parameters.items() if k not in self.sweep.names}
        columns = [item for d in self.sweep.dimensions for item in d.values.items()]
        digest = hashlib.sha256(repr((self._setup, self._task, self.sweep)).encode())
        for name, values in (*sorted(fixed.items()), *columns):
            digest.update(name.encode() + values.tobytes())
        return digest.hexdigest()

    def _attributes(self) -> dict[str, Any]:
        in_model = self._swept_influences(lambda model: model)
        starts = [d.name for d in self.sweep.dimensions if in_model.isdisjoint(d.values)]
        fixed = {k: v for k, v in self._context.parameters.items() if k not in self.sweep.names}

        def as_json(table: Mapping[str, Any]) -> str:
            return json.dumps(
                table, ensure_ascii=False, default=lambda v: getattr(v, "tolist", v.__repr__)()
            )

        return {
            "title": self.title,
            "task": self._task.kind,
            "task_keys": as_json(self.task),
            "parameters": as_json(fixed),
            "start_dims": " ".join(starts),
            "study": self._origin.text if self._origin else "",
            "overrides": as_json(self._origin.overrides if self._origin else {}),
            "fingerprint": self._fingerprint(),
            **results.versions(),
        }

    def run(self, *, progress: bool | None = None) -> xr.Dataset:
        """Compute every member. Each kind of failed member gives one `JaxpopWarning`.

        Args:
            progress: whether to show a bar; by default, in a terminal and in Jupyter.
        """
        if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
            raise InputError("jaxpop needs float64 to check its answers. Unset JAX_ENABLE_X64.")
        context = self._context
        with self._located():
            job = self._job()
        with progress_bar(self.sweep.size, self._task.kind, progress) as advance:
            columns = runner.run(job, advance)
        shared = results.habitat_variables(context.model)
        result = results.assemble(job.layout(), columns, self.sweep, shared)
        result = result.assign_coords(
            results.sweep_coordinates(self.sweep)
            | results.model_coordinates(context.model, self._varies(lambda m: m.habitat.grid))
            | self._task.coordinates(context)
        )
        result = self._task.finished(result.assign_attrs(self._attributes()))
        results.warn_of_trouble(result, self._task.remedies())
        if (asked := self._task.grid_check) is False or asked == 0:
            return result
        count = grid_check.DEFAULT_MEMBERS if asked is True else asked
        return grid_check.checked(
            result, self.sweep, count, lambda s: self._refined(s).run(progress=progress)
        )

    def _refined(self, sample: Sweep) -> "Study":
        """This study on the finer grid, for a sample of its members."""
        if holds_states(values := sample.at(np.arange(sample.size))):
            model: Any = self._context.model
            shape = tuple(
                n + axis.intervals
                for n, axis in zip(model.habitat.grid.shape, model.habitat.grid.axes, strict=True)
            )
            sample = Sweep.paired(
                sample.dims[0], **values | {STATES: subdivided(values[STATES], shape)}
            )
        task = {**self.task, "grid_check": False}
        return Study(
            self._finer, task, parameters=self.parameters, sweep=sample, _origin=self._origin
        )
