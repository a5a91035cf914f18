"""Training on one problem on several meshes."""

from collections import Counter

import pytest
from support import NETWORK_ALONE, build, errors, poisson

import ifol_fenicsx as ifol


def test_the_meshes_take_turns_and_the_operator_serves_a_third():
    drawn = Counter()

    def counted(n):
        problem = build("diffusion", f"square:{n}")
        k, draw = problem.inputs["k"]
        inputs = {"k": (k, lambda rng: drawn.update([n]) or draw(rng))}
        return ifol.Problem(problem.form, problem.unknown, bcs=problem.bcs, inputs=inputs)

    problems, unseen = [counted(7), counted(10)], build("diffusion", "square:13")
    op = ifol.train(problems, steps=20, batch_size=8, preset=NETWORK_ALONE, progress=False)
    assert op.problem is problems[0]
    assert 80 <= drawn[10] < 120

    for problem in problems[1], unseen:
        x = problem.sample(8, seed=1)
        exact = ifol.solve(problem, x).u
        mean = errors(exact.mean(axis=0), exact).mean()
        assert errors(op.on(problem).predict(x), exact).mean() < 0.1 * mean


def test_meshes_that_cannot_share_an_operator_are_named():
    problem = build("diffusion", "square:5")
    with pytest.raises(ValueError, match="another problem: it has the inputs"):
        ifol.train([problem, poisson(4)], steps=1)
    with pytest.raises(ValueError, match="Given samples belong to one mesh"):
        ifol.train([problem, build("diffusion", "square:6")], steps=1, samples=problem.sample(2))
