import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.optimize import root

import jaxpop
from jaxpop import DelayModel, Habitat, Model, Species, Status, Study
from jaxpop.kernels.status import Event


def branch(build, parameter, between, sweep=None, **keys):
    task = {"kind": "branch", "parameter": parameter, "between": between, **keys}
    return Study(build, task, sweep=sweep).run()


def events(result, kind):
    return result.isel(event=(result["event_kind"] == kind).values).sortby("event_value")


def located(result, kind, expected):
    np.testing.assert_allclose(events(result, kind)["event_value"], expected, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_the_invasion_of_budyansky_2023():
    task = {"kind": "branch", "parameter": "alpha", "between": [0, 0.2]}
    result = jaxpop.load("invasion_map").replace(task=task, sweep={}).run()
    met = events(result, Event.invasion)
    assert result.sizes["branch"] == 4
    assert met["event_species"].sel(species="u").values.tolist() == [False, True, True]
    # By SciPy, from the zeros of the invasion exponents.
    np.testing.assert_allclose(met["event_value"][[0, 2]], [0.01297691919, 0.1254127082], atol=1e-9)
    both = result.isel(branch=3).dropna("point", subset=["value"])
    assert both["value"].min() == pytest.approx(0.12541, abs=5e-6)
    assert both["stable"].all()
    model, initial = jaxpop.load("invasion_map").build(alpha=0.2)
    end = both["mean_density"][both["value"].argmax("point")]
    np.testing.assert_allclose(
        end, jaxpop.outcome(model, initial, quick=True).mean_density, atol=1e-7
    )


@pytest.mark.slow
def test_folds_in_any_units():
    def build(unit, load=0.0):
        def reaction(u):
            return unit * (load + (u / unit - 2) - (u / unit - 2) ** 3)

        return Model(Habitat(1.0, 8, 1.0), u=Species(1.0, reaction=reaction)), [unit]

    result = branch(build, "load", [-1, 1], {"unit": [1e-8, 1, 1e8]})
    for i in range(3):
        member = result.isel(unit=i, branch=0).dropna("point", subset=["value"])
        assert member["event_kind"].values.tolist() == [Event.fold] * 2
        located(member, Event.fold, [-2 / 27**0.5, 2 / 27**0.5])
        u = member["mean_density"].values[:, 0] / member["unit"].item() - 2
        np.testing.assert_allclose(member["value"], u**3 - u, atol=1e-8)
        clear = np.abs(3 * u**2 - 1) > 1e-6
        np.testing.assert_array_equal(member["stable"][clear], 3 * u[clear] ** 2 > 1)


@pytest.mark.slow
def test_a_predator_enters_and_then_cycles_on_a_rectangle():
    def build(richness=0.5, falls=0.0, unit=1e6):
        capacity = jnp.where(falls, 13.5 - 3 * richness, richness)

        def eaten(u, v):
            return u * v / (1 + u)

        prey = Species(1.0, reaction=lambda u, v: u * (1 - u / capacity) - eaten(u, v) / unit)
        predator = Species(1.0, reaction=lambda u, v: eaten(u, v) - v / 2)
        return Model(Habitat((1, 1), (3, 2), 1.0), u=prey, v=predator), [0.4, falls * unit]

    both = branch(build, "richness", [0.5, 4], {"falls": [0, 1]})
    # The second member starts on a wide cycle, far from its centre, and meets no invasion.
    located(both.sel(falls=1), Event.hopf, [3.5])
    result = both.sel(falls=0)
    assert np.count_nonzero(result["event_kind"]) == 2
    located(result, Event.invasion, [1])
    located(result, Event.hopf, [3])
    hopf = events(result, Event.hopf)
    assert hopf["event_period"].item() == pytest.approx(2 * np.pi * 6**0.5, abs=1e-7)
    np.testing.assert_allclose(hopf["event_mean_density"][0], [1, 4e6 / 3], rtol=1e-8)


@pytest.mark.slow
def test_a_turing_point_is_passed_and_taxis_ends_a_branch():
    def build(beta=0.0):
        u = Species(1.0, reaction=lambda u: 1 - u, taxis={"u": beta})
        return Model(Habitat(1.0, 4, 1.0), u=u), [1.0]

    def aggregating(chi=0.0):
        cells = Species(1.0, reaction=lambda u: 1 - u, taxis={"s": chi})
        signal = Species(1.0, reaction=lambda u, s: u - s)
        return Model(Habitat(1.0, 8, 1.0), u=cells, s=signal), [1.0, 1.0]

    located(branch(build, "beta", [0, 2]), Event.ill_posed, [1])
    wave = (16 * np.sin(np.pi / 16)) ** 2
    with pytest.warns(jaxpop.JaxpopWarning, match="Peclet"):
        result = branch(aggregating, "chi", [0, 20], profiles=True)
    assert -0.1 < result["density"].min() < 0  # The pattern ends where the grid fails it.
    located(result, Event.branch_point, [(1 + wave) ** 2 / wave])
    assert result["value"].max() == 20


def schnakenberg(habitat):
    def build(d=5.0):
        u = Species(1.0, reaction=lambda u, v: 0.1 - u + u * u * v)
        return Model(habitat, u=u, v=Species(d, reaction=lambda u, v: 0.9 - u * u * v)), [1, 0.9]

    return build


def turing_point(wave):
    """The d at which the determinant of Schnakenberg's equations vanishes for this wave number."""
    return (1 + wave) / (wave * (0.8 - wave))


@pytest.mark.slow
@pytest.mark.parametrize("ring", [False, True], ids=["interval", "ring"])
def test_the_pattern_born_at_a_turing_point_is_scipys(ring):
    habitat = Habitat(12.0, 24, 1.0, edges="periodic") if ring else Habitat(6.0, 12, 1.0)
    result = branch(schnakenberg(habitat), "d", [5, 12], profiles=True)
    assert (result["status"], result.sizes["branch"], result.sizes["event"]) == (Status.ok, 2, 1)
    located(result, Event.branch_point, [turing_point((4 * np.sin(np.pi / 24)) ** 2)])
    assert result["event_open"].item() == ring  # There the zero is double.

    def rate(y, d):
        (u, v), beside = y.reshape(2, -1), np.pad(y.reshape(2, -1), [(0, 0), (1, 1)], "reflect")
        uxx, vxx = 4 * np.diff(beside, 2)
        return np.r_[uxx + 0.1 - u + u * u * v, d * vxx + 0.9 - u * u * v]

    start = np.r_[1 + 0.1 * np.cos(np.linspace(0, np.pi, 13)), np.full(13, 0.9)]
    run = solve_ivp(lambda _, y: rate(y, 12), (0, 500), start, "BDF", rtol=1e-8)
    expected = root(rate, run.y[:, -1], 12, tol=1e-13).x.reshape(2, -1)
    pattern = result.isel(branch=1).dropna("point", subset=["value"])
    assert pattern["stable"][pattern["value"] > 9].all()
    for end in (0, -1):  # Mirror images.
        assert pattern["value"][end] == 12
        np.testing.assert_allclose(pattern["peak_density"][end], expected.max(1), atol=1e-6)
    assert abs(pattern["density"][0] - pattern["density"][-1]).max() > 1
    figures = dict(jaxpop.plot.standard_figures(result))
    assert max(line.get_ydata().max() for line in figures["peak_density"].axes[0].lines) > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("end", [10, 11, 12])
def test_a_faint_pattern_on_a_ring_is_stable_and_has_no_fold(end):
    result = branch(schnakenberg(Habitat(10.0, 16, 1.0, edges="periodic")), "d", [5, end])
    assert result["event_kind"].values.tolist() == [Event.branch_point]
    located(result, Event.branch_point, [turing_point((3.2 * np.sin(np.pi / 16)) ** 2)])
    pattern = result.isel(branch=1).dropna("point", subset=["value"])
    assert pattern["stable"].all()
    assert pattern["value"][[0, -1]].values.tolist() == [end, end]


@pytest.mark.slow
def test_branches_that_cross_are_followed_from_either_one():
    """x = a crosses x = -2a, and y^2 = 1 - a^2 / 4 leaves y = 0 at one pitchfork and returns."""

    def build(y, a=0.5):
        equations = {
            "u": lambda u, t: (a - (u(t) - 9)) * (u(t) - 9 + 2 * a),
            "v": lambda v, t: (v(t) - 5) * (1 - a**2 / 4 - (v(t) - 5) ** 2),
        }
        return DelayModel(equations), [9.5, 5 + y]

    result = branch(build, "a", [-1, 3], {"y": [0, 1]}, start="initial", branches=4)
    for member in (result.sel(y=0), result.sel(y=1)):
        assert member["status"] == Status.ok
        assert set(member["event_kind"].values) <= {Event.none, Event.branch_point}
        met = events(member, Event.branch_point)["event_value"]
        assert set(met.values.round(5)) == {0, 2}
        a, (x, y) = (
            member["value"].values,
            np.moveaxis(member["mean_density"].values - [9, 5], 2, 0),
        )
        assert np.nanmax(abs(y * (1 - a**2 / 4 - y**2))) < 1e-7
        assert np.nanmax(abs((x - a) * (x + 2 * a))) < 1e-7
        assert (np.nanmax(abs(x - a), 1) < 1e-5).sum() == 2
        assert (np.nanmax(abs(y), 1) < 1e-5).sum() == 2


@pytest.mark.slow
def test_each_island_is_lost_at_its_own_growth_rate():
    resource = np.ones((8, 3))
    resource[4] = np.nan
    habitat = Habitat((8, 3), (8, 3), resource, edges="hostile", corner=(0, 0))
    result = branch(lambda r=3.0: (Model(habitat, u=Species(1.0, r)), [1]), "r", [1, 3])
    large, small = (4 * np.sin(np.pi / 2 / n) ** 2 + 1 for n in (4, 3))
    located(result, Event.invasion, [large, small, small])


@pytest.mark.slow
def test_hutchinsons_hopf_points_come_from_the_spectrum_alone():
    def build(tau=0.5):
        return DelayModel({"N": lambda N, t: 2 * N(t) * (1 - N(t - tau) / 100)}), [90.0]

    result = branch(build, "tau", [0, 5])
    assert result["status"] == Status.ok
    located(result, Event.hopf, [np.pi / 4, 5 * np.pi / 4])
    np.testing.assert_allclose(result["event_period"], np.pi)


@pytest.fixture(scope="module")
def isola():
    def build(a=0.1, radius=1.0):
        return DelayModel({"N": lambda N, t: radius**2 - a**2 - (N(t) - 3) ** 2}), [4.0]

    with pytest.warns(jaxpop.JaxpopWarning, match="1 of 2 members .not_converged"):
        return branch(build, "a", [-2, 2], {"radius": [1, 0.05]}, start="initial")


@pytest.mark.slow
def test_a_closed_branch_is_followed_once_and_a_failure_stays_its_own(isola):
    assert isola["status"].values.tolist() == [Status.ok, Status.not_converged]
    assert isola.sizes["event"] == 2
    located(isola.isel(radius=0), Event.fold, [-1, 1])
    assert isola["value"].isel(radius=1).isnull().all()


@pytest.mark.slow
def test_unstable_parts_are_dashed(isola):
    ax = jaxpop.plot.bifurcation_diagram(isola.isel(radius=0), ax=Figure().add_subplot())
    for style, side in (("-", 1), ("--", -1)):
        x, y = np.vstack([line.get_xydata() for line in ax.lines if line.get_ls() == style]).T
        np.testing.assert_allclose(y, 3 + side * np.sqrt(np.abs(1 - x**2)), atol=1e-4)
    assert [stem for stem, _ in jaxpop.plot.standard_figures(isola)] == ["bifurcation_diagram"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"parameter": "K"}, "Did you mean 'k'"),
        ({"between": [-1, 1]}, "between.*diffusion"),
        ({"between": [2, 1]}, "low < high"),
    ],
)
def test_refusals(keys, words):
    def build(k=1.0):
        return Model(Habitat(1.0, 4, 1.0), u=Species(k, 1.0)), jnp.ones((1, 5))

    with pytest.raises(jaxpop.InputError, match=words):
        Study(build, {"kind": "branch", "parameter": "k", "between": [1, 2], **keys})


@pytest.mark.slow
def test_a_higher_mode_that_is_mostly_positive_is_no_invasion():
    """Each of two patches has a mode of its own, and the second is negative on the first patch."""

    def patches(loss=1.4):
        habitat = Habitat(3.0, 30, lambda x: 1 + 0.3 * np.cos(2 * x), edges={"left": "hostile"})
        return Model(habitat, u=Species(0.05, reaction=lambda u, p: u * (p - loss - u))), [0.0]

    result = jaxpop.branch(patches, "loss", (0.7, 1.4), profiles=True)
    assert (result.sizes["branch"], result.event_kind.values.tolist()) == (2, [Event.invasion])
    assert result.density.min() == 0
