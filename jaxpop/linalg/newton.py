"""Damped Newton iteration, with steps in pseudo-time wherever Newton makes no headway."""

from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxpop.compilation import loops
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.scales import Scalar, Sizes, relative
from jaxpop.linalg.stencil import Field, Stencil

_ITERATIONS = 300
"""Far more than Newton's method needs, since steps in pseudo-time count too."""
_LEAST_DAMPING = 1 / 32
"""A step that fails even at this share has stalled, and pseudo-time takes over."""
_LEAST_SIZE = 1e-3
"""A share of the guess. Without this floor, a species on its way to zero would never converge."""
_EXACT = 1e-11
"""A relative step that ends the search. A species below this share of its guess is thus zero."""
_INEXACT = 1e-6
"""The accuracy of an iterative solve. Each step then gains about as many digits."""
_LEAST_SHIFT, _ZERO_RATE = 16, 64
"""In roundings of the Jacobian. The second is the larger, to cover what the first hides."""
_LONGEST_IN_TIME, _LONGEST_NEWTON = 0.5, 1e3
"""Relative steps. One in pseudo-time must follow the path, while Newton's need only contract."""
_EASED, _STIFFENED, _NO_SHIFT = 3, 4, 1e-9
"""The shift's fall on success and rise on failure; and, in typical rates, where Newton resumes."""


class System(Protocol):
    def rate(self, density: Field, t: ArrayLike = ...) -> Field: ...
    def jacobian(self, density: Field, t: ArrayLike = ...) -> Stencil: ...
    def peak(self, field: Field) -> Sizes: ...
    @property
    def autonomous(self) -> bool: ...


class _Iterate(eqx.Module):
    y: Field
    damping: Scalar
    shift: Scalar
    """One over the pseudo-time step; zero for a Newton step."""
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def find_root(
    system: System, guess: Field, typical_rate: Scalar, needed: ArrayLike = True
) -> tuple[Field, Bool[Array, ""]]:
    """A root of `system.rate` near `guess`, stable or not, and whether it was found.

    `typical_rate` is a typical rate of the system, which sets the first step in pseudo-time.
    """
    eps, first_size = jnp.finfo(guess.dtype).eps, system.peak(guess)

    def iterate(old: _Iterate) -> _Iterate:
        size = jnp.maximum(system.peak(old.y), _LEAST_SIZE * first_size)

        def norm(field: Field) -> Scalar:
            return jnp.max(relative(system.peak(field), size))

        jacobian, rate = system.jacobian(old.y), system.rate(old.y)
        rounding = eps * jnp.maximum(jacobian.bulk_stiffness(), typical_rate)
        # The least shift keeps a step along a family of roots finite.
        shifted = (-jacobian).plus_diagonal(old.shift + _LEAST_SHIFT * rounding)
        matrix = Factored(shifted, accuracy=_INEXACT, sizes=size)
        step = matrix.solve_values(rate)
        y = old.y + old.damping * step
        length, left = norm(step), norm(matrix.solve_values(system.rate(y)))

        in_time = old.shift > 0
        appeared = ((size == 0) & (system.peak(step) > 0)).any()
        # A mode as slow as the least shift is not resolved, so its rate must count as zero.
        exact = ~in_time & ~appeared & ((length < _EXACT) | (norm(rate) < _ZERO_RATE * rounding))
        contracts = appeared | (left <= (1 - old.damping / 4) * length)
        accepted = jnp.isfinite(left) & jnp.where(
            in_time, length < _LONGEST_IN_TIME, contracts & (length < _LONGEST_NEWTON)
        )
        stalled = ~in_time & ~accepted & (old.damping <= _LEAST_DAMPING)
        shift = jnp.where(accepted, old.shift / _EASED, _STIFFENED * old.shift)
        return _Iterate(
            y=jnp.where(accepted, y, old.y),
            damping=jnp.where(
                in_time | stalled,
                1,
                jnp.where(accepted, (2 * old.damping).clip(max=1), old.damping / 2),
            ),
            shift=jnp.where(
                stalled, typical_rate, jnp.where(shift < _NO_SHIFT * typical_rate, 0, shift)
            ),
            converged=exact & ((old.damping == 1) | ~accepted),
            iterations=old.iterations + 1,
        )

    first = _Iterate(guess, jnp.ones(()), jnp.zeros(()), jnp.asarray(False), jnp.zeros((), int))
    last = loops.while_loop(
        lambda it: needed & ~it.converged & (it.iterations < _ITERATIONS),
        iterate,
        first,
        lanes=loops.lanes_for(guess.shape),
    )
    vanished = system.peak(last.y) < _EXACT * first_size
    return jnp.where(vanished, 0, last.y), last.converged
