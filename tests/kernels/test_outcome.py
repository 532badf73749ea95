"""Where members end. Most tests share one compiled batch of two competitors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import Line, hill

import jaxpop
from jaxpop import Habitat, Model, Species, Status

LINE, WIDTH = Line(), 24
BUMP = np.sin(np.pi * LINE.x / 2) ** 3


def member(
    k=(0.03, 0.04), eta=(3, 3.5), alpha=(0, 0), beta=((0, 0), (0, 0)), start=None, units=(1, 1, 1)
):
    start = [LINE.p, 0.2 * BUMP] if start is None else start
    return tuple(np.array(part, float) for part in (start, k, eta, alpha, beta, units))


@jax.jit
@jax.vmap
def _batch(start, k, eta, alpha, beta, units):
    length, time, density = units
    habitat = Habitat(
        2 * length, 20, lambda x: density * (0.5 * jnp.sin(np.pi * x / length / 2) ** 3 + 0.1)
    )
    k, alpha, beta = (length**2 / time * c for c in (k, alpha / density, beta / density))
    species = {
        name: Species(
            k[i], eta[i] / time, resource_taxis=alpha[i], taxis={"u": beta[i, 0], "v": beta[i, 1]}
        )
        for i, name in enumerate("uv")
    }
    return jaxpop.outcome(Model(habitat, **species), density * start)


def outcomes(*members):
    padded = [*members, *[member()] * (WIDTH - len(members))]
    return jax.tree.map(
        lambda a: np.asarray(a)[: len(members)], _batch(*map(np.stack, zip(*padded, strict=True)))
    )


def reference(one, end=1e8):
    return LINE.mean(LINE.run(one[0], [end], *one[1:5])[0])


def random_members(seed):
    uniform = np.random.default_rng(seed).uniform
    return [
        member(
            alpha=uniform(0, 0.15, 2),
            beta=uniform(-0.1, 0.02, (2, 2)),
            start=[uniform(0.01, 2) * LINE.p, 10 ** uniform(-3, 0) * BUMP],
        )
        for _ in range(WIDTH)
    ]


def test_random_members_end_where_scipy_ends():
    members = random_members(0)
    ends, exact = outcomes(*members), np.array([reference(one) for one in members])
    assert (ends.status == Status.settled).all()
    assert len(np.unique(ends.survives, axis=0)) == 3
    np.testing.assert_array_equal(ends.survives, exact > 1e-9)
    np.testing.assert_allclose(ends.mean_density, exact, atol=1e-7)


def test_a_member_does_not_depend_on_its_batch():
    members = [*random_members(1)[:-2], member(eta=(3, 4)), member(k=(np.nan, 1))]
    order = np.random.default_rng(2).permutation(WIDTH)
    together, shuffled = outcomes(*members), outcomes(*(members[i] for i in order))
    np.testing.assert_array_equal(shuffled.status, together.status[order])
    np.testing.assert_allclose(shuffled.density, together.density[order], atol=1e-10)

    start, k, eta, alpha, beta, _ = members[3]
    species = {
        name: Species(
            k[i], eta[i], resource_taxis=alpha[i], taxis=dict(zip("uv", beta[i], strict=True))
        )
        for i, name in enumerate("uv")
    }
    single = jaxpop.outcome(Model(Habitat(2.0, 20, hill), **species), start, quick=True)
    np.testing.assert_allclose(single.density, together.density[3], atol=1e-10)


def test_no_threshold_depends_on_units():
    kinds = [{"alpha": (0, 0.18)}, {"alpha": (0, 0.005)}, {"eta": (3, 4)}]
    units = np.array([(1, 1, 1), (1e6, 3e7, 1e-12), (1e-6, 1e-8, 1e15), (1e3, 1e-3, 1e9)])
    ends = outcomes(*(member(**kind, units=unit) for unit in units for kind in kinds))
    assert ends.status.tolist() == [Status.settled, Status.settled, Status.neutral] * 4
    means = ends.mean_density.reshape(4, 3, 2) / units[:, 2, None, None]
    np.testing.assert_allclose(means, np.broadcast_to(means[0], means.shape), atol=1e-7)


def test_a_rare_invader_wins_and_an_absent_one_stays_absent():
    amounts = (0, 1e-200, 1e-14, 1e6)
    ends = outcomes(*(member(alpha=(0, 0.06), start=[LINE.p, a * LINE.p]) for a in amounts))
    assert (ends.status == Status.settled).all()
    assert ends.survives.tolist() == [[True, False], *[[False, True]] * 3]


def test_the_slightest_edge_beside_a_family_decides_the_winner():
    ends = outcomes(*(member(eta=(3, 4 * (1 + edge))) for edge in (-1e-6, 0, 1e-6)))
    assert ends.status.tolist() == [Status.settled, Status.neutral, Status.settled]
    assert ends.survives.tolist() == [[True, False], [True, True], [False, True]]
    assert (ends.end_time[[0, 2]] > 1e6).all()


@pytest.mark.slow
def test_every_member_along_a_cosymmetric_line_is_neutral():
    habitat = Habitat(2.0, 100, lambda x: 3 * jnp.sin(jnp.pi * x / 2) ** 3 + 0.1)
    bump = np.where((habitat.x > 0.21) & (habitat.x < 0.81), np.sin(np.pi * habitat.x / 2), 0)

    def end(alpha):
        u, v = (Species(0.01 * c, c, resource_taxis=alpha * c / 3) for c in (3, 4))
        return jaxpop.outcome(Model(habitat, u=u, v=v), [habitat.resource, 0.6 * bump])

    ends = jax.jit(jax.vmap(end))(jnp.linspace(0, 0.09, 32))
    assert ends.status.tolist() == [Status.neutral] * 32
    assert (ends.end_time > 0.5).all()  # Many small steps add up to a move.


def test_a_neutral_member_lands_where_an_accurate_run_lands():
    one = member(eta=(3, 4), alpha=(0.03, 0.04))
    np.testing.assert_allclose(outcomes(one).mean_density[0], reference(one, 1e3), atol=1e-5)


def test_starts_close_beside_a_separatrix_end_on_their_own_side():
    def started(amount):
        return member(alpha=(0, 0.09), beta=((0, 0), (-0.1, 0)), start=[LINE.p, amount * BUMP])

    low, high = 0.01, 0.6
    for _ in range(22):
        middle = (low + high) / 2
        low, high = (low, middle) if reference(started(middle), 2e4).argmax() else (middle, high)
    offsets = np.array([1e-1, 1e-2, 1e-3, 1e-4])
    ends = outcomes(*(started(middle * (1 + offset)) for offset in (*-offsets, *offsets)))
    assert (ends.status == Status.settled).all()
    assert ends.survives.tolist() == [[True, False]] * 4 + [[False, True]] * 4


def test_a_start_on_a_separatrix_is_unstable():
    twins = {"k": (0.03, 0.03), "eta": (3, 3), "beta": ((0, -0.05), (-0.05, 0))}
    ends = outcomes(
        *(member(**twins, start=[LINE.p / 2, c * LINE.p / 2]) for c in (1, 1.001, 0.999))
    )
    assert ends.status.tolist() == [Status.unstable, Status.settled, Status.settled]
    assert ends.survives.tolist() == [[True, True], [False, True], [True, False]]


def test_each_failure_has_its_own_status_and_claims_nothing():
    ends = outcomes(
        member(beta=((0, 0.3), (0.3, 0)), start=[0.01 * LINE.p, 0.01 * LINE.p]),
        member(k=(-0.03, 0.04)),
        member(start=[LINE.p, -BUMP]),
        member(eta=(-3, -3), start=[2 * LINE.p, LINE.p]),
    )
    assert ends.status.tolist() == [
        Status.ill_posed,
        Status.invalid,
        Status.invalid,
        Status.blow_up,
    ]
    assert np.isnan(ends.mean_density).all()
    assert not ends.survives.any()


def test_a_habitat_that_supports_nobody_ends_empty():
    end = outcomes(member(eta=(-1, -1), start=[0.2 * LINE.p, 0.2 * LINE.p]))
    assert end.status[0] == Status.settled
    assert not end.survives.any()


def test_an_explicit_solver_cannot_reach_infinity():
    with pytest.raises(jaxpop.InputError, match="until"):
        jaxpop.outcome(Model(Habitat(1, 4, 1), u=Species(1, 1)), [1.0], solver="tsit5")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["rodas4", "kvaerno5"])
def test_other_implicit_solvers_agree(solver):
    model = Model(
        Habitat(2.0, 20, hill), u=Species(0.03, 3), v=Species(0.04, 3.5, resource_taxis=0.18)
    )
    one = member(alpha=(0, 0.18))
    end = jaxpop.outcome(model, one[0], solver=solver, quick=True)
    assert end.status == Status.settled
    np.testing.assert_allclose(end.mean_density, reference(one), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 5])
def test_more_species_end_where_scipy_ends(count):
    uniform, names = np.random.default_rng(count).uniform, "abcde"[:count]
    starts = uniform(0.01, 1, (WIDTH, count, 1)) * LINE.p
    k, eta, alpha = (
        uniform(0.02, 0.05, (WIDTH, count)),
        uniform(2, 4, (WIDTH, count)),
        uniform(0, 0.2, (WIDTH, count)),
    )
    beta = uniform(-0.05, 0.01, (WIDTH, count, count))

    def end(start, k, eta, alpha, beta):
        species = {
            name: Species(
                k[i], eta[i], resource_taxis=alpha[i], taxis=dict(zip(names, beta[i], strict=True))
            )
            for i, name in enumerate(names)
        }
        return jaxpop.outcome(Model(Habitat(2.0, 20, hill), **species), start)

    ends = jax.jit(jax.vmap(end))(starts, k, eta, alpha, beta)
    exact = np.array([reference(one) for one in zip(starts, k, eta, alpha, beta, strict=True)])
    assert (ends.status == Status.settled).all()
    np.testing.assert_allclose(ends.mean_density, exact, atol=1e-7)


@pytest.mark.parametrize("excess", [1.5, 3, 10, 100, 1e4])
def test_no_step_jumps_the_pole_of_a_blow_up(excess):
    """Rodas3 solves y' = y^2 exactly, so its estimate would accept the branch past the pole."""
    shapes = LINE.p * np.random.default_rng(0).uniform(1, 2, (WIDTH, 2, len(LINE.p)))
    starts = excess * shapes * np.linspace([0, 1], [1, 0], WIDTH)[..., None]
    ends = outcomes(*(member(eta=(-3, -3), start=start) for start in starts))
    assert (ends.status == Status.blow_up).all()
