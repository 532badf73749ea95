"""Every operator and function that a formula may use, for NumPy and JAX alike."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple


class Operation(NamedTuple):
    """`apply(library, *arguments)`. `most` is None for any number of arguments."""

    apply: Callable[..., Any]
    least: int = 1
    most: int | None = 1


def _named(name: str, count: int = 1) -> Operation:
    return Operation(lambda xp, *values: getattr(xp, name)(*values), count, count)


def _truth(name: str, count: int = 2) -> Operation:
    return Operation(lambda xp, *v: xp.where(getattr(xp, name)(*v), 1.0, 0.0), count, count)


def _folded(name: str) -> Operation:
    return Operation(lambda xp, *values: functools.reduce(getattr(xp, name), values), 2, None)


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    # A whole exponent is a few products: faster, and smooth at zero and below.
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return xp.asarray(base) ** int(exponent)
    return xp.power(base, exponent)


_PLAIN = "sin cos tan sinh cosh tanh exp expm1 log log1p log2 log10 sqrt cbrt abs sign floor ceil"
_INVERSES = {"sin", "cos", "tan", "sinh", "cosh", "tanh"}

FUNCTIONS: dict[str, Operation] = (
    {name: _named(name) for name in _PLAIN.split()}
    | {prefix + name: _named("arc" + name) for name in sorted(_INVERSES) for prefix in ("a", "arc")}
    | {
        "ln": _named("log"),
        "atan2": _named("arctan2", 2),
        "hypot": _named("hypot", 2),
        "mod": _named("mod", 2),
        "pow": Operation(_power, 2, 2),
        "clip": _named("clip", 3),
        "min": _folded("minimum"),
        "max": _folded("maximum"),
        "where": Operation(lambda xp, test, yes, no: xp.where(test != 0, yes, no), 3, 3),
    }
)

COMPARISONS = {
    "<": _truth("less"),
    "<=": _truth("less_equal"),
    ">": _truth("greater"),
    ">=": _truth("greater_equal"),
    "==": _truth("equal"),
    "!=": _truth("not_equal"),
}

OPERATIONS: dict[str, Operation] = (
    FUNCTIONS
    | COMPARISONS
    | {
        "+": _named("add", 2),
        "-": _named("subtract", 2),
        "*": _named("multiply", 2),
        "/": _named("divide", 2),
        "%": _named("mod", 2),
        "**": FUNCTIONS["pow"],
        "and": _truth("logical_and"),
        "or": _truth("logical_or"),
        "not": _truth("logical_not", 1),
        "-x": _named("negative"),
    }
)
