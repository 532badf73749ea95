"""Steady states, with their spectra and derivatives."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array
from pydantic import Field

from jaxpop._errors import located
from jaxpop.analysis.implicit import is_isolated
from jaxpop.analysis.outcome import MAX_STEPS, is_steady
from jaxpop.analysis.spectrum import invasion_exponent, spectrum
from jaxpop.analysis.status import REMEDIES, Status
from jaxpop.analysis.steady import SteadyState, require_autonomous, steady_state
from jaxpop.ensemble.job import Values, Variable
from jaxpop.model.base import AbstractModel
from jaxpop.study.setup import Setup
from jaxpop.study.tables import Count
from jaxpop.study.tasks import _base


def eigenvalue_variables(values: Array, *leading: str) -> list[Variable]:
    dims = (*leading, "mode")
    return [
        Variable("eigenvalue_real", dims, values.real, "real part of the eigenvalue"),
        Variable("eigenvalue_imag", dims, values.imag, "imaginary part of the eigenvalue"),
    ]


def _invasion_exponents(model: AbstractModel, density: Array) -> Variable:
    exponents = jnp.stack([invasion_exponent(model, density, name) for name in model.names])
    absent = (model.state(density) == 0).reshape(len(density), -1).all(1)
    description = "growth rate of an absent species when rare"
    return Variable(
        "invasion_exponent", ("species",), jnp.where(absent, exponents, jnp.nan), description
    )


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
        count = self.eigenvalues or int(self.eigenvectors)
        return self.model_copy(
            update={"eigenvalues": count, "derivatives": tuple(dict.fromkeys(self.derivatives))}
        )

    def _spectral(self, model: AbstractModel, density: Array) -> tuple[list[Variable], Array]:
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

    def member(self, setup: Setup, values: Values, quick: bool) -> Sequence[Variable]:
        def solve(chosen: Array) -> tuple[tuple[Array, Array], SteadyState]:
            model, start = setup({**values, **dict(zip(self.derivatives, chosen, strict=True))})
            state = steady_state(
                model, start, start=self.start, max_steps=self.max_steps, quick=quick
            )
            return (state.mean_density, state.density), state

        model = setup.build(values)[0]
        chosen = jnp.array([values[name] for name in self.derivatives])
        variables: list[Variable] = []
        if self.derivatives:
            changes, state = jax.jacfwd(solve, has_aux=True)(chosen)
            d_mean, d_density = (jnp.moveaxis(change, -1, 0) for change in changes)
            smooth = is_steady(state.status) & is_isolated(model, model.state(state.density))
            status = jnp.where(
                is_steady(state.status) & ~smooth, Status.no_derivative, state.status
            )
            dims = ("parameter", "species", *_base.space(model))
            variables += [
                Variable(
                    "d_mean_density",
                    dims[:2],
                    jnp.where(smooth, d_mean, jnp.nan),
                    "derivative of the mean density",
                ),
                Variable(
                    "d_density",
                    dims,
                    model.shown(jnp.where(smooth, d_density, jnp.nan)),
                    "derivative of the density",
                ),
            ]
        else:
            state = solve(chosen)[1]
            status = state.status
        if self.eigenvalues:
            spectral, found = self._spectral(model, state.density)
            status = jnp.where(is_steady(status) & (found != Status.ok), found, status)
            variables += spectral
        return [
            _base.status_variable(status),
            _base.mean_density_variable(state.mean_density),
            *(
                [_invasion_exponents(model, state.density)]
                if _base.space(model) and model.names[1:]
                else ()
            ),
            *variables,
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
        return {status: text for status, text in REMEDIES.items() if status not in expected}


TASK = Steady
