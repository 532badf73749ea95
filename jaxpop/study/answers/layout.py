"""An answer as lines of text: in full for a few members, and summed up for many."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxpop._deferred import xr
from jaxpop.study import terminal
from jaxpop.study.answers.parts import LISTED, Answer, Listing, Tally, in_equal_steps, number
from jaxpop.study.terminal import Column

_BLANK = "-"
_KEY_DIGITS = range(6, 18)
_SUMMED_UP = 2**20
"""Of more members only the tally is shown, as their numbers may not fit in the memory."""


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if isinstance(value, float) else str(value)


def _column(heading: str, values: np.ndarray, label: str = "") -> Column:
    cells = [_cell(value) or _BLANK for value in values.tolist()]
    return Column(heading, cells, values.dtype.kind not in "fi", label)


def _key(heading: str, values: np.ndarray) -> Column:
    """With as many digits as tell its values apart."""
    if values.dtype.kind != "f":
        return _column(heading, values)
    distinct = np.unique(values)
    digits = next(n for n in _KEY_DIGITS if len({f"{v:.{n}g}" for v in distinct}) == len(distinct))
    return Column(heading, [f"{value:.{digits}g}" for value in values])


def _swept(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """What tells the members apart: their parameters, or where those are arrays, their numbers."""
    swept = {}
    for dim in result["status"].dims:
        own = [str(k) for k, v in result.coords.items() if v.dims == (dim,) and k != dim]
        swept |= {name: result[name] for name in own or [str(dim)]}
    return swept


class _Rows:
    """A listing's rows, member by member; or that `part` of them."""

    def __init__(self, listing: Listing, result: xr.Dataset, part: Any) -> None:
        status, keys = result["status"], listing.by.values()
        self._sizes = {dim: size for key in (status, *keys) for dim, size in key.sizes.items()}
        self._chosen: Any = slice(None)
        member = self.of(status.copy(data=np.arange(status.size).reshape(status.shape)))
        chosen = np.lexsort([*map(self.of, reversed(listing.order)), member])
        kept = chosen if listing.keep is None else chosen[self.of(listing.keep)[chosen]]
        self._chosen = kept[part]
        self.count = len(self._chosen)

    def of(self, values: xr.DataArray) -> np.ndarray:
        spread = values.variable.set_dims(self._sizes).transpose(*self._sizes)
        return spread.values.ravel()[self._chosen]

    def columns(self, given: Mapping[str, xr.DataArray]) -> Iterator[tuple[str, np.ndarray, str]]:
        """Each heading with its values, once for each label of the dimensions that make no rows."""
        for heading, values in given.items():
            across = [dim for dim in values.dims if dim not in self._sizes]
            for at in itertools.product(*(range(values.sizes[dim]) for dim in across)):
                part = values.isel(dict(zip(across, at, strict=True)))
                yield heading, self.of(part), ", ".join(str(part[dim].item()) for dim in across)


def _of_one(columns: Mapping[str, xr.DataArray], result: xr.Dataset) -> Iterator[Iterator[str]]:
    """A member's single row reads better downwards, with a row for each species or parameter."""
    members = result["status"].dims
    by_dims: dict[tuple[Any, ...], dict[str, xr.DataArray]] = {}
    for heading, values in columns.items():
        by_dims.setdefault(tuple(d for d in values.dims if d not in members), {})[heading] = values
    for dims, own in by_dims.items():
        if dims:
            first = next(iter(own.values()))
            yield _listing(Listing(own, by={dim: first[dim] for dim in dims}), result)
        else:
            cells = ((heading, _cell(values.item())) for heading, values in own.items())
            yield terminal.pairs((heading, cell) for heading, cell in cells if cell)


def _summed_up(
    rows: _Rows, keys: Mapping[str, xr.DataArray], given: Mapping[str, xr.DataArray]
) -> Iterator[str]:
    """The range of each number, over all rows that have the same `keys`."""
    named = [_key(heading, rows.of(values)).cells for heading, values in keys.items()]
    groups: dict[tuple[str, ...], Any] = {} if keys else {(): slice(None)}
    for row, group in enumerate(zip(*named, strict=True)):
        groups.setdefault(group, []).append(row)
    columns = rows.columns({k: v for k, v in given.items() if v.dtype.kind == "f"})
    lines = []
    for (group, own), (heading, values, label) in itertools.product(groups.items(), columns):
        if len(known := values[own][~np.isnan(values[own])]):
            spread = map(number, np.quantile(known, [0, 0.5, 1], method="lower"))
            quantity = f"{heading} [{label}]" if label else heading
            lines.append([*group, quantity, f"{len(known):,}", *spread])
    if lines:
        headings = [*keys, "quantity", "count", "least", "median", "greatest"]
        pairs = zip(headings, zip(*lines, strict=True), strict=True)
        made = [Column(h, cells, is_text=at <= len(keys)) for at, (h, cells) in enumerate(pairs)]
        yield from terminal.table(made[: len(keys) + 1], made[len(keys) + 1 :])


def _shown(listing: Listing) -> dict[str, xr.DataArray]:
    """A model's only species needs no label."""
    given = {heading: values for heading, values in listing.columns.items() if values is not None}
    lone = {k: v.squeeze("species") for k, v in given.items() if v.sizes.get("species") == 1}
    return given | lone


def _listing(listing: Listing, result: xr.Dataset) -> Iterator[str]:
    given, members = _shown(listing), result["status"].size
    if members == 1 and not listing.by:
        yield from terminal.paragraphs(_of_one(given, result))
        return
    swept = _swept(result) if members > 1 else {}
    # Some members along one parameter show a trend, but some of a plane or a sample show nothing.
    is_trend = members > LISTED and len(swept) == 1 and not listing.by
    rows = _Rows(listing, result, in_equal_steps(members) if is_trend else slice(None))
    if members > LISTED and not is_trend:
        yield from _summed_up(rows, listing.by, given)
        return
    keys = [_key(heading, rows.of(values)) for heading, values in (swept | {**listing.by}).items()]
    columns = [_column(*part) for part in rows.columns(given)]
    if filled := [column for column in columns if set(column.cells) - {_BLANK}]:
        yield from terminal.table(keys, filled)
        yield from [f"({rows.count} of {members:,} members)"] * is_trend


def _stretches(tally: Tally, result: xr.Dataset) -> Iterator[str]:
    """Along a sweep of one parameter, from where to where each label holds."""
    if len(swept := _swept(result)) != 1 or tally.index.dims != result["status"].dims:
        return
    ((name, values),) = swept.items()
    order = np.argsort(values.values)
    index, values = tally.index.values[order], values.values[order]
    last = np.flatnonzero(np.append(np.diff(index), 1))
    if len(last) <= LISTED < len(index):
        ends = {"from": values[np.append(0, last[:-1] + 1)], "to": values[last]}
        keys = [_key(name, at)._replace(label=end) for end, at in ends.items()]
        labels = np.array(tally.labels)[index[last]]
        yield from terminal.table(keys, [_column(tally.heading, labels)])


def _tally(tally: Tally, result: xr.Dataset) -> Iterator[str]:
    counts, size = np.bincount(tally.index.values.ravel()), tally.index.size
    if len(present := np.flatnonzero(counts).tolist()) == 1:
        everyone = f", in all {size:,} {tally.things}" * (size > 1)
        return iter(terminal.wrapped(f"{tally.heading}: {tally.labels[present[0]]}{everyone}"))
    rows = [[tally.labels[at], f"{counts[at]:,}", f"{counts[at] / size:.1%}"] for at in present]
    table = terminal.rows_table([[tally.heading, tally.things, "share"], *rows])
    return terminal.paragraphs([table, _stretches(tally, result)])


def _part(part: Listing | Tally | str, result: xr.Dataset) -> list[str]:
    if isinstance(part, str):
        return terminal.wrapped(part)
    if isinstance(part, Tally):
        return list(_tally(part, result))
    if body := list(_listing(part, result)):
        return [*terminal.wrapped(part.title), *body]
    return terminal.wrapped(part.otherwise)


def lines(answer: Answer, result: xr.Dataset) -> Iterator[str]:
    """The text of the `answer` that a task has declared for `result`."""
    parts = itertools.islice(answer, 1 if result["status"].size > _SUMMED_UP else None)
    return terminal.paragraphs(_part(part, result) for part in parts)
