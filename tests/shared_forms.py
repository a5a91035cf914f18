"""Small problems for the preconditioner that all samples share, and a check of every answer."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad, inner

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.ensemble.engine import Engine


def thick_plate():
    """Quadratic tetrahedra, clamped at one end and on a roller at the other."""
    msh = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [4, 2, 0.5]], [6, 3, 1])
    V = fem.functionspace(msh, ("Lagrange", 2, (3,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    lam, load = fem.Constant(msh, 1.0), fem.Constant(msh, np.zeros(3))
    stress = 1e11 * (ufl.sym(grad(u)) + lam * ufl.div(u) * ufl.Identity(3))
    end = mesh.locate_entities_boundary(msh, 2, lambda x: np.isclose(x[0], 4))
    bcs = [
        fem.dirichletbc(np.zeros(3), left(V), V),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 2, end), V.sub(1)),
    ]
    inputs = {"lam": (lam, ifol.uniform(0.5, 2)), "load": (load, ifol.normal([0, 0, 0], 1e6))}
    return ifol.Problem((inner(stress, grad(v)) - dot(load, v)) * dx, u, bcs=bcs, inputs=inputs)


def coupled():
    """A small rise over 293 K, which a wind carries along, strains a solid."""
    msh = mesh.create_unit_square(MPI.COMM_WORLD, 6, 6)
    VU, VT = (fem.functionspace(msh, ("Lagrange", 1, shape)) for shape in ((2,), ()))
    u, T, v, s = fem.Function(VU), fem.Function(VT), ufl.TestFunction(VU), ufl.TestFunction(VT)
    k, f = fem.Constant(msh, 1.0), fem.Constant(msh, 1.0)
    heat = (k * dot(grad(T), grad(s)) + (T.dx(0) - f) * s) * dx
    solid = 1e11 * inner(ufl.sym(grad(u)) - 1e-5 * (T - 293) * ufl.Identity(2), grad(v)) * dx
    bcs = [fem.dirichletbc(np.zeros(2), left(VU), VU), fem.dirichletbc(293.0, left(VT), VT)]
    inputs = {"k": (k, ifol.uniform(0.5, 2)), "f": (f, ifol.uniform(1, 5))}
    return ifol.Problem([solid, heat], [u, T], bcs=bcs, inputs=inputs)


def left(V):
    return fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))


def method(problem):
    return str(problem._discrete.cache[Engine].plan.quick)


def check_everything(problem, count=3):
    """Compare solves, linear solves and a pull-back with the reference's. Collective."""
    discrete = problem._discrete
    batch, errors = discrete.check(problem.sample(count, 1)), discrete.norms.errors
    reference = Corrector(discrete, "petsc", StoppingRule(None))
    exact = reference.solve_checked(batch, None, {}).u
    for rule in StoppingRule(1e-3), StoppingRule(1e-3, 1e-3), StoppingRule(1e-8):
        corrector = Corrector(discrete, "ensemble", rule)
        found = corrector.solve_checked(batch, None, {})
        assert not found.fallback.any(), found.message
        assert errors(found.u, exact, False).max() <= 2 * rule.rtol
    assert "one preconditioner" in method(problem)
    rhs = np.random.default_rng(discrete.comm.rank).uniform(0, 1, exact.shape)
    for transposed in False, True:
        ours, theirs = (
            c.solve_linear(batch, exact, rhs, transposed) for c in (corrector, reference)
        )
        assert errors(ours, theirs, False).max() < 1e-7
    ours, theirs = (c.pull_back(batch, exact, rhs) for c in (corrector, reference))
    for name, rows in theirs.items():
        squares = [np.sum(np.square(each)) for each in (ours[name] - rows, rows)]
        gap, size = discrete.ranks.add(squares)
        assert gap <= 0.05**2 * size, (name, gap / size)
    return method(problem)
