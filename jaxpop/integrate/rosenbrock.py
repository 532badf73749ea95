"""The Rosenbrock methods as a Diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal

import diffrax
import equinox as eqx
import jax.numpy as jnp

from jaxpop._errors import InputError
from jaxpop.integrate.rodas import NAMES, Rodas, cubic
from jaxpop.linalg.stencil import Field


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: Field
    y1: Field
    bend: tuple[Field, Field]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Field:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        length = self.t1 - self.t0
        return cubic(
            (t0 - self.t0) / jnp.where(length == 0, 1, length), self.y0, self.y1, self.bend
        )


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Rodas3 or RODAS, for integrating a model with `diffrax.diffeqsolve`.

    Pass the model as `args`, with `ODETerm(lambda t, y, model: model.rate(y, t))`: the Jacobian
    is the model's, so the term must add nothing to it. `BacksolveAdjoint` solves other equations,
    and needs a `solver` of its own.

    Args:
        accuracy: the order, 3 or 4.

    Example:
        >>> import diffrax
        >>> solution = diffrax.diffeqsolve(  # doctest: +SKIP
        ...     diffrax.ODETerm(lambda t, y, model: model.rate(y, t)),
        ...     jaxpop.Rosenbrock(),
        ...     t0=0.0,
        ...     t1=10.0,
        ...     dt0=0.01,
        ...     y0=model.state({"u": 0.5, "v": 0.1}),
        ...     args=model,
        ...     stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-9),
        ... )
    """

    accuracy: Literal[3, 4] = eqx.field(default=4, static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Cubic]] = _Cubic

    def __check_init__(self) -> None:
        if self.accuracy not in NAMES.values():
            raise InputError(f"the Rosenbrock methods have order 3 or 4, not {self.accuracy}.")

    def order(self, terms: Any) -> int:
        return self.accuracy

    def init(self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any) -> None:
        if not hasattr(args, "jacobian"):
            raise InputError(
                f"Rosenbrock takes its Jacobian from the model, but args is {type(args).__name__}. "
                "Pass args=model, with ODETerm(lambda t, y, model: model.rate(y, t))."
            )
        if not eqx.is_array(y0):
            raise InputError(
                "Rosenbrock steps one array of densities. Pass y0=model.state(start); and give "
                "BacksolveAdjoint a solver of its own, as in BacksolveAdjoint(solver=Kvaerno5())."
            )

    def func(self, terms: Any, t0: Any, y0: Field, args: Any) -> Field:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Field, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Field, Field, dict[str, Any], None, Any]:
        # Going backwards, Diffrax counts in minus the time, and only the term knows of it.
        direction = terms.contr(0.0, 1.0)
        tried = Rodas(self.accuracy).stages(
            lambda t, y: terms.vf(t, y, args), args, t0, t1, y0, direction
        )
        return tried.y, tried.error, tried.dense, None, diffrax.RESULTS.successful
