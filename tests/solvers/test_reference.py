"""The PETSc reference: its accuracy, its boundary values, and how it fails."""

import pickle

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import assign, build, errors, first, plain_solver, poisson
from ufl import div, dx, grad, inner

import ifol_fenicsx as ifol


@pytest.mark.parametrize("degree", [1, 2])
def test_it_converges_at_the_theoretical_rate(degree):
    def error(n):
        msh = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        V = fem.functionspace(msh, ("Lagrange", degree))
        u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)
        exact = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        F = (1 + u**2) * inner(grad(u), grad(v)) + div((1 + exact**2) * grad(exact)) * v
        edge = fem.locate_dofs_geometrical(V, lambda x: (abs(x[:2] - 0.5) > 0.4999).any(axis=0))
        problem = ifol.Problem(F * dx(degree=6), u, bcs=[fem.dirichletbc(0.0, edge, V)])
        found = problem.function(ifol.solve(problem, {}).u)
        return np.sqrt(fem.assemble_scalar(fem.form((found - exact) ** 2 * dx(degree=8))))

    assert np.log2(error(12) / error(24)) == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.parametrize("form", ["diffusion", "advection_diffusion", "thermoelasticity", "stokes"])
def test_it_equals_a_plain_dolfinx_solve(form):
    problem = build(form, "square:6")
    x = first(problem.sample(1))
    solution = ifol.solve(problem, x)
    assign(problem, x)
    exact = plain_solver(problem).solve().x.array
    for field in problem._discrete.fields:
        assert errors(solution.u[field.dofs.ravel()], exact[field.dofs.ravel()]) < 1e-7
    assert solution.converged
    assert solution.error_estimate < 1e-9


def test_multigrid_takes_large_problems(monkeypatch):
    problem = build("elasticity", "cube:7")
    x = problem.sample(1)
    direct = ifol.solve(problem, x).u
    monkeypatch.setitem(ifol._solvers.reference.snes._DIRECT_NODES, 3, 10)
    monkeypatch.setitem(ifol._solvers.reference.snes._DIRECT_LIMIT, 3, 10)
    assert errors(ifol.solve(problem, x).u, direct) < 1e-9
    assert (
        len(
            ifol._solvers.reference.equations.Equations.of(problem._discrete)
            .matrix.getNearNullSpace()
            .getVecs()
        )
        == 6
    )


def elastic(conditions):
    domain = ifol.read_mesh("square:5")
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    u, load = fem.Function(V), fem.Constant(domain.mesh, [0.0, -1.0])
    strain = ufl.sym(grad(u))
    W = (inner(strain, strain) - inner(load, u)) * dx(degree=2)
    bcs, inputs = conditions(domain, V)
    return ifol.Problem(W, u, bcs=bcs, inputs=inputs)


def test_a_roller_is_the_same_as_a_constant_and_as_a_function():
    def roller(as_function):
        def conditions(domain, V):
            line, _ = V.sub(0).collapse()
            value = fem.Function(line) if as_function else fem.Constant(domain.mesh, 0.0)
            dofs = domain.dofs((V.sub(0), line) if as_function else V.sub(0), "right")
            held = fem.dirichletbc(np.zeros(2), domain.dofs(V, "left"), V)
            return [held, fem.dirichletbc(value, dofs, V.sub(0))], {"g": (value, lambda _: 0.2)}

        problem = elastic(conditions)
        return problem, ifol.solve(problem, first(problem.sample(1))).u

    (problem, u), (_, other) = roller(False), roller(True)
    np.testing.assert_allclose(u, other, atol=1e-12)
    right = problem.unknown.function_space.tabulate_dof_coordinates()[:, 0] > 0.99
    assert (u[0::2][right] == 0.2).all()
    assert (u[1::2][right] < -0.1).all()


def test_each_component_on_a_taylor_hood_sub_space_gets_its_own_value():
    domain = ifol.read_mesh("square:4")
    shapes = (2, (2,)), (1, ())
    parts = [basix.ufl.element("Lagrange", "quadrilateral", p, shape=s) for p, s in shapes]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    w, V = fem.Function(W), W.sub(0).collapse()[0]
    (u, p), (v, q), g = ufl.split(w), ufl.TestFunctions(W), fem.Function(V)
    F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx(degree=4)
    bcs = [fem.dirichletbc(g, domain.dofs((W.sub(0), V), "left"), W.sub(0))]
    problem = ifol.Problem(F, w, bcs=bcs, inputs={"g": (g, lambda _: [2.0, -3.0])})
    velocity = problem.function(ifol.solve(problem, problem.sample(1)).u[0]).sub(0).collapse()
    np.testing.assert_allclose(velocity.x.array.reshape(-1, 2) - [2, -3], 0, atol=1e-10)


def test_a_singular_problem_is_named():
    def sliding(domain, V):
        return [fem.dirichletbc(0.0, domain.dofs(V.sub(0), "left"), V.sub(0))], {}

    for problem in (poisson(held=False), elastic(sliding), elastic(lambda *_: ([], {}))):
        x = first(problem.sample(1))
        with pytest.raises(ValueError, match=r"singular.*nothing holds"):
            ifol.solve(problem, x)
        with pytest.raises(ValueError, match=r"singular.*nothing holds"):
            ifol.train(problem, steps=1)
        assert np.isfinite(problem.residual(problem.unknown, x)).all()


def test_continuation_takes_over_when_newtons_method_fails():
    original = build("hyperelasticity", "square:7")
    V, x = original.unknown.function_space, first(original.sample(1))
    ends = [fem.locate_dofs_geometrical(V, lambda x, e=e: np.isclose(x[0], e)) for e in (0, 1)]
    bcs = [fem.dirichletbc(np.array([0.0, 0.0]), ends[0], V)]
    bcs.append(fem.dirichletbc(np.array([1.5, 1.0]), ends[1], V))
    problem = ifol.Problem(original.form, original.unknown, bcs=bcs, inputs=original.inputs)
    plain = ifol.solve(problem, x)
    # This leaves Newton's method too few evaluations for anything but a short step.
    forced = ifol.solve(problem, x, petsc_options={"snes_max_funcs": 5})
    assert forced.fallback
    assert "continuation" in str(forced.message)
    assert errors(forced.u, plain.u) < 1e-8


def test_a_root_with_inverted_cells_is_no_solution():
    """Pushed through itself, the bar is in equilibrium at a stretch of -1."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 3)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, ends = (
        fem.Function(V),
        [fem.locate_dofs_geometrical(V, f) for f in (lambda x: x[0] < 0.1, lambda x: x[0] > 0.9)],
    )
    J = 1 + u.dx(0)
    bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip((0.0, -2.0), ends, strict=True)]
    assert not ifol.solve(
        ifol.Problem((J**2 / 2 - ufl.ln(J)) * dx, u, bcs=bcs), {}, throw=False
    ).converged


def test_a_slender_beam_bends_as_the_elastica_does():
    """In that theory, for P L^2 / EI = 2, the tip falls by 0.4935 L."""
    msh = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [40, 1]], [40, 1])
    V = fem.functionspace(msh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(msh)
    strain = ufl.sym(grad(u)) + grad(u).T * grad(u) / 2
    load = ufl.conditional(x[0] > 39.999, 2 / 12 / 40**2, 0)
    W = inner(strain, strain) / 2 * dx(degree=4) + load * u[1] * ufl.ds
    held = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    solution = ifol.solve(ifol.Problem(W, u, bcs=[held]), {})
    assert -solution.u[1::2].min() / 40 == pytest.approx(0.4935, rel=0.025)


def test_failures_are_reported_and_spoil_no_other_sample():
    problem = build("diffusion", "square:6")
    x = problem.sample(3)
    good = ifol.solve(problem, x).u
    x["k"][1] = 0.0
    with pytest.raises(ifol.SolveError, match="1 of 3 samples were not solved") as caught:
        ifol.solve(problem, x)
    solution = pickle.loads(pickle.dumps(caught.value)).solution
    assert solution.converged.tolist() == [True, False, True]
    assert np.isnan(solution.u[1]).all()
    assert (solution.u[::2] == good[::2]).all()
    x["k"][1] = np.nan
    assert "NaN" in ifol.solve(problem, x, throw=False).message[1]
    cut = ifol.solve(problem, first(x), petsc_options={"snes_max_it": 1}, throw=False)
    assert not cut.converged


def test_a_solve_that_reaches_nan_fails():
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    u = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    u.x.array[:] = 1.0
    problem = ifol.Problem((ufl.sqrt(u) + 1) * ufl.TestFunction(u.function_space) * dx, u)
    with pytest.raises(ifol.SolveError, match="not solved"):
        ifol.solve(problem, {})


def test_petsc_options_are_used_and_checked():
    problem = poisson()
    x = problem.sample(1)
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    assert errors(ifol.solve(problem, x, petsc_options=options).u, ifol.solve(problem, x).u) < 1e-8
    with pytest.raises(ValueError, match="PETSc refuses"):
        ifol.solve(problem, x, petsc_options={"pc_type": "nonsense"})


def test_a_slow_solve_gets_more_iterations_or_names_the_option(monkeypatch):
    """From far above its root, Newton's method for exp(u) = 2 gains 1 in each step."""
    msh = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)))
    u.x.array[:] = 5.0
    problem = ifol.Problem((ufl.exp(u) - 2) * ufl.TestFunction(u.function_space) * dx, u)
    monkeypatch.setattr(ifol._solvers.reference.snes, "_ITERATIONS", 1)
    found = ifol.solve(problem, {})
    np.testing.assert_allclose(found.u, np.log(2))
    assert "longer search" in str(found.message)
    with pytest.raises(ifol.SolveError, match="raise snes_max_it") as caught:
        ifol.solve(problem, {}, petsc_options={"snes_max_it": 2})
    assert "inputs" not in str(caught.value)
