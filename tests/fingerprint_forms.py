"""A problem with one of everything that a fingerprint must see, on any mesh."""

import json

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.spatial
import ufl
from dolfinx import fem, mesh
from small_forms import symmetries
from ufl import grad, inner

import ifol_fenicsx as ifol
from ifol_fenicsx._problem.fingerprint.comparison import Comparison
from ifol_fenicsx._problem.fingerprint.record import fingerprint


def square(n, cell="triangle", comm=MPI.COMM_SELF, grading=1.0):
    msh = mesh.create_unit_square(comm, n, n, mesh.CellType[cell])
    msh.geometry.x[:] **= grading
    return msh


def from_cells(x, cells, order=1):
    element = basix.ufl.element("Lagrange", "triangle", order, shape=(2,))
    return mesh.create_mesh(MPI.COMM_SELF, np.array(cells, np.int64), ufl.Mesh(element), x)


def unstructured(n, seed=0):
    x = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    x += np.random.default_rng(seed).uniform(-0.35, 0.35, x.shape) / n * (x % 1 > 0)
    return from_cells(x, scipy.spatial.Delaunay(x).simplices)


def renumbered(msh, turned=False):
    rng, x = np.random.default_rng(0), msh.geometry.x[:, :2]
    order = rng.permutation(len(x))
    cells = rng.permutation(np.argsort(order)[msh.geometry.dofmaps[0]])
    if turned:
        turns = rng.choice(symmetries(mesh.CellType.triangle), len(cells))
        cells = np.take_along_axis(cells, turns, axis=1)
    return from_cells(x[order], cells)


def disc(n, order=1):
    """A disc in the unit square, with 4 n edges around it."""
    V = fem.functionspace(square(n), ("Lagrange", order))
    x, y = 2 * V.tabulate_dof_coordinates()[:, :2].T - 1
    moved = np.c_[x * np.sqrt(1 - y**2 / 2), y * np.sqrt(1 - x**2 / 2)]
    return from_cells((moved + 1) / 2, V.dofmap.list, order)


def filled(V, formula):
    function = fem.Function(V)
    function.interpolate(formula)
    return function


def bump(a, b, width=0.02):
    return lambda x: np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / width)


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def bottom(x):
    return x[1] < 1e-9


def top(x):
    return x[1] > 1 - 1e-9


PLATE = {
    "hot": left,
    "cold": right,
    "driven": lambda x: bottom(x) & (x[0] > 0.45),
    "flux": top,
    "core": lambda x: x[0] < 0.55,
    "hot_value": lambda x: 2 + x[1],
    "cold_value": lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]),
    "source": lambda x: 3 * x[1],
    "spot": bump(0.25, 0.3),
    "phase": lambda x: np.where(np.hypot(x[0] - 0.7, x[1] - 0.7) < 0.27, 10.0, 1.0),
    "moduli": (2.0, 5.0),
    "transposed": False,
    "degree": 1,
    "quadrature": 2,
    "k": ifol.gaussian_field(0.5, 1.0, length=0.3),
    "g": ifol.uniform(0, 1),
    "tag": 1,
}


def plate(msh, **changes):
    o, dim = PLATE | changes, msh.topology.dim
    V, Q = fem.functionspace(msh, ("Lagrange", o["degree"])), fem.functionspace(msh, ("DG", 0))
    u, k, v, g = fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 0.0)
    spaces = {"source": V, "spot": V, "phase": Q}
    # The order in which they are made must not matter.
    fixed = {name: filled(spaces[name], o[name]) for name in sorted(spaces, reverse=o["tag"] > 1)}

    def facets(marker):
        return mesh.locate_entities_boundary(msh, dim - 1, marker)

    def dofs(name):
        return fem.locate_dofs_topological(V, dim - 1, facets(o[name]))

    cells = np.arange(len(msh.geometry.dofmaps[0]), dtype=np.int32)
    inside = o["core"](mesh.compute_midpoints(msh, dim, cells).T).astype(np.int32)
    dx = ufl.dx(msh, subdomain_data=mesh.meshtags(msh, dim, cells, o["tag"] + inside))
    ds = ufl.ds(msh, subdomain_data=mesh.meshtags(msh, dim - 1, facets(o["flux"]), o["tag"]))
    i, j = ufl.indices(2)
    A = ufl.outer(grad(k), ufl.SpatialCoordinate(msh))
    A = A[j, i] if o["transposed"] else A[i, j]
    F = A * u.dx(i) * v.dx(j) - (fixed["source"] + u * fixed["spot"]) * v
    F = F * dx(degree=o["quadrature"]) - v * ds(o["tag"], degree=1)
    for number, modulus in enumerate(o["moduli"]):
        stiffness = fem.Constant(msh, modulus) * fixed["phase"] * inner(grad(u), grad(v))
        F += stiffness * dx(o["tag"] + number, degree=2)
    bcs = [fem.dirichletbc(filled(V, o[f"{n}_value"]), dofs(n)) for n in ("hot", "cold")]
    bcs.append(fem.dirichletbc(g, dofs("driven"), V))
    inputs = {"k": (k, o["k"]), "g": (g, o["g"])}
    return ifol.Problem(F, u, bcs=bcs, inputs=inputs, backend="dolfinx")


def moments(msh, family, degree=1, side=left, value=1.0, source=1.0):
    """A problem whose dofs are integrals, with a fixed field and a Dirichlet value among them."""
    V, dim = fem.functionspace(msh, (family, degree)), msh.topology.dim
    E, w, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(msh, 1.0)
    g = filled(V, lambda x: value * np.array([1 + x[1], 0.3 + x[1], x[2] - 2])[:dim])
    f = filled(V, lambda x: np.array([source * (x[0] - 0.5), x[1], 1 + 0 * x[0]])[:dim])
    dofs = fem.locate_dofs_topological(
        V, dim - 1, mesh.locate_entities_boundary(msh, dim - 1, side)
    )
    F, inputs = inner(c * E - f, w) * ufl.dx(degree=2), {"c": (c, ifol.uniform(1, 4))}
    return ifol.Problem(F, E, bcs=[fem.dirichletbc(g, dofs)], inputs=inputs, backend="dolfinx")


def recorded(problem):
    return json.loads(json.dumps(fingerprint(problem._discrete), allow_nan=False))


def compared(record, problem):
    return Comparison(record, problem._discrete)
