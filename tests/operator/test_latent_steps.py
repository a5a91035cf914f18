"""Latent steps on a cubature, with no corrector behind them, against PETSc's solutions."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from support import draft_alone, errors, first, plate

import ifol_fenicsx as ifol
from ifol_fenicsx._training.nnls import choose_points


def rise_errors(u, exact):
    return errors(np.asarray(u) - 300, exact - 300)


@pytest.fixture(scope="module")
def op(conduction):
    return conduction


@pytest.fixture(scope="module")
def unseen(op):
    x = op.problem.sample(8, seed=3)
    return x, ifol.solve(op.problem, x).u


def test_a_few_points_give_the_solution(op, unseen):
    x, exact = unseen
    assert op._archive.draft.encoder.cubature.count < 0.2 * 3 * 2 * 24**2
    error = rise_errors(op.predict(x, project=False), exact)
    assert error.max() < 3e-4 < rise_errors(op.draft(x), exact).max()
    assert op.report.route.startswith("latent steps")


def test_the_indicator_knows_the_drafts_error_and_that_of_a_poor_model(op, unseen):
    x, exact = unseen
    centred = np.linalg.norm(exact.T - exact.mean(axis=1), axis=0)
    true = np.linalg.norm(op.draft(x) - exact, axis=1) / centred
    before = op._corrector(1e-3).work
    np.testing.assert_allclose(op.estimate(x, draft=True), true, rtol=0.3)
    assert op._corrector(1e-3).work == before

    draft = op._archive.draft
    weights = jax.tree.map(np.zeros_like, draft.weights)
    idle = replace(draft.encoder, learned=0, newton=0)
    poor = replace(op._archive, draft=replace(draft, weights=weights, linear=None, encoder=idle))
    poor = ifol.Operator(poor, op.problem)
    with pytest.warns(UserWarning, match="Latent steps leave sample"):
        assert rise_errors(poor.predict(x, project=False), exact).mean() > 0.01
    assert rise_errors(poor.predict(x), exact).max() < 3e-4


def test_the_steps_are_pure_jax_for_any_batch_and_lower_for_a_gpu(op, unseen, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    x, (size,) = jax.tree.map(np.float32, unseen[0]), jax.export.symbolic_shape("n")
    shapes = {n: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype) for n, a in x.items()}
    steps = jax.jit(lambda x: op.predict(x, project=False))
    exported = jax.export.export(steps, platforms=("cpu", "cuda"))(shapes)
    text = exported.mlir_module()
    assert "callback" not in text
    assert text.count("HIGHEST, HIGHEST") == text.count("stablehlo.dot_general") > 0
    assert rise_errors(exported.call(x), unseen[1]).max() < 3e-4


def test_their_derivative_is_the_solutions(op, unseen):
    x, T = first(unseen[0]), op.problem.unknown
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(T.function_space) * ufl.dx)).array
    found = jax.grad(lambda x: op.predict(x, project=False) @ weights)(x)
    exact = ifol.adjoint_gradient(op.problem, T * ufl.dx, x)
    for name in "wall", "h":
        assert found[name] == pytest.approx(exact[name], rel=0.02)
    assert found["k"] @ x["k"] == pytest.approx(exact["k"] @ x["k"], rel=0.02)


def test_where_solves_are_dear_the_basis_grows_from_few(conduction, unseen, monkeypatch):
    monkeypatch.setattr("ifol_fenicsx._training.survey._CHEAP_CYCLES", 0)
    with draft_alone():
        op = ifol.train(plate(), steps=60, progress=False)
    assert op.report.solutions < 0.7 * conduction.report.solutions
    assert rise_errors(op.predict(unseen[0], project=False), unseen[1]).max() < 3e-4


def test_a_history_stays_in_the_latent_space_under_a_new_schedule():
    steady = plate(16)
    T, (k, _) = steady.unknown, steady.inputs["k"]
    k.x.array[:] = T.x.array[:] = 300.0
    old, v = T.copy(), steady.form.arguments()[0]
    k.x.array[:] = 1.0
    F = steady.form + (T - old) / 0.02 * v * ufl.dx(degree=2)
    inputs = {"old": (old, None), "wall": steady.inputs["wall"], "h": steady.inputs["h"]}
    problem = ifol.Problem(F, T, bcs=steady.bcs, inputs=inputs, state="old")
    with draft_alone():
        op = ifol.train(problem, steps=40, progress=False)
    x, schedule = {"h": np.array([0.6, 1.9])}, {"wall": 307.5 + 2 * np.sin(np.arange(40) / 3)}
    exact = ifol.rollout(problem, x, 40, schedule=schedule).u
    steps = op.rollout(x, 40, schedule=schedule, project=False)
    assert rise_errors(steps, exact).max() < 3e-3
    assert (op.rollout(x, 40, schedule=schedule) == steps).all()
    hot = {"wall": 1.2 * schedule["wall"]}
    exact = ifol.rollout(problem, x, 40, schedule=hot).u
    assert rise_errors(op.rollout(x, 40, schedule=hot), exact).max() < 1e-3


def test_the_pursuit_finds_what_scipys_least_squares_does():
    rng = np.random.default_rng(0)
    columns, sums = rng.standard_normal((60, 90)), rng.standard_normal(90)
    rule = choose_points(np.hstack([columns, columns]), np.append(sums, sums), 90, 0.0, 60)
    weights = np.zeros(60)
    weights[rule.points] = rule.weights
    np.testing.assert_allclose(weights, scipy.optimize.nnls(columns.T, sums)[0], atol=1e-8)
