"""Multigrid against SuperLU, on the maps and flows that are hard for it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

import jaxpop
from jaxpop.integrate.rodas import Rodas
from jaxpop.linalg import direct
from jaxpop.linalg.direct import Factored
from jaxpop.linalg.multigrid import Multigrid
from jaxpop.linalg.multigrid.board import Board
from jaxpop.linalg.stencil import Stencil

SHAPE = (75, 66)
ROW, COLUMN = np.indices(SHAPE)
SIDES = ((0, -1), (1, -1), (0, 1), (1, 1))
ONES = np.ones(SHAPE)


def noise(width, seed=0):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), width)
    return field / field.std()


def beside(values, axis, offset):
    inside = ((ROW, COLUMN)[axis] + offset >= 0) & ((ROW, COLUMN)[axis] + offset < SHAPE[axis])
    return np.roll(values, -offset, axis) * inside


def matrix_of(land=ONES, diffusion=ONES, potential=0 * ONES, drift=0.0, loss=1e-4, rare=1.0):
    """Two components that move alike and feed each other. The second is `rare`."""
    links, centre = [], np.where(land, loss, 1.0)
    for axis, offset in SIDES:
        other = beside(diffusion, axis, offset)
        link = 2 * diffusion * other / (diffusion + other) * land * beside(land, axis, offset)
        rise = potential - beside(potential, axis, offset) - drift * offset * (axis == 0) + 1e-30
        links.append(np.diag([1, 0.3])[:, :, None, None] * link * rise / np.expm1(-rise))
        centre = centre + np.array([1, 0.3])[:, None, None] * link * rise / np.expm1(rise)
    blocks = np.eye(2)[:, :, None, None] * centre
    blocks[0, 1], blocks[1, 0] = -0.3 * loss * land, -0.5 * loss * land * rare
    return Stencil(blocks, tuple(links[:2]), tuple(links[2:]), (False, False))


def by_superlu(matrix, rhs, transposed=False):
    def block(i, j):
        (west, south), (east, north) = (
            [b[i, j].ravel() for b in side] for side in (matrix.lower, matrix.upper)
        )
        n = SHAPE[1]
        bands = [matrix.centre[i, j].ravel(), west[n:], south[1:], east[:-n], north[:-1]]
        return sparse.diags_array(bands, offsets=[0, -n, -1, n, 1])

    full = sparse.block_array([[block(i, j) for j in (0, 1)] for i in (0, 1)], format="csc")
    return spsolve(full.T.tocsc() if transposed else full, rhs.ravel()).reshape(rhs.shape)


@jax.jit
def solved(matrix, rhs, sizes):
    return Multigrid(matrix, direct._eliminate, 1e-11, sizes).iterated(rhs)


def solution(matrix, rhs, sizes=None):
    return solved(matrix, rhs, np.ones((2, *SHAPE)) if sizes is None else sizes)


RHS = np.stack([1 + np.sin(ROW / 9) + 0.1 * noise(0), noise(2, 1)])
LANDSCAPES = {
    "open ground": ({}, 20),
    "islands": ({"land": noise(3) + 0.5 * noise(1) > 0}, 50),
    "corridors": (
        {"land": (ROW % 19 < 9) & (COLUMN % 21 < 9) | (ROW % 19 == 7) | (COLUMN % 21 == 3)},
        50,
    ),
    "a winding valley": (
        {"land": (ROW % 11 != 5) | np.where(ROW // 11 % 2, COLUMN < 3, COLUMN > 62)},
        30,
    ),
    "a contrast of a million": ({"diffusion": np.where(noise(3) > 0, 1, 1e-6)}, 30),
    "strong taxis": ({"potential": 15 * np.sin(ROW / 12) * np.cos(COLUMN / 9)}, 50),
    "a river": ({"drift": 2.0}, 70),
    "scattered pixels": ({"land": noise(0) > -0.3, "loss": 1e-3}, 130),
}


@pytest.mark.parametrize("name", LANDSCAPES)
def test_it_agrees_with_superlu_in_few_rounds(name):
    landscape, most = LANDSCAPES[name]
    matrix = matrix_of(**landscape)
    found, truth = solution(matrix, RHS), by_superlu(matrix, RHS)
    assert found.converged
    assert found.rounds <= most
    assert abs(found.x - truth).max() < 1e-9 * abs(truth).max()


def test_a_separate_matrix_is_solved_from_the_diagonals_of_its_links():
    matrix = matrix_of(land=noise(3) > -0.5, potential=noise(5))
    found, truth = solution(replace(matrix, separate=True), RHS), by_superlu(matrix, RHS)
    assert found.rounds == solution(matrix, RHS).rounds
    assert abs(found.x - truth).max() < 1e-9 * abs(truth).max()


@pytest.mark.parametrize(
    ("movement", "separate"),
    [
        ({"resource_taxis": 0.2, "taxis": {"u": -0.1}}, True),
        ({"taxis": {"v": 0.1}}, False),
        ({"diffusion": lambda v: 1 + v}, False),
        ({"drift": (lambda v: v, 0.0)}, False),
    ],
)
def test_a_model_knows_whether_one_species_moves_another(movement, separate):
    moving = jaxpop.Species(**{"diffusion": 1.0, "growth": 1.0} | movement)
    habitat = jaxpop.Habitat((1.0, 1.0), (3, 3), lambda x, y: 1 + x * y)
    model = jaxpop.Model(habitat, u=moving, v=jaxpop.Species(1.0, 1.0))
    matrix = model.jacobian(model.state([lambda x: 1 + x, lambda p: p]))
    crosses = any(blocks[0, 1].any() for blocks in (*matrix.lower, *matrix.upper))
    assert matrix.separate == matrix.transpose().plus_diagonal(1.0).separate == separate != crosses
    assert not (matrix + replace(matrix, separate=False)).separate


def test_either_sign_and_flows_that_another_component_drives_are_solved():
    plain = matrix_of(potential=noise(5))
    crossed = np.array([[0, 0.1], [-0.1, 0]])[:, :, None, None]
    links = [crossed * beside(ONES, *side) for side in SIDES]
    driven = plain + Stencil(-sum(links), tuple(links[:2]), tuple(links[2:]), (False, False))
    for matrix in (-plain, driven):
        found, truth = solution(matrix, RHS), by_superlu(jax.tree.map(np.array, matrix), RHS)
        assert found.converged
        assert abs(found.x - truth).max() < 1e-9 * abs(truth).max()


@pytest.mark.parametrize("shape", [(3, 4), (4, 5)])
def test_a_board_keeps_each_node_beside_its_neighbours(shape):
    board, values = Board(*shape), 1.0 + np.arange(np.prod(shape)).reshape(shape)
    padded, laid = np.pad(values, 1), board.laid(values)
    sides = [padded[:-2, 1:-1], padded[1:-1, :-2], padded[2:, 1:-1], padded[1:-1, 2:]]
    np.testing.assert_array_equal(board.on_grid(laid), values)
    np.testing.assert_array_equal(board.on_grid(board.around(laid)), sides)
    assert (laid[0], laid.sum()) == (0, values.sum())


def test_a_rare_component_keeps_its_digits():
    matrix, units = matrix_of(rare=1e-200), np.array([1, 1e-200])[:, None, None]
    truth = by_superlu(matrix, RHS * units) / units
    error = solution(matrix, RHS * units).x / units - truth
    assert (abs(error).max((1, 2)) < 1e-9 * abs(truth).max((1, 2))).all()


@pytest.mark.parametrize("share", [0.0, 1e-100])
def test_nothing_crosses_a_strait_of_one_cell(share):
    beyond = ROW + COLUMN > 70
    matrix, sizes = matrix_of(land=ROW + COLUMN != 70), np.where(beyond, share, [ONES, ONES])
    truth = by_superlu(matrix, RHS * sizes)[:, beyond]
    error = solution(matrix, RHS * sizes, sizes).x[:, beyond] - truth
    assert abs(error).max() <= 1e-9 * abs(truth).max()


def test_it_says_when_it_has_not_converged():
    waves = matrix_of().plus_diagonal(-0.7)
    assert not solution(waves, RHS).converged
    assert not solution(matrix_of(), np.nan * RHS).converged


@pytest.mark.slow
def test_derivatives_pass_through_it_in_reverse(monkeypatch):
    monkeypatch.setattr(direct, "_MOST_NODES", 0)
    matrix, weights = matrix_of(land=noise(3) > -1, potential=noise(5)), RHS[::-1]

    def total(shift, rhs):
        factored = Factored(jax.tree.map(jnp.asarray, matrix).plus_diagonal(shift))
        assert factored.is_iterative
        return jnp.sum(weights * factored.solve(rhs))

    by_shift, by_rhs = jax.jit(jax.grad(total, (0, 1)))(0.0, RHS)
    adjoint = by_superlu(matrix, weights, transposed=True)
    assert abs(by_rhs - adjoint).max() < 1e-9 * abs(adjoint).max()
    assert by_shift == pytest.approx(-np.sum(adjoint * by_superlu(matrix, RHS)), rel=1e-8)


@pytest.mark.slow
def test_a_step_solves_for_its_passenger_and_has_its_derivative(monkeypatch):
    resource = 1 + 0.3 * noise(4)[:41, :40].clip(-2, 2)

    def stepped(growth):
        habitat = jaxpop.Habitat((9.0, 9.0), resource.shape, resource, corner=(0.0, 0.0))
        model = jaxpop.Model(habitat, u=jaxpop.Species(1.0, growth, resource_taxis=0.3))
        start, passenger = model.state([0.4]), RHS[:1, :41, :40]
        tried = Rodas(3, passenger=passenger).attempt(model, 0.0, 0.5, start, None)
        return tried.y, 4 * tried.carried - model.jacobian(start) @ tried.carried - passenger

    def by(most_nodes):
        monkeypatch.setattr(direct, "_MOST_NODES", most_nodes)
        return jax.jit(lambda growth: jax.jvp(stepped, (growth,), (1.0,)))(1.0)

    (end, residual), (slope, _) = by(0)
    (true_end, _), (true_slope, _) = by(np.inf)
    np.testing.assert_allclose([end, slope], [true_end, true_slope], atol=1e-10)
    np.testing.assert_allclose(residual, 0, atol=1e-9)


@pytest.mark.slow
def test_a_study_and_a_function_fall_back_on_elimination(monkeypatch):
    monkeypatch.setattr(direct, "_MOST_NODES", 0)
    monkeypatch.setattr(direct, "_NARROW", 0)
    monkeypatch.setattr(Multigrid, "solve", lambda _, rhs, **__: jnp.nan * rhs)
    monkeypatch.setenv("JAXPOP_CACHE", "off")
    model = jaxpop.Model(jaxpop.Habitat((1.0, 1.0), (2, 13), 0.7), u=jaxpop.Species(1.0, 1.0))
    result = jaxpop.Study((model, [0.5]), {"kind": "steady", "start": "initial"}).run()
    assert result.mean_density.item() == pytest.approx(0.7)
    state = jaxpop.steady_state(model, [0.5], start="initial")
    assert state.mean_density.item() == pytest.approx(0.7)
