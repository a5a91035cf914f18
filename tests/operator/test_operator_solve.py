"""An operator's solve, its error estimate, and the plug-in for a user's solver."""

import jax
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from support import assign, build, errors, first, plain_solver, poisson

import ifol_fenicsx as ifol


def hard_inputs(problem, contrast):
    """Two samples of the training distribution, and three of grains."""
    (name,), rng = problem.inputs, np.random.default_rng(0)
    points = problem.inputs[name][0].function_space.tabulate_dof_coordinates().T
    grains = [ifol.voronoi(1 / contrast, 1.0)(rng)(points) for _ in range(3)]
    return {name: np.concatenate([problem.sample(2, seed=9)[name], grains])}


@pytest.mark.parametrize(("name", "contrast"), [("diffusion", 1000), ("hyperelasticity", 10)])
def test_the_error_is_within_the_tolerance(request, name, contrast):
    problem = build(name, "square:25" if name == "diffusion" else "square:13")
    op = request.getfixturevalue(name).on(problem)
    x = hard_inputs(problem, contrast)
    exact = ifol.solve(problem, x).u
    for rtol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10):
        solution = op.solve(x, rtol=rtol)
        assert solution.u.dtype == np.float64
        assert errors(solution.u, exact).max() <= 2 * rtol
        assert solution.error_estimate.max() <= rtol
    ratios = op.estimate(x) / errors(op.predict(x), exact)
    assert 1 / 3 < np.sort(ratios)[0] < np.sort(ratios)[-2] < 3


def test_one_bad_sample_does_not_spoil_its_batch(diffusion):
    x = diffusion.problem.sample(4)
    exact = ifol.solve(diffusion.problem, x).u
    x["k"][1], x["k"][2, 3] = 0.0, np.nan
    with pytest.raises(ifol.SolveError, match="2 of 4") as caught:
        diffusion.solve(x)
    assert caught.value.solution.converged.tolist() == [True, False, False, True]
    assert errors(diffusion.solve(x, throw=False).u[::3], exact[::3]).max() < 2e-8


def test_a_tolerance_below_rounding_is_a_failure(diffusion):
    with pytest.raises(ifol.SolveError, match="raise rtol"):
        diffusion.solve(diffusion.problem.sample(1), rtol=1e-19)


def test_the_corrected_solve_is_a_jax_function(diffusion):
    x = diffusion.problem.sample(2)
    u = jax.jit(lambda x: diffusion.predict(x, rtol=1e-7))(x)
    assert errors(u, ifol.solve(diffusion.problem, x).u).max() < 3e-7


def test_a_users_nonlinear_solver_is_accelerated(diffusion):
    problem = build("diffusion", "square:25")
    op, x = diffusion.on(problem), first(problem.sample(1))
    assign(problem, x)
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-6}
    counts = []
    for prepare in (lambda solver: solver, op.accelerate, op.accelerate):
        solver = plain_solver(problem, **options) if len(counts) < 2 else solver  # noqa: F821
        u = prepare(solver).solve().x.array
        assert errors(u, ifol.solve(problem, x).u) < 1e-8
        counts.append(
            (solver.solver.getIterationNumber(), solver.solver.getLinearSolveIterations())
        )
    assert counts[1][0] < counts[0][0]
    assert 2 * counts[1][1] / counts[1][0] < counts[0][1] / counts[0][0]
    assert solver.solver.getKSP().getTolerances()[0] == 1e-6


def test_a_users_linear_solver_is_accelerated():
    op, problem = ifol.train(poisson(), steps=20, progress=False), poisson(24)
    x = first(problem.sample(1))
    assign(problem, x)
    F = ufl.replace(
        problem.form, {problem.unknown: ufl.TrialFunction(problem.unknown.function_space)}
    )
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10}
    counts = []
    for prepare in (lambda solver: solver, op.on(problem).accelerate):
        solver = LinearProblem(
            *ufl.system(F), bcs=list(problem.bcs), petsc_options_prefix="l_", petsc_options=options
        )
        assert errors(prepare(solver).solve().x.array, ifol.solve(problem, x).u) < 1e-7
        counts.append(solver.solver.getIterationNumber())
    assert 2 * counts[1] < counts[0]
    with pytest.raises(ValueError, match=r"op\.on"):
        op.accelerate(solver)
