"""From a function that reads `N(t - tau)` to its delays and a function of plain arrays."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpop._errors import InputError
from jaxpop.compilation.tracing import is_traced, library
from jaxpop.model.delay_graph import Graph
from jaxpop.model.ranges import NONNEGATIVE
from jaxpop.model.user_function import UserFunction, as_user_function, with_closure_exposed

_TIME = 0
"""The place of `t` among the inputs of a reaction's graph."""


class Reaction(NamedTuple):
    """`rule` reads `t`, the densities `now`, and in `past` one density for each of its lags."""

    rule: UserFunction
    delays: list[Any]
    lagged: list[int]
    """The species that each lag reads."""
    reads_time: bool


class _OnArrays(eqx.Module):
    """Answers the lookups in the order in which they are made, which is always the same."""

    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, rule: UserFunction, named: Mapping[str, Array]) -> Array:
        t, now, unread = named["t"], named["now"], iter(named["past"])

        def read(species: int, when: Any) -> Array:
            if when is t:
                return now[species]
            return jnp.stack([next(unread) for _ in range(np.size(when))]).reshape(np.shape(when))

        return jnp.asarray(rule(_offered(self.names, t, read)), now.dtype)


def _offered(names: Sequence[str], t: Any, read: Callable[[int, Any], Any]) -> Mapping[str, Any]:
    return {"t": t} | {name: functools.partial(read, i) for i, name in enumerate(names)}


def _probed(
    rule: UserFunction, names: Sequence[str], t: Any, density: Any
) -> tuple[Any, list[Any]]:
    """The rate if all were at `density`, and the species and the time of each lookup."""
    lookups = []

    def read(species: int, when: Any) -> Any:
        if when is t:
            return density
        lookups.append((species, when))
        return density * np.ones(np.shape(when))

    with np.errstate(all="ignore"):
        return rule(_offered(names, t, read)), lookups


def _graph(rule: UserFunction, names: Sequence[str]) -> Graph:
    """Its outputs are the rate, and then the time of each lookup."""

    def outputs(t: Array, density: Array) -> list[Any]:
        rate, lookups = _probed(rule, names, t, density)
        if not eqx.is_array_like(rate) or np.shape(rate) != ():
            raise InputError("the reaction must return one number, this species' rate of change.")
        return [rate, *(when for _, when in lookups)]

    try:
        return Graph(outputs, 0.0, 1.0)
    except TypeError as error:
        if "partial" not in str(error):
            raise
        example = f"{names[0]}(t) for its density now, and {names[0]}(t - tau) for an earlier one"
        raise InputError(f"each species is a function of time. Write {example}.") from None


def read_reaction(function: Any, names: tuple[str, ...]) -> Reaction:
    """`function` takes by name `t` and any of the species, each as a function of time."""
    if not callable(function):
        raise InputError("the reaction must be a function, such as lambda N, t: -N(t - 1).")
    rule = as_user_function(function, ["t", *names], "the reaction")
    graph = _graph(rule, names)
    lookups = _probed(rule, names, np.float64(0), np.float64(1))[1]
    delays, lagged = [], []
    for (species, when), node in zip(lookups, graph.outputs[1:], strict=True):
        name = names[species]
        if not graph.is_shift(node, _TIME):
            raise InputError(
                f"{name}(...) takes t minus a delay that depends on neither t nor a density. "
                f"Write {name}(t - tau), outside any JAX loop or branch; or, if a product was "
                "meant, write *."
            )
        if not is_traced(when) and np.max(when) > 0:
            raise InputError(
                f"the delay is negative, so {name}(t + {np.max(when):.6g}) looks into the future. "
                "Make the delay zero or positive."
            )
        NONNEGATIVE.require(0 - when, f"a delay of {name}")
        delays += list(library(when).ravel(0 - when))
        lagged += [species] * np.size(when)

    on_arrays = UserFunction(_OnArrays(names), ("t", "now", "past"), rule)
    if not isinstance(function, UserFunction):
        on_arrays = _exposed(on_arrays, len(names), len(lagged))
    return Reaction(on_arrays, delays, lagged, _TIME in graph.reads(graph.outputs[0]))


def _exposed(rule: UserFunction, species: int, lags: int) -> UserFunction:
    """`rule` with the traced values that it closes over as leaves, if there are any."""
    example = {"t": np.zeros(()), "now": np.ones(species), "past": np.ones(lags)}
    closed = as_user_function(
        lambda t, now, past: rule({"t": t, "now": now, "past": past}), example, ""
    )
    exposed = with_closure_exposed(closed, example)
    return rule if exposed is closed else exposed
