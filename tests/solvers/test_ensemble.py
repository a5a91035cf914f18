"""The ensemble engine against plain DOLFINx, exact answers, and its samples solved alone."""

import os
import signal
import threading
import time

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import assign, build, errors, first, plain_solver, poisson

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.ensemble import candidates, engine, pool


def ensemble(problem, x, **options):
    return ifol.solve(problem, x, engine="ensemble", **options)


def plain(problem, x, count):
    solver, found = plain_solver(problem), []
    for number in range(count):
        assign(problem, first(x, number))
        problem.unknown.x.array[:] = 0.0
        found.append(solver.solve().x.array.copy())
    return np.array(found)


def method(problem):
    return str(problem._discrete.cache[engine.Engine].plan.quick)


@pytest.fixture(scope="module")
def conduction():
    problem = build("diffusion", "square:11")
    x = problem.sample(19, seed=3)
    return problem, x, plain(build("diffusion", "square:11"), x, 19)


@pytest.mark.parametrize("size", [0, 1, 2, 3, 8, 19])
@pytest.mark.parametrize("rtol", [1e-2, 1e-10])
def test_a_batch_of_any_size_is_within_the_tolerance(conduction, size, rtol):
    problem, x, exact = conduction
    found = ensemble(problem, {"k": x["k"][:size]}, rtol=rtol)
    assert found.u.shape == exact[:size].shape
    assert (errors(found.u, exact[:size]) <= 2 * rtol).all()
    assert (found.error_estimate <= rtol).all()
    assert not found.fallback.any()


@pytest.mark.parametrize("form", ["stokes", "advection_diffusion", "thermoelasticity"])
def test_other_kinds_of_matrix_need_no_fallback(form):
    problem = build(form, "square:7")
    x = problem.sample(3)
    found = ensemble(problem, x)
    assert errors(found.u, plain(problem, x, 3)).max() < 2e-8
    assert not found.fallback.any()


@pytest.mark.parametrize("form", ["diffusion", "hyperelasticity"])
def test_multigrid_is_within_the_tolerance(form, monkeypatch):
    monkeypatch.setattr(candidates, "_TRY_DIRECT", 0)
    monkeypatch.setattr(candidates, "_TRY_MULTIGRID", 0)
    problem = build(form, "square:17")
    x = problem.sample(5)
    exact = ifol.solve(problem, x).u
    for rtol in 1e-3, 1e-9:
        found = ensemble(problem, x, rtol=rtol)
        assert errors(found.u, exact).max() <= 2 * rtol
        assert not found.fallback.any()
    assert "multigrid" in method(problem)


def test_a_form_that_only_ffcx_takes_uses_the_engines_linear_algebra():
    base = poisson(4)
    F = base.form + ufl.bessel_J(1, base.unknown) * base.form.arguments()[0] * ufl.dx
    problem = ifol.Problem(F, base.unknown, bcs=base.bcs, inputs=base.inputs)
    assert problem.backend == "dolfinx"
    x = problem.sample(3)
    found = ensemble(problem, x)
    assert errors(found.u, plain(problem, x, 3)).max() < 2e-8
    assert not found.fallback.any()
    assert "factorisation" in method(problem)


def test_a_bad_sample_disturbs_no_other(conduction):
    problem, x, exact = conduction
    k = x["k"].copy()
    k[1, 3], k[4], k[9, 0] = np.nan, 0.0, np.inf
    found, good = ensemble(problem, {"k": k}, throw=False), ~np.isin(np.arange(19), (1, 4, 9))
    assert found.converged.tolist() == good.tolist()
    assert errors(found.u[good], exact[good]).max() < 2e-8
    assert "NaN" in found.message[1]
    assert np.isnan(found.u[~good]).all()


@pytest.mark.parametrize("solver", ["petsc", "ensemble"])
def test_a_singular_sample_of_a_regular_problem_is_a_failure(solver):
    msh = ifol.read_mesh("square:7").mesh
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    h, v = fem.Constant(msh, 1.0), ufl.TestFunction(u.function_space)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx + h * u * v * ufl.ds
    problem = ifol.Problem(F, u, inputs={"h": (h, ifol.uniform(0.5, 2))})
    found = ifol.solve(problem, {"h": [1.0, 0.0, 2.0, 1e-6]}, engine=solver, throw=False)
    assert found.converged.tolist() == [True, False, True, True]
    assert found.u[3].mean() == pytest.approx(1 / 4e-6, rel=1e-4)


def test_a_guess_with_inverted_cells_is_not_the_answer():
    problem = build("hyperelasticity", "square:7")
    x = problem.sample(4)
    exact = ifol.solve(problem, x).u
    guess = exact.copy()
    guess[2] *= -30
    found = ensemble(problem, x, guess=guess, throw=False)
    assert errors(found.u[[0, 1, 3]], exact[[0, 1, 3]]).max() < 2e-8
    assert found.iterations[[0, 1, 3]].max() <= 2
    assert found.fallback[2]
    assert "inverted" in found.message[2]
    assert not found.converged[2] or errors(found.u[2], exact[2]) < 2e-8


@pytest.mark.parametrize("solver", ["petsc", "ensemble"])
def test_a_guess_chooses_the_root(solver):
    msh = ifol.read_mesh("square:4").mesh
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    a, v = fem.Constant(msh, 1.0), ufl.TestFunction(u.function_space)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) + (u**3 - a * u) * v) * ufl.dx
    problem = ifol.Problem(F, u, inputs={"a": (a, ifol.uniform(1, 4))})
    guess = np.outer([2.0, -2.0, -1.5], np.ones(16))
    found = ifol.solve(problem, {"a": [1.0, 4.0, 2.25]}, engine=solver, guess=guess)
    np.testing.assert_allclose(found.u, np.outer([1, -2, -1.5], np.ones(16)), rtol=1e-7)


def test_a_rollout_equals_the_references():
    problem = build("heat", "square:7", varying=True)
    x, schedule = problem.sample(5), {"dt": np.linspace(0.002, 0.01, 6)}
    found = ifol.rollout(problem, x, 6, schedule=schedule, engine="ensemble", rtol=1e-9)
    assert errors(found.u, ifol.rollout(problem, x, 6, schedule=schedule).u).max() < 1e-8
    assert not found.fallback.any()


@pytest.mark.parametrize("backend", ["jax", "dolfinx"])
def test_gradients_equal_the_references(backend):
    problem = poisson(backend=backend)
    u, k = problem.unknown, problem.inputs["k"][0]
    J, x = [u**2 * ufl.dx, k * u * ufl.ds], problem.sample(5)
    exact = ifol.adjoint_gradient(problem, J, x)
    for found, wanted in zip(
        ifol.adjoint_gradient(problem, J, x, engine="ensemble"), exact, strict=True
    ):
        for name in x:
            np.testing.assert_allclose(
                found[name], wanted[name], atol=2e-8 * abs(wanted[name]).max()
            )


def test_threads_change_no_result(conduction, monkeypatch):
    problem, x, _ = conduction
    results = []
    for cores in 1, 3:
        monkeypatch.setattr(pool, "available_cores", lambda cores=cores: cores)
        results.append(ensemble(problem, x, rtol=1e-4).u)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_ends_a_long_rollout_and_spoils_nothing(cores, monkeypatch):
    monkeypatch.setattr(pool, "available_cores", lambda: cores)
    problem = build("heat", "square:4")
    x = problem.sample(64)
    before = ifol.rollout(problem, x, 2, engine="ensemble").u
    timer, start = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)), time.monotonic()
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        ifol.rollout(problem, x, 20_000, engine="ensemble", progress=False)
    assert time.monotonic() - start < 10
    assert errors(ifol.rollout(problem, x, 2, engine="ensemble").u, before).max() < 1e-8


def test_a_bad_sample_does_not_keep_its_first_guess(conduction, monkeypatch):
    problem, x, _ = conduction
    ensemble(problem, x)
    monkeypatch.setattr(problem._discrete.cache[engine.Engine].plan, "mean_solution", None)
    found = ensemble(problem, {"k": np.array([np.nan * x["k"][0], x["k"][1]])}, throw=False)
    assert np.isnan(found.u).all(axis=1).tolist() == [True, False]


def test_bad_arguments_are_named(conduction):
    problem, x, exact = conduction
    with pytest.raises(ValueError, match="'petsc' or 'ensemble'"):
        ifol.solve(problem, x, engine="fast")
    with pytest.raises(ValueError, match="petsc_options are for"):
        ensemble(problem, x, petsc_options={"snes_rtol": 1e-3})
    with pytest.raises(ValueError, match="guess is a batch of 2"):
        ensemble(problem, x, guess=exact[:2])
