"""A table of observed densities, for a fit."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxpop import _limits
from jaxpop._errors import InputError, located, suggestion
from jaxpop.io.numerals import is_missing
from jaxpop.io.table import Table, parse_table
from jaxpop.io.text import read_text

_POSITIONS = ({}, {"x": ("x", "position")}, {"x": ("x",), "y": ("y",)})
_COLUMNS = {
    "species": ("species",),
    "density": ("density",),
    "time": ("time", "t"),
    "error": ("error",),
}


@dataclass(frozen=True, eq=False)
class Observations:
    """One observed density a row, with its standard deviation and its line in the file."""

    position: Float[np.ndarray, "rows axes"]
    species: Int[np.ndarray, " rows"]
    density: Float[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"] | None
    error: Float[np.ndarray, " rows"] | None
    line: Int[np.ndarray, " rows"]


def read_observations(path: Path, *, species: Sequence[str], axes: int) -> Observations:
    """The rows of `path` that have a density, for a habitat with 0, 1 or 2 `axes`."""
    with located(path):
        table = parse_table(read_text(path, _limits.DATA_BYTES), _POSITIONS[axes] | _COLUMNS)
        density = table.require(_COLUMNS["density"])
        table = table.where([not is_missing(cell) for cell in table.cells(density)])
        if not table.rows:
            raise InputError("every density is missing. Fill in the column 'density'.")
        position = [table.numbers(table.require(names)) for names in _POSITIONS[axes].values()]
        time = table.optional(_COLUMNS["time"])
        return Observations(
            position=np.reshape(position, (axes, len(table.rows))).T,
            species=_species(table, species),
            density=table.numbers(density),
            time=None if time is None else table.numbers(time),
            error=_errors(table),
            line=np.array(table.lines),
        )


def _species(table: Table, names: Sequence[str]) -> Int[np.ndarray, " rows"]:
    column = (table.require if len(names) > 1 else table.optional)(_COLUMNS["species"])
    if column is None:
        return np.zeros(len(table.rows), dtype=int)
    cells = table.cells(column)
    indices = {cell: _species_index(cell, names) for cell in set(cells)}
    for row, cell in enumerate(cells):
        if indices[cell] is None:
            raise table.refusal(
                row, column, f"is not a species of the model. {suggestion(cell, names)}"
            )
    return np.array([indices[cell] for cell in cells])


def _species_index(cell: str, names: Sequence[str]) -> int | None:
    """Letter case counts only where it tells two species apart, as with n and N."""
    if cell in names:
        return names.index(cell)
    alike = [index for index, name in enumerate(names) if _folded(name) == _folded(cell)]
    return alike[0] if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _errors(table: Table) -> Float[np.ndarray, " rows"] | None:
    column = table.optional(_COLUMNS["error"])
    if column is None or all(map(is_missing, table.cells(column))):
        return None
    errors = table.numbers(column)
    if (errors <= 0).any():
        raise table.refusal(
            int(np.argmax(errors <= 0)),
            column,
            "is not above zero. Give the density's standard deviation, or delete the column.",
        )
    return errors
