import jax
import numpy as np
import pytest
from reference import Line, hill

import jaxpop
from jaxpop import Habitat, InputError, Model, Species, Status
from jaxpop.linalg import direct

LINE = Line(intervals=60)


def competitors(alpha):
    v = Species(0.04, 3.5, resource_taxis=alpha, taxis={"u": -0.1})
    return Model(Habitat(2.0, 60, hill), u=Species(0.03, 3.0), v=v)


def jacobian(density, alpha):
    """By complex steps through the NumPy scheme."""
    coefficients = [0.03, 0.04], [3.0, 3.5], [0, alpha], [[0, 0], [-0.1, 0]]
    steps = 1e-30j * np.eye(density.size).reshape(-1, *density.shape)
    return np.array([LINE.rate(density + s, *coefficients).imag.ravel() for s in steps]).T * 1e30


def rightmost(matrix, count):
    values = np.linalg.eigvals(matrix)
    return values[np.lexsort((-values.imag, -values.real))][:count]


@pytest.mark.parametrize("count", [4, None])
def test_modes_are_those_of_the_dense_matrix(count):
    density = np.stack([0.3 * LINE.p, 0.6 * LINE.p[::-1] + 0.05 * LINE.x])
    modes, matrix = jaxpop.spectrum(competitors(0.1), density, count), jacobian(density, 0.1)
    assert modes.status == Status.ok
    np.testing.assert_allclose(modes.eigenvalues, rightmost(matrix, count), rtol=1e-7)
    vectors = np.reshape(modes.eigenvectors, (len(modes.eigenvalues), -1)).T
    np.testing.assert_allclose(matrix @ vectors, vectors * np.array(modes.eigenvalues), atol=1e-7)


@pytest.mark.slow
def test_double_eigenvalues_come_twice_and_have_no_derivative():
    def eigenvalues(k):
        model = Model(Habitat(2.0, 200, 1.0, edges="periodic"), u=Species(k, 3.0))
        return jaxpop.spectrum(model, [1.0], 4).eigenvalues.real

    values, slopes = jax.jit(lambda k: jax.jvp(eigenvalues, (k,), (1.0,)))(0.03)
    waves = (200 * np.sin(np.pi * np.array([0, 1, 1, 2]) / 200)) ** 2
    np.testing.assert_allclose(values, -3 - 0.03 * waves, rtol=1e-9)
    np.testing.assert_allclose(slopes, [0, np.nan, np.nan, np.nan], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("iterates", [False, True])
def test_a_frequency_on_a_rectangle_has_its_derivative(iterates, monkeypatch):
    """The level mode of prey and predator has trace -d/2 and determinant d (1 - d/2)."""
    monkeypatch.setattr(direct, "_MOST_NODES", 0 if iterates else np.inf)
    monkeypatch.setattr(direct, "_NARROW", 0)

    def frequency(death):
        prey = Species(1.0, reaction=lambda u, v: u * (1 - u - v))
        predator = Species(1.0, reaction=lambda u, v: v * (2 * u - death))
        model = Model(Habitat((1.0, 1.0), (6 + iterates, 5), 1.0), u=prey, v=predator)
        return abs(jaxpop.spectrum(model, [death / 2, 1 - death / 2], 1).eigenvalues[0].imag)

    def exact(death):
        return (death * (1 - death / 2) - death**2 / 16) ** 0.5

    found, truth = (jax.jit(jax.value_and_grad(f))(0.5) for f in (frequency, exact))
    np.testing.assert_allclose(found, truth, rtol=1e-7)


def test_invasion_exponent_with_and_without_a_positive_stencil():
    density, alphas = np.stack([0.9 * LINE.p, 0 * LINE.p]), np.array([0.0, 0.1, 3.0])
    blocks = [jacobian(density, alpha)[61:, 61:] for alpha in alphas]
    assert np.diag(blocks[2], 1).min() < 0 < np.diag(blocks[1], 1).min()
    exponents = jax.jit(jax.vmap(lambda a: jaxpop.invasion_exponent(competitors(a), density, "v")))
    truth = [rightmost(block, 1)[0].real for block in blocks]
    np.testing.assert_allclose(exponents(alphas), truth, atol=1e-8)


def test_too_many_eigenvalues_are_refused():
    with pytest.raises(InputError, match="1 to 122"):
        jaxpop.spectrum(competitors(0.1), [1.0, 1.0], 123)
