"""How one species moves and grows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jaxtyping import ArrayLike

from jaxpop._errors import InputError

Varying = ArrayLike | Callable[..., ArrayLike]
Directed = Varying | Sequence[Varying]


class Species(eqx.Module):
    """The coefficients of one species.

    Each is a number, an array on the nodes, or a function of any of `x`, `y` and `p`, taken by
    name. On a rectangle, one that moves the species may also be a pair: along x, along y.

    Args:
        diffusion: k, positive.
        growth: eta in the shared logistic law, eta u (1 - (sum of all species) / p).
        reaction: in place of `growth`, any JAX function of numbers. It takes by name what it
            needs of the species, `p`, `x`, `y` and `t`.
        resource_taxis: alpha. Positive is up the resource's gradient.
        taxis: beta for each named species, itself too. Positive is attraction.
        drift: a velocity, as in a river.
        signed: whether the variable may go negative.

    Example:
        >>> invader = jaxpop.Species(0.04, 3.5, resource_taxis=0.1, taxis={"u": -0.05})
        >>> predator = jaxpop.Species(0.01, reaction=lambda u, v: v * (u - 0.2))
    """

    diffusion: Directed
    growth: Varying | None = None
    reaction: Callable[..., ArrayLike] | None = eqx.field(default=None, kw_only=True)
    resource_taxis: Directed | None = eqx.field(default=None, kw_only=True)
    taxis: Mapping[str, Directed] = eqx.field(default_factory=dict, kw_only=True)
    drift: Directed | None = eqx.field(default=None, kw_only=True)
    signed: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if (self.growth is None) == (self.reaction is None):
            raise InputError("give exactly one of growth (the shared logistic law) and reaction.")
        reaction: Any = self.reaction
        if reaction is not None and not callable(reaction):
            raise InputError("reaction must be a function, such as lambda u, p: u * (1 - u / p).")
        if not isinstance(self.taxis, Mapping):
            raise InputError("taxis must be a table by species, such as {'u': 0.1}.")
