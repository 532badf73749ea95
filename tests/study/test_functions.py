"""The tasks as functions. `test_examples.py` checks their answers against closed forms."""

import pytest

import jaxpop
from jaxpop import Habitat, InputError, Model, Species

MODEL = Model(Habitat(1.0, 4, 1.0), u=Species(0.1, 1.0), v=Species(0.2, 2.0))


def build(k):
    return Model(MODEL.habitat, u=Species(k, 1.0)), [1.0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxpop.threshold(MODEL, "k", (1, 2)), r"built has no parameter 'k'.*build\(k\)"),
        (lambda: jaxpop.threshold(build, "c", (1, 2)), "takes no 'c'"),
        (lambda: jaxpop.branch(build, "k", "12"), "between: '12' does not fit"),
        (lambda: jaxpop.branch(build, "k", (1, 2), stp=0.1), "Did you mean 'step'"),
        (lambda: jaxpop.optimize(build, {"k": (1, 2)}), "exactly one of maximize and minimize"),
        (lambda: jaxpop.family(MODEL), r"family\(model, initial\)"),
        (lambda: jaxpop.family(build, [1.0]), r"family\(model, initial\)"),
    ],
)
def test_a_wrong_call_is_refused_with_its_remedy(call, words):
    with pytest.raises(InputError, match=words):
        call()
