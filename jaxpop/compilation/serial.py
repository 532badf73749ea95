"""Batches and derivatives for a computation that is long and narrow, such as a march with delays.

On a CPU, XLA compiles one member's loop into a single kernel that updates its buffers in place.
In a batch each update becomes a scatter, which ends that; so members take turns.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from jaxpop.compilation import path
from jaxpop.compilation.loops import select

State = TypeVar("State")
Buffer = TypeVar("Buffer")
Result = TypeVar("Result")


def in_turn(function: Callable[[PyTree], Result]) -> Callable[[PyTree], Result]:
    """`function`, which under `vmap` on a CPU runs for one member after another."""

    def sequential(argument: PyTree) -> Result:
        # What a user's function closes over may be batched too, and must then be an argument.
        held, code = eqx.partition(eqx.filter_closure_convert(function, argument), eqx.is_array)
        return sequential_vmap(lambda held, given: eqx.combine(held, code)(given))(held, argument)

    return sequential if path.current() == "cpu" else function


def while_writing(
    cond: Callable[[State], Bool[Array, ""]],
    body: Callable[[State, Buffer], tuple[State, Buffer]],
    state: State,
    buffer: Buffer,
) -> tuple[State, Buffer]:
    """A `while` loop that never copies `buffer`, even in a batch.

    Until the whole batch has ended, `body` goes on writing to the buffers of members that have.
    """

    def advance(carry: tuple[State, Buffer]) -> tuple[State, Buffer]:
        state, buffer = body(*carry)
        return select(cond(carry[0]), state, carry[0]), buffer

    return jax.lax.while_loop(lambda c: eqxi.unvmap_any(cond(c[0])), advance, (state, buffer))


def with_forward_jacobian(function: Callable[[PyTree], Result]) -> Callable[[PyTree], Result]:
    """`in_turn(function)`, differentiable in any mode and to any order.

    The derivative by every number that varies is carried forwards, so reverse mode needs no record
    of the steps. A result that is NaN has a zero derivative, and spoils no other.
    """
    differentiable = jax.custom_jvp(lambda argument: in_turn(function)(argument))

    def jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Result, PyTree]:
        varies = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents[0])

        def with_jacobian(argument: PyTree) -> tuple[PyTree, Result]:
            varied, fixed = eqx.partition(argument, varies)
            numbers, unravel = ravel_pytree(varied)

            def of_numbers(numbers: Array) -> tuple[PyTree, Result]:
                result = function(eqx.combine(unravel(numbers), fixed))
                return eqx.filter(result, eqx.is_inexact_array), result

            return jax.jacfwd(of_numbers, has_aux=True)(numbers)

        jacobian, result = with_forward_jacobian(with_jacobian)(primals[0])
        direction = ravel_pytree(eqx.filter(tangents[0], varies))[0]

        def pushed(value: Array, derivatives: Array | None) -> Any:
            if derivatives is None:
                return SymbolicZero(jax.typeof(value).to_tangent_aval())
            return jnp.where(jnp.isnan(value)[..., None], 0, derivatives) @ direction

        return result, jax.tree.map(pushed, result, jacobian)

    differentiable.defjvp(jvp, symbolic_zeros=True)
    return differentiable
