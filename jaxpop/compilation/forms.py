"""A traced function in two parts: its form, which decides the program, and its numbers.

Functions that differ only in their numbers have equal forms, and so share compiled code.
"""

import enum
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jaxtyping import PyTree

from jaxpop.compilation.jaxprs import Program, evaluate, opened
from jaxpop.compilation.tracing import as_array, is_traced

_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call")


class _OpaqueError(Exception):
    """The program calls back into Python, so its text does not tell what it computes."""


def _equations(program: Program) -> Iterator[JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _text(value: Any, known: dict[int, str]) -> str:
    """What an equation's parameter or constant says of the computation, in any process."""
    if hasattr(value, "eqns"):
        if id(value) not in known:
            known[id(value)] = _program_digest(value, known)
        return known[id(value)]
    if isinstance(value, tuple | list):
        return repr([_text(part, known) for part in value])
    if isinstance(value, Mapping):
        return repr([(key, _text(value[key], known)) for key in sorted(value)])
    if isinstance(value, str | int | None | enum.Enum | np.dtype):
        return repr(value)
    if is_traced(value):
        raise _OpaqueError
    if eqx.is_array_like(value):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    # The rest are shardings, and rules for derivatives and batches that show only an address.
    return "" if " at 0x" in (text := repr(value)) or "Wrapped function" in text else text


def _program_digest(program: Program, known: dict[int, str]) -> str:
    names: dict[Var, int] = {}

    def named(variables: Sequence[Any]) -> list[Any]:
        return [
            (_text(v.val, known) if isinstance(v, Literal) else names.setdefault(v, len(names)),
             str(v.aval))
            for v in variables
        ]  # fmt: skip

    parts = [
        named([*program.constvars, *program.invars]),
        _text(getattr(program, "consts", ()), known),
    ]
    for equation in program.eqns:
        if "callback" in equation.primitive.name or equation.effects:
            raise _OpaqueError
        parameters = {k: v for k, v in equation.params.items() if k != "name"}
        variables = named([*equation.invars, *equation.outvars])
        parts.append((equation.primitive.name, _text(parameters, known), variables))
    return hashlib.sha256(repr([*parts, named(program.outvars)]).encode()).hexdigest()


class Form:
    """Operations on some numbers and then some arguments. `fixed` are the constants that stay."""

    def __init__(self, program: Jaxpr, fixed: Sequence[Any]) -> None:
        self._program, self._fixed = program, list(fixed)

    def __call__(self, *arrays: Any) -> list[Any]:
        return evaluate(self._program, arrays, constants=self._fixed)

    @property
    def computes(self) -> bool:
        """Whether there is any operation, or the results are only passed through."""
        return bool(self._program.eqns)

    def _with_derivative(self) -> Program:
        def pushed(*arrays: Any) -> Any:
            real, others = eqx.partition(arrays, eqx.is_inexact_array)
            return eqx.filter_jvp(lambda real: self(*eqx.combine(real, others)), (real,), (real,))

        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self._program.invars]  # pyright: ignore[reportAttributeAccessIssue]
        return jax.make_jaxpr(pushed)(*shapes)

    @functools.cached_property
    def digest(self) -> str | None:
        """The same in any process for the same operations; None if they cannot all be read."""
        programs = [self._program, self._fixed]
        try:
            # A rule for the derivative is Python code, which shows only once it is traced.
            if any(e.primitive.name in _OWN_DERIVATIVE for e in _equations(self._program)):
                programs.append(self._with_derivative())
            return hashlib.sha256(_text(programs, {}).encode()).hexdigest()
        except (_OpaqueError, TypeError, ValueError, NotImplementedError):
            return None

    def reads(self) -> list[set[int]]:
        """For each result, the positions of the inputs that it depends on."""
        sources = {variable: {at} for at, variable in enumerate(self._program.invars)}

        def behind(variables: Sequence[Any]) -> set[int]:
            return set().union(*(sources.get(v, ()) for v in variables if isinstance(v, Var)))

        for equation in self._program.eqns:
            sources |= dict.fromkeys(equation.outvars, behind(equation.invars))
        return [behind([variable]) for variable in self._program.outvars]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Form) and self.digest is not None and self.digest == other.digest
        )


class Traced(eqx.Module):
    """A function whose numbers are its leaves. It takes what it was traced with."""

    form: Form = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    numbers: list[Any]

    def __call__(self, *arguments: PyTree) -> PyTree:
        # A number has no derivative to give, and one of zero may turn into NaN on its way.
        numbers = [jax.lax.stop_gradient(n) if is_traced(n) else n for n in self.numbers]
        return jax.tree.unflatten(self.structure, self.form(*numbers, *jax.tree.leaves(arguments)))

    def reads(self) -> list[set[int]]:
        """For each leaf of the result, the positions of the arguments' leaves behind it."""
        first = len(self.numbers)
        return [{at - first for at in places if at >= first} for places in self.form.reads()]


def _is_finite(value: Any) -> bool:
    """An infinity or a NaN among a model's leaves would mark it as invalid."""
    is_real = jnp.issubdtype(jnp.result_type(value), jnp.floating)
    return is_traced(value) or not is_real or bool(np.isfinite(np.asarray(value)).all())


def _needed(program: Program) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations that the results need, and the variables that those read."""
    wanted, equations = {v for v in program.outvars if isinstance(v, Var)}, []
    for equation in reversed(program.eqns):
        if wanted.intersection(equation.outvars):
            equations.append(equation)
            wanted.update(v for v in equation.invars if isinstance(v, Var))
    return equations[::-1], wanted


def _without_numbers(program: Program, structure: Any) -> Traced:
    equations, wanted = _needed(program)
    constants = [
        (v, c) for v, c in zip(program.constvars, program.consts, strict=True) if v in wanted
    ]
    numbers = {variable: as_array(value) for variable, value in constants if _is_finite(value)}
    fixed = {variable: value for variable, value in constants if variable not in numbers}

    def lifted(atom: Any, is_exponent: bool = False) -> Any:
        if not (hasattr(atom, "val") and jnp.issubdtype(atom.aval.dtype, jnp.floating)):
            return atom
        value = np.array(atom.val, atom.aval.dtype)
        if not _is_finite(value) or (is_exponent and (value < 0).all()):  # That one makes a pole.
            return atom
        numbers[variable := Var(atom.aval)] = value
        return variable

    equations = [
        e.replace(
            invars=[
                lifted(v, e.primitive.name == "pow" and at == 1) for at, v in enumerate(e.invars)
            ]
        )
        for e in equations
    ]
    outputs = [lifted(variable) for variable in program.outvars]
    inner = opened(program, list(fixed), [*numbers, *program.invars], outputs, equations)
    return Traced(Form(inner, list(fixed.values())), structure, list(numbers.values()))


def traced(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """`function` as it is now, with its globals and its closure, for arguments like `examples`."""
    # A new function each time, or JAX would answer with the trace that it has kept.
    program, result = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)
    return _without_numbers(program, jax.tree.structure(result))
