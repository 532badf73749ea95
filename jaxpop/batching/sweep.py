"""The members of an ensemble: which values each one takes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxpop import _limits
from jaxpop._errors import InputError, suggestion


@dataclass(frozen=True, eq=False)
class Dimension:
    """Values that change together, each array along its first axis."""

    name: str
    values: Mapping[str, np.ndarray]

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))


def _require_few_enough(lengths: Iterable[int]) -> None:
    if (members := math.prod(lengths)) > _limits.MEMBERS:
        raise InputError(
            f"the sweep has {members:,} members, past the limit of {_limits.MEMBERS:,}. "
            "Take fewer values, or sample them at random."
        )


def _column(name: str, values: Any) -> np.ndarray:
    try:
        column = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"the values of '{name}' must be an array of real numbers.") from None
    if not column.size:
        raise InputError(f"'{name}' has no values. Give it at least one.")
    # A field may have missing values outside its habitat.
    if column.ndim == 1 and not np.isfinite(column).all():
        raise InputError(f"'{name}' has the value {column[~np.isfinite(column)][0]}. Remove it.")
    return column


@dataclass(frozen=True, eq=False)
class Sweep:
    """Members, as all combinations along some dimensions. `a * b` crosses two sweeps.

    Each name is a parameter. The name `initial` takes whole initial states instead: an array by
    member, species and place.

    Args:
        dimensions: made by `crossed`, `paired` and `random`. With none there is a single member.

    Example:
        >>> jaxpop.Sweep.crossed(alpha=[0.0, 0.1]) * jaxpop.Sweep.paired(k=[1, 2], eta=[3, 4])
        Sweep(alpha: 2, member: 2)
    """

    dimensions: tuple[Dimension, ...] = ()

    def __post_init__(self) -> None:
        _require_few_enough(self.shape)
        names = [name for d in self.dimensions for name in {d.name, *d.values}]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"'{twice[0]}' is in the sweep twice. Remove or rename one.")

    @staticmethod
    def crossed(**values: Any) -> "Sweep":
        """All combinations, with a dimension for each name.

        Args:
            **values: the values of each parameter.

        Returns:
            A sweep with its dimensions in the order given.

        Example:
            >>> jaxpop.Sweep.crossed(alpha=[0.0, 0.1, 0.2], beta=[-0.1, 0.1]).shape
            (3, 2)
        """
        _require_few_enough(len(v) if hasattr(v, "__len__") else 1 for v in values.values())
        return Sweep(tuple(Dimension(k, {k: _column(k, v)}) for k, v in values.items()))

    @staticmethod
    def paired(dim: str = "member", /, **values: Any) -> "Sweep":
        """Member i takes entry i of every array.

        Args:
            dim: the name of the dimension.
            **values: the values of each parameter, all of one length.

        Returns:
            A sweep with that one dimension.

        Example:
            >>> jaxpop.Sweep.paired("site", k=[0.01, 0.02], eta=[3.0, 4.0])
            Sweep(site: 2)
        """
        columns = {name: _column(name, column) for name, column in values.items()}
        if len({len(column) for column in columns.values()}) != 1:
            lengths = ", ".join(f"{name} has {len(column)}" for name, column in columns.items())
            raise InputError(f"paired arrays need one length, but {lengths or 'none is given'}.")
        return Sweep((Dimension(dim, columns),))

    @staticmethod
    def random(
        over: Mapping[str, Sequence[float]],
        count: int,
        *,
        seed: int = 0,
        method: Literal["sobol", "uniform"] = "sobol",
        dim: str = "sample",
    ) -> "Sweep":
        """Members drawn from a box. A longer draw from the same seed begins with the shorter one.

        Args:
            over: the box, as `{name: (low, high)}`.
            count: how many members.
            seed: the same seed gives the same members.
            method: `"sobol"`, which fills the box evenly, or `"uniform"`, for independent draws.
            dim: the name of the dimension.

        Returns:
            A sweep with that one dimension.

        Example:
            >>> jaxpop.Sweep.random({"alpha": (0.0, 0.2), "beta": (-0.1, 0.1)}, 64)
            Sweep(sample: 64)
        """
        if not isinstance(count, int | np.integer) or not 1 <= count <= _limits.DRAWS:
            raise InputError(f"count is {count}. It must be whole, from 1 to {_limits.DRAWS:,}.")
        for name, ends in over.items():
            if np.shape(ends) != (2,) or not ends[0] < ends[1]:
                raise InputError(f"the range of '{name}' must be (low, high), with low < high.")
        generator = np.random.default_rng(seed)
        if method == "uniform":
            unit = generator.random((count, len(over)))
        elif method == "sobol":
            from scipy.stats import qmc  # Slow to import.

            unit = qmc.Sobol(len(over), rng=generator).random_base2(math.ceil(math.log2(count)))
        else:
            raise InputError(f"method is '{method}'. {suggestion(method, ['sobol', 'uniform'])}")
        columns = zip(over.items(), unit[:count].T, strict=True)
        return Sweep.paired(dim, **{k: low + (high - low) * u for (k, (low, high)), u in columns})

    def __mul__(self, other: "Sweep") -> "Sweep":
        return Sweep(self.dimensions + other.dimensions)

    def __repr__(self) -> str:
        return f"Sweep({', '.join(f'{d.name}: {len(d)}' for d in self.dimensions)})"

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(dimension.name for dimension in self.dimensions)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(dimension) for dimension in self.dimensions)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for dimension in self.dimensions for name in dimension.values)

    def at(self, members: Any) -> dict[str, np.ndarray]:
        """The values of the members with these flat indices."""
        positions = np.unravel_index(members, self.shape) if self.dimensions else ()
        return {
            name: column[position]
            for dimension, position in zip(self.dimensions, positions, strict=True)
            for name, column in dimension.values.items()
        }
