"""Sliders, a map to pick from, and the chosen member's figure."""

import html
import importlib.util
import io
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxpop._errors import InputError, located, suggestion
from jaxpop.notebook.member import Probe, figure_of
from jaxpop.plot._scales import is_geometric
from jaxpop.study.study import Study


def explore(
    study: Study, *, ranges: Mapping[str, Sequence[float]] | None = None, times: Any = None
) -> "Explorer":
    """A panel for Jupyter: a slider for each parameter, and one member's figures as they move.

    With a sweep, a click on the zone map picks the member. It needs the `jupyter` extra.

    Args:
        study: from `jaxpop.load` or `jaxpop.Study`.
        ranges: `{name: (low, high)}` for sliders. By default a swept parameter has the range of
            its sweep, and any other runs from 0 to twice its value, or about 0 from -1 to 1.
        times: those of the trajectory. By default the study's own, or some that suit the model.

    Returns:
        The panel, which shows itself as the last value of a cell. It has the `sliders`, and the
        `trajectory` and `end` of the member that is shown.

    Example:
        >>> jaxpop.explore(jaxpop.load("invasion_map"))  # doctest: +SKIP
    """
    if not isinstance(study, Study):
        raise InputError("explore takes a Study. Pass jaxpop.load(...) or jaxpop.Study(...).")
    if not all(map(importlib.util.find_spec, ("ipywidgets", "anywidget"))):
        raise InputError(
            "explore needs ipywidgets and anywidget. In the jaxpop checkout, run: pip install "
            '".[jupyter]", and then restart Jupyter.'
        )
    return Explorer(study, ranges or {}, times)


def _slider(name: str, value: float, swept: np.ndarray | None, ends: Any) -> Any:
    import ipywidgets

    if ends is None and swept is not None and np.ptp(swept) > 0:
        ends = swept.min(), swept.max()
    elif ends is None:
        ends = sorted((0, 2 * value)) if value else (-1, 1)
    if np.shape(ends) != (2,) or not ends[0] < ends[1]:
        raise InputError(f"the range of '{name}' must be (low, high), with low < high.")
    low, high = map(float, ends)
    kind = ipywidgets.FloatSlider
    if low > 0 and swept is not None and is_geometric(np.unique(swept)):
        kind, low, high = ipywidgets.FloatLogSlider, np.log10(low), np.log10(high)
    scale = {"min": low, "max": high, "step": None}  # A step would round a picked member's values.
    look = {"readout_format": ".4g", "style": {"description_width": "6em"}}
    return kind(value=float(np.clip(value, *ends)), description=name, **scale, **look)


class Explorer:
    """What `explore` returns. It shows itself as the last value of a cell.

    Attributes:
        sliders: the widget of each parameter. Setting a `value` does what moving it does.
        trajectory, end: the results for the member that is shown.
    """

    def __init__(self, study: Study, ranges: Mapping[str, Any], times: Any) -> None:
        import ipywidgets

        from jaxpop.notebook.picker import Picker

        columns = {k: v for d in study.sweep.dimensions for k, v in d.values.items()}
        self._values: dict[str, Any] = study.sweep.at(0) | study.parameters
        numbers = {k: float(v) for k, v in self._values.items() if np.ndim(v) == 0}
        with located("ranges"):
            for name in ranges.keys() - numbers.keys():
                raise InputError(f"there is no parameter '{name}'. {suggestion(name, numbers)}")
            self.sliders = {
                k: _slider(k, v, columns.get(k), ranges.get(k)) for k, v in numbers.items()
            }
        self._probe, self._picking = Probe(study, times), False
        self._words, self._image = ipywidgets.HTML(), ipywidgets.Image(format="png")
        self._image.layout.max_width, self._image.layout.object_fit = "100%", "contain"
        self._image.layout.align_self = "flex-start"
        self._button = ipywidgets.Button(description="Update the map", disabled=True)
        self._button.on_click(lambda _: self._telling(self._remap))
        self._picker = Picker(study, self._pick) if study.sweep.size > 1 else None
        controls = ipywidgets.VBox([*self.sliders.values(), *[self._button] * bool(self._picker)])
        picture = [self._picker.picture] if self._picker else []
        top = ipywidgets.HBox([controls, *picture], layout={"flex_flow": "row wrap"})
        self._panel = ipywidgets.VBox([top, self._words, self._image])
        self._values |= {name: slider.value for name, slider in self.sliders.items()}
        if self._picker:
            self._picker.compute(self._values)
        self._refresh()
        for slider in self.sliders.values():
            slider.observe(self._moved, "value")

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return (self._panel._repr_mimebundle_(**options) or {}) | {
            "text/plain": "jaxpop's explorer"
        }

    def _telling(self, work: Callable[[], None]) -> None:
        """An error in a widget's callback would go to a log that nobody reads."""
        try:
            work()
        except InputError as error:
            self._words.value = f"<b>Refused:</b> {html.escape(str(error))}"
            self._image.layout.opacity = "0.3"

    def _moved(self, change: Any) -> None:
        self._values[change.owner.description] = change.new
        if not self._picking:
            self._telling(self._refresh)

    def _pick(self, values: dict[str, Any]) -> None:
        self._picking = True
        for name in values.keys() & self.sliders.keys():
            self.sliders[name].value = float(values[name])
        self._values |= values
        self._picking = False
        self._telling(self._refresh)

    def _remap(self) -> None:
        if self._picker:
            self._picker.compute(self._values)
        self._refresh()

    def _refresh(self) -> None:
        if self._picker:
            self._picker.show(self._values)
            self._button.disabled = self._picker.is_current(self._values)
        member = self._probe(self._values)
        self.trajectory, self.end = member
        figure_of(member).savefig(png := io.BytesIO(), format="png", dpi=90)
        self._image.value, self._image.layout.opacity = png.getvalue(), "1"
        self._words.value = f"<b>{html.escape(member.words())}</b>"
