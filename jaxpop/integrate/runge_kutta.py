"""The papers' method, as a Diffrax solver."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import numpy as np


class RungeKutta4(diffrax.AbstractERK):
    """The classical method. It has no error estimate, so its step is fixed."""

    tableau: ClassVar[Any] = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar[Callable[..., Any]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )

    def order(self, terms: Any) -> int:
        return 4
