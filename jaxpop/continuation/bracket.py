"""The one scalar root finder: Chandrupatla's method, a sample at a time.

The caller takes each sample itself, so it can await it, and decides when the bracket is tight.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

Kept = TypeVar("Kept")


class Side(NamedTuple, Generic[Kept]):
    """A function's `value` at `x`, with whatever else is to be `kept` of that sample."""

    x: float
    value: float
    kept: Kept


class Bracket(Generic[Kept]):
    """Two samples of which one alone is positive."""

    def __init__(self, newest: Side[Kept], other: Side[Kept]) -> None:
        self.newest, self.other = newest, other
        self._dropped: Side[Kept] | None = None

    @property
    def width(self) -> float:
        return abs(self.other.x - self.newest.x)

    def _secant_share(self) -> float:
        return np.divide(self.newest.value, self.newest.value - self.other.value)

    def zero(self) -> float:
        """Where the secant has it."""
        return self.newest.x + (self.other.x - self.newest.x) * self._secant_share()

    def _share(self) -> float:
        """By inverse quadratic interpolation if that is monotone in the bracket, else a half."""
        if self._dropped is None:
            return self._secant_share()
        (a, fa), (b, fb), (c, fc) = np.array([self.newest[:2], self.other[:2], self._dropped[:2]])
        along, up = (a - b) / (c - b), (fa - fb) / (fc - fb)
        if not (up**2 < along and (1 - up) ** 2 < 1 - along):
            return 0.5
        return fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)

    def next_x(self, margin: float) -> float:
        """Where to sample. It keeps a `margin` from both ends, so the bracket closes from both."""
        least = min(0.5, margin / self.width)
        share = min(max(self._share(), least), 1 - least)
        return self.newest.x + (self.other.x - self.newest.x) * (share if share == share else 0.5)

    def narrow(self, sample: Side[Kept]) -> None:
        if (sample.value > 0) == (self.newest.value > 0):
            self._dropped = self.newest
        else:
            self._dropped, self.other = self.other, self.newest
        self.newest = sample
