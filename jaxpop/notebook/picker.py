"""A study's zone map as a picture, where a click picks a member."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxpop import plot
from jaxpop._errors import JaxpopWarning
from jaxpop.notebook.clickable import Clickable
from jaxpop.plot._members import checked
from jaxpop.plot._plane import beyond_plane, plane_rulers
from jaxpop.study.study import Study

_ON_A_STRIP = 0.5


class Picker:
    """`picked` is called with the swept values of the member nearest to a click."""

    def __init__(self, study: Study, picked: Callable[[dict[str, Any]], None]) -> None:
        draws_zones = study.task["kind"] in ("outcome", "invasibility")
        self._study = study if draws_zones else study.replace(task="outcome")
        self._picked = picked
        self.picture = Clickable()
        self.picture.on_msg(lambda _, place, __: self._clicked(place))

    def _fixed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {k: v for k, v in values.items() if k not in self._study.sweep.names}

    def compute(self, values: Mapping[str, Any]) -> None:
        """Run the sweep with the other parameters at `values`."""
        self._computed_at, sweep = self._fixed(values), self._study.sweep
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxpopWarning)  # The legend names the failures.
            result = self._study.replace(parameters=self._computed_at).run(progress=False)
        numbers = np.arange(sweep.size).reshape(sweep.shape)
        self._result = checked(result.assign(_number=(sweep.dims, numbers)))
        self._slice: dict[str, int] | None = None

    def is_current(self, values: Mapping[str, Any]) -> bool:
        return all(np.array_equal(v, self._computed_at[k]) for k, v in self._fixed(values).items())

    def _nearest(self, dim: str, values: Mapping[str, Any]) -> int:
        (dimension,) = (d for d in self._study.sweep.dimensions if d.name == dim)
        gaps = (
            np.nansum(abs(column - values[name]).reshape(len(column), -1), 1)
            / (np.ptp(np.nan_to_num(column)) or 1)
            for name, column in dimension.values.items()
        )
        return int(np.argmin(sum(gaps)))

    def _draw(self) -> None:
        figure = Figure(figsize=(6.2, 3.8 if self._plane["status"].ndim > 1 else 2), dpi=90)
        figure.set_layout_engine("constrained")
        ax = plot.zone_map(self._plane, ax=figure.add_subplot())
        figure.savefig(png := io.BytesIO(), format="png", dpi="figure")
        self.picture.source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
        self.to_shares = (ax.transData + figure.transFigure.inverted()).transform

    def show(self, values: Mapping[str, Any]) -> None:
        """The plane of the sweep that is nearest to `values`, with a ring on them."""
        chosen = {dim: self._nearest(dim, values) for dim in beyond_plane(self._result)}
        if chosen != self._slice:
            self._slice, self._plane = chosen, self._result.isel(chosen)
            self._draw()
        place = [
            values[name] if np.ndim(values.get(name, ())) == 0 else self._nearest(dim, values)
            for name, dim, _ in plane_rulers(self._plane)
        ]
        self.picture.ring = self.to_shares([*place, _ON_A_STRIP][:2]).clip(0, 1).tolist()

    def _clicked(self, place: Sequence[float]) -> None:
        rulers = [self._plane[ruler.name] for ruler in plane_rulers(self._plane)]
        rulers = [*rulers, xr.DataArray(_ON_A_STRIP)][:2]
        numbers, x, y = map(np.ravel, xr.broadcast(self._plane["_number"], *rulers))
        gaps = self.to_shares(np.column_stack([x, y])) - place
        self._picked(self._study.sweep.at(numbers[np.hypot(*gaps.T).argmin()]))
