"""Formulas mean what they would mean on paper, and nothing else."""

import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxpop import InputError
from jaxpop.study.formula import Formula


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("-x^2", -4),
        ("2*x^3*5", 80),
        ("2**3**2", 512),
        ("x**-1", 0.5),
        ("8/x/x - 1 - 1", 0),
        ("(-x)**3", -8),
        ("1 < x <= 2", 1),
        ("3 > x > 2", 0),
        ("(x > 1) + (x > 0)", 2),
        ("x > 3 or not x > 4 and x == 2", 1),
        ("where(0 < x < 1, 5, 7)", 7),
        ("min(x, 3, 1) + max(x, 0)", 3),
        ("sin(pi/x) + ln(exp(1)) + sign(-x) + 7 % x", 2),
        ("1e-3 + .5 + 2.", 2.501),
        ("−λ · π + lambda", 5 - 3 * math.pi),
        ("9**9**9**9", math.inf),
        ("+".join(["x"] * 4000), 8000),
    ],
    ids=lambda case: str(case)[:30],
)
def test_values(text, value):
    assert Formula.parse(text)({"x": 2.0, "λ": 3.0, "lambda": 5.0}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "out of place"),
        ("x.real", "out of place"),
        ("[x]", "out of place"),
        ("1 if x else 2", "where"),
        ("2x", r"Write \*"),
        ("x(1 + x)", r"Write \*"),
        ("0,5*x", "decimal comma, write 0.5"),
        ("where(x < 0,5, 1, 0)", "decimal comma"),
        ("sin(x", "closing bracket"),
        ("", "ends too soon"),
        ("sine(x)", "mean 'sin'"),
        ("open(x, x)", "no function 'open'"),
        ("0.1*random()", r"no random numbers.*\[sample\]"),
        ("runif(1, 0, x)", "no random numbers"),
        ("np.random.rand(3)", "no random numbers"),
        ("np.sin(x)", "Write sin in place of np.sin"),
        ("now()", "no function 'now'"),
        ("max()", "max has 0 arguments"),
        ("alhpa", "mean 'alpha'"),
        ("(" * 3000 + "x" + ")" * 3000, "nesting"),
        ("-" * 3000 + "x", "nesting"),
        ("x+" * 6000 + "x", "limit of 10,000"),
    ],
    ids=lambda case: case[:20],
)
def test_refusals(text, words):
    with pytest.raises(InputError, match=words):
        Formula.parse(text).check(["x", "alpha"])


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"x()+-*/^<,.'2 ", "sin(", "where(", "not ", "1e9"]), max_size=12))
def test_any_text_is_a_number_or_a_refusal(pieces):
    try:
        formula = Formula.parse("".join(pieces))
        formula.check(["x"])
    except InputError:
        return
    assert isinstance(formula({"x": 0.5}), float)


def test_a_branch_that_is_not_taken_spoils_no_gradient():
    formula, x = Formula.parse("where(x > a, sqrt(x - a), 0)"), np.array([0.0, 2.0])
    assert jax.grad(lambda a: formula({"x": x, "a": a}).sum())(1.0) == pytest.approx(-0.5)
