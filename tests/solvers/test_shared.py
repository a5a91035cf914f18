"""One preconditioner for all samples, on small meshes that are made to take it."""

import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from shared_forms import check_everything, coupled, method, thick_plate
from support import ROOT, build, errors, poisson, succeed

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.ensemble import sizing
from ifol_fenicsx._solvers.ensemble.shared import blocks, coarsening
from ifol_fenicsx._solvers.ensemble.shared import method as shared


@pytest.fixture(autouse=True)
def too_large_to_store(monkeypatch):
    monkeypatch.setattr(sizing, "_STORED_ENTRIES", 0)


@pytest.fixture
def too_large_to_factorise(monkeypatch):
    monkeypatch.setattr(blocks, "_SMALL_WORK", 0)
    monkeypatch.setattr(coarsening, "_COARSEST", 20)


def work(problem, x, rtol, starts=None):
    corrector = Corrector(problem._discrete, "ensemble", StoppingRule(rtol))
    batch = problem._discrete.check(x)
    corrector.needs_start(batch)
    before = corrector.work
    assert not corrector.solve_checked(batch, None, {}, starts).fallback.any()
    return corrector.work - before


def test_blocks_that_are_coupled_one_way_are_solved_in_turn():
    assert check_everything(coupled()).endswith("a factorisation, then a factorisation")


def test_a_saddle_point_goes_to_the_library():
    assert "library" in check_everything(build("stokes", "square:4"))


@pytest.mark.usefixtures("too_large_to_factorise")
def test_quadratic_elements_have_the_linear_ones_as_a_level_and_a_good_guess_saves_work():
    problem = thick_plate()
    assert "multigrid on 2 levels" in check_everything(problem)
    x = problem.sample(3)
    near = 1.003 * ifol.solve(problem, x, engine="ensemble").u
    assert work(problem, x, 1e-3, near) < 0.75 * work(problem, x, 1e-3)


@pytest.mark.usefixtures("too_large_to_factorise")
def test_multigrid_that_is_too_weak_gives_way_to_a_factorisation(monkeypatch):
    monkeypatch.setattr(shared, "_SLOW", 2)
    assert "library" in check_everything(thick_plate())


@pytest.mark.usefixtures("too_large_to_factorise")
def test_a_contrast_costs_fitted_multigrid_few_iterations():
    problem = build("diffusion", "square:33")
    assert "multigrid" in check_everything(problem)
    x = problem.sample(8)
    assert work(problem, x, 1e-6) < 3 * work(problem, {"k": 0 * x["k"] + 0.5}, 1e-9)


@pytest.mark.usefixtures("too_large_to_factorise")
def test_an_energy_is_minimised_through_indefinite_jacobians():
    problem = build("hyperelasticity", "square:13")
    x = problem.sample(4)
    exact = ifol.solve(problem, x).u
    found = ifol.solve(problem, x, engine="ensemble", guess=np.roll(exact, 1, axis=0))
    assert errors(found.u, exact).max() < 2e-8
    assert not found.fallback.any()


def test_the_preconditioner_is_renewed_for_samples_that_it_does_not_suit(monkeypatch):
    monkeypatch.setattr(shared, "_MOST_LIMIT", 40)
    problem = poisson(12)
    x = problem.sample(4)
    x["k"] = np.outer([1, 2, 3, 4], 10 ** np.random.default_rng(0).uniform(-12, 0, 169))
    costs = [work(problem, x, 1e-6) for _ in range(2)]
    assert costs[1] < 0.5 * costs[0]
    found = ifol.solve(problem, x, engine="ensemble", rtol=1e-6)
    assert errors(found.u, ifol.solve(problem, x).u).max() < 2e-6


def test_a_mode_that_costs_a_sample_nothing_is_not_overlooked():
    """A guess that is off by a constant has next to no residual if h is tiny, and none if zero."""
    msh = ifol.read_mesh("square:7").mesh
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    h, v = fem.Constant(msh, 1.0), ufl.TestFunction(u.function_space)
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + h * (u - 1) * v * ufl.ds
    problem = ifol.Problem(F, u, inputs={"h": (h, ifol.uniform(0.5, 2))})
    guess = 1.5 + 1e-4 * np.random.default_rng(0).random(49)
    options = {"engine": "ensemble", "rtol": 1e-3, "guess": guess, "throw": False}
    found = ifol.solve(problem, {"h": [1.0, 1e-8, 0.0]}, **options)
    assert found.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(found.u[:2], 1.0, rtol=2e-3)
    assert "one preconditioner" in method(problem)


def test_what_cannot_fit_is_refused_before_it_starts(monkeypatch):
    problem = build("stokes", "square:24")
    monkeypatch.setattr(blocks, "free_bytes_each", lambda comm: 10**6)
    with pytest.raises(MemoryError, match=r"needs a sparse factorisation of about .* coarser mesh"):
        ifol.solve(problem, problem.sample(2), engine="ensemble")
    monkeypatch.setattr(sizing, "free_bytes_each", lambda comm: 10**6)
    with pytest.raises(MemoryError, match="fewer samples"):
        ifol.solve(poisson(), {"k": np.ones(49), "f": np.ones(10**6), "g": 0}, engine="ensemble")


def test_split_meshes_agree_with_the_reference():
    result = succeed(sys.executable, ROOT / "tests" / "scripts" / "engine_on_ranks.py", ranks=2)
    assert "all agree" in result.stdout
