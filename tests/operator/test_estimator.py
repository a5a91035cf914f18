"""The estimator of means on functions of one uniform number, whose means are known."""

import warnings
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats

from ifol_fenicsx._operator.expectation import estimate
from ifol_fenicsx._operator.sampler import Goal, Level
from ifol_fenicsx._operator.tails import Tails
from ifol_fenicsx._problem.inputs import Batch


def mean(seed, rtol, *functions):
    """The last function is the truth, and the others are guesses."""

    def draw(stream, numbers):
        q = np.random.default_rng([seed, stream, numbers[0]]).random(len(numbers))
        return Batch({"q": q}, frozenset("q"), len(q))

    one = {"comm": MPI.COMM_SELF, "team": MPI.COMM_SELF, "cores": 1}
    problem = SimpleNamespace(inputs={"q": None})
    sampler = SimpleNamespace(**one, problem=problem, draw=draw, map=lambda *a: list(map(*a)))
    levels = [Level(lambda b, f=f: 1.0 * f(b.arrays["q"])[:, None], 64) for f in functions]
    return estimate(sampler, levels, Goal(rtol, np.inf, False))


def blurred(q):
    return q + 0.004 * np.sin(900 * q)


@pytest.mark.parametrize(
    ("functions", "exact", "rtol"),
    [
        ([lambda q: q > 0.99], 0.01, 0.2),
        ([lambda q: blurred(q) > 0.992, lambda q: q > 0.99], 0.01, 0.2),
        ([lambda q: q > 2, lambda q: q > 0.99], 0.01, 0.3),
        ([lambda q: q > 0.01], 0.99, 0.005),
        ([lambda q: np.maximum(q - 0.98, 0)], 2e-4, 0.2),
        ([lambda q: q + 0.2 * q**2, blurred, lambda q: q], 0.5, 0.01),
    ],
)
def test_the_standard_error_is_honest(functions, exact, rtol):
    with warnings.catch_warnings(action="error"):
        found = [mean(seed, rtol, *functions) for seed in range(25)]
    scores = np.array([(each.value - exact) / each.standard_error for each in found])
    assert all(each.converged for each in found)
    assert abs(scores.mean()) < 0.7 and 0.55 < scores.std() < 1.45


def test_an_event_that_is_never_seen_gets_a_bound():
    with pytest.warns(UserWarning, match=r"one value in all 8,\d{3} samples.*under 0.0003"):
        found = mean(0, 0.1, lambda q: q > 2)
    assert not found.converged
    assert found.value == 0 < found.standard_error < 2e-4


@pytest.mark.parametrize("rtol", [0.2, 1e-3])
@pytest.mark.parametrize("guessed", [False, True])
def test_heavy_tails_are_named(guessed, rtol):
    functions = [lambda q: 1.02 * q**-0.9] * guessed + [lambda q: q**-0.9]
    for seed in range(4):
        with pytest.warns(UserWarning, match="heavy tails"):
            assert not mean(seed, rtol, *functions).converged


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_the_shape_of_a_tail_is_found_in_any_units(shape):
    values = scipy.stats.genpareto(shape).rvs((100, 1000, 1), random_state=0)
    tails = Tails(2)
    for rows in values:
        tails.add(rows * [1e-100, 1e100])
    np.testing.assert_allclose(tails.shape, shape, atol=0.15)
    assert tails.effective[0] == pytest.approx(tails.effective[1])
