"""Steady states, with their spectra and derivatives."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import InputError, located
from jaxpop.batching.job import Values, Variable
from jaxpop.kernels.implicit import is_isolated
from jaxpop.kernels.outcome import MAX_STEPS, is_steady
from jaxpop.kernels.spectrum import invasion_rate, spectrum
from jaxpop.kernels.status import REMEDIES, Status
from jaxpop.kernels.steady import SteadyState, require_autonomous, steady_state
from jaxpop.model.base import AbstractModel
from jaxpop.study.factory import ModelFactory
from jaxpop.study.tables import Count
from jaxpop.study.tasks import _base

_Part = tuple[list[Variable], Array]
"""Some variables, with `ok` or else why they are NaN."""

STEADY_REMEDIES = REMEDIES | {
    Status.oscillating: (
        "kept cycling, and so reached no steady state. The task `outcome` describes the cycle."
    ),
    Status.extinct: "reached zero in finite time. The task `outcome` says when.",
}
"""For tasks that need the dynamics to come to rest."""


def require_number(context: _base.Context, name: str) -> None:
    if context.parameters[name].ndim:
        raise InputError(f"'{name}' is an array. Make each of its entries a parameter.")


def exponent_variable(exponents: Array) -> Variable:
    description = "growth rate of an absent species when rare"
    return Variable("invasion_exponent", ("species",), exponents, description)


def eigenvalue_variables(values: Array, *leading: str) -> list[Variable]:
    dims = (*leading, "mode")
    return [
        Variable("eigenvalue_real", dims, values.real, "real part of the eigenvalue"),
        Variable("eigenvalue_imag", dims, values.imag, "imaginary part of the eigenvalue"),
    ]


def _invasions(model: AbstractModel, density: Array, quick: bool) -> _Part:
    state = model.state(density)
    absent = (state == 0).reshape(len(state), -1).all(1)
    exponents, found = jax.lax.map(
        lambda i: invasion_rate(model, jnp.where(absent[i], state, jnp.nan), i, quick),
        jnp.arange(len(state)),
    )
    return [exponent_variable(exponents)], jnp.max(jnp.where(absent, found, Status.ok))


def _derivatives(model: AbstractModel, state: SteadyState, changes: tuple[Array, Array]) -> _Part:
    """`changes` are those of the mean density and the density, with the parameters last."""
    smooth = is_steady(state.status) & is_isolated(model, model.state(state.density))
    d_mean, d_density = (jnp.where(smooth, jnp.moveaxis(c, -1, 0), jnp.nan) for c in changes)
    dims = ("parameter", "species", *_base.space(model))
    variables = [Variable("d_mean_density", dims[:2], d_mean, "derivative of the mean density")]
    if _base.space(model):
        shown = model.shown(d_density)
        variables.append(Variable("d_density", dims, shown, "derivative of the density"))
    return variables, jnp.where(smooth, Status.ok, Status.no_derivative)


class Steady(_base.Task):
    start: Literal["dynamics", "initial"] = "dynamics"
    eigenvalues: Annotated[int, Field(ge=0)] | Literal["all"] = 0
    eigenvectors: bool = False
    derivatives: tuple[str, ...] = ()
    max_steps: Count = MAX_STEPS

    def is_staged(self, model: AbstractModel) -> bool:
        return True

    def prepared(self, context: _base.Context) -> Self:
        require_autonomous(context.model)
        with located("derivatives"):
            for name in self.derivatives:
                context.require_parameter(name, swept_too=True)
                require_number(context, name)
        count = self.eigenvalues or int(self.eigenvectors)
        return self.model_copy(
            update={"eigenvalues": count, "derivatives": tuple(dict.fromkeys(self.derivatives))}
        )

    def _spectral(self, model: AbstractModel, density: Array) -> _Part:
        modes = spectrum(model, density, None if self.eigenvalues == "all" else self.eigenvalues)
        variables = eigenvalue_variables(modes.eigenvalues)
        if self.eigenvectors:
            dims, vectors = ("mode", "species", *_base.space(model)), modes.eigenvectors
            variables += [
                Variable("eigenvector_real", dims, vectors.real, "real part of the eigenvector"),
                Variable(
                    "eigenvector_imag", dims, vectors.imag, "imaginary part of the eigenvector"
                ),
            ]
        return variables, modes.status

    def _solved(
        self, factory: ModelFactory, values: Values, quick: bool
    ) -> tuple[SteadyState, Any]:
        """The state, and its changes with the parameters in `derivatives`."""

        def solve(chosen: Array) -> tuple[tuple[Array, Array], SteadyState]:
            model, start = factory({**values, **dict(zip(self.derivatives, chosen, strict=True))})
            state = steady_state(
                model, start, start=self.start, max_steps=self.max_steps, quick=quick
            )
            return (state.mean_density, state.density), state

        chosen = jnp.array([values[name] for name in self.derivatives])
        changes, state = (jax.jacfwd(solve, has_aux=True) if self.derivatives else solve)(chosen)
        return state, changes

    def member(self, factory: ModelFactory, values: Values, quick: bool) -> Sequence[Variable]:
        model = factory.build(values)[0]
        state, changes = self._solved(factory, values, quick)
        parts = []
        if _base.space(model) and len(model.names) > 1:
            parts.append(_invasions(model, state.density, quick))
        if self.derivatives:
            parts.append(_derivatives(model, state, changes))
        if self.eigenvalues:
            parts.append(self._spectral(model, state.density))
        status = state.status
        for _, found in parts:
            status = jnp.where(is_steady(status) & (found != Status.ok), found, status)
        return [
            _base.status_variable(status),
            _base.mean_density_variable(state.mean_density),
            *(variable for variables, _ in parts for variable in variables),
            *_base.peclet_variables(model, state.density),
            *_base.density_variables(model, state.density),
        ]

    def states_held(self) -> int:
        return 1 + len(self.derivatives) + (64 if self.eigenvalues == "all" else self.eigenvalues)

    def coordinates(self, context: _base.Context) -> dict[str, Any]:
        return {"parameter": list(self.derivatives)} if self.derivatives else {}

    def remedies(self) -> dict[Status, str]:
        # Newton's method was asked for the nearest state, stable or not.
        expected = [Status.unstable] if self.start == "initial" else []
        return {status: text for status, text in STEADY_REMEDIES.items() if status not in expected}


TASK = Steady
