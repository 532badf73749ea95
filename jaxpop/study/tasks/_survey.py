"""The observations of a fit, checked against the model."""

import dataclasses
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop._errors import InputError, located
from jaxpop.io.observations import Observations, read_observations
from jaxpop.kernels.interpolation import is_inside
from jaxpop.model.base import AbstractModel
from jaxpop.model.model import Model
from jaxpop.study.tasks import _base


@dataclasses.dataclass(frozen=True)
class Survey:
    """Surveys with the same numbers are equal, whatever file they came from."""

    digest: str
    rows: Observations = dataclasses.field(compare=False, repr=False)

    @staticmethod
    def read(source: Any, context: _base.Context) -> "Survey":
        """From a path, or from anything that has pandas' `to_csv`."""
        if isinstance(source, str | os.PathLike):
            rows = _checked(context.folder / source, context.model)
        elif hasattr(source, "to_csv"):
            rows = _from_frame(source, context.model)
        else:
            raise InputError(f"{source!r:.60} does not fit. Write a CSV file's path in quotes.")
        columns = (rows.position, rows.species, rows.density, rows.time, rows.error)
        parts = (b"none" if column is None else column.tobytes() for column in columns)
        return Survey(hashlib.sha256(b"|".join(parts)).hexdigest(), rows)


def _from_frame(frame: Any, model: AbstractModel) -> Observations:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "frame.csv")
        frame.to_csv(path, index=any(frame.index.names))
        try:
            return _checked(path, model)
        except InputError as error:
            place = "the DataFrame, with its header as line 1"
            raise InputError(str(error).replace(str(path), place)) from None


def _checked(path: Path, model: AbstractModel) -> Observations:
    rows = read_observations(path, species=model.names, axes=len(_base.space(model)))
    with located(path):
        if rows.time is not None and (early := np.flatnonzero(rows.time < 0)).size:
            raise InputError(
                f"line {rows.line[early[0]]}: the time {rows.time[early[0]]:g} is before the "
                "start. Count time from the initial state, at 0."
            )
        if rows.time is None and not model.autonomous:
            raise InputError("a reaction reads t, so nothing is steady. Add the column 'time'.")
        if isinstance(model, Model):
            _require_inside(rows, model)
    return rows


def _require_inside(rows: Observations, model: Model) -> None:
    outside = np.flatnonzero(~np.asarray(is_inside(model.habitat, rows.position)))
    if outside.size:
        names, axes = _base.space(model), model.habitat.grid.axes
        place = (f"{n} = {at:.10g}" for n, at in zip(names, rows.position[outside[0]], strict=True))
        spans = (
            f"{name} from {axis.start:.10g} to {axis.start + axis.length:.10g}"
            for name, axis in zip(names, axes, strict=True)
        )
        holes = ", less its no-data cells" * bool((model.habitat.cell_size == 0).any())
        raise InputError(
            f"line {rows.line[outside[0]]}: {', '.join(place)} is outside the habitat, which has "
            f"{' and '.join(spans)}{holes}. Check the units, or delete the row."
        )
