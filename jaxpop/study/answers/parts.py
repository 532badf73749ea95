"""What an answer is made of. A task says what to show, but not for how many members."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxpop._deferred import xr
from jaxpop.batching.classification import classify

LISTED = 16
"""The most members that are shown one by one: about what a screen holds."""
_STEPS = 10
"""Along a series that is thinned out. Tenths of a round span are round."""


@dataclass(frozen=True)
class Listing:
    """Quantities by heading. One that is None, or blank throughout, is left out.

    Attributes:
        columns: over the members, the dimensions of `by`, and any others that are labelled.
        by: what tells a member's rows apart. Without it, each member has one row.
        keep: which rows there are; by default, all.
        order: what to sort each member's rows by, the weightiest first.
        otherwise: what to say if there is no row.
    """

    columns: Mapping[str, xr.DataArray | None]
    title: str = ""
    by: Mapping[str, xr.DataArray] = field(default_factory=dict)
    keep: xr.DataArray | None = None
    order: Sequence[xr.DataArray] = ()
    otherwise: str = ""


@dataclass(frozen=True)
class Tally:
    """How many of the `things` have each label. `index` holds each one's place among `labels`."""

    heading: str
    index: xr.DataArray
    labels: Sequence[str]
    things: str = "members"

    @staticmethod
    def of(flags: xr.DataArray) -> Tally:
        """From a CF flag variable."""
        words = dict(zip(flags.flag_values.tolist(), flags.flag_meanings.split(), strict=True))
        return Tally(str(flags.name), flags, [words.get(n, "") for n in range(max(words) + 1)])

    def words(self) -> xr.DataArray:
        chosen = np.array(self.labels, object)[self.index.values.ravel()]
        return self.index.copy(data=chosen.reshape(self.index.shape))


Answer = Iterator[Listing | Tally | str]
"""It begins with a tally of the members. A string is a paragraph."""


def is_single(result: xr.Dataset) -> bool:
    return result["status"].size == 1


def statuses(result: xr.Dataset) -> Tally:
    return Tally.of(result["status"])


def outcomes(result: xr.Dataset) -> Tally:
    index, classes = classify(result)
    return Tally("outcome", index, [kind.label for kind in classes])


def if_mixed(tally: Tally) -> dict[str, xr.DataArray]:
    """The column of each member's label, unless the tally alone tells it."""
    return {tally.heading: tally.words()} if np.ptp(tally.index.values) else {}


def each(function: Callable[..., str], *arrays: xr.DataArray, along: Any = ()) -> xr.DataArray:
    """The text that `function` makes of each entry, or of each row `along` these dimensions."""
    own = [[dim for dim in along if dim in array.dims] for array in arrays]
    return xr.apply_ufunc(
        function, *arrays, input_core_dims=own, vectorize=True, output_dtypes=[object]
    )


def named(flags: xr.DataArray, dim: str = "species") -> xr.DataArray:
    """The labels along `dim` at which `flags` hold."""
    return each(lambda own: ", ".join(flags[dim].values[own]), flags, along=[dim])


def numbered(result: xr.Dataset, dim: str) -> xr.DataArray:
    """The places along `dim`, from 0 as `isel` takes them."""
    return xr.DataArray(np.arange(result.sizes[dim]), dims=dim)


def in_equal_steps(count: int) -> list[int]:
    """Some of so many places: the first, the last, and even steps between them."""
    return [*range(0, count - 1, max(1, math.ceil((count - 1) / _STEPS))), count - 1]


def thinned(result: xr.Dataset, dim: str) -> xr.Dataset:
    return result.isel({dim: in_equal_steps(result.sizes[dim])})


def number(value: float) -> str:
    """Six digits: more than any grid resolves, and few enough for a row of several."""
    return "" if np.isnan(value) else f"{value + 0.0:.6g}"  # The sum clears the sign of a zero.
