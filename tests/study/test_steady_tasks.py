"""The tasks steady, invasibility and threshold."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import hill

from jaxpop import Habitat, InputError, JaxpopWarning, Model, Species, Status, Study, Sweep

FLAT = Habitat(1.0, 6, 1.0)


def meanings(flags):
    words = dict(zip(flags.flag_values, flags.flag_meanings.split(), strict=True))
    return [words[value] for value in np.ravel(flags)]


def volterra(r=1.0, s=1.0, a=0.5, b=0.5):
    """Alone, u = r and v = s. The exponents are r - a s and s - b r."""
    u = Species(1.0, reaction=lambda u, v: u * (r - u - a * v))
    v = Species(2.0, reaction=lambda u, v: v * (s - v - b * u))
    return Model(FLAT, u=u, v=v), [0.5, 0.4]


def cosymmetric(k=0.04):
    model = Model(Habitat(2.0, 20, hill), u=Species(0.03, 3.0), v=Species(k, 4.0))
    return model, [0.1, 0.1]


@pytest.mark.slow
def test_steady_has_no_derivative_on_a_family():
    task = {"kind": "steady", "derivatives": ["k"]}
    with pytest.warns(JaxpopWarning, match=r"1 of 2 members \(no_derivative\)"):
        result = Study(cosymmetric, task, sweep={"k": [0.04, 0.06]}).run()
    assert meanings(result.status) == ["no_derivative", "settled"]
    assert result.mean_density.notnull().all()
    assert result.d_density[0].isnull().all()
    assert result.d_density[1].notnull().all()
    assert result.invasion_exponent.notnull().values.tolist() == [[False, False], [False, True]]


def test_zones_of_lotka_and_volterra():
    zones = {
        (1, 1, 0.5, 2): "u_alone",
        (1, 1, 2, 0.5): "v_alone",
        (1, 1, 0.5, 0.5): "both",
        (1, 1, 2, 2): "start_decides",
        (1, 3, 1 / 3, 3): "neutral",
        (-1, -1, 2, 2): "neither",
        (1, -1, 2, 2): "u_alone",
        (1, -1, 2, -2): "both",
    }
    r, s, a, b = np.transpose(list(zones))
    result = Study(volterra, "invasibility", sweep=Sweep.paired(r=r, s=s, a=a, b=b)).run()
    assert meanings(result.zone) == list(zones.values())
    np.testing.assert_array_equal(result.persists_alone, np.c_[r > 0, s > 0])
    truth = np.c_[r - a * s.clip(0), s - b * r.clip(0)]
    np.testing.assert_allclose(result.invasion_exponent, truth, atol=1e-10)


@pytest.mark.slow
def test_exponents_on_a_family_are_exactly_zero():
    result = Study(cosymmetric, "invasibility", sweep={"k": [0.04, 0.04 + 1e-8]}).run()
    assert meanings(result.zone) == ["neutral", "u_alone"]
    assert (result.invasion_exponent[0] == 0).all()


def threshold(build, parameter, between, sweep=None, **keys):
    task = {"kind": "threshold", "parameter": parameter, "between": between, **keys}
    return Study(build, task, sweep=sweep).run()


@pytest.mark.slow
def test_invasion_threshold_and_no_crossing():
    with pytest.warns(JaxpopWarning, match=r"1 of 3 members \(no_crossing\).*between"):
        result = threshold(volterra, "b", [0.1, 3], {"r": [0.7, 2.0, 0.1]}, invader="v")
    np.testing.assert_allclose(result.threshold, [1 / 0.7, 1 / 2, np.nan], atol=1e-9)
    np.testing.assert_allclose(result.direction, [-1, -1, np.nan])
    np.testing.assert_allclose(result.mean_density, [[0.7, 0], [2, 0], [np.nan] * 2], atol=1e-9)


def test_critical_patch_size():
    def patch(length=1.0, wear=0.0):
        u = Species(0.3, 2.0 - wear * length**2)
        return Model(Habitat(length, 20, 1.0, edges="hostile"), u=u), [1.0]

    # With wear the species persists only on patches of 1.717 to 1.721.
    wear, loss = np.array([0, 0.338431]), 0.3 * (40 * np.sin(np.pi / 40)) ** 2
    result = threshold(patch, "length", [0.1, 10], {"wear": wear}, invader="u")
    least = np.sqrt(loss / (1 + np.sqrt(1 - wear * loss)))
    np.testing.assert_allclose(result.threshold, least, rtol=0, atol=1e-9)


def test_a_resident_that_collapses_is_a_jump_and_no_threshold():
    def allee(least=0.1):
        u = Species(1.0, reaction=lambda u: u * (u - least) * (1 - u))
        return Model(FLAT, u=u, v=Species(1.0, reaction=lambda u, v: v * (0.5 - u - v))), [0.53, 0]

    with pytest.warns(JaxpopWarning, match="not_converged"):
        result = threshold(allee, "least", [0.1, 0.9], invader="v")
    assert result.threshold.isnull()


@pytest.mark.slow
def test_a_third_species_invades_the_other_two():
    def three(c=1.0):
        u = Species(1.0, reaction=lambda u, v: u * (1 - u - v / 2))
        v = Species(1.0, reaction=lambda u, v: v * (1 - v - u / 2))
        w = Species(1.0, reaction=lambda u, v, w: w * (c - u - v - w))
        return Model(FLAT, u=u, v=v, w=w), [0.5, 0.4, 0.3]

    assert threshold(three, "c", [0, 3], invader="w").threshold == pytest.approx(4 / 3, abs=1e-9)


@pytest.mark.slow
def test_hopf_point_of_rosenzweig_and_macarthur():
    def enriched(capacity=1.0, death=0.3, prey=0.4):
        eaten = Species(1.0, reaction=lambda u, v: u * (1 - u / capacity - v / (1 + u)))
        predator = Species(1.0, reaction=lambda u, v: v * (u / (1 + u) - death))
        return Model(FLAT, u=eaten, v=predator), [prey, 0.8]

    death = np.array([0.25, 0.3])
    # From the second start Newton's method finds the prey alone, and from the third nobody.
    starts = Sweep.paired(prey=[0.4, 1.5, 0.05]) * Sweep.crossed(death=death)
    result = threshold(enriched, "capacity", [1, 5], starts).transpose(..., "death")
    u = death / (1 - death)
    v = (1 + u) * (1 - u / (1 + 2 * u))
    np.testing.assert_allclose(result.threshold - (1 + 2 * u), 0, atol=1e-8)
    np.testing.assert_allclose(
        result.period / (1 + u), [2 * np.pi / np.sqrt(death * v)] * 3, rtol=1e-7
    )


@pytest.mark.slow
def test_coexistence_is_followed_until_a_species_leaves():
    def near_coexistence(b=0.2, r=1.0):
        return volterra(r=r, a=0.3, b=b)[0], [r - 0.25, 0.8]

    r = np.linspace(0.8, 1.7, 16)
    result = threshold(near_coexistence, "b", [0.2, 2], {"r": r})
    np.testing.assert_allclose(result.threshold, 1 / r, atol=1e-7)
    assert result.period.isnull().all()


@pytest.mark.slow
@pytest.mark.parametrize("invader", [{"invader": "v"}, {}])
def test_a_threshold_does_not_depend_on_units(invader):
    def rescaled(alpha=0.0, animals=1.0, days=1.0, metres=1.0):
        habitat = Habitat(2 * metres, 20, lambda x: animals * (0.1 + jnp.sin(x / metres) ** 2))
        spread = metres**2 / days
        u = Species(0.03 * spread, 3 / days)
        v = Species(0.04 * spread, 3.5 / days, resource_taxis=alpha * spread / animals)
        return Model(habitat, u=u, v=v), [lambda p: p, 0.0]

    units = Sweep.paired(animals=[1, 1e9, 1e-9], days=[1, 1e-6, 1e8], metres=[1, 1e5, 1e-3])
    result = threshold(rescaled, "alpha", [0, 0.15], units, **invader)
    np.testing.assert_allclose(result.threshold[1:], result.threshold[0].item(), rtol=1e-8)


@pytest.mark.slow
def test_a_fold_is_not_passed():
    def harvested(h=0.1):
        return Model(FLAT, u=Species(1.0, reaction=lambda u: u * (1 - u) - h * jnp.tanh(50 * u))), 1

    with pytest.warns(JaxpopWarning, match="fold"):
        result = threshold(harvested, "h", [0.1, 0.4])
    assert result.status == Status.not_converged
    assert result.threshold.isnull()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"parameter": "kk"}, "parameter: .*Did you mean 'k'"),
        ({"between": [0.1, 0.01]}, "low < high"),
        ({"between": [-0.1, 0.1]}, "between: .*diffusion"),
        ({"invader": "w"}, "invader: there is no species 'w'"),
    ],
)
def test_a_bad_threshold_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        Study(cosymmetric, {"kind": "threshold", "parameter": "k", "between": [0.01, 0.1], **keys})


def test_invasibility_needs_two_species():
    with pytest.raises(InputError, match="two species"):
        Study(lambda: (Model(FLAT, u=Species(1.0, 1.0)), 1.0), "invasibility")
