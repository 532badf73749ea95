"""A raster in one dimension, from a table of x and one value."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxpop._errors import InputError
from jaxpop.io.grid import Raster, assemble, check_layout, listed_axis
from jaxpop.io.numerals import is_missing, readings
from jaxpop.io.table import Table, parse_table

_POSITION = ("x", "position")
_VALUES = ("p", "resource", "capacity", "density", "value")
_LARGEST = re.compile(r"^([+-]?)1[.,](?:79\d*|80*)e\+?308$", re.I)


def parse_profile(text: str, variable: str | None, nodata: float | None) -> Raster:
    headings = _VALUES if variable is None else (variable,)
    table = parse_table(text, {"x": _POSITION, headings[0]: headings})
    position = table.require(_POSITION)
    value = _value_column(table, position) if variable is None else table.require(headings)
    table = table.where(
        [not is_missing(r[position]) or not is_missing(r[value]) for r in table.rows]
    )
    axis = listed_axis("x", table.numerals(position), "line", np.array(table.lines))
    check_layout((len(table.rows),), np.dtype(float))
    return assemble(_values(table, value), [axis], nodata)


def _values(table: Table, column: int) -> Float[np.ndarray, " rows"]:
    """The column's numbers, with the largest float even where its rounded form overflows."""
    rows = [[_LARGEST.sub(r"\g<1>179769e303", cell) for cell in row] for row in table.rows]
    return replace(table, rows=rows).numbers(column, missing=True)


def _value_column(table: Table, position: int) -> int:
    """The only column with a usual heading, or else the only other one that holds numbers."""
    usual = [column for name in _VALUES if (column := table.find((name,))) is not None]
    candidates = usual or [
        column
        for column, heading in enumerate(table.header)
        if heading and column != position and any(map(readings, table.cells(column)))
    ]
    if len(candidates) == 1:
        return candidates[0]
    place = f"line {table.header_line}"
    if not candidates:
        raise InputError(f"{place}: there is no column of numbers beside x. Add one, such as 'p'.")
    names = [table.header[column] for column in candidates[:30]]
    raise InputError(
        f"{place}: several columns could hold the values: {', '.join(names)}. Choose one, as in "
        f'variable = "{names[-1]}".'
    )
