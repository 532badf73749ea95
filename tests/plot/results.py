"""Made-up results of every task, laid out as the engine lays them out."""

import numpy as np
import xarray as xr

from jaxpop.batching.classification import classify
from jaxpop.kernels.status import REMEDIES, Status


def crossed(**values):
    return xr.Dataset(coords={name: np.asarray(v, float) for name, v in values.items()})


def drawn(count, *names):
    rng = np.random.default_rng(0)
    coords = {name: ("member", rng.uniform(size=count)) for name in names}
    return xr.Dataset(coords={"member": np.arange(count), **coords})


def _ramps(sweep):
    """Two smooth fields over the sweep, each from 0 to 1."""
    zero = xr.DataArray(np.zeros(tuple(sweep.sizes.values())), sweep.coords, tuple(sweep.sizes))
    ranks = [
        c.copy(data=c.values.argsort().argsort() / max(c.size - 1, 1))
        for name, c in sweep.coords.items()
        if name != "member"
    ]
    a = zero + (ranks[0] if ranks else 0.5)
    return a, zero + (sum(ranks[1:]) / len(ranks[1:]) if ranks[1:] else 0.45)


def _named(dim, names, arrays):
    return xr.concat(list(arrays), dim).assign_coords({dim: list(names)})


def _habitat(space):
    x = xr.DataArray(np.linspace(0, 2, 41), dims="x")
    x = x.assign_coords(x=x)
    if space == 0:
        return xr.DataArray(1.0)
    resource = np.sin(np.pi * x / 2) ** 3 + 0.1
    if space == 1:
        return resource
    y = xr.DataArray(np.linspace(0, 1.2, 25), dims="y")
    y = y.assign_coords(y=y)
    mainland = np.hypot(x - 0.8, 1.3 * (y - 0.6)) < 0.72
    lake, island = np.hypot(x - 0.7, y - 0.7) < 0.16, np.hypot(x - 1.8, y - 1) < 0.17
    return (resource * (0.4 + y)).where(mainland & ~lake | island)


def _finished(task, sweep, status, space=0, **variables):
    result = xr.Dataset(variables, sweep.coords, {"task": task, "title": ""})
    result = result.transpose(*sweep.sizes, ...)
    failed = status.isin(list(REMEDIES))
    for name, variable in result.data_vars.items():
        if variable.dtype == float and name != "observed":
            result[name] = variable.where(~failed)
    if space:
        resource = _habitat(space)
        result = result.assign(resource=resource, cell_size=resource * 0 + 0.05**space)
    return result.assign(status=status.astype(np.int8))


def _status(sweep, good, bad):
    a, b = _ramps(sweep)
    return xr.where((a > 0.85) & (b > 0.4) & (b < 0.7), bad, good)


def _means(sweep, species):
    a, b = _ramps(sweep)
    levels = [1.3 - a - b, a + b**2 - 0.5, b - a][: len(species)]
    return _named("species", species, [level.clip(0) for level in levels])


def _spread(mean, space):
    resource = _habitat(space)
    power = xr.DataArray(1 / (1 + np.arange(mean.sizes["species"])), dims="species")
    return mean * resource**power


def outcome(sweep, space=1, species=("u", "v"), starts=()):
    a, b = _ramps(sweep)
    mean = _means(sweep, species)
    status = _status(sweep, Status.settled, Status.ill_posed)
    status = xr.where((a > 0.85) & (b > 0.85), Status.blow_up, status)
    both = (mean > 0).all("species")
    status = xr.where(both & (a == b), Status.neutral, status)
    cycling = both & (a > 0.55) & (a < 0.8) & (b < 0.5)
    status = xr.where(cycling, Status.oscillating, status)
    result = _finished(
        "outcome", sweep, status, space, survives=mean > 0, mean_density=mean,
        min_density=(0.6 * mean).where(cycling), max_density=(1.3 * mean).where(cycling),
        density=_spread(mean, space),
    )  # fmt: skip
    if starts:
        index, classes = classify(result)
        shares = [(index == number).mean(starts) for number in range(len(classes))]
        result["outcome_share"] = _named("outcome", [kind.label for kind in classes], shares)
    return result.assign_attrs(start_dims=" ".join(starts))


def simulate(sweep, space=1, species=("u", "v"), times=None):
    times = np.linspace(0, 30, 61) if times is None else np.asarray(times, float)
    time = xr.DataArray(times, {"time": times})
    turn = xr.DataArray(np.arange(len(species)), dims="species")
    mean = _means(sweep, species) + 0.5 * np.exp(-time / 8) * (1 + np.cos(time / 2 + 2 * turn))
    status = _status(sweep, Status.ok, Status.blow_up)
    mean = mean.where((status == Status.ok) | (time < 12)).transpose(..., "time", "species")
    result = _finished("simulate", sweep, status, space)
    return result.assign(mean_density=mean, density=_spread(mean, space))


def steady(sweep, space=1, modes=200):
    a, _ = _ramps(sweep)
    mean = _means(sweep, ("u", "v"))
    mode = xr.DataArray(np.arange(modes), dims="mode")
    pair = (mode == 1) * 1.0 - (mode == 2)
    slope = _named("parameter", ["k", "eta"], [mean - 0.3, -2 * mean])
    return _finished(
        "steady", sweep, _status(sweep, Status.ok, Status.not_converged), space,
        mean_density=mean, density=_spread(mean, space),
        eigenvalue_real=0.05 * (a - 0.3) - 0.25 * (mode - (mode == 2)) ** 2,
        eigenvalue_imag=pair * (1 + a), d_mean_density=slope, d_density=_spread(slope, space),
        invasion_exponent=(a - 0.8).where(mean == 0),
    )  # fmt: skip


def invasibility(sweep):
    a, b = _ramps(sweep)
    exponent = _named("species", "uv", [(a - b) * (a - 0.3), (b - a) * (b - 0.6)])
    status = _status(sweep, Status.ok, Status.invalid)
    return _finished("invasibility", sweep, status, invasion_exponent=exponent)


def threshold(sweep):
    a, b = _ramps(sweep)
    status = _status(sweep, Status.ok, Status.no_crossing)
    result = _finished("threshold", sweep, status, threshold=3 + a**2 - b)
    result["threshold"].attrs = {"parameter": "eta", "invader": "v"}
    return result


def optimize(sweep):
    a, b = _ramps(sweep)
    best = _named("parameter", ["k", "eta"], [0.1 * a, 3 + b + a**2])
    miss = xr.DataArray([0, 0, 0.1, 0.3], dims="start")
    return _finished(
        "optimize", sweep, _status(sweep, Status.ok, Status.not_converged),
        optimum=best, objective=1 + a, start_optimum=best + miss, start_objective=1 + a - miss**2,
    )  # fmt: skip


def fit(sweep, space=1, timed=False):
    model = simulate(sweep, space)
    model = model if timed else model.isel(time=4, drop=True)
    rng = np.random.default_rng(0)
    sites = {"species": ["u", "v"], "time": [1.0, 4.0, 7.0, 10.0], "x": model.get("x"), "y": [0.3]}
    sites = {dim: rng.choice(sites[dim], 40) for dim in sites if dim in model.dims}
    at = {dim: xr.DataArray(values, dims="observation") for dim, values in sites.items()}
    numeric = {dim: values for dim, values in at.items() if dim != "species"}
    fitted = model["density"].sel(species=at["species"]).sel(numeric, method="nearest")
    fitted = fitted.drop_vars(list(at))
    observed = fitted.isel(dict.fromkeys(sweep.sizes, 0), drop=True) * rng.normal(1, 0.08, 40)
    estimate = optimize(sweep)["optimum"]
    result = model.assign(
        estimate=estimate, standard_error=0.1 * estimate, fitted=fitted, observed=observed
    )
    coords = {f"observed_{dim}": values for dim, values in at.items()}
    return result.assign_coords(coords).assign_attrs(task="fit")
