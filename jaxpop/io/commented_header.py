"""A table's header that was written as a comment, as NumPy, MATLAB and gnuplot users do."""

import csv
import io
import re
from collections.abc import Callable, Sequence

from jaxpop.io.numerals import is_missing, readings

# In order of preference: a header that several of them split alike has a single column.
DELIMITERS = "\t;,| "
_MARK = re.compile(r"\s*(#|%|//|!)+(?P<gap>\s*)")
_LABEL = re.compile(r"(columns?|fields?|header)\s*[:=]\s*", re.I)
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?')
_LONGEST_LINE = 100_000
"""In characters: under the size of a field at which `csv` raises an error."""


def cells_of(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:_LONGEST_LINE]], delimiter=delimiter, skipinitialspace=True), [])


def _has_number(cells: Sequence[str]) -> bool:
    return any(readings(cell.strip()) for cell in cells)


def is_comment(line: str) -> bool:
    """A row may begin with a mark too, as in #N/A or the label #12."""
    mark = _MARK.match(line)
    return bool(mark and (mark["gap"] or not _has_number(re.split(f"[{DELIMITERS}]", line))))


def _headings(comment: str) -> tuple[list[str], str]:
    """The headings in a comment, and what separates them."""
    text = _LABEL.sub("", _MARK.sub("", comment, count=1), count=1).strip()
    if own := next((d for d in DELIMITERS.strip(" ") if d in text), None):
        return cells_of(text, own), own
    return [word.strip('"') for word in _WORD_WITH_UNIT.findall(text[:_LONGEST_LINE])], " "


def _joined(cells: Sequence[str], delimiter: str) -> str:
    if delimiter == " ":  # Such a header is known by its number of words.
        cells = ["_".join(re.sub(r"\s+(?=[(\[])", "", cell).split()) for cell in cells]
    csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="").writerow(cells)
    return text.getvalue()


def uncommented(lines: list[str], named: Callable[[Sequence[str]], int]) -> list[str]:
    """`lines`, in which the comments at the top are blank but for one that is the header.

    That one is separated as the rows are. `named` counts the known columns among some headings.
    """
    top = next((at for at, line in enumerate(lines) if line.strip() and not is_comment(line)), 0)
    below = {delimiter: cells_of(lines[top].strip(" "), delimiter) for delimiter in DELIMITERS}
    rows = {d: cells for d, cells in below.items() if _has_number(cells)}
    blank, best = [""] * top, 0
    words = [cells for d, cells in below.items() if d != " " and d not in rows and cells[1:]]
    if any(named(cells) or not (rows or any(map(is_missing, cells))) for cells in words):
        return [*blank, *lines[top:]]  # The table has a header of its own.
    for at, comment in enumerate(lines[:top]):
        headings, own = _headings(comment)
        fitting = [d for d in (own, *DELIMITERS) if d in rows and len(rows[d]) == len(headings)]
        if fitting and (count := named(headings)) >= max(best, 1):
            blank, best = [""] * top, count
            blank[at] = _joined(headings, fitting[0])
    return [*blank, *lines[top:]] if best else lines
