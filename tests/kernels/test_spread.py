"""Arrival times, areas and speeds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop import InputError, JaxpopWarning
from jaxpop.kernels.spread import Arrivals, _crossings

LEVEL = 0.1


@pytest.mark.parametrize("solver", ["tsit5", pytest.param("rodas4", marks=pytest.mark.slow)])
def test_fishers_exact_wave_arrives_on_time(solver):
    """Ablowitz and Zeppetella's, whose speed is 5/sqrt(6)."""
    habitat, speed = jaxpop.Habitat(90.0, 900), 5 / 6**0.5
    model = jaxpop.Model(habitat, u=jaxpop.Species(1.0, 1.0))
    start = (1 + np.exp((habitat.x - 25) / 6**0.5)) ** -2
    run = jaxpop.simulate(model, {"u": start}, [4.0, 10.0], solver=solver, detect=LEVEL)
    front = 25 + 6**0.5 * np.log(LEVEL**-0.5 - 1)
    exact = np.maximum((habitat.x - front) / speed, 0)
    np.testing.assert_allclose(run.arrival_time[0], np.where(exact < 10, exact, np.nan), atol=2e-3)
    np.testing.assert_allclose(run.occupied_area[:, 0], front + speed * np.array([4, 10]), atol=0.1)
    np.testing.assert_allclose(run.spread_speed, speed, 3e-3)
    labelled = jaxpop.to_dataset(model, run, [4.0, 10.0])
    assert labelled.arrival_time.dims == ("species", "x")
    assert {"arrival_map", "occupied_area"} <= dict(jaxpop.plot.standard_figures(labelled)).keys()


def test_a_pulse_within_one_step_is_seen():
    heights = jnp.array([0.2, 0.3, 1.0, 9.0])
    found, crosses = _crossings(jnp.array(1.0), lambda s: 8 * heights * s * (1 - s) ** 2)
    first = [min(np.roots([8 * h, -16 * h, 8 * h, -1]).real) for h in (1.0, 9.0)]
    assert crosses.tolist() == [False, False, True, True]
    np.testing.assert_allclose(found[2:], first, atol=2e-3)


def test_neither_a_coast_nor_a_second_focus_biases_the_speed():
    image = np.ones((120, 160))
    image[:60, 100:] = np.nan
    habitat = jaxpop.read_habitat(image, pixel=0.5)
    x, y = habitat.x[:, None], habitat.y
    time = np.minimum(np.hypot(x, y), np.hypot(x - 55, y - 20))[None] / 3
    model = jaxpop.Model(habitat, u=jaxpop.Species(1.0, 1.0))
    times = np.array([2.0, 5.0, 8.0])
    shown = habitat.shown(1.0 * (time < times[:, None, None, None]))
    found = Arrivals(np.full((1, 1, 1), 0.5), time).measures(model, shown, times, 8.0)
    np.testing.assert_allclose(found["spread_speed"], 3, 0.02)


@pytest.mark.slow
def test_the_arrival_time_has_a_derivative():
    def arrival(rate):
        model = jaxpop.Model(jaxpop.Habitat(1.0, 2), u=jaxpop.Species(0.0, rate))
        run = jaxpop.simulate(model, {"u": 0.01}, 5.0, solver="tsit5", detect=0.5)
        return run.arrival_time[0, 1]

    value, slope = jax.jvp(arrival, (2.0,), (1.0,))
    np.testing.assert_allclose([value, slope], [np.log(99) / 2, -np.log(99) / 4], 1e-4)


STUDY = """
[parameters]
rate = 1
east = 1500
[time]
start = 2000
[layers]
site = { points = ["east"], amount = 5 }
[habitat]
size = 2
intervals = 4
length_unit = 1000
[species.u]
diffusion = 0
reaction = "rate*u"
initial = "0.01*exp(x)"
[species.v]
diffusion = 0
reaction = "-v"
initial = 0
[[events]]
at = [2001.5]
set = { v = "v + site" }
[sweep]
east = [500, 1500]
rate = [0, 0.5, 1, 2, 9]
[task]
kind = "simulate"
times = [2001, 2002, 2004]
detect = { u = 0.2, v = 3 }
solver = "tsit5"
ceiling = 1e6
"""


def study(tmp_path, more=""):
    (tmp_path / "study.toml").write_text(STUDY + more)
    return jaxpop.load(tmp_path / "study.toml")


@pytest.mark.slow
def test_an_ensemble_with_releases_on_a_calendar(tmp_path):
    with pytest.warns(JaxpopWarning, match="2 of 10 members .blow_up"):
        whole = study(tmp_path).run()
    x, rate, time = whole.x / 1000, whole.rate, whole.time
    exact = 2000 + (np.log(20) - x) / rate
    found = whole.arrival_time.sel(species="u", east=500).transpose(*exact.dims)
    np.testing.assert_allclose(found, exact.where(exact < 2004), rtol=0, atol=1e-4)
    released = whole.arrival_time.sel(species="v", east=1500, rate=1)
    np.testing.assert_allclose(released, [np.nan] * 3 + [2001.5, np.nan], rtol=0, atol=1e-9)
    assert whole.occupied_area.sel(species="v", east=1500, rate=1).values.tolist() == [0, 0.5, 0]

    reached = (rate < 9) | (time == 2001)  # The fastest passes the ceiling before 2002.
    share = ((exact < time) & reached).sum("rate") / reached.sum("rate")
    found = whole.occupied_share.sel(species="u").transpose(*share.dims)
    np.testing.assert_allclose(found, share)
    assert whole.occupied_share.sel(species="v", time=2002).values.tolist() == [0, 0.5, 0, 0.5, 0]

    with pytest.warns(JaxpopWarning):
        lean = study(tmp_path, 'profiles = false\nshare_over = ["rate"]').run(tmp_path / "out")
    assert not {"density", "arrival_time"} & set(lean)
    assert lean.occupied_share.dims == ("east", "time", "species", "x")
    np.testing.assert_allclose(lean.occupied_share.mean("east"), whole.occupied_share)
    assert (tmp_path / "out/occupancy_map.png").exists()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"detect": 0}, "detect: it is 0. It must be positive"),
        ({"detect": {"u": 1}}, "detect: it lacks 'v'"),
        ({"detect": {"u": 1, "v": 1, "w": 1}}, "detect: .*'w'"),
        ({"detect": [1, 2]}, "a table of one for each species"),
        ({"detect": 1, "share_over": ["a"]}, "share_over: it needs detect, and a sweep"),
    ],
)
def test_refusals(keys, message):
    model = jaxpop.Model(jaxpop.Habitat(1.0, 2), **dict.fromkeys("uv", jaxpop.Species(1.0, 1.0)))
    with pytest.raises(InputError, match=message):
        jaxpop.Study((model, [0.1, 0.1]), {"kind": "simulate", "times": [1], **keys})
