"""Maps of spread have north up, a true scale bar, and every cell in its place."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.text import Text

from jaxpop import InputError, plot
from jaxpop.io.cf import georeferenced

VALUES = 2020.0 + np.arange(40 * 30).reshape(1, 40, 30) / 100
VALUES[0, 30:] = np.nan
FIELD = (("species", "x", "y"), VALUES)


def result(crs="EPSG:32633"):
    places = {"x": 400_250 + 500.0 * np.arange(40), "y": 5_200_250 + 500.0 * np.arange(30)}
    variables = {
        "status": ("sample", np.array([0, 0], np.int8)),
        "resource": (("x", "y"), np.ones((40, 30))),
        "arrival_time": (("sample", *FIELD[0]), [VALUES, VALUES]),
        "occupied_share": (("time", *FIELD[0]), [0 * VALUES, VALUES / 3000]),
    }
    bare = xr.Dataset(variables, places | {"species": ["u"], "time": [2030.0, 2030.5]})
    return georeferenced(bare, (500.0, 500.0), crs, 1000.0)


def test_an_arrival_map_has_north_up_and_tells_the_cells_not_reached():
    ax = plot.arrival_map(result().isel(sample=0), ax=Figure().add_subplot())
    spared, times = ax.images
    assert times.origin == "lower"
    assert tuple(times.get_extent()) == (400_000, 420_000, 5_200_000, 5_215_000)
    assert ax.get_ylim() == (5_200_000, 5_215_000)
    np.testing.assert_array_equal(times.get_array().filled(np.nan), VALUES[0].T)
    np.testing.assert_array_equal(spared.get_array().mask, np.isfinite(VALUES[0].T))
    assert times.get_clim() == (2020, np.nanmax(VALUES))
    with pytest.raises(InputError, match="varies along sample"):
        plot.arrival_map(result())


@pytest.mark.parametrize("draw", [plot.density_map, plot.averaged_profile])
def test_eastings_are_named_and_written_in_full(draw):
    found = result().isel(sample=0)
    found = found.assign(density=found.arrival_time, cell_size=found.resource)
    found["x"] = found.x.copy(data=found.x.values + 4e6)
    ax = draw(found, ax=Figure().add_subplot())
    assert ax.get_xlabel() == "easting (m)"
    assert "4410000" in [label.get_text() for label in ax.get_xticklabels()]


@pytest.mark.parametrize(
    ("crs", "label", "length"),
    [("EPSG:32633", "5 km", 5000), ("EPSG:2263", "1 km", 3280.833), (None, "5000 units", 5000)],
)
def test_the_scale_bar_is_as_long_as_it_says(crs, label, length):
    ax = plot.occupancy_map(result(crs), ax=Figure().add_subplot())
    (bar,) = ax.artists
    assert [text.get_text() for text in bar.findobj(Text)] == [label]
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(length)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), VALUES[0].T / 3000)
    assert "2030.5" in ax.get_title()
