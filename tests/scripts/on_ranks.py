"""Compute many things on a split mesh, and save them in an order that no partition changes.

The argument is the folder. Each run loads the operator that the run on one rank fewer saved.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import optax
import ufl
from dolfinx import fem, mesh
from jax.flatten_util import ravel_pytree
from support import NETWORK_ALONE, assign, build, first, plain_solver

import ifol_fenicsx as ifol

comm, folder, results = MPI.COMM_WORLD, Path(sys.argv[1]), {}


def keep(name, V, values):
    owned, bs = V.dofmap.index_map.size_local, V.dofmap.index_map_bs
    values = np.asarray(values)[..., : owned * bs].reshape(-1, owned, bs)
    x = np.concatenate(comm.allgather(V.tabulate_dof_coordinates()[:owned])).round(9)
    results[name] = np.concatenate(comm.allgather(values), axis=1)[:, np.lexsort(x.T)]


# A long strip held at one end, so that on several ranks some own no Dirichlet dof.
msh = mesh.create_rectangle(comm, [[0, 0], [4, 1]], [24, 6])
V = fem.functionspace(msh, ("Lagrange", 1))
T, k, g, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
f, owned = fem.Constant(msh, 1.0), V.dofmap.index_map.size_local
g.x.array[:owned] = 1 + V.tabulate_dof_coordinates()[:owned, 1]
left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
assert comm.size == 1 or 0 in comm.allgather(len(left))
F = (k * (1 + T**2) * ufl.inner(ufl.grad(T), ufl.grad(v)) - f * v) * ufl.dx(degree=2)
inputs = {"k": (k, ifol.fourier(0.3, 1, box=((0, 0), (4, 1)))), "f": (f, ifol.uniform(0.1, 0.5))}
problem = ifol.Problem(F, T, bcs=[fem.dirichletbc(g, left)], inputs=inputs)
x, J = problem.sample(2, seed=1), T**2 * f * ufl.dx

keep("reference", V, ifol.solve(problem, x).u)
keep("residual", V, problem.residual(x["k"], x))
adjoint = ifol.adjoint_gradient(problem, J, x)
keep("reference adjoint", V, adjoint["k"])
results["reference adjoint f"] = adjoint["f"]

if comm.size != 3:
    op = ifol.train(problem, steps=4, preset=NETWORK_ALONE, optimizer=optax.sgd(0.02))
    start = ifol.train(problem, steps=0, preset=NETWORK_ALONE, progress=False)
    weights = (ravel_pytree(each._archive.learned.weights)[0] for each in (op, start))
    results["change of the weights"] = np.subtract(*weights)
if comm.size > 1:
    op = ifol.load(folder / f"{comm.size - 1}.ifol", problem)
op.save(folder / f"{comm.size}.ifol")
keep("prediction", V, op.predict(x, project=False))
solution = op.solve(x, rtol=1e-9)
assert not solution.fallback.any()
keep("reference corrected", V, solution.u)
keep("reference gradient", V, op.gradient(J, x, rtol=1e-9)["k"])
function = problem.function(op.predict(first(x)))
energy = fem.assemble_scalar(fem.form(ufl.inner(ufl.grad(function), ufl.grad(function)) * ufl.dx))
results["prediction assembled"] = np.array([comm.allreduce(energy)])

g.x.scatter_forward()
assign(problem, first(x))
solver = op.accelerate(plain_solver(problem, ksp_type="gmres", pc_type="jacobi", ksp_rtol=1e-8))
keep("reference accelerated", V, solver.solve().x.array)

if comm.size != 3:
    heat = build("heat", "square:7")
    x = heat.sample(1)
    keep("reference rollout", heat.unknown.function_space, ifol.rollout(heat, x, 3).u)
    stepper = ifol.load(Path(__file__).parents[1] / "data" / "heat-v1.ifol", heat)
    keep("prediction rollout", heat.unknown.function_space, stepper.rollout(x, 3))

solid = build("hyperelasticity", "square:7")
keep("reference solid", solid.unknown.function_space, ifol.solve(solid, solid.sample(1)).u)

if comm.rank == 0:
    np.savez(folder / f"{comm.size}.npz", **results)
