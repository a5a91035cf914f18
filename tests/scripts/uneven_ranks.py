"""Derivatives on two ranks that hold a third and two thirds of a mesh.

Only one rank has the Dirichlet dofs, and only the other has the cooled facets.
"""

from mpi4py import MPI

import basix.ufl
import jax
import numpy as np
import ufl
from dolfinx import fem, graph, mesh
from support import first

import ifol_fenicsx as ifol

jax.config.update("jax_enable_x64", True)
world, N, POINTS = MPI.COMM_WORLD, 39, [[0.3, 0.1], [0.6, 0.9]]


def two_fields(comm):
    ids = np.arange((N + 1) ** 2).reshape(N + 1, -1)
    cells = np.stack([ids[:-1, :-1], ids[:-1, 1:], ids[1:, :-1], ids[1:, 1:]], -1).reshape(-1, 4)
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, N + 1)] * 2), -1).reshape(-1, 2)
    if comm.rank:
        cells, nodes = cells[:0], nodes[:0]
    owners = graph.adjacencylist((np.arange(len(cells)) >= N * N // 3).astype(np.int32))
    element = ufl.Mesh(basix.ufl.element("P", "quadrilateral", 1, shape=(2,)))
    partitioner = (lambda *_: owners._cpp_object) if comm.size > 1 else None
    msh = mesh.create_mesh(comm, cells, element, nodes, partitioner)
    V = fem.functionspace(msh, ("Lagrange", 1))
    W = V.clone()
    a, b, k, old = fem.Function(V), fem.Function(W), fem.Function(V), fem.Function(V)
    v, w, g, h = ufl.TestFunction(V), ufl.TestFunction(W), *(fem.Constant(msh, 1.0) for _ in "gh")
    top = np.sort(mesh.locate_entities_boundary(msh, 1, lambda x: x[1] > 0.999))
    ds = ufl.ds(subdomain_data=mesh.meshtags(msh, 1, top, 1), domain=msh)(1, degree=2)
    dx, bottom = ufl.dx(degree=2), fem.locate_dofs_geometrical(V, lambda x: x[1] < 0.001)
    assert comm.size == 1 or comm.allgather((len(top), len(bottom))) == [(0, N + 1), (N, 0)]
    forms = [
        (k * ufl.dot(ufl.grad(a), ufl.grad(v)) + (a - old) * v) * dx + h * a**3 * v * ds,
        (ufl.dot(ufl.grad(b), ufl.grad(w)) + (b - a) * w) * dx,
    ]
    inputs = {"k": (k, ifol.fourier(0.5, 1)), "h": (h, ifol.uniform(1, 2))}
    inputs |= {"g": (g, ifol.uniform(1, 2)), "old": (old, None)}
    bcs, state = [fem.dirichletbc(g, bottom, V)], {"old": a + b**2, "g": ufl.sqrt(g + h)}
    return ifol.Problem(forms, [a, b], bcs=bcs, inputs=inputs, state=state), V


problem, V = two_fields(world)
x, (a, b) = first(problem.sample(1)), problem.unknown
owned, count = V.dofmap.index_map.size_local, len(a.x.array)
sensors = problem.probe(POINTS)


def dot(a, b):
    """Constants count once, and Functions with their owned entries on each rank."""
    local = sum(a[name][:owned] @ b[name][:owned] for name in ("k", "old"))
    return world.allreduce(float(local)) + a["g"] * b["g"] + a["h"] * b["h"]


def moved(step):
    return {name: x[name] + step * direction[name] for name in x}


# Ghosts that are stale must not matter.
rng = np.random.default_rng(world.rank)
direction = {"k": rng.random(count), "old": rng.random(count), "g": 0.7, "h": -0.4}

# Each rank returns its share of a sum, here the integral of the second block.
weights = fem.assemble_vector(fem.form(ufl.TestFunction(b.function_space) * ufl.dx)).array.copy()
found = jax.grad(lambda x: ifol.solve(problem, x).u[count:] @ weights)(x)
exact = ifol.adjoint_gradient(problem, b * ufl.dx, x)
for name, values in exact.items():
    if values.ndim:
        values[owned:] = 0.0
    np.testing.assert_allclose(found[name], values, rtol=1e-7, atol=1e-13)


def misfit(x):
    """A value that is the same on all ranks, from a solve and a rollout that XLA could swap."""
    history = ifol.rollout(problem, x, 2, states=True)
    steady = ifol.solve(problem, x, engine="ensemble", rtol=1e-11).u
    return (sensors(history.u) ** 2).sum() * sensors(steady).sum() + history.states["g"].sum() * x[
        "h"
    ]


ends = [misfit(moved(step)) for step in (-1e-3, 0.0, 1e-3)]
slope = dot(jax.jit(jax.grad(misfit))(x), direction)
np.testing.assert_allclose(slope, (ends[2] - ends[0]) / 2e-3, rtol=1e-5)


def reading(h):
    return (sensors(ifol.solve(problem, x | {"h": h}).u) ** 2).sum()


curvature = (reading(1.501) - 2 * reading(1.5) + reading(1.499)) / 1e-6
np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(reading)))(1.5), curvature, rtol=1e-4)

# The same numbers come from the whole mesh.
whole = two_fields(MPI.COMM_SELF)[0]
u = ifol.solve(whole, first(whole.sample(1))).u
np.testing.assert_allclose(reading(x["h"]), np.square(whole.probe(POINTS)(u)).sum())
