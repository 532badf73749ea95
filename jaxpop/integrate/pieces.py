"""Steps of Diffrax's explicit Runge-Kutta methods, each kept as a piece of polynomial."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpop.integrate.solvers import AbstractSolver

_NO_DEGREE, _NO_WEIGHT = 1e-6, 1e-9
"""Below these, the top power of a dense output, and any one weight, are the rounding of its fit."""


class Piece(eqx.Module):
    """A polynomial in the fraction (time - t) / h of a step. The constant comes first."""

    t: Float[Array, "..."]
    h: Float[Array, "..."]
    coefficients: Float[Array, "power ..."]

    def within(self, fraction: ArrayLike, derivative: int = 0) -> Array:
        """The value, or a derivative by the fraction."""
        terms = list(self.coefficients)
        for _ in range(derivative):
            terms = [power * term for power, term in enumerate(terms)][1:]
        return functools.reduce(lambda value, term: value * fraction + term, reversed(terms))

    def at(self, time: ArrayLike) -> Array:
        return self.within((time - self.t) / self.h)

    def turn(self) -> Array:
        """For each component, the fraction at which it turns; 1 if its slope keeps its sign."""
        first, last = self.within(0.0, 1), self.within(1.0, 1)
        fraction = first / (first - last)
        for _ in range(2):
            fraction = (fraction - self.within(fraction, 1) / self.within(fraction, 2)).clip(0, 1)
        return jnp.where((jnp.sign(first) * last < 0) & (fraction >= 0), fraction, 1)


class Attempt(NamedTuple):
    """A step's result, with the state and the slope at each of its stages."""

    y: Float[Array, " m"]
    error: Float[Array, " m"]
    coefficients: Float[Array, "power m"]
    states: list[Array]
    slopes: list[Array]


class Method(NamedTuple):
    """A solver's tableau and dense output, written out so that a step is plain arithmetic.

    The solver's own `step` loops over its stages, and would search the history in each. Here the
    times of all stages are known first.
    """

    order: int
    fractions: np.ndarray
    tableau: Any
    dense: Float[np.ndarray, "degree stage"]

    def attempt(self, slope: Callable[[int, Array], Array], y: Array, h: Array) -> Attempt:
        """One step, where `slope(stage, state)` is the right-hand side."""
        states, slopes = [y], [slope(0, y)]
        for stage, weights in enumerate(self.tableau.a_lower, 1):
            terms = (float(w) * k for w, k in zip(weights, slopes, strict=True) if w)
            states.append(y + h * sum(terms))
            slopes.append(slope(stage, states[-1]))
        # XLA computes a reduction once, but would repeat plain sums in each of their readers.
        rows = np.vstack([self.tableau.b_sol, self.tableau.b_error, self.dense])
        sums = h * jnp.sum(rows[..., None] * jnp.stack(slopes), axis=1)
        return Attempt(y + sums[0], sums[1], jnp.vstack([y, sums[2:]]), states, slopes)


@functools.cache
def method_of(solver: AbstractSolver) -> Method:
    tableau: Any = solver.tableau  # pyright: ignore[reportAttributeAccessIssue]
    order = int(solver.order(None) or 1)
    stages, degree = len(tableau.b_sol), max(order, 3)

    # Dense output is linear in the stages, so a unit vector for each gives its weights.
    @jax.vmap
    def weights(fraction: Array) -> Array:
        ends = {"y0": jnp.zeros(stages), "y1": jnp.asarray(tableau.b_sol)}
        dense = solver.interpolation_cls(t0=0.0, t1=1.0, k=jnp.eye(stages), **ends)
        return dense.evaluate(fraction)

    nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1)[1:])) / 2
    values = np.asarray(jax.jit(weights).lower(nodes).compile()(nodes))
    dense = np.linalg.solve(nodes[:, None] ** np.arange(1, degree + 1), values)
    dense = dense if abs(dense[-1]).max() > _NO_DEGREE else dense[:-1]
    dense = np.where(abs(dense) < _NO_WEIGHT, 0, dense)
    return Method(order, np.append(0.0, tableau.c), tableau, dense)
