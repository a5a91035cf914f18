"""Constrained problems on a split mesh, against the same on each rank alone."""

from mpi4py import MPI

import jax
import numpy as np
import pytest
import ufl
from constrained_forms import channel, check_pipe, free_body, pipe
from support import build, draft_alone, first

import ifol_fenicsx as ifol

jax.config.update("jax_enable_x64", True)


def results(problem):
    """Return where the dofs are, arrays with a row for each, and gradients in the Constants."""
    x, u = first(problem.sample(1, seed=2)), problem.unknown
    points = u.function_space.tabulate_dof_coordinates()
    found = ifol.solve(problem, x).u
    arrays = np.array([found, problem.residual(0.5 * found, x)])
    J = ufl.SpatialCoordinate(u.function_space.mesh)[0] * ufl.inner(u, u) * ufl.dx
    gradient = ifol.adjoint_gradient(problem, J, x)
    constants = [gradient[name] for name in ("g", "strain") if name in gradient]
    probe = problem.probe([[0.3, 0.4]])
    slopes = jax.jit(jax.grad(lambda x: (probe(ifol.solve(problem, x).u) ** 2).sum()))(x)
    constants += [slopes[name] for name in ("g", "strain") if name in slopes]
    return points, arrays.reshape(2, len(points), -1), constants


for make in (
    lambda comm: build("periodic_cell", "square:6", comm),
    lambda comm: channel(twin=True, comm=comm)[0],
):
    problem = make(MPI.COMM_WORLD)
    (points, split, gradient), whole = results(problem), results(make(MPI.COMM_SELF))
    # The constraint's own space has more ghosts, which are in no cell and have no coordinates.
    used = np.unique(problem.unknown.function_space.dofmap.list)
    order = np.linalg.norm(points[used, None] - whole[0], axis=2).argmin(axis=1)
    np.testing.assert_allclose(split[0, used], whole[1][0, order], atol=1e-8)
    np.testing.assert_allclose(split[1, used], whole[1][1, order], atol=1e-5)
    np.testing.assert_allclose(gradient, whole[2], rtol=1e-7, atol=1e-12)

with draft_alone():
    op = ifol.train(problem, steps=1, progress=False)
x, probe = problem.sample(2, seed=2), problem.probe([[0.3, 0.4], [0.9, 0.7]])
found, exact = probe(op.predict(x, project=False)), probe(ifol.solve(problem, x).u)
np.testing.assert_allclose(found, exact, atol=3e-3 * abs(exact).max())
check_pipe(pipe(), "petsc")
with pytest.raises(ValueError, match="nullspace is incomplete"):
    ifol.solve(body := free_body(motions=2), body.sample(1))
