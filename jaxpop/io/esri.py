"""ESRI ASCII grids."""

import math
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxpop._errors import InputError, suggestion
from jaxpop.io.fills import is_no_data
from jaxpop.io.grid import Raster, assemble, check_layout, image_axes
from jaxpop.io.numerals import is_missing
from jaxpop.io.text import TYPOGRAPHY

_SIZES = ("ncols", "nrows", "cellsize", "dx", "dy")
_KEYS = (*_SIZES, "xllcorner", "yllcorner", "xllcenter", "yllcenter", "nodata_value")
_SPELLINGS = {"xllcentre": "xllcenter", "yllcentre": "yllcenter", "nodata": "nodata_value"}
_DEFAULT_NO_DATA = -9999.0
"""The format's own default, for a header without `nodata_value`."""


def is_esri(text: str) -> bool:
    return re.search(r"^\W*n(cols|rows)\s+\S", text[:4096], re.I | re.M) is not None


def parse_esri(text: str, nodata: float | None) -> Raster:
    lines = (text if text.isascii() else text.translate(TYPOGRAPHY)).split("\n")
    header, start = _header(lines)
    shape = int(header[_one_of(header, "nrows")]), int(header[_one_of(header, "ncols")])
    check_layout(shape, np.dtype(float))
    spacing, corner = [], []
    for axis in "xy":
        step = header[_one_of(header, "cellsize", f"d{axis}")]
        origin = _one_of(header, f"{axis}llcorner", f"{axis}llcenter")
        spacing.append(step)
        corner.append(header[origin] - (step / 2 if origin.endswith("center") else 0))
    values = _values(lines, start, shape)
    values[is_no_data(values, header.get("nodata_value", _DEFAULT_NO_DATA))] = np.nan
    return assemble(values.T, image_axes(shape, spacing, corner), nodata)


def _number(word: str) -> float | None:
    """The format never groups thousands, so a comma is a decimal mark."""
    try:
        return None if "_" in word else float(word.replace(",", "."))
    except ValueError:
        return math.nan if is_missing(word) else None


def _header(lines: Sequence[str]) -> tuple[dict[str, float], int]:
    """The header's numbers by key, and the index of the first line of values."""
    header: dict[str, float] = {}
    for index, line in enumerate(lines):
        words = line.split(maxsplit=2)
        if not words or words[0].startswith("#"):
            continue
        if not words[0][0].isalpha() or _number(words[0]) is not None:
            return header, index
        key = _SPELLINGS.get(words[0].lower(), words[0].lower())
        place = f"line {index + 1}: '{line.strip()[:60]}'"
        if key not in _KEYS:
            raise InputError(f"{place} is not a header line of a grid. {suggestion(key, _KEYS)}")
        if key in header:
            raise InputError(f"{place} repeats {key}. Delete one of the two lines.")
        value = _number(words[1]) if len(words) == 2 else None
        if value is None or not _suits(key, value):
            kind = "whole number" if key in ("ncols", "nrows") else "number"
            sign = " above zero" if key in _SIZES else ""
            raise InputError(f"{place} has no usable value. Write one {kind}{sign} after {key}.")
        header[key] = value
    return header, len(lines)


def _suits(key: str, value: float) -> bool:
    if key in ("ncols", "nrows"):
        return value > 0 and value.is_integer()
    return key == "nodata_value" or (math.isfinite(value) and (value > 0 or key not in _SIZES))


def _one_of(header: dict[str, float], *keys: str) -> str:
    given = [key for key in keys if key in header]
    if not given:
        raise InputError(f"the header has no line for {' or '.join(keys)}. Add it.")
    if len(given) > 1:
        raise InputError(f"the header has both {' and '.join(given)}. Delete one.")
    return given[0]


def _values(
    lines: Sequence[str], start: int, shape: tuple[int, int]
) -> Float[np.ndarray, "rows columns"]:
    """The values in reading order: the format gives line ends no meaning."""
    values = np.empty(math.prod(shape))
    count, odd_line = 0, ""
    points = any("." in line for line in lines[start:])
    for number, line in enumerate(lines[start:], start + 1):
        row = [] if line.startswith("#") else _row(line, number, points)
        if len(row) not in (0, shape[1]) and not odd_line:
            odd_line = f" Line {number} is the first without {shape[1]} values: it has {len(row)}."
        if count + len(row) <= len(values):
            values[count : count + len(row)] = row
        count += len(row)
    if count != len(values):
        raise InputError(
            f"has {count:,} values, but its {shape[0]} rows of {shape[1]} columns need "
            f"{len(values):,}.{odd_line} Correct nrows and ncols, or export the grid again."
        )
    return values.reshape(shape)


def _row(line: str, number: int, points: bool) -> list[float | None]:
    words = line.split()
    if points and (grouped := re.search(r"(?<!\S)[+-]?[1-9]\d{0,2},\d{3}(?!\S)", line)):
        raise InputError(
            f"line {number}: the comma in '{grouped[0]}' may mark decimals or thousands, as other "
            "values have a point. Use one decimal mark, and no thousands separators."
        )
    row = [_number(word) for word in words]
    if None in row:
        raise InputError(
            f"line {number}: '{words[row.index(None)][:40]}' is not a number. Separate values by "
            "spaces, and write the no-data value for a cell outside the habitat."
        )
    return row
