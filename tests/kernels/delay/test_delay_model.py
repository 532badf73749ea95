"""What a delay model reads from its reactions, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpop
from jaxpop import InputError
from jaxpop.kernels.delay import DelayModel


def predation():
    return DelayModel(
        {
            "prey": lambda prey, hunter, t: prey(t) * (1 - prey(t - 2) - hunter(t - 0.25)),
            "hunter": lambda prey, hunter, t: 3 * prey(t - 1 - 0.5) * hunter(t) - hunter(t),
        }
    )


def test_lags_rate_and_jacobian():
    model, state = predation(), jnp.array([0.5, 2.0])
    assert (model.delays.tolist(), model.sources.tolist()) == ([2, 0.25, 1.5], [0, 1, 0])
    assert model.autonomous
    np.testing.assert_allclose(model.rate(state), [-0.75, 1])
    np.testing.assert_allclose(model.jacobian(state).centre, [[-2, -0.5], [6, 0.5]])
    now, past = model.linearised(state)
    np.testing.assert_allclose(now, [[-1.5, 0], [0, 0.5]])
    np.testing.assert_allclose(past, [[[-0.5, 0], [0, 0]], [[0, -0.5], [0, 0]], [[0, 0], [6, 0]]])


def test_one_species_by_itself():
    prey, hunter = (predation().only(name) for name in ("prey", "hunter"))
    assert prey.reaction(0.0, jnp.array([0.5]), jnp.array([0.2, 0.2])) == pytest.approx(0.4)
    assert hunter.rate(jnp.array([2.0])) == pytest.approx(-2)


def test_divisors_are_taken_apart_into_factors():
    model = DelayModel({"N": lambda N, t: 1 / ((3 - N(t)) ** 2 * abs(N(t - 1) - 7)) + N(t) / 2})
    assert sorted(model.divisors(jnp.zeros(()), jnp.ones(1), jnp.array([2.0]))) == [-5, 2]


def inside_a_branch(N, t):
    return jax.lax.cond(N(t) > 1, lambda: N(t - 1), lambda: N(t - 2))


@pytest.mark.parametrize(
    ("reaction", "words"),
    [
        (lambda N, t: N(t + 1), "negative.*future"),
        (lambda N, t: N(t - np.nan), "a delay of N is nan"),
        (lambda N, t: N(t / 2), "t minus a delay"),
        (lambda N, t: N(1 - t), "t minus a delay"),
        (lambda N, t: N(t - N(t)), "t minus a delay"),
        (lambda N, t: N(3.0), "t minus a delay"),
        (lambda N, t: N * (1 - N(t - 1)), "function of time"),
        (lambda N, t: jnp.log(N), "function of time"),
        (lambda n, t: n(t), "Did you mean 'N'"),
        (lambda N, t: jnp.ones(2), "one number"),
        (inside_a_branch, "outside any JAX loop or branch"),
        ("-N(t - 1)", "must be a function"),
    ],
)
def test_reactions_that_are_refused(reaction, words):
    with pytest.raises(InputError, match=f"species N: .*{words}"):
        DelayModel({"N": reaction})


@pytest.mark.parametrize(
    ("history", "start", "words"),
    [
        (None, 0.0, "an earlier N = 0.*logarithm"),
        (lambda t: jnp.abs(t + 0.5), 1.0, "an earlier N = 0.*logarithm"),
        (lambda t: t + 0.5, 1.0, "history of N is -0.5"),
        (None, -1.0, "initial density of N is -1"),
        (None, lambda t: 1.0, "the function as `history`"),
    ],
)
def test_starts_that_are_refused(history, start, words):
    model = DelayModel({"N": lambda N, t: N(t) * jnp.log(2 / N(t - 1))}, history={"N": history})
    with pytest.raises(InputError, match=words):
        jaxpop.simulate(model, start, [1.0])


@pytest.mark.parametrize(("solver", "words"), [("rodas4", "explicit"), ("rk4", "Give `step`")])
def test_solvers_that_are_refused(solver, words):
    with pytest.raises(InputError, match=words):
        jaxpop.simulate(predation(), [1.0, 1.0], [1.0], solver=solver)


HUTCHINSON = {"reaction": '"r*N*(1 - N(t - tau))"', "initial": "0.5"}


def study(folder, tail="", **keys):
    lines = (f"{key} = {value}" for key, value in (HUTCHINSON | keys).items() if value)
    text = "[parameters]\nr = 1\ntau = 1\nc = 0.5\n[species.N]\n" + "\n".join(lines)
    (folder / "study.toml").write_text(f'{text}\n[task]\nkind = "simulate"\ntimes = [1.0]\n{tail}')
    return jaxpop.load(folder / "study.toml")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"reaction": '"N(t + tau)"'}, "negative.*future"),
        ({"tail": "[sweep]\ntau = [1, -2, 3]"}, "tau = -2: .*negative"),
        (
            {"reaction": '"-N(t - tau + c)"', "tail": "[sweep]\ntau = [3, 1]\nc = [0, 2]"},
            "tau = 1, c = 2: .*negative",
        ),
        ({"reaction": '"r*N(1 - N)"'}, "if a product was meant"),
        ({"reaction": '"N(t - N(t - 1))"'}, "t minus a delay"),
        ({"reaction": '"N(t - tua)"'}, "species.N: reaction: .*'tua' is not known"),
        ({"reaction": '"M(t - 1)"'}, "no function 'M'"),
        ({"reaction": '"log(N(t - 1))"', "initial": '"where(t < 0, 0, 1)"'}, "logarithm"),
        (
            {"reaction": '"log(N(t - 1))"', "initial": '"c"', "tail": "[sweep]\nc = [1, 0]"},
            "c = 0: .*logarithm",
        ),
        ({"reaction": None}, "reaction is missing"),
        ({"diffusion": "0.1"}, "diffusion needs a habitat"),
        ({"growth": "1"}, "growth needs a habitat"),
        ({"drift": "1"}, "drift needs a habitat"),
        ({"taxis": "{ resource = 1 }"}, "taxis needs a habitat"),
        ({"initial": '"N"'}, "initial: .*'N' is not known"),
        ({"initial": '{ file = "start.csv" }'}, "a file needs a habitat"),
    ],
)
def test_study_files_that_are_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        study(tmp_path, **keys)


def test_a_delay_on_a_habitat_is_refused(tmp_path):
    habitat = "[habitat]\nsize = 1\nintervals = 4\nresource = 1"
    with pytest.raises(InputError, match="a delay needs a model without space"):
        study(tmp_path, habitat, diffusion="1")


def test_a_formula_of_t_is_the_history_and_may_jump(tmp_path):
    result = study(tmp_path, "[sweep]\nc = [0.5, 2]", initial='"where(t < 0, c*exp(t), 3)"').run()
    truth = 3 * np.exp(1 - np.array([0.5, 2]) * (1 - np.exp(-1)))
    np.testing.assert_allclose(result["mean_density"].squeeze(), truth, rtol=1e-7)
