"""A user's function as a pytree that is called with its arguments by name."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxpop._errors import InputError, suggestion
from jaxpop.compilation.forms import Traced, traced
from jaxpop.compilation.tracing import is_traced


class UserFunction(eqx.Module):
    """`function(constants, named)`, where `named` holds a value for each name in `reads`.

    A function that has a `text` is displayed by it, with its `constants` by name.
    """

    function: Callable[[PyTree, Mapping[str, Any]], Any] = eqx.field(static=True)
    reads: tuple[str, ...] = eqx.field(static=True)
    constants: PyTree

    def __call__(self, offered: Mapping[str, Any]) -> Any:
        return self.function(self.constants, {name: offered[name] for name in self.reads})

    def with_numbers_as_data(self, example: Mapping[str, Any]) -> "UserFunction":
        """The same for arguments like `example`, with the numbers in its code among its leaves."""
        if self.function is _call_traced:
            return self
        leaves, structure = jax.tree.flatten(self.constants)

        def call(leaves: list[Any], named: Mapping[str, Any]) -> Any:
            return self.function(jax.tree.unflatten(structure, leaves), named)

        leaves = [np.asarray(leaf) if isinstance(leaf, float) else leaf for leaf in leaves]
        function = traced(call, leaves, {name: example[name] for name in self.reads})
        if function.form.digest is None and not is_traced(function):
            return self
        return UserFunction(_call_traced, self.reads, (function, leaves))


def _call_traced(constants: tuple[Traced, list[Any]], named: Mapping[str, Any]) -> Any:
    return constants[0](constants[1], named)


class _ByKeyword(eqx.Module):
    """Equal for equal functions, so that building a model again does not compile it again."""

    skeleton: Any

    def __call__(self, leaves: PyTree, named: Mapping[str, Any]) -> Any:
        return eqx.combine(leaves, self.skeleton)(**named)


def _is_real(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)


def as_user_function(
    function: Callable[..., Any], offered: Collection[str], name: str
) -> UserFunction:
    """`function`, whose arguments without a default must be named after what is `offered`."""
    if isinstance(function, UserFunction):
        return function
    reads = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.VAR_KEYWORD:
            reads += [known for known in offered if known not in (*reads, "t")]
        elif argument.name in offered and argument.kind is not argument.POSITIONAL_ONLY:
            reads.append(argument.name)
        elif argument.default is argument.empty:
            raise InputError(
                f"{name} is a function of '{argument.name}', but arguments are passed by name. "
                + suggestion(argument.name, offered)
            )
    leaves, skeleton = eqx.partition(function, _is_real)
    return UserFunction(_ByKeyword(skeleton), tuple(reads), leaves)


def with_closure_exposed(rule: UserFunction, example: Mapping[str, Any]) -> UserFunction:
    """`rule` with the traced values that it closes over as leaves, where derivatives see them."""
    if not isinstance(rule.function, _ByKeyword):
        return rule
    named = {name: example[name] for name in rule.reads}
    converted, hidden = jax.closure_convert(lambda named: rule(named), named)
    if not hidden:
        return rule
    return UserFunction(lambda constants, named: converted(named, *constants), rule.reads, hidden)
