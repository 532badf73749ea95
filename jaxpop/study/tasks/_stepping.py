"""The keys that choose how to step through time."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from jaxpop.integrate.solvers import method_named
from jaxpop.study.tables import Count, Positive
from jaxpop.study.tasks._base import Task


def _solver(solver: Any) -> Any:
    method_named(solver)
    return solver


class SteppingTask(Task):
    ceiling: Positive | None = None
    solver: Annotated[Any, PlainValidator(_solver)] = None
    rtol: Annotated[float, Field(ge=1e-13, le=0.1)] | None = None
    step: Positive | None = None
    max_steps: Count | None = None

    def stepping(self) -> dict[str, Any]:
        """The options that were given; each analysis has its own defaults."""
        keys = (key for key in SteppingTask.model_fields if key not in Task.model_fields)
        return {key: value for key in keys if (value := getattr(self, key)) is not None}
