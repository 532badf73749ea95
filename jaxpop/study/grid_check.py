"""How much of a result is owed to its grid: a sample of members, run again on a finer one."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jaxpop._deferred import xr
from jaxpop._errors import JaxpopWarning
from jaxpop.batching.classification import at_edges, labels
from jaxpop.batching.sweep import Sweep

DEFAULT_MEMBERS = 16
_UNRESOLVED = 0.5
"""The share of a density beyond which its error leaves it in doubt. One that vanishes with the
spacing has an estimated error of all of itself at second order, and of two thirds at first."""
_SAMPLE = "grid_sample"
_NOT_COMPARED = {
    "bottleneck",
    "end_time",
    "cell_peclet",
    "outcome_share",
    "start_optimum",
    "start_objective",
}
_MATCHING_DIMS = {"species", "time", "parameter", "mode", "root", "event", "observation"}


def _sample(result: xr.Dataset, count: int) -> np.ndarray:
    """Up to half of it lies at the edges of zones, where labels change first."""
    generator = np.random.default_rng(0)
    edges = generator.permutation(np.flatnonzero(at_edges(labels(result))))[: count // 2]
    pool = np.flatnonzero(result.get("computed", np.ones(result["status"].size, bool)))
    others = generator.choice(pool, min(count, len(pool)), replace=False)
    return np.sort(list(dict.fromkeys([*edges, *others]))[:count])


def _unresolved(result: xr.Dataset, signed: Sequence[bool]) -> xr.DataArray:
    """The survivors that may owe their density to the grid. A signed mean can be zero in truth."""
    density = result["mean_density"]
    survives = result.get("survives", density > 0) & ~xr.DataArray(list(signed), dims="species")
    doubtful = survives & (result["mean_density_grid_error"] > _UNRESOLVED * density)
    return doubtful.assign_attrs(long_name="survives at a density within the grid's error")


def _warn_of_unresolved(result: xr.Dataset) -> None:
    # A member whose label changed has its own warning.
    doubtful = result["grid_survivor_unresolved"] & ~result["grid_label_changed"]
    if doubtful.any():
        names = [str(s) for s in result["species"].values if doubtful.sel(species=s).any()]
        warnings.warn(
            f"In {int(doubtful.any('species').sum())} of the {int(result['grid_checked'].sum())} "
            f"members that were run again on a finer grid, the density of {' or '.join(names)} is "
            "within the grid's own error, so it may survive only on the grid; "
            "`grid_survivor_unresolved` marks them. Use more intervals: a density that keeps "
            "falling with the spacing is zero in truth.",
            JaxpopWarning,
            stacklevel=4,
        )


def checked(
    result: xr.Dataset,
    sweep: Sweep,
    count: int,
    run_finer: Callable[[Sweep], xr.Dataset],
    signed: Sequence[bool],
) -> xr.Dataset:
    """`result` with `grid_checked`, `grid_label_changed`, and `NAME_grid_error` for its numbers."""
    members = _sample(result, count)
    sample = Sweep.paired(_SAMPLE, **sweep.at(members)) if sweep.dims else sweep
    with warnings.catch_warnings():  # A failure on the finer grid shows as a changed label.
        warnings.simplefilter("ignore", JaxpopWarning)
        fine = run_finer(sample)

    def spread(values: np.ndarray, dims: tuple, blank: float | bool, about: str) -> xr.Variable:
        whole = np.full((sweep.size, *values.shape[1:]), blank)
        whole[members] = values
        shaped = whole.reshape((*sweep.shape, *values.shape[1:]))
        return xr.Variable((*sweep.dims, *dims), shaped, {"long_name": about})

    changed = labels(result).ravel()[members] != labels(fine).ravel()
    added = {
        "grid_checked": spread(np.ones_like(changed), (), False, "run again on a finer grid"),
        "grid_label_changed": spread(changed, (), False, "ends otherwise on the finer grid"),
    }
    matching = _MATCHING_DIMS | ({"point"} if "theta" in result else set())
    for name, coarse in result.data_vars.items():
        own = coarse.dims[len(sweep.dims) :]
        by_member = coarse.dims[: len(sweep.dims)] == sweep.dims and coarse.dtype.kind == "f"
        if name in _NOT_COMPARED or not by_member or not matching.issuperset(own):
            continue
        shape = coarse.shape[len(sweep.dims) :]
        if fine[name].shape[len(sample.dims) :] == shape:
            change = coarse.values.reshape(sweep.size, *shape)[members] - fine[name].values
            # At second order the finer grid keeps a quarter of the error.
            about = f"estimated error of {name} from the grid"
            added[f"{name}_grid_error"] = spread(abs(change) * 4 / 3, own, np.nan, about)
    if changed.any():
        warnings.warn(
            f"{changed.sum()} of the {len(members)} members that were run again on a finer grid "
            "end otherwise there; `grid_label_changed` marks them. The sample favours the edges "
            "of zones. If their exact place matters, use more intervals.",
            JaxpopWarning,
            stacklevel=3,
        )
    result = result.assign(added)
    if result.attrs["task"] in ("outcome", "steady"):
        result["grid_survivor_unresolved"] = _unresolved(result, signed)
        _warn_of_unresolved(result)
    return result


def report(result: xr.Dataset) -> list[str]:
    """The check in a few lines; none if the study did not ask for it."""
    if "grid_checked" not in result:
        return []
    changed, count = int(result["grid_label_changed"].sum()), int(result["grid_checked"].sum())
    lines = [f"On a grid twice as fine, {changed} of {count} sampled members end otherwise."]
    if "grid_survivor_unresolved" in result:
        doubtful = int(result["grid_survivor_unresolved"].any("species").sum())
        lines += [f"  {doubtful} have a survivor within the grid's error"] * bool(doubtful)
    for name, error in result.data_vars.items():
        kept = (
            error.where(~result["grid_label_changed"])
            if str(name).endswith("_grid_error")
            else None
        )
        if kept is not None and kept.notnull().any():
            quantity = str(name).removesuffix("_grid_error")
            lines.append(f"  estimated error of {quantity}: up to {float(kept.max()):.2g}")
    return lines
