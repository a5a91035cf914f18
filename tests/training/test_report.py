"""What training says of its own accuracy, and what a user brings to it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import draft_alone, errors, poisson

import ifol_fenicsx as ifol


@pytest.fixture(autouse=True)
def quick():
    with draft_alone():
        yield


@pytest.mark.parametrize("given_as", ["a distribution", "samples"])
def test_the_check_uses_no_row_that_training_saw(given_as):
    domain = ifol.read_mesh("square:9")
    V, Q = (fem.functionspace(domain.mesh, each) for each in (("Lagrange", 1), ("DG", 0)))
    T, k, v = fem.Function(V), fem.Function(Q), ufl.TestFunction(V)
    rows = np.random.default_rng(0).choice([0.1, 1.0], (60, k.x.array.size))
    bcs = [fem.dirichletbc(g, domain.dofs(V, s), V) for g, s in ((1.0, "left"), (0.0, "right"))]
    F = k * ufl.dot(ufl.grad(T), ufl.grad(v)) * ufl.dx(degree=2)
    given = {"k": rows[:40]} if given_as == "samples" else None
    distribution = ifol.uniform(0.1, 1) if given else ifol.samples(rows[:40])
    problem = ifol.Problem(F, T, bcs=bcs, inputs={"k": (k, distribution)})
    with pytest.warns(UserWarning, match="The draft is"):
        op = ifol.train(problem, steps=60, samples=given, progress=False)
    exact = ifol.solve(problem, {"k": rows[40:]}).u
    assert op.report.errors["draft"][0] > errors(op.draft({"k": rows[40:]}), exact).mean()


def test_in_kelvin_the_rise_is_what_counts():
    domain = ifol.read_mesh("square:9")
    V, q = fem.functionspace(domain.mesh, ("Lagrange", 1)), fem.Constant(domain.mesh, 1.0)
    T, k, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    T.x.array[:] = 300
    F = (k * ufl.exp(T - 300) * ufl.inner(ufl.grad(T), ufl.grad(v)) - q * v) * ufl.dx(degree=2)
    inputs = {"k": (k, ifol.fourier(0.1, 1.0)), "q": (q, ifol.uniform(0.5, 3))}
    bcs = [fem.dirichletbc(300.0, domain.dofs(V, "left"), V)]
    problem = ifol.Problem(F, T, bcs=bcs, inputs=inputs)
    with pytest.warns(UserWarning, match="The draft is"):
        op = ifol.train(problem, steps=20, progress=False)
    x = problem.sample(48, seed=3)
    rise = ifol.solve(problem, x, engine="ensemble").u - 300
    assert errors(op.predict(x) - 300, rise).max() < 0.005
    true = errors(op.draft(x) - 300, rise)
    assert op.report.worst["draft"] > op.report.errors["draft"][0] > true.mean()
    assert (op.estimate(x, draft=True) > true / 2).all()


def test_the_callback_gets_the_history_that_the_report_keeps():
    records = []
    op = ifol.train(poisson(), steps=60, callback=records.append, progress=False)
    assert records == op.report.history
    assert records[-1].steps == 60 and records[-1].seconds > records[0].seconds
    assert records[-1].errors["draft"] < 0.5 * records[0].errors["draft"]


def test_given_solutions_that_do_not_satisfy_the_equations_are_named():
    problem = poisson()
    x = problem.sample(6)
    u = ifol.solve(problem, x).u
    u[[1, 4]] = u[[4, 1]]
    with pytest.warns(UserWarning, match="2 of the 6 solutions.*rows 1, 4"):
        op = ifol.train(problem, steps=0, data=(x, u), progress=False)
    assert op.report.solutions == 4 + ifol.train(problem, steps=0, progress=False).report.solutions


def test_going_on_from_an_operator_beats_starting_afresh(diffusion):
    old = diffusion.problem
    inputs = {"k": (old.inputs["k"][0], ifol.fourier(0.1, 1.2))}
    problem = ifol.Problem(old.form, old.unknown, bcs=old.bcs, inputs=inputs)
    x = problem.sample(16, seed=3)
    exact = ifol.solve(problem, x).u
    afresh, continued = (
        errors(ifol.train(problem, steps=30, init=init, progress=False).draft(x), exact).mean()
        for init in (None, diffusion)
    )
    assert continued < 0.8 * afresh
