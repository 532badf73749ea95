"""The general tasks, on delay models."""

import numpy as np
import pandas as pd
import pytest

import jaxpop
from jaxpop import Status

pytestmark = pytest.mark.slow


def hutchinson(task, **changes):
    study = jaxpop.load("perevaryukha_2022/eq02_hutchinson")
    return study.replace(task=task, **{"parameters": {"N0": 90}} | changes).run()


def test_outcome_with_random_delays_gives_the_crisis():
    sweep = jaxpop.Sweep.random({"tau": (0.45, 1.4)}, 8, seed=1)
    result = hutchinson("outcome", sweep=sweep, parameters={"N0": 80}).squeeze()
    tau = result["tau"].values
    expected = np.where(1.8 * tau < np.pi / 2, Status.settled, Status.oscillating)
    np.testing.assert_array_equal(result["status"], expected)
    # Growth is exponential over the first delay. Where it passes K then, the peak is a delay later.
    passes = np.log(100 / 80) / (1.8 * 0.2)
    early = tau > passes
    assert early.any()
    np.testing.assert_allclose(result["peak_time"][early], tau[early] + passes, rtol=1e-6)
    depth = result["peak_density"] - result["trough_density"]
    np.testing.assert_allclose(result["crisis_depth"], depth)
    np.testing.assert_allclose(result["crisis_length"], result["trough_time"] - result["peak_time"])
    assert (depth > 0).all()


def test_steady_with_derivatives():
    task = {"kind": "steady", "derivatives": ["delta", "tau1"], "eigenvalues": 2}
    result = jaxpop.load("perevaryukha_2022/eq04_smith").replace(task=task).run().squeeze()
    assert result["status"] == Status.settled
    assert result["mean_density"] == pytest.approx(80)
    np.testing.assert_allclose(result["d_mean_density"], [-100, 0], atol=1e-9)
    z = (result["eigenvalue_real"] + 1j * result["eigenvalue_imag"]).values
    np.testing.assert_allclose(z, 0.2 * np.exp(-z / 2) - 0.8 * np.exp(-z) - 0.2, atol=1e-12)


def test_boundary_traces_the_hopf_curve():
    result = hutchinson(
        {"kind": "boundary", "over": {"r": [1, 3], "tau": [0.4, 1.5]}, "map": False}
    )
    points = result["edge"].values.reshape(-1, 2)
    known = np.isfinite(points).all(1)
    r, tau = points[known].T
    assert np.ptp(r) > 1.9
    np.testing.assert_allclose(r * tau, np.pi / 2, rtol=1e-6)
    np.testing.assert_allclose(result["period"].values.ravel()[known], 4 * tau, rtol=1e-6)


def test_branch_meets_the_hopf_point():
    result = hutchinson({"kind": "branch", "parameter": "tau", "between": [0.2, 1.5]})
    hopf = np.isfinite(result["event_period"].values)
    np.testing.assert_allclose(result["event_value"].values[hopf], [np.pi / 2 / 1.8], rtol=1e-6)


def test_fit_recovers_a_delay_from_a_time_series():
    times = np.arange(20.0, 420, 20)
    study = jaxpop.load("perevaryukha_2022/eq17_crisis")
    truth = jaxpop.simulate(*study.build(tau1=43.0, delta=11.0), times, rtol=1e-11)
    data = pd.DataFrame({"time": times, "species": "N", "density": np.ravel(truth.density)})
    task = {"kind": "fit", "data": data, "over": {"tau1": [30, 55], "delta": [5, 12]}}
    result = study.replace(task=task).run()
    assert result["status"] == Status.ok
    np.testing.assert_allclose(result["estimate"], [43, 11], rtol=1e-4)


def test_optimize_finds_the_greatest_yield():
    task = {"kind": "optimize", "maximize": "delta*mean(N)", "over": {"delta": [0.1, 0.9]}}
    result = jaxpop.load("perevaryukha_2022/eq04_smith").replace(task=task).run()
    assert result["optimum"].item() == pytest.approx(0.5, rel=1e-6)
