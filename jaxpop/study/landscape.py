"""Habitats and initial densities from data."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpop._errors import InputError, located
from jaxpop.io.fills import is_sentinel
from jaxpop.io.rasters import Raster, read_raster
from jaxpop.model.grid import Edges
from jaxpop.model.habitat import Habitat, Scheme
from jaxpop.study.schema import FromFile, HabitatTable, SpeciesTable

_OFF_NODE = 0.25
"""In cells: above a file's rounding, and below the half by which corner and centre differ."""


def _refuse_any(wrong: np.ndarray, raster: Raster, what: str, remedy: str) -> None:
    if wrong.any():
        cell = tuple(np.argwhere(wrong)[0].tolist())
        others = f", and wrong in {wrong.sum() - 1:,} more cells" * bool(wrong.sum() > 1)
        value = "missing"
        if not np.isnan(raster.values[cell]):
            value, remedy = f"{raster.values[cell]:.6g}", f"{remedy} {raster.how_to_mark(cell)}"
        raise InputError(f"{what} is {value} at {raster.describe_cell(cell)}{others}. {remedy}")


def subdivided(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`values` on a grid of `shape` that has each interval split evenly; the last axes are its."""
    for axis in range(-len(shape), 0):
        coarse, fine = values.shape[axis], shape[axis]
        if fine % coarse == 0:  # Pixels, or nodes on a ring.
            values = values.repeat(fine // coarse, axis)
        else:
            at = np.linspace(0, coarse - 1, fine)
            values = np.apply_along_axis(
                lambda line, at=at: np.interp(at, np.arange(len(line)), line), axis, values
            )
    return values


def habitat_of(raster: Raster, scheme: Scheme, edges: Edges, refine: int = 1) -> Habitat:
    _refuse_any(
        raster.values <= 0,
        raster,
        "the resource",
        "It must be positive: give a cell that is merely poor a small positive capacity.",
    )
    shape, spacing = raster.values.shape, np.array(raster.spacing)
    corner = np.array([centres[0] for centres in raster.centres]) - spacing / 2
    values = subdivided(raster.values, tuple(refine * count for count in shape))
    return Habitat(spacing * shape, values.shape, values, scheme=scheme, edges=edges, corner=corner)


def values_on(raster: Raster, habitat: Habitat) -> np.ndarray:
    """A raster's values, which must have one cell for each node of `habitat`."""
    axes = habitat.grid.axes
    if raster.values.shape != habitat.grid.shape:
        raise InputError(
            f"initial has {' by '.join(map(str, raster.values.shape))} cells and the habitat "
            f"{' by '.join(map(str, habitat.grid.shape))}. Resample it onto the habitat's grid."
        )
    if isinstance(habitat.cell_size, np.ndarray):  # The size is known.
        for axis, centres in zip(axes, raster.centres, strict=True):
            if np.abs(centres - axis.nodes()).max() > _OFF_NODE * axis.spacing:
                raise InputError(
                    f"initial lies from {centres[0]:g} to {centres[-1]:g}, and the habitat's nodes "
                    f"from {axis.nodes()[0]:g} to {axis.nodes()[-1]:g}. Put it on the same grid."
                )
        missing = (np.isnan(raster.values) | is_sentinel(raster.values)) & (habitat.cell_size > 0)
        _refuse_any(missing, raster, "initial", "Inside the habitat, write 0 for no individuals.")
    return raster.values


def read_files(
    habitat: HabitatTable, species: Mapping[str, SpeciesTable], folder: Path
) -> dict[FromFile, Raster]:
    """Every data file that the habitat and the starts name."""
    from_file = isinstance(habitat.resource, FromFile)
    for key, value in (("size", habitat.size), ("intervals", habitat.intervals)):
        if from_file and value is not None:
            raise InputError(f"habitat.{key}: the resource's file sets the grid. Remove this key.")
        if not from_file and value is None:
            raise InputError(f"habitat.{key}: this is missing. Add it.")
    sources = {"habitat.resource": habitat.resource}
    sources |= {f"species.{name}.initial": table.initial for name, table in species.items()}
    rasters = {}
    for key, source in sources.items():
        if isinstance(source, FromFile):
            pixel: Any = source.pixel and (source.pixel if source.pixel[1:] else source.pixel[0])
            with located(key):
                rasters[source] = read_raster(
                    folder / source.file,
                    variable=source.variable,
                    band=source.band,
                    pixel=pixel,
                    nodata=source.nodata,
                )
    return rasters


def read_habitat(
    source: Any,
    *,
    scheme: Scheme = "central",
    edges: Edges = "no_flux",
    variable: str | None = None,
    band: int = 1,
    pixel: float | tuple[float, float] | None = None,
    nodata: float | None = None,
    refine: int = 1,
) -> Habitat:
    """A habitat from a raster of the resource. Cells without data are outside it.

    Args:
        source: the path of an ESRI ASCII grid, a GeoTIFF, NetCDF, `.npy` or a CSV of x and p;
            or an `xarray.DataArray`; or a NumPy array, read as an image with north in row 0.
        scheme, edges: as for `Habitat`.
        variable: which NetCDF variable or CSV column, if there are several.
        band: which GeoTIFF band.
        pixel: the pixel's size, for a source without coordinates.
        nodata: the value that means no data, where the source does not say.
        refine: into how many cells to split each pixel, along each axis.

    Returns:
        A raster `Habitat`, in the source's coordinates.

    Example:
        >>> image = np.array([[1.0, 2.0, np.nan], [1.0, 2.0, 3.0]])
        >>> jaxpop.read_habitat(image, pixel=10.0).x.tolist()
        [5.0, 15.0, 25.0]
    """
    raster = read_raster(source, variable=variable, band=band, pixel=pixel, nodata=nodata)
    return habitat_of(raster, scheme, edges, refine)


def read_density(source: Any, habitat: Habitat, **options: Any) -> np.ndarray:
    """One species' density from a raster.

    Args:
        source: as for `read_habitat`.
        habitat: the raster must have one cell for each of its nodes.
        **options: `variable`, `band`, `pixel` and `nodata`, as for `read_habitat`.

    Returns:
        The density at each node, indexed [x, y].

    Example:
        >>> habitat = jaxpop.read_habitat(np.ones((2, 3)), pixel=10.0)
        >>> jaxpop.read_density(np.full((2, 3), 0.1), habitat, pixel=10.0).shape
        (3, 2)
    """
    return values_on(read_raster(source, **options), habitat)
