"""Train a basis of two blocks on a split mesh, and move its file to and from one rank.

The argument is a folder. Only one rank has the Dirichlet dofs, and only another the cooled facets.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import jax
import numpy as np
import ufl
from dolfinx import fem, mesh
from support import draft_alone, errors, first

import ifol_fenicsx as ifol

world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
POINTS = [[0.3, 0.1], [2.1, 0.5], [3.6, 0.9]]


def strip(comm, transient):
    msh = mesh.create_rectangle(comm, [[0, 0], [4, 1]], [48, 12])
    V = fem.functionspace(msh, ("Lagrange", 1))
    W = V.clone()
    a, b, k, old = fem.Function(V), fem.Function(W), fem.Function(V), fem.Function(V)
    v, w, g, h = ufl.TestFunction(V), ufl.TestFunction(W), *(fem.Constant(msh, 1.0) for _ in "gh")
    end = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 3.999))
    ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, end, 1), domain=msh)(1, degree=2)
    dx, left = ufl.dx(degree=2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.001)
    heat = k * ufl.dot(ufl.grad(a), ufl.grad(v)) * dx + h * a**3 * v * ds

    def conductivity(rng):
        base, slope = rng.uniform(1, 2, 2)
        return lambda x: base + slope * x[1]

    inputs = {"k": (k, conductivity), "h": (h, ifol.uniform(1, 2)), "g": (g, ifol.uniform(1, 2))}
    options = {"bcs": [fem.dirichletbc(g, left, V)], "inputs": inputs}
    if transient:
        inputs["old"] = old, None
        return ifol.Problem(heat + (a - old) * v * dx, a, state="old", **options)
    other = (ufl.dot(ufl.grad(b), ufl.grad(w)) + (b - a) * w) * dx
    return ifol.Problem([heat, other], [a, b], **options)


def close(problem, u, exact, bound):
    probe = problem.probe(POINTS)
    found, wanted = (np.reshape(probe(each), (len(u), -1)) for each in (u, exact))
    assert errors(found, wanted).max() < bound, errors(found, wanted)


split, whole = strip(world, False), strip(MPI.COMM_SELF, False)
op = ifol.train(split, steps=20, progress=False)
op.save(folder / "split.ifol")
with draft_alone():
    serial = ifol.train(whole, steps=20, progress=False)
if world.rank == 0:
    serial.save(folder / "whole.ifol")
world.Barrier()
assert op.report.route.startswith("latent steps")

for each in op, ifol.load(folder / "whole.ifol", split), ifol.load(folder / "split.ifol", whole):
    problem, x = each.problem, each.problem.sample(3, seed=2)
    exact = ifol.solve(problem, x).u
    close(problem, each.draft(x), exact, 0.05)
    close(problem, each.predict(x, project=False), exact, 3e-4)
    assert each.estimate(x).max() < 3e-3
    x["g"][1] = 5.0
    close(problem, each.predict(x), ifol.solve(problem, x).u, 3e-4)

x, probe = first(split.sample(1)), split.probe(POINTS)
for g in 1.5, 5.0:
    found, exact = (
        jax.jit(jax.grad(lambda h, f=f, g=g: probe(f(x | {"h": h, "g": g})).sum()))(1.5)
        for f in (op.predict, lambda x: ifol.solve(split, x).u)
    )
    np.testing.assert_allclose(found, exact, rtol=0.02)

problem = strip(world, True)
with draft_alone():
    op = ifol.train(problem, steps=8, progress=False)
x, schedule = problem.sample(2, seed=2), {"g": np.linspace(1.1, 1.9, 8)}
steps = op.rollout(x, 8, schedule=schedule, project=False)
close(problem, steps[:, -1], ifol.rollout(problem, x, 8, schedule=schedule).u[:, -1], 3e-3)
