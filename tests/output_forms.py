"""Problems with outputs of every kind, and the same outputs by plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from ufl import dot, grad, inner

import ifol_fenicsx as ifol

POINTS = np.array([[0.31, 0.23], [0.33, 0.22], [1.77, 0.86]])


def with_outputs(problem, outputs, **options):
    given = {"bcs": problem.bcs, "inputs": problem.inputs, "state": problem.state}
    return ifol.Problem(problem.form, problem.unknown, **given | options, outputs=outputs)


def bar(cells=(6, 3), comm=MPI.COMM_WORLD, backend="auto"):
    """A heated bar, held at the left and pulled down at the right, in two blocks."""
    msh = mesh.create_rectangle(comm, [[0, 0], [2, 1]], cells)
    S, V = (fem.functionspace(msh, ("Lagrange", *each)) for each in ((2,), (1, (2,))))
    T, u, s, v = fem.Function(S), fem.Function(V), ufl.TestFunction(S), ufl.TestFunction(V)
    E = fem.Function(fem.functionspace(msh, ("Lagrange", 1)))
    power, load, strength = (fem.Constant(msh, 1.0) for _ in range(3))
    ends = [mesh.locate_entities_boundary(msh, 1, lambda x, a=a: x[0] == a) for a in (0, 2)]
    ds = ufl.ds(msh, subdomain_data=mesh.meshtags(msh, 1, np.sort(ends[1]), 1))(1, degree=1)
    dx, far = ufl.dx(degree=2), np.sort(mesh.locate_entities(msh, 2, lambda x: x[0] > 0.99))
    stress = E * (ufl.sym(grad(u)) - 0.1 * (T - 300) * ufl.Identity(2))
    heat = (dot(grad(T), grad(s)) - power * s) * dx
    bcs = [
        fem.dirichletbc(300.0, fem.locate_dofs_topological(S, 1, ends[0]), S),
        fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, ends[0]), V),
    ]
    inputs = {"E": (E, ifol.gaussian_field(1, 2, length=2.0)), "power": (power, ifol.uniform(1, 2))}
    inputs |= {"load": (load, ifol.uniform(0.1, 0.2)), "strength": (strength, ifol.uniform(2, 3))}
    half = ufl.dx(msh, subdomain_data=mesh.meshtags(msh, 2, far, 1))(1)
    outputs = {
        "energy": inner(stress, grad(u)) * dx + u[1] * ds + ufl.jump(grad(T)[0]) ** 2 * ufl.dS,
        "usage": ifol.maximum("usage", fem.functionspace(msh, ("DG", 0))),
        "far": ifol.maximum(stress, cells=half),
        "hottest": ifol.maximum(T, S),
        "stress": ifol.at(stress, POINTS),
        "sensors": ifol.at(T, POINTS[1:]),
        "heat": ifol.reaction(bcs[0]),
        "force": ifol.reaction(bcs[1]),
    }
    return ifol.Problem(
        [heat, inner(stress, grad(v)) * dx + load * v[1] * ds],
        [T, u],
        bcs=bcs,
        inputs=inputs,
        derived={"usage": ufl.sqrt(inner(stress, stress)) / strength, "stress": stress},
        outputs=outputs,
        backend=backend,
    )


def plain_at(expression, msh, points):
    """Evaluate with a fem.Expression for each point."""
    points, found = np.pad(points, ((0, 0), (0, 3 - np.shape(points)[1]))), []
    near = geometry.compute_collisions_points(geometry.bb_tree(msh, msh.topology.dim), points)
    colliding, dim = geometry.compute_colliding_cells(msh, near, points), msh.geometry.dim
    cells = np.array([colliding.links(number)[0] for number in range(len(points))])
    for point, cell in zip(points, cells, strict=True):
        nodes = msh.geometry.x[msh.geometry.dofmaps[0][cell], :dim]
        found.append(msh.geometry.cmaps[0].pull_back(point[None, :dim], nodes)[0])
    values = fem.Expression(expression, np.array(found)).eval(msh, cells)
    return values[np.arange(len(points)), np.arange(len(points))]
