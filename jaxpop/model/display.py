"""Models and habitats as people read them: equations in text, and a small picture in Jupyter."""

import html
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from jaxpop.compilation.tracing import is_traced
from jaxpop.model.grid import AXES, SIDES, Grid
from jaxpop.model.user_function import UserFunction

_PICTURE_CELLS = 48
"""Along a side of a map. Each cell is an SVG element, which a notebook has to store."""


class _Motion(Protocol):
    """One species' coefficients along one axis. None is a term that it does not have."""

    @property
    def diffusion(self) -> Any: ...
    @property
    def resource_taxis(self) -> Any: ...
    @property
    def taxis(self) -> Sequence[Any]: ...
    @property
    def drift(self) -> Any: ...


def number(value: Any) -> str:
    """A number; the range of an array; or a question mark for what is not known yet."""
    if is_traced(value) or np.asarray(value).dtype.kind not in "biuf":
        return "?"
    low, high = (f"{float(end(value)):.6g}".replace("-", "−") for end in (np.nanmin, np.nanmax))
    return low if low == high else f"[{low} … {high}]"


def reaction(rule: UserFunction, reads: Iterable[str]) -> str:
    """The formula with its parameters, or else a function of what it `reads`."""
    while isinstance(rule.constants, UserFunction):
        rule = rule.constants
    if (text := getattr(rule.function, "text", None)) is None:
        return f"f({', '.join(reads)})"
    values = ", ".join(f"{name} = {number(value)}" for name, value in rule.constants.items())
    return f"{text},  with {values}" if values else text


def _sum(terms: Iterable[str]) -> str:
    return " + ".join(terms).replace("+ −", "− ")


def _flux(name: str, motion: _Motion, names: Sequence[str], gradient: str) -> str:
    """Minus the flux along one axis."""
    pulls = zip((motion.resource_taxis, *motion.taxis), ("p", *names), strict=True)
    velocity = [f"{number(c)} {gradient}{target}" for c, target in pulls if c is not None]
    velocity += [] if motion.drift is None else [number(motion.drift)]
    spreading = f"{number(motion.diffusion)} {gradient}{name}"
    return f"{spreading} − {name} ({_sum(velocity)})" if velocity else spreading


def equations(
    names: Sequence[str], motions_by_axis: Sequence[Sequence[_Motion]], growths: Sequence[Any]
) -> Iterator[str]:
    """A line for each species."""
    crowd = ("({})" if len(names) > 1 else "{}").format(" + ".join(names))
    for i, (name, growth) in enumerate(zip(names, growths, strict=True)):
        motions = [along[i] for along in motions_by_axis]
        if len({_flux(name, motion, names, "∇") for motion in motions}) == 1:
            terms = [f"∇·({_flux(name, motions[0], names, '∇')})"]
        else:
            pairs = zip(AXES, motions, strict=True)
            terms = [f"∂{x}({_flux(name, motion, names, f'∂{x} ')})" for x, motion in pairs]
        if isinstance(growth, UserFunction):
            terms.append(reaction(growth, growth.reads))
        else:
            terms.append(f"{number(growth)} {name} (1 − {crowd}/p)")
        yield f"∂{name}/∂t = {_sum(terms)}"


def habitat_text(grid: Grid, resource: Any, pieces: int, scheme: str) -> str:
    """One line. `resource` is NaN outside the habitat, or None if it is not known yet."""
    axes = grid.axes
    size = " × ".join(number(axis.length) for axis in axes)
    counts = " × ".join(str(axis.intervals) for axis in axes)
    cells = f"{counts} {'pixels' if axes[0].pixels else 'intervals'}"
    split = f", in {pieces} pieces" * (pieces > 1)
    sides = {
        side: kind.replace("_", " ")
        for pair, axis in zip(SIDES, axes, strict=False)
        for side, kind in zip(pair, axis.ends, strict=True)
    }
    edges = ", ".join(f"{side} {kind}" for side, kind in sides.items())
    edges = sides["left"] if len(set(sides.values())) == 1 else edges
    return (
        f"Habitat of size {size} on {cells}{split}; resource p = {number(resource)}; "
        f"edges: {edges}; {scheme} scheme"
    )


def picture(grid: Grid, resource: np.ndarray) -> str:
    """The resource as a profile, or as a map with north up."""
    stride = math.ceil(max(resource.shape) / _PICTURE_CELLS ** (3 - resource.ndim))
    share = np.nan_to_num(resource / np.nanmax(resource))[
        (slice(None, None, stride),) * resource.ndim
    ]
    if share.ndim == 1:
        outline = " ".join(f"{i},{1 - value:.3f}" for i, value in enumerate(share))
        box, height = f"{len(share) - 1} 1", 50
        shapes = f'<polygon points="0,1 {outline} {len(share) - 1},1"/>'
    else:
        width, depth = (float(axis.length) for axis in grid.axes)
        box, height = "{} {}".format(*share.shape), np.clip(240 * depth / width, 20, 400)
        shapes = "".join(
            f'<rect x="{i}" y="{j}" width="1" height="1" opacity="{0.1 + 0.9 * value:.2f}"/>'
            for (i, j), value in np.ndenumerate(share[:, ::-1])
            if value
        )
    return (
        f'<svg width="240" height="{height:.0f}" viewBox="0 0 {box}" preserveAspectRatio="none" '
        f'fill="#009e73" shape-rendering="crispEdges"><title>the resource</title>{shapes}</svg>'
    )


def as_html(text: str, svg: str) -> str:
    return f'<pre style="white-space: pre-wrap">{html.escape(text)}</pre>{svg}'
