"""Legends and colour bars, shared by the panels of a figure."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure, SubFigure
from matplotlib.legend import Legend

from jaxpop.plot._text import plain


class Key(NamedTuple):
    """What explains a drawing: legend entries, and a colour scale with its label."""

    entries: Mapping[str, Artist] = {}
    scale: tuple[str, ScalarMappable] | None = None


def explain(
    figure: Figure | SubFigure, axes: list[Axes], keys: list[Key], failed: list[bool]
) -> None:
    """Add a colour bar for each quantity, and one legend for all `axes`."""
    scales = [
        (*key.scale, ax, out) for key, ax, out in zip(keys, axes, failed, strict=True) if key.scale
    ]
    for label in dict.fromkeys(scale[0] for scale in scales):
        _, *shared = zip(*(scale for scale in scales if scale[0] == label), strict=True)
        _share_colour_bar(figure, label, *shared)
    entries = {label: handle for key in keys for label, handle in key.entries.items()}
    if entries:
        labels = sorted(entries, key=lambda label: label.startswith("failed: "))
        legend = _legend(figure, axes, [entries[label] for label in labels], labels, bool(scales))
        # Set afterwards, because a legend may drop a label that starts with an underscore.
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set_text(plain(label, 32))


def _share_colour_bar(
    figure: Figure | SubFigure,
    label: str,
    images: Sequence[ScalarMappable],
    homes: Sequence[Axes],
    failed: Sequence[bool],
) -> None:
    # Neither a blow-up nor a panel without values may set the scale for the others.
    limits = np.array([image.get_clim() for image in images], float)
    limits = limits[limits.any(axis=1) & (all(failed) | ~np.array(failed))]
    low, high = (limits.min(), limits.max()) if limits.size else (0, 1)
    for image in images:
        image.set_clim(low, high)
    bar = figure.colorbar(images[0], ax=homes[0] if len(homes) == 1 else list(homes), pad=0.03)
    bar.set_label(plain(label, 36))
    bar.ax.tick_params(labelsize=8)


def _legend(
    figure: Figure | SubFigure,
    axes: list[Axes],
    handles: list[Artist],
    labels: list[str],
    barred: bool,
) -> Legend:
    """A legend that covers no data: beside one panel, or below several or a colour bar."""
    entries = handles, ["entry"] * len(handles)
    style = {"frameon": False, "fontsize": 9, "handleheight": 1.1}
    if len(axes) == 1 and not barred:
        return axes[0].legend(
            *entries, loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, **style
        )
    entry_inches = 0.7 + min(max(map(len, labels)), 32) / 15
    if len(axes) > 1:
        columns = max(int(figure.bbox.width / figure.dpi / entry_inches), 1)
        return figure.legend(*entries, loc="outside lower center", ncols=columns, **style)
    columns = max(int(axes[0].bbox.width / figure.dpi / entry_inches), 1)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.6}
    return axes[0].legend(*entries, ncols=columns, **below, **style)


def make_room(figure: Figure) -> None:
    """Enlarge a figure of our own by its legend, so that long names do not squeeze the panels."""
    size = figure.get_size_inches()
    beside = figure.axes[0].get_legend() if len(figure.axes) == 1 else None
    for legend in filter(None, [figure.axes[0].get_legend(), *figure.legends]):
        width, height = legend.get_window_extent().size / figure.dpi
        size = (
            (size[0] + width, max(size[1], height + 0.7)) if beside else (size[0], size[1] + height)
        )
    figure.set_size_inches(*size)
