"""A few members advanced together."""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpop._errors import JaxpopWarning
from jaxpop._jaxprs import Program, evaluate
from jaxpop.numerics.lanes import interpreter
from jaxpop.numerics.lanes.unrolled import Unrolled

Flat = list[Array]

_NEWEST_TESTED = (0, 12)


def _repeated(step: Callable[[Flat], Flat], first: Flat, enough: Array | int) -> Flat:
    return jax.lax.while_loop(lambda carry: jnp.sum(carry[-1]) > enough, step, first)


def _vmapped(
    advance: Program, batched: list[bool], constants: Flat, carry: Flat, enough: Array | int
) -> Flat:
    axes = [*(0 if b else None for b in batched), *[0] * len(carry)]
    step = jax.vmap(functools.partial(evaluate, advance), (axes,))
    return _repeated(lambda carry: step([*constants, *carry]), carry, enough)


def _unrolled(
    advance: Program, batched: list[bool], constants: Flat, carry: Flat, enough: Array | int
) -> Flat:
    lanes = len(carry[-1])

    def split(array: Array, is_batched: bool = True) -> Unrolled:
        return Unrolled.split(jnp.moveaxis(array, 0, -1) if is_batched else array[..., None])

    def flat(values: list[Unrolled]) -> Flat:
        return [part for value in values for part in value.flat(lanes)]

    def regrouped(parts: Flat) -> list[Unrolled]:
        return interpreter.regrouped(parts, advance.outvars)

    fixed = list(map(split, constants, batched))
    last = _repeated(
        lambda parts: flat(interpreter.run(advance, [*fixed, *regrouped(parts)])),
        flat(list(map(split, carry))),
        enough,
    )
    return [jnp.moveaxis(value.joined(lanes), -1, 0) for value in regrouped(last)]


@functools.cache
def _passes_trial() -> bool:
    """Whether a small sweep is recognised, and gives unrolled what it gives under `vmap`."""

    @jax.jit
    def advance(field: Array, busy: Array) -> Flat:
        rows = jnp.pad(field, [(0, 0), (1, 0)])[:, :-1].T
        swept = jax.lax.scan(lambda a, row: (a / 2 + row, a), field[:, 0], rows, reverse=True)[1].T
        return [jnp.stack([swept[1] - field[0], swept.sum(0) * field.max()]), ~busy]

    carry = [np.sin(np.arange(36.0)).reshape(3, 2, 6), np.ones(3, bool)]
    program = jax.make_jaxpr(advance)(*(array[0] for array in carry))

    def both(carry: Flat) -> Flat:
        return [way(program, [], [], carry, 0)[0] for way in (_unrolled, _vmapped)]

    # Compiled by hand, it runs now, although the caller is being traced.
    found, expected = jax.jit(both).lower(carry).compile()(carry)
    return interpreter.sweeps_small_blocks(program) and np.allclose(found, expected, atol=1e-5)


def in_lockstep(
    advance: Program,
    batched: list[bool],
    constants: Flat,
    carry: Flat,
    enough: Array,
    *,
    unroll: bool,
) -> Flat:
    """Repeat `advance` until no more than `enough` members are busy.

    It maps `constants` and `carry` to a new carry, whose last entry says whether the member is
    busy. The carry, and the constants that are `batched`, have the members on their first axis.
    """
    if len(carry[-1]) == 1:
        own = [c[0] if b else c for c, b in zip(constants, batched, strict=True)]
        first = [array[0] for array in carry]
        last = _repeated(lambda carry: evaluate(advance, [*own, *carry]), first, enough)
        return [array[None] for array in last]
    try:
        if unroll and jax.__version_info__[:2] > _NEWEST_TESTED and not _passes_trial():
            raise NotImplementedError("a trial sweep came out wrong")
        if unroll and interpreter.sweeps_small_blocks(advance):
            return _unrolled(advance, batched, constants, carry, enough)
    except Exception as error:  # The body is already traced, so the fault is not the user's.
        warnings.warn(
            f"jaxpop cannot rearrange the programs of JAX {jax.__version__} "
            f"({type(error).__name__}: {str(error)[:200]}), so it uses plain vmap. The results "
            "are the same, but large sweeps are slower. Update jaxpop, or install "
            f"'jax=={'.'.join(map(str, _NEWEST_TESTED))}.*' or an earlier one.",
            JaxpopWarning,
            stacklevel=1,
        )
    return _vmapped(advance, batched, constants, carry, enough)
