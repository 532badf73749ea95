"""What is known of a paper: the figures to draw, and the claims to hold against the results."""

import enum
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

Results = Mapping[str, xr.Dataset]
"""By the name of the study within its paper's folder."""

_CLOSE = 0.05


class Verdict(enum.Enum):
    agrees = "to one unit of the last printed digit, or in words"
    close = "within 5%"
    alike = "the same in kind, where the numbers cannot be compared"
    differs = "none of these"


@dataclass(frozen=True)
class Claim:
    """A published number or statement, and how to find ours.

    `computed` gives a number if `published` is one, and otherwise words to compare with it.
    `judge` replaces that comparison.
    """

    where: str
    what: str
    published: str
    computed: Callable[[Results], Any]
    note: str = ""
    judge: Callable[[Any], Verdict] | None = None

    def verdict(self, found: Any) -> Verdict:
        if self.judge:
            return self.judge(found)
        if isinstance(found, str):
            return Verdict.agrees if found == self.published else Verdict.differs
        printed = Decimal(self.published)
        gap = abs(float(found) - float(printed))
        if gap < 10.0 ** int(printed.as_tuple().exponent):
            return Verdict.agrees
        return Verdict.close if gap <= _CLOSE * abs(float(printed)) else Verdict.differs

    def compared(self, results: Results) -> tuple[str, Verdict]:
        """Our finding in words or digits, and the verdict."""
        found = self.computed(results)
        if isinstance(found, str):
            return found, self.verdict(found)
        return ", ".join(f"{number:.5g}" for number in np.ravel(found)), self.verdict(found)


@dataclass(frozen=True)
class Exhibit:
    """A figure or table of the paper. `draw` takes the results of its `studies`, in order."""

    label: str
    studies: tuple[str, ...]
    draw: Callable[..., Sequence[Figure]]


@dataclass(frozen=True)
class Paper:
    name: str
    """That of its folder of studies."""
    authors: str
    title: str
    source: str
    doi: str
    exhibits: tuple[Exhibit, ...]
    claims: tuple[Claim, ...]

    @property
    def studies(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for exhibit in self.exhibits for name in exhibit.studies))
