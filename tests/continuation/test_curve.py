import numpy as np
import pytest

from jaxpop.batching.driving import run
from jaxpop.continuation.curve import Tracer
from jaxpop.continuation.events import Point
from jaxpop.continuation.polyline import distance, is_crossed


@np.errstate(all="ignore")
def followed(tracer, guess, normal):
    points, complete = run(tracer(np.array(guess), np.array(normal)))
    return np.array([p.place for p in points]), np.array([p.zeros for p in points]), complete


def traced(height=1.0, wall=2.0, gap=0.2, guess=(-1.1, 0.0)):
    """The ellipse x^2 + (y / height)^2 = 1 left of `wall`, with events at x = 0.3 and beside it."""
    weights = np.array([1, height**-2])

    async def correct(z, normal):
        way = np.array([-normal[1], normal[0]])
        for _ in range(20):
            z = z - way * (weights @ z**2 - 1) / (2 * weights * z @ way)
        if not abs(weights @ z**2 - 1) < 1e-12:
            return None
        tangent = (weights * z)[::-1] * [-1, 1]
        tangent *= np.sign(tangent @ normal) / np.linalg.norm(tangent)
        x = z[0]
        tests = np.array([x - wall, np.exp(9 * x) - np.exp(2.7), x - 0.3 - gap, np.sin(1e7 * x)])
        return Point(z, tangent, np.ones(2), tests, np.array([0, 0, 0, 2]), (), np.zeros(4, bool))

    return followed(Tracer(correct, np.arange(4) == 0, 0.1, 400), guess, [0.0, 1.0])


@pytest.mark.parametrize("height", [1.0, 0.02])
def test_a_closed_curve_is_gone_round_once(height):
    places, events, complete = traced(height)
    angles = np.unwrap(np.arctan2(places[:, 1] / height, places[:, 0]))
    assert complete
    assert (np.diff(angles) < 0).all()
    assert angles[0] - angles[-1] == pytest.approx(2 * np.pi, abs=1e-5)
    np.testing.assert_allclose(places[events[:, 1], 0], [0.3, 0.3], atol=1e-12)


def test_steps_shrink_where_the_curve_bends():
    places, _, _ = traced(0.02)
    chords = np.diff(places, axis=0)
    turns = np.diff(np.unwrap(np.arctan2(chords[:, 1], chords[:, 0])))
    assert np.abs(turns).max() < 0.25
    assert np.hypot(*chords.T).max() > 0.099


def test_both_legs_end_on_a_limit_and_points_are_in_order():
    places, events, complete = traced(wall=0.6)
    assert complete
    np.testing.assert_allclose(places[[0, -1]], [[0.6, -0.8], [0.6, 0.8]], atol=1e-12)
    assert events[[0, -1], 0].all()
    assert (np.diff(np.unwrap(np.arctan2(places[:, 1], places[:, 0]))) < 0).all()


def test_events_within_one_step_are_told_apart_and_noise_is_none():
    places, events, _ = traced(gap=1e-8)
    np.testing.assert_allclose(places[events[:, 1], 0], [0.3] * 2, atol=1e-12, rtol=0)
    np.testing.assert_allclose(places[events[:, 2], 0], [0.3 + 1e-8] * 2, atol=1e-12, rtol=0)
    assert not events[:, 3].any()


def test_a_wary_test_shows_two_zeros_within_a_step():
    async def correct(guess, normal):
        x = guess[0]
        tests = np.array([-x, x - 1, (x - 0.3) * (x - 0.302), np.abs(x - 0.701) - 0.001])
        return Point(guess, np.sign(normal), np.ones(1), tests, 0 * tests, (), np.zeros(4, bool))

    limits = np.arange(4) < 2
    places, events, complete = followed(
        Tracer(correct, limits, 0.1, 60, wary=~limits), [0.55], [1.0]
    )
    zeros = places[events[:, 2:].any(1), 0]
    assert complete
    np.testing.assert_allclose(np.sort(zeros), [0.3, 0.302, 0.7, 0.702], atol=1e-10)


def test_a_plane_that_misses_the_curve_gives_no_point():
    places, _, complete = traced(guess=(0.1, 1.5))
    assert len(places) == 0
    assert not complete


def test_a_gap_breaks_a_polyline():
    line = np.array([[0, 0], [1, 0], [np.nan, np.nan], [3, 0], [3, 1]])
    assert distance(np.array([0.5, 0.25]), line) == 0.25
    assert distance(np.array([2.0, 0.0]), line) == 1
    assert is_crossed(np.array([0.5, -1]), np.array([0.5, 1]), line)
    assert not is_crossed(np.array([2.0, -1]), np.array([2.0, 1]), line)
