"""From a checked study to its job, and from the job's columns to the result."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpop._errors import located
from jaxpop.batching import adaptive, runner
from jaxpop.batching.job import Job, Values, Variable
from jaxpop.batching.progress import progress_bar
from jaxpop.batching.store import Store
from jaxpop.batching.workers import Workers, even_width
from jaxpop.compilation import path
from jaxpop.study import result as results
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tasks._base import Context, Task

_LARGE_STATE = 100_000


@dataclasses.dataclass(frozen=True)
class _Stage:
    task: Task
    factory: ModelFactory
    quick: bool
    habitat_varies: bool

    def __call__(self, values: Values) -> Sequence[Variable]:
        own = results.habitat_variables(self.factory.model(values)) if self.habitat_varies else []
        return [*own, *self.task.member(self.factory, values, self.quick)]


class Plan:
    """A task in its context, traced for some workers. Nothing is compiled yet."""

    def __init__(self, task: Task, context: Context, workers: Workers, staged: bool = True) -> None:
        """Unless `staged`, one program serves every member, and none can call for another."""
        self.task, self.context, self.workers, sweep = task, context, workers, context.sweep
        self.fixed = {k: v for k, v in context.parameters.items() if k not in sweep.names}
        varies = not context.influences.habitat.isdisjoint(sweep.names)
        stages = (True, False) if staged and task.is_staged(context.model) else (False,)
        widest = workers.widest(math.prod(context.state_shape) * task.states_held())
        self.job = Job(
            stages=tuple(_Stage(task, context.factory, quick, varies) for quick in stages),
            fixed=self.fixed,
            sweep=sweep,
            width=even_width(sweep.size, widest, workers.count()),
            forced_path=path.chosen(),
            large=math.prod(context.state_shape) > _LARGE_STATE,
        )
        with located("task"):
            self.layout = self.job.layout(workers.device)
        self.shared = results.habitat_variables(context.model)
        later = ["outcome", "outcome_share", "computed", *task.coordinates(context)]
        if task.grid_check:
            later += ["grid_checked", "grid_label_changed"]
            later += [f"{variable.name}_grid_error" for variable in self.layout]
        results.require_distinct_names(sweep, [*self.layout, *self.shared], later)

    def _fill(self, store: Store, progress: bool | None) -> dict[str, Any]:
        """Compute what `store` lacks, and return any variables that say how."""
        sweep, refines = self.context.sweep, self.task.is_adaptive()
        with progress_bar(None if refines else sweep.size, self.task.kind, progress) as advance:
            compute = functools.partial(runner.fill, store, self.job, self.workers, advance=advance)
            if not refines:
                compute(np.ones(sweep.size, bool))
                return {}
            computed = adaptive.refine(store, sweep.shape, compute)
        return {"computed": (sweep.dims, computed, {"long_name": "computed, and not inferred"})}

    def result(
        self, store: Store, attributes: Mapping[str, Any], progress: bool | None
    ) -> xr.Dataset:
        context, sweep = self.context, self.context.sweep
        added = self._fill(store, progress)
        result = results.assemble(self.layout, store.columns(), sweep, self.shared).assign(added)
        grid_varies = context.influences.grid & set(sweep.names)
        result = result.assign_coords(
            results.sweep_coordinates(sweep)
            | results.model_coordinates(context.model, bool(grid_varies))
            | self.task.coordinates(context)
        ).assign_attrs(
            task=self.task.kind,
            parameters=results.as_json(self.fixed),
            start_dims=" ".join(context.start_dims),
            **attributes,
            **results.versions(),
        )
        return self.task.finished(result)
