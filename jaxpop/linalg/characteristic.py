"""The rightmost roots of det(z - A - sum of B exp(-z tau)), for a linear equation with delays.

Collocation over one delay turns the equation into a matrix, whose eigenvalues Newton's method
polishes. The argument principle then counts the roots to the right of the last one that is wanted,
and the answer stands only if that many were found.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxpop.compilation.serial import in_turn
from jaxpop.linalg import dense
from jaxpop.linalg.scales import Scalar

Root = Complex[Array, ""]

_MOST_TURNS = 200_000
"""Steps along the line, after which the roots are too many to count. It bounds the time."""
_FINER, _LARGEST_MATRIX = 5, 2000
"""A second try takes so many times the nodes, within so many rows, since its cost is cubic."""
_LARGEST_EXPONENT = 300
"""The exponential of this can still be squared without overflow."""
_POLISHES, _TRAVEL, _LAST_STEP = 6, 1e-3, 1e-6
"""Newton's steps, ample from so near; and the most that all, and the last, may move a root."""
_DISTINCT = 1e-7
"""Real parts closer than this share are as one: rounding splits a double root by about 1e-8."""

_solve = dense.guarded(jnp.linalg.solve)
_phase_and_quotient = dense.one_by_one(
    lambda a, b: (jnp.linalg.slogdet(a)[0], jnp.linalg.solve(a, b))
)


class Characteristic(eqx.Module):
    """dy/dt = `now` y(t) + the sum of `past` y(t - `delays`)."""

    now: Float[Array, "m m"]
    past: Float[Array, "lag m m"]
    delays: Float[Array, " lag"]

    def _lagged(self, z: Array) -> Array:
        exponent = -z * self.delays
        # Far to the left, a term that is absent must stay zero.
        exponent = jnp.where(exponent.real > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent)
        return self.past * jnp.exp(exponent)[:, None, None]

    def matrix(self, z: Root) -> Complex[Array, "m m"]:
        return z * jnp.eye(len(self.now)) - self.now - self._lagged(z).sum(0)

    def phase_and_step(self, z: Root) -> tuple[Root, Root]:
        """The determinant's direction, and Newton's step towards a root."""
        matrix, slope = jax.jvp(self.matrix, (z,), (jnp.ones_like(z),))
        if len(matrix) == 1:
            return jnp.sign(matrix[0, 0]), jnp.where(matrix == 0, 0, -matrix / slope)[0, 0]
        phase, quotient = _phase_and_quotient(matrix, slope)
        step = -1 / jnp.trace(quotient)
        # On a root, rounding may leave a determinant where the solve meets a zero pivot.
        on_root = (phase == 0) | (jnp.isfinite(matrix).all() & ~jnp.isfinite(quotient).all())
        return phase, jnp.where(on_root, 0, step)

    @property
    def span(self) -> Scalar:
        """The longest delay on a loop of influence. If it is zero, there are only m roots."""
        reaches = jnp.eye(len(self.now)) + (self.now != 0) + (self.past != 0).any(0)
        for _ in range(len(self.now).bit_length()):
            reaches = jnp.sign(reaches @ reaches)
        on_a_loop = ((self.past != 0) & (reaches.T > 0)).any((1, 2))
        return jnp.max(self.delays, where=on_a_loop, initial=0.0)

    def _estimates(self, nodes: int) -> Complex[Array, " estimate"]:
        """The eigenvalues of the equation's generator, on Chebyshev nodes over one span."""
        m, span = len(self.now), self.span
        angles = np.linspace(0, np.pi, nodes)
        to_series = np.linalg.inv(np.cos(angles[:, None] * np.arange(nodes)))
        slopes = np.polynomial.chebyshev.chebder(to_series)
        derivative = np.polynomial.chebyshev.chebval(np.cos(angles), slopes).T
        # Delays beyond the span lie on no loop, so that any value serves for them.
        places = jnp.where(span > 0, 1 - 2 * self.delays / span, 1).clip(-1, 1)
        reads = jnp.cos(jnp.arccos(places)[:, None] * np.arange(nodes)) @ to_series
        top = jnp.einsum("lij,ln->inj", self.past, reads).at[:, 0].add(self.now).reshape(m, -1)
        rest = jnp.kron(derivative[1:], jnp.eye(m)) * jnp.where(span > 0, 2 / span, 0)
        plain = dense.eigvals(self.now + self.past.sum(0))
        plain = jnp.pad(plain, (0, m * (nodes - 1)), constant_values=jnp.nan)
        return jnp.where(span > 0, dense.eigvals(jnp.concatenate([top, rest])), plain)

    def polished(self, nodes: int, typical_rate: Scalar) -> Complex[Array, " estimate"]:
        """The roots that `nodes` resolve, rightmost first, and then NaN."""

        def polish(estimate: Root) -> Root:
            def improve(_: int, state: tuple[Root, Root]) -> tuple[Root, Root]:
                step = self.phase_and_step(state[0])[1]
                return state[0] + step, step

            root, step = jax.lax.fori_loop(0, _POLISHES, improve, (estimate, estimate))
            scale = jnp.abs(estimate) + jnp.minimum(typical_rate, 1 / self.span)
            # An estimate that travels far would only find another one's root again.
            stays = jnp.abs(root - estimate) < _TRAVEL * scale
            stays &= jnp.abs(step) < _LAST_STEP * scale
            return jnp.where(self.span == 0, estimate, jnp.where(stays, root, jnp.nan))

        estimates = self._estimates(nodes)
        # Polishing the upper one of each pair for both keeps them exact conjugates.
        upper = jax.vmap(polish)(jax.lax.complex(estimates.real, jnp.abs(estimates.imag)))
        roots = jnp.where(estimates.imag < 0, upper.conj(), upper)
        return roots[jnp.lexsort((-roots.imag, -roots.real))]

    def count_right_of(self, line: Scalar, needed: ArrayLike = True) -> Scalar:
        """How many roots have a real part above `line`; NaN if they are too many to count."""
        m, own = len(self.now), jnp.diag(self.now)
        others = jnp.abs(self.now - jnp.diag(own)) + jnp.abs(self._lagged(line)).sum(0)
        # Above this height the diagonal of `now` sets the phase, to well within a quarter turn.
        top = 2 * m * jnp.max(jnp.abs(dense.eigvals(others)))

        def climb(state: tuple[Array, ...]) -> tuple[Array, ...]:
            height, phase, step, turned, count = state
            height = jnp.minimum(height + jnp.minimum(abs(step), 1 / (m * self.span)) / 3, top)
            new, step = self.phase_and_step(jax.lax.complex(line, height))
            return height, new, step, turned + jnp.angle(new / phase), count + 1

        zero = jnp.zeros_like(line)
        height, _, _, turned, _ = jax.lax.while_loop(
            lambda state: needed & (state[0] < top) & (state[4] < _MOST_TURNS),
            climb,
            (zero, *self.phase_and_step(jax.lax.complex(line, zero)), zero, zero),
        )
        turned += jnp.sum(jnp.pi / 2 - jnp.arctan2(top, line - own))
        return jnp.where(height >= top, jnp.round(m / 2 - turned / jnp.pi), jnp.nan)


def _is_complete(equation: Characteristic, roots: Array, count: int, typical_rate: Scalar) -> Array:
    """Whether no root is missing among the first `count`."""
    last, span = roots[count - 1], equation.span
    near = jnp.minimum(typical_rate, 1 / span)
    clear = roots.real < last.real - _DISTINCT * (jnp.abs(last) + near)
    line = (last.real + jnp.max(roots.real, where=clear, initial=last.real - near)) / 2
    counted = equation.count_right_of(line, (span > 0) & jnp.isfinite(line))
    return jnp.where(span > 0, counted == jnp.sum(roots.real > line), jnp.isfinite(roots[0]))


def rightmost(
    equation: Characteristic, count: int, typical_rate: Scalar, needed: ArrayLike = True
) -> tuple[Complex[Array, " root"], Bool[Array, ""]]:
    """The `count` rightmost roots and the next, and whether they are certain. Not differentiable.

    Where delays play no part there are only m roots, and the rest are NaN.
    """
    coarse = 16 + 2 * count
    fine = max(coarse + 8, min(_FINER * coarse, _LARGEST_MATRIX // len(equation.now)))

    def search(given: tuple[Characteristic, Scalar, Array]) -> tuple[Array, Array]:
        equation, typical_rate, needed = given
        needed &= jnp.array([jnp.isfinite(part).all() for part in jax.tree.leaves(given)]).all()

        def roots_by(nodes: int) -> Array:
            roots = equation.polished(nodes, typical_rate)
            return jnp.pad(roots, (0, len(equation.now) * (fine - nodes)), constant_values=jnp.nan)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            ways = [functools.partial(roots_by, nodes) for nodes in (coarse, fine)]
            roots = jax.lax.switch(state[0], ways)
            return (
                state[0] + 1,
                roots[: count + 1],
                _is_complete(equation, roots, count, typical_rate),
            )

        first = (jnp.asarray(0), jnp.full(count + 1, jnp.nan, complex), jnp.asarray(False))
        return jax.lax.while_loop(lambda s: needed & ~s[2] & (s[0] < 2), attempt, first)[1:]

    return in_turn(search)(jax.lax.stop_gradient((equation, typical_rate, jnp.asarray(needed))))


def as_root(equation: Characteristic, root: Root) -> tuple[Root, Complex[Array, " m"]]:
    """`root`, marked as a simple one so that it moves with `equation`, and its eigenvector."""
    left, _, right = dense.svd(equation.matrix(root))
    border, m = jnp.append(right[-1], 0), len(right)

    def defect(z: Root) -> Root:
        """Zero just where the matrix is singular, and unlike the determinant smooth there."""
        bordered = jnp.vstack([jnp.hstack([equation.matrix(z), left[:, -1:]]), border])
        return _solve(bordered, jnp.eye(m + 1, dtype=z.dtype)[m])[m]

    moving = jax.lax.custom_root(
        defect, root, lambda _, z: z, lambda linear, value: value / linear(jnp.ones_like(value))
    )
    return moving, right[-1].conj()
