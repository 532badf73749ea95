import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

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
    result = branch(aggregating, "chi", [0, 20])
    located(result, Event.branch_point, [(1 + wave) ** 2 / wave])
    assert result["value"].max() == 20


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
