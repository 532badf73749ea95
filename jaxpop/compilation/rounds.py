"""Kernels whose long loop can pause, so that slow members go on elsewhere with their state."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
from jaxtyping import Array, ArrayLike, Bool

from jaxpop.compilation.fusion import uncounted_while
from jaxpop.compilation.kernel import Kernel

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Legs(NamedTuple, Generic[Result]):
    """`state = leg(state, left)` from the `first` state, for as long as it `goes_on`.

    A leg hands `left` on to its `loops.while_loop`. It must be able to take up a state on which
    that loop has paused, and on either path, so the state holds all that the next step depends on.
    """

    first: Any
    goes_on: Callable[[Any], Any]
    leg: Callable[[Any, ArrayLike | None], Any]
    result: Callable[[Any], Result]


class Round(NamedTuple):
    """After one leg. The `result` holds only for a member that no longer `goes_on`."""

    result: Any
    state: list[Array]
    goes_on: Bool[Array, ""]


class KernelInRounds(Kernel[Arguments, Result]):
    """Its `round` takes a saved state, or None, after the first argument; and `left` by name."""

    def __init__(
        self, legs_of: Callable[Arguments, Legs[Result]], wide_from: int, brief: bool
    ) -> None:
        given: Any = legs_of

        def whole(*arguments: Any, **options: Any) -> Result:
            legs = given(*arguments, **options)
            last = uncounted_while(legs.goes_on, lambda state: legs.leg(state, None), legs.first)
            return legs.result(last)

        def once(first: Any, saved: Any, *others: Any, left: ArrayLike, **options: Any) -> Round:
            legs = given(first, *others, **options)
            fresh, structure = jax.tree.flatten(legs.first)
            state = legs.leg(structure.unflatten(fresh if saved is None else saved), left)
            return Round(legs.result(state), jax.tree.leaves(state), legs.goes_on(state))

        # A kept program is found by its function's name.
        for function, name in (whole, given.__name__), (once, f"{given.__name__}_round"):
            function.__module__, function.__name__ = given.__module__, name
            function.__qualname__ = name
        super().__init__(whole, wide_from, brief)
        self.round: Kernel[..., Round] = Kernel(once, wide_from, brief)


def kernel_in_rounds(
    *, wide_from: int, brief: bool = True
) -> Callable[[Callable[Arguments, Legs[Result]]], KernelInRounds[Arguments, Result]]:
    """Makes a function that gives `Legs` a kernel that gives their result."""
    return lambda legs_of: KernelInRounds(legs_of, wide_from, brief)
