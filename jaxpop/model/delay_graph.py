"""What a reaction's arithmetic shows before it is run: what it reads, and what it divides by."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Literal
from jaxtyping import Array

from jaxpop.compilation.jaxprs import evaluate

_UNCHANGED = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy"}
_SAME_ZEROS = _UNCHANGED | {"integer_pow", "pow", "square", "sqrt", "abs", "neg", "div"}


class Graph:
    """The operations of `function`, whose arguments are single arrays."""

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        with jax.disable_jit():  # Leaves no operation hidden inside a call.
            self._program = jaxpr = jax.make_jaxpr(function)(*example)
        self.outputs: list[Any] = list(jaxpr.outvars)
        self._makers = {var: equation for equation in jaxpr.eqns for var in equation.outvars}
        self._sources = {var: {position} for position, var in enumerate(jaxpr.invars)}
        for equation in jaxpr.eqns:
            behind = set().union(*map(self.reads, equation.invars))
            self._sources |= dict.fromkeys(equation.outvars, behind)

    def reads(self, value: Any) -> set[int]:
        """The positions of the arguments that `value` depends on."""
        return set() if isinstance(value, Literal) else self._sources.get(value, set())

    def is_shift(self, value: Any, position: int) -> bool:
        """Whether `value` is that argument plus or minus something that reads no argument."""
        if self.reads(value) != {position}:
            return False
        if value not in self._makers:
            return True
        name, operands = self._makers[value].primitive.name, self._makers[value].invars
        varying = [operand for operand in operands if self.reads(operand)]
        adds = name in (*_UNCHANGED, "add") or (name == "sub" and varying[0] is operands[0])
        return adds and len(varying) == 1 and self.is_shift(varying[0], position)

    def _factors(self, value: Any) -> Iterator[Any]:
        """`value` taken apart, since a square touches zero without changing its sign."""
        if not self.reads(value):
            return
        maker = self._makers.get(value)
        if maker is None or maker.primitive.name not in (*_SAME_ZEROS, "mul"):
            yield value
            return
        for operand in maker.invars if maker.primitive.name == "mul" else maker.invars[:1]:
            yield from self._factors(operand)

    def _divisors(self) -> Iterator[Any]:
        for equation in self._program.eqns:
            name, operands = equation.primitive.name, equation.invars
            fixed_power = name == "pow" and isinstance(operands[1], Literal)
            if name == "div":
                yield operands[1]
            elif (name == "integer_pow" and equation.params["y"] < 0) or (
                fixed_power and getattr(operands[1], "val", 0) < 0
            ):
                yield operands[0]

    def divisors(self, *arguments: Any) -> list[Array]:
        """The value of each varying factor of a divisor. It changes sign across a pole."""
        factors = [factor for divisor in self._divisors() for factor in self._factors(divisor)]
        return evaluate(self._program, arguments, outputs=list(dict.fromkeys(factors)))
