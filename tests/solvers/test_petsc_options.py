"""The reference's choice of multigrid, and the warning for an option that PETSc ignores."""

import warnings

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from support import build, errors, first, poisson

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.reference import snes


def test_a_misspelt_option_is_named_at_the_users_call():
    problem = poisson()
    x = problem.sample(2)
    with pytest.warns(UserWarning, match="did not use 'ksp_rtoll' of petsc_options") as caught:
        u = ifol.solve(problem, x, petsc_options={"-ksp_rtoll": 1e-3, "snes_rtol": 1e-12}).u
    assert caught[0].filename == __file__
    assert errors(u, ifol.solve(problem, x).u).max() < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "bjacobi", "sub_pc_type": "lu"},  # read only when the solver is set up
        {"pc_factor_mat_solver_type": "petsc"},  # leaves the defaults for MUMPS unread
        {"snes_linesearch_type": "bt", "snes_converged_reason": None},
    ],
)
def test_good_options_get_no_warning(options):
    problem = poisson()
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert ifol.solve(problem, first(problem.sample(1)), petsc_options=options).converged


@pytest.mark.parametrize(
    ("form", "shape", "scalar"),
    [
        ("diffusion", "square:13", True),
        ("diffusion", "cube:6", True),
        ("elasticity", "cube:4", False),
    ],
)
def test_large_scalar_problems_get_hypre_where_it_is(form, shape, scalar, monkeypatch, tmp_path):
    problem = build(form, shape)
    x = first(problem.sample(1))
    direct = ifol.solve(problem, x).u
    monkeypatch.setattr(snes, "_DIRECT_NODES", {2: 0, 3: 0})
    u = ifol.solve(problem, x, petsc_options={"snes_view": f":{tmp_path / 'view'}"}).u
    hypre = scalar and PETSc.Sys.hasExternalPackage("hypre")
    assert f"type: {'hypre' if hypre else 'gamg'}" in (tmp_path / "view").read_text()
    assert errors(u, direct) < 1e-9


def test_a_multigrid_cycle_that_diverges_gives_no_wrong_gradient(monkeypatch):
    """On Helmholtz's equation, BoomerAMG makes GMRES report convergence with no digit right."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 80, 80)
    V = fem.functionspace(msh, ("Lagrange", 1))
    u, v, f = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx
    F -= 900 * u * v * ufl.dx(scheme="vertex", degree=1)
    wall = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    problem = ifol.Problem(F, u, bcs=[wall], inputs={"f": (f, ifol.uniform(1, 2))})
    u.x.array[:] = ifol.solve(problem, {"f": 1.0}).u
    # J is quadratic in f.
    exact = 2 * fem.assemble_scalar(fem.form(u * u * ufl.dx))
    monkeypatch.setattr(snes, "_DIRECT_NODES", {2: 0})
    assert ifol.adjoint_gradient(problem, u * u * ufl.dx, {"f": 1.0})["f"] == pytest.approx(exact)
