"""Every elimination, against matrices assembled and solved by SciPy."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from jaxpop.compilation import path
from jaxpop.linalg.direct import Factored, is_positive_definite
from jaxpop.linalg.stencil import Stencil


class Case(NamedTuple):
    path: path.Path
    grid: tuple[int, ...]
    periodic: tuple[bool, ...]
    m: int = 2


BACKENDS = {
    "thomas": Case("cpu", (21,), (False,)),
    "cyclic_reduction": Case("gpu", (7,), (False,)),
    "ring": Case("cpu", (21,), (True,)),
    "cyclic_ring": Case("gpu", (6,), (True,)),
    "red_black": Case("cpu", (11, 13), (True, False)),
    "red_black_in_slices": Case("cpu", (13, 11), (False, False)),
    "dissection": Case("gpu", (11, 13), (True, False)),
}
EPS = np.finfo(float).eps


@pytest.fixture(params=BACKENDS)
def case(request):
    with path.forced(BACKENDS[request.param].path):
        yield BACKENDS[request.param]


def transport(case, seed=0, symmetric=False, linked=None):
    """Minus the Jacobian of diffusion, drift and cross-diffusion, which conserve each species."""
    rng, dimensions = np.random.default_rng(seed), len(case.grid)
    size = (case.m, case.m, *case.grid)
    own = np.eye(case.m).reshape(case.m, case.m, *[1] * dimensions)
    centre, lower, upper = np.zeros(size), [], []
    for axis, wraps in enumerate(case.periodic):
        faces = np.ones(case.grid) if linked is None else linked * np.roll(linked, -1, axis)
        np.moveaxis(faces, axis, 0)[-1] *= wraps
        diffusion = own * rng.uniform(1, 3, size) + rng.uniform(-0.3, 0.3, size) / case.m
        drift = own * rng.uniform(-0.3, 0.3, size)
        if symmetric:
            diffusion, drift = (diffusion + diffusion.swapaxes(0, 1)) / 2, 0
        onward, back = faces * (diffusion + drift), faces * (diffusion - drift)
        centre += onward + np.roll(back, 1, 2 + axis)
        lower.append(jnp.asarray(-np.roll(onward, 1, 2 + axis)))
        upper.append(jnp.asarray(-back))
    return Stencil(jnp.asarray(centre), tuple(lower), tuple(upper), case.periodic)


def reacting(case, seed=0, **options):
    """The same with reactions, which leave a few modes growing."""
    matrix = transport(case, seed, **options)
    reaction = np.random.default_rng(seed + 1).normal(-0.1, 0.1, matrix.centre.shape)
    return Stencil(matrix.centre + reaction, matrix.lower, matrix.upper, case.periodic)


def field(case, seed=2):
    return np.random.default_rng(seed).normal(size=(case.m, *case.grid))


def sparse(matrix):
    index = np.arange(np.prod(matrix.shape)).reshape(matrix.shape)
    parts = [(matrix.centre, index)]
    for axis, (lower, upper) in enumerate(zip(matrix.lower, matrix.upper, strict=True)):
        parts += [(lower, np.roll(index, 1, axis + 1)), (upper, np.roll(index, -1, axis + 1))]
    triples = [np.broadcast_arrays(values, index[:, None], columns) for values, columns in parts]
    values, rows, columns = np.stack(triples, axis=1).reshape(3, -1)
    return scipy.sparse.csc_array((values, (rows.astype(int), columns.astype(int))))


def reference(a, rhs):
    return scipy.sparse.linalg.splu(a.tocsc()).solve(rhs.ravel()).reshape(rhs.shape)


@functools.partial(jax.jit, static_argnames="singular")
def solve(matrix, rhs, singular=False):
    return Factored(matrix, singular=singular).solve(rhs)


@jax.jit
def solve_transposed(matrix, rhs):
    return Factored(matrix).solve_transposed(rhs)


def assert_close(actual, expected, tolerance=1e-9):
    assert np.abs(np.asarray(actual) - expected).max() <= tolerance * np.abs(expected).max()


def backward_error(matrix, rhs, singular=False):
    a, x, b = (
        sparse(matrix),
        np.ravel(solve(matrix, rhs.reshape(matrix.shape), singular)),
        rhs.ravel(),
    )
    return np.abs(a @ x - b).max() / (abs(a).sum(axis=1).max() * np.abs(x).max() + np.abs(b).max())


@pytest.mark.parametrize("name", ["thomas", "ring", "red_black"])
def test_stencil_algebra(name):
    case = BACKENDS[name]
    matrix, other = reacting(case), reacting(case, 5)
    a, u, v = sparse(matrix).toarray(), jnp.asarray(field(case)), field(case, 3)
    assert_close(jax.jit(Stencil.dense)(matrix), a, 1e-15)
    assert_close((matrix @ u).ravel(), a @ u.ravel(), 1e-14)
    assert_close(matrix.diagonal().ravel(), np.diag(a), 0)
    for changed, expected in [
        (matrix.transpose(), a.T),
        (-matrix + other, sparse(other).toarray() - a),
        (matrix.plus_diagonal(u), a + np.diag(u.ravel())),
        (matrix.scaled(u, v), u.reshape(-1, 1) * a * v.ravel()),
    ]:
        assert_close(sparse(changed).toarray(), expected, 1e-15)


def test_restricted_stencil_puts_the_other_unknowns_out_of_the_way():
    case = BACKENDS["thomas"]
    matrix, keep = -reacting(case), field(case) > -0.5
    inside = sparse(matrix).toarray()[np.ix_(keep.ravel(), keep.ravel())]
    spectrum = np.linalg.eigvals(sparse(matrix.restricted(jnp.asarray(keep))).toarray())
    assert_close(np.sort(spectrum.real)[-keep.sum() :], np.sort(np.linalg.eigvals(inside).real))


def test_solve_and_transposed_solve(case):
    matrix, rhs = reacting(case), field(case)
    assert_close(
        solve(matrix, rhs),
        np.linalg.solve(sparse(matrix).toarray(), rhs.ravel()).reshape(rhs.shape),
    )
    assert_close(solve_transposed(matrix, rhs), reference(sparse(matrix).T, rhs))


def check_shape(case):
    matrix, rhs = reacting(case).plus_diagonal(1.0), field(case)
    with path.forced(case.path):
        assert_close(solve(matrix, rhs), reference(sparse(matrix), rhs), 1e-12)


@pytest.mark.parametrize(
    "case",
    [
        Case("cpu", (1,), (True,), 3),
        Case("cpu", (2,), (True,), 1),
        Case("gpu", (1,), (False,), 1),
        Case("cpu", (1, 1), (False, False), 1),
        Case("cpu", (200, 2), (False, True), 3),
        Case("cpu", (7, 19), (True, True), 1),
        Case("gpu", (2, 1), (True, True), 6),
        Case("gpu", (13, 11), (False, False), 3),
    ],
    ids=str,
)
def test_awkward_shapes(case):
    check_shape(case)


def many_shapes():
    lines = [(n,) for n in (1, 2, 3, 4, 16, 17, 201)]
    rectangles = [(1, 5), (2, 2), (3, 3), (6, 1), (2, 200), (8, 12), (53, 37)]
    species = itertools.cycle([1, 2, 3, 4, 6])
    for (turn, grid), on in itertools.product(enumerate(lines + rectangles), ("cpu", "gpu")):
        edges = list(itertools.product((False, True), repeat=len(grid)))
        for periodic in (edges[turn % 2], edges[-1 - turn % 2]):
            yield Case(on, grid, periodic, next(species))
    yield Case("gpu", (900, 3), (False, False), 1)
    yield Case("cpu", (181, 173), (False, False))


@pytest.mark.slow
@pytest.mark.parametrize("case", list(many_shapes()), ids=str)
def test_many_shapes(case):
    check_shape(case)
    jax.clear_caches()


@pytest.mark.parametrize("shift", [1e30, 1.0, 1e-3, 1e-12])
def test_backward_stable_when_slightly_indefinite(case, shift):
    assert (np.linalg.eigvals(sparse(reacting(case)).toarray()).real < 0).any()
    errors = [
        backward_error(reacting(case, seed).plus_diagonal(shift), field(case)) for seed in range(11)
    ]
    # Without row swaps a small pivot can lose a few digits, but it is the exception.
    assert np.median(errors) < 100 * EPS
    assert max(errors) < 1e-11


@pytest.mark.parametrize("shift", [1e-12, 0.0])
def test_singular_to_rounding_acts_as_inverse_iteration(case, shift):
    matrix = transport(case).plus_diagonal(shift)
    assert backward_error(matrix, field(case), singular=True) < 100 * EPS
    assert np.abs(solve(matrix, field(case), singular=True)).max() > 1e9


def test_rounding_error_stays_along_the_null_vector(case):
    """As for the rate of change near a neutral state, the right-hand side is in the range."""
    exchange = np.array([[0.3, -0.7], [-0.3, 0.7]]).reshape(2, 2, *[1] * len(case.grid))
    for seed in range(8):
        moving = transport(case, seed)
        matrix = Stencil(moving.centre + exchange, moving.lower, moving.upper, case.periodic)
        matrix = matrix.plus_diagonal(1e-12)
        assert (
            backward_error(matrix, sparse(matrix) @ field(case).ravel(), singular=True) < 100 * EPS
        )


def test_a_pivot_that_cancels_exactly_gives_the_null_vector(case):
    own = np.eye(2).reshape(2, 2, *[1] * len(case.grid))
    pair = np.zeros(case.grid)
    pair.flat[:2] = 1
    moving = transport(case, linked=pair)
    matrix = jax.tree.map(lambda blocks: own * np.sign(blocks), moving).plus_diagonal(1 - pair)
    x = solve(matrix, np.ones(matrix.shape), singular=True)
    assert_close(np.abs(x) / np.abs(x).max(), np.stack([pair, pair]))
    assert not is_positive_definite(matrix)


def scaled_blocks(matrix, factors):
    factors = np.reshape(factors, (2, 2, *[1] * len(matrix.periodic)))
    return jax.tree.map(lambda blocks: factors * blocks, matrix)


@pytest.mark.parametrize("rare", [0, 1])
@pytest.mark.parametrize("size", [1e-14, 1e-200, 0.0])
def test_a_rare_species_keeps_its_own_accuracy(case, rare, size):
    matrix, rhs = reacting(case), field(case)
    into_rare, from_rare = np.ones((2, 2)), np.ones((2, 2))
    into_rare[rare, 1 - rare] = from_rare[1 - rare, rare] = size
    # In units of its own size, the rare species is an ordinary one with little effect on the other.
    expected = reference(sparse(scaled_blocks(matrix, from_rare)), rhs)
    rhs[rare] *= size
    x = solve(scaled_blocks(matrix, into_rare), rhs)
    assert_close(x[rare], size * expected[rare])
    assert_close(x[1 - rare], expected[1 - rare])


@pytest.mark.parametrize(("unit", "rate"), [(2.0**27, 1.0), (2.0**-27, 2.0**-40), (1.0, 2.0**90)])
def test_units_change_no_digit(case, unit, rate):
    matrix, rhs = reacting(case), field(case)
    units = np.array([1, unit]).reshape(2, *[1] * len(case.grid))
    x = solve(matrix.scaled(rate * units, 1 / units), rate * units * rhs)
    np.testing.assert_array_equal(x / units, solve(matrix, rhs))


def test_an_island_with_no_source_stays_exactly_empty(case):
    along = np.indices(case.grid)[-1]
    land = ((along != 0) & (along != 3)).astype(float)
    matrix, rhs = reacting(case, linked=land), field(case) * (along > 3)
    x = np.asarray(solve(matrix, rhs))
    assert not x[:, along <= 3].any()
    assert_close(x, reference(sparse(matrix), rhs))


@pytest.mark.parametrize("decades", [0, 20])
def test_positive_definite_exactly_past_the_lowest_eigenvalue(case, decades):
    for seed in range(3):
        matrix = transport(case, seed, symmetric=True).plus_diagonal(field(case, seed))
        lowest = np.linalg.eigvalsh(sparse(matrix).toarray())[0]
        scale = 10 ** np.random.default_rng(seed).uniform(-decades, 0, matrix.shape)
        for margin in (-10, -0.1, -1e-10, 1e-10, 10):
            shifted = matrix.plus_diagonal(margin - lowest).scaled(scale, scale)
            assert is_positive_definite(shifted) == (margin > 0)


@pytest.mark.slow
def test_a_broken_member_leaves_its_batch_alone(case):
    matrices, rhs = [reacting(case, seed) for seed in range(3)], field(case)
    matrices[1] = matrices[1].plus_diagonal(np.where(rhs == rhs.max(), np.nan, 0))
    x = jax.vmap(solve, (0, None))(jax.tree.map(lambda *b: np.stack(b), *matrices), rhs)
    assert np.isnan(x[1]).any()
    for member in (0, 2):
        assert_close(x[member], reference(sparse(matrices[member]), rhs))


@pytest.mark.slow
def test_derivatives_match_those_of_a_dense_solve(case):
    base, change = reacting(case).plus_diagonal(1.0), reacting(case, 7)

    def response(solver, p):
        matrix = base + jax.tree.map(lambda blocks: p[0] * blocks, change)
        return jnp.sum(solver(matrix, jnp.cos(p[1] * field(case))).ravel() ** 2)

    def densely(matrix, rhs):
        return jnp.linalg.solve(matrix.dense(), rhs.ravel())

    point = jnp.array([0.2, 0.7])
    for derivative in (jax.jacfwd, jax.jacrev, jax.hessian):
        actual, expected = (
            jax.jit(derivative(functools.partial(response, solver)))(point)
            for solver in (solve, densely)
        )
        np.testing.assert_allclose(actual, expected, rtol=1e-9)


@pytest.mark.slow
def test_single_precision(case):
    matrix, rhs = jax.tree.map(np.float32, (reacting(case).plus_diagonal(1.0), field(case)))
    x = solve(matrix, rhs)
    assert x.dtype == np.float32
    assert_close(x, reference(sparse(matrix).astype(float), rhs), 1e-5)


def lowered_for_cuda(case):
    def everything(matrix, rhs):
        factored = Factored(matrix)
        return factored.solve(rhs), factored.solve_transposed(rhs), is_positive_definite(matrix)

    with path.forced(case.path):
        traced = jax.jit(everything).trace(reacting(case), field(case))
        return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("name", ["thomas", "cyclic_reduction", "cyclic_ring", "dissection"])
def test_lowers_for_cuda_with_no_callback_and_no_loop_along_a_gpu_line(name):
    text = lowered_for_cuda(BACKENDS[name])
    assert "callback" not in text
    assert ("stablehlo.while" in text) == (not name.startswith("cyclic"))


def test_a_single_node_may_have_a_zero_diagonal():
    block, rhs = (
        np.array([[0.0, 2.0, 1.0], [1.0, 0.0, 3.0], [4.0, 1.0, 0.0]]),
        np.array([1.0, 2, 3]),
    )
    assert_close(solve(Stencil(block, (), (), ()), rhs), np.linalg.solve(block, rhs), 1e-14)


def test_a_complex_shift_is_solved(case):
    matrix = jax.tree.map(lambda blocks: blocks + 0j, reacting(case)).plus_diagonal(0.3j)
    rhs, a = field(case) + 1j * field(case, 3), sparse(reacting(case))
    truth = reference(a + 0.3j * scipy.sparse.eye_array(a.shape[0]), rhs)
    np.testing.assert_allclose(solve(matrix, rhs), truth, atol=1e-10 * abs(truth).max())
