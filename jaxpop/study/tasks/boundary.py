"""The edges of the zones in a plane of two parameters, as curves."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import InputError, located
from jaxpop.batching.job import Values, Variable
from jaxpop.continuation.boundary import Boundary, boundary, chord_error
from jaxpop.continuation.growth_rates import GrowthRates
from jaxpop.continuation.start_edge import Survey, centres, survey
from jaxpop.kernels.status import Status
from jaxpop.kernels.steady import require_autonomous
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tables import ByAxis, Interval
from jaxpop.study.tasks import _base
from jaxpop.study.tasks._curves import CurveTask, flagged, trimmed, varied

_MAP = ("map_x", "map_y")


class BoundaryTask(CurveTask):
    over: dict[str, Interval]
    invasion: bool = True
    stability: bool | None = None
    seeds: Annotated[int, Field(ge=2, le=256)] = 12
    curves: Annotated[int, Field(ge=1, le=64)] = 16
    map: bool = True
    # With one count odd and one even, no cell is centred on a diagonal, which may be cosymmetric.
    cells: Annotated[tuple[Annotated[int, Field(ge=2, le=256)], ...], ByAxis] = (24, 25)

    def is_staged(self, model: AbstractModel) -> bool:
        return self.map and isinstance(model, Model)

    def prepared(self, context: _base.Context) -> Self:
        model = context.model
        require_autonomous(model)
        with located("over"):
            if len(self.over) != 2:
                raise InputError(
                    f"a plane has two parameters, not {len(self.over)}. Write "
                    "{ a = [low, high], b = [low, high] }, or for one use the task `branch`."
                )
            for name in self.over:
                context.require_parameter(name)
            context.require_in_range(**self.over)
        stability = len(model.names) == 1 if self.stability is None else self.stability
        if not stability and not self._invaders(model):
            raise InputError(
                "there is nothing to trace. Set stability = true, "
                "or invasion = true with a species that is not signed."
            )
        return self.model_copy(update={"stability": stability, "cells": (self.cells * 2)[:2]})

    def _invaders(self, model: AbstractModel) -> tuple[int, ...]:
        return tuple(i for i, signed in enumerate(model.signed) if self.invasion and not signed)

    def _values(self, places: Any) -> Any:
        low, high = np.transpose(list(self.over.values()))
        return low * (1 - places) + high * places

    def _curve_variables(self, found: Boundary, invaders: Array) -> list[Variable]:
        dims, marks = ("curve", "point"), found.marks
        invader = invaders[found.gauge] & (found.gauge >= 0)[:, None]
        meetings = self._values(found.meetings())
        return [
            Variable("edge", (*dims, "parameter"), self._values(marks.place), "point of a curve"),
            Variable("invader", ("curve", "species"), invader, "whose exponent is zero on it"),
            Variable("zone_edge", dims, marks.is_zone_edge, "whether no other state is stable"),
            *[Variable("period", dims, marks.period, "period on a Hopf curve")]
            * bool(self.stability),
            Variable("meeting_point", ("meeting", "parameter"), meetings, "where curves meet"),
        ]

    def _map_variables(self, found: Survey) -> list[Variable]:
        dims, brackets = ("bracket", "parameter"), found.brackets
        error = jnp.abs(self._values(brackets.high) - self._values(brackets.low)) / 2
        status = found.cells.status.reshape(self.cells).astype(jnp.int8)
        survives = found.cells.survives.reshape(*self.cells, -1)
        return [
            Variable("start_edge", dims, self._values(brackets.middle), "edge for this start"),
            Variable("start_edge_error", dims, error, "half the width of its bracket"),
            Variable("map_status", _MAP, status, "what became of the cell"),
            Variable("map_survives", (*_MAP, "species"), survives, "whether the species survives"),
        ]

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        def build(place: Array) -> tuple[AbstractModel, Array]:
            return varied(factory, values, self.over)(self._values(place))

        model = build(jnp.full(2, 0.5))[0]
        gauges = GrowthRates(build, self._invaders(model), bool(self.stability), self.start)
        found = boundary(
            gauges, seeds=self.seeds, curves=self.curves, step=self.step, most=self.max_points
        )
        variables = self._curve_variables(found, jnp.asarray(gauges.absent(len(model.names))))
        empty, unsettled = found.gauge[0] < 0, jnp.array(False)
        if self.map:
            mapped = survey(build, self.cells, found.zone_edges(), chord_error(self.step), quick)
            variables += self._map_variables(mapped)
            empty &= jnp.isnan(mapped.brackets.low).all()
            unsettled = quick & mapped.unsettled
        status = jnp.select(
            [~model.is_valid(), unsettled, found.status != Status.ok, empty],
            [Status.invalid, Status.unsettled, found.status, Status.no_crossing],
            Status.ok,
        )
        return [_base.status_variable(status), *variables]

    def states_held(self) -> int:
        return 2**20  # A member is a whole map, and gains nothing from sharing a chunk.

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        coordinates: dict[str, Any] = {"parameter": list(self.over)}
        for axis, name in enumerate(self.over if self.map else ()):
            values = self._values(centres(self.cells[axis])[:, None])[:, axis]
            coordinates[_MAP[axis]] = (_MAP[axis], values, {"long_name": name})
        return coordinates

    def finished(self, result: xr.Dataset) -> xr.Dataset:
        if self.map:
            result = result.assign(map_status=flagged(result["map_status"], Status))
        result["edge"].attrs["ranges"] = np.ravel(list(self.over.values()))
        return trimmed(
            result, curve="edge", point="edge", meeting="meeting_point", bracket="start_edge"
        )

    def remedies(self) -> dict[Status, str]:
        return super().remedies() | {
            Status.no_crossing: "had no edge in the plane. Widen or move `over`, or raise `seeds`."
        }


TASK = BoundaryTask
