"""A seeded generator of small, well-posed problems.

Each is a coercive linear form plus monotone terms, so that it has exactly one solution. A third
have none of those and are stated as a == L, and some leave their quadrature degrees to UFL.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

import ifol_fenicsx as ifol

# Their lengths have no common factor, so that consecutive seeds reach every pair.
CELLS = "triangle", "quadrilateral", "interval", "tetrahedron", "hexahedron"
SPACES = "mixed", "edge", "discontinuous", "face", "vector", "cubic", "moments"
DERIVATIVES = {"HCurl": ufl.curl, "HDiv": ufl.div}
NONLINEARITIES = (
    lambda s: s,
    lambda s: s**3,
    lambda s: abs(s) * s,
    lambda s: 30 * ufl.max_value(s - 0.3, 0),
    lambda s: ufl.min_value(s, 0.2),
    lambda s: ufl.conditional(ufl.gt(s, 0.1), 5 * (s - 0.1), 0.5 * (s - 0.1)),
    lambda s: ufl.exp(s / 2),
    lambda s: s / ufl.sqrt(1 + s**2),
)


@dataclass
class Case:
    """The arguments of a Problem, each field's dofs, and each dof's unit.

    The residual is the sum of `sides`, each of which DOLFINx would compile by itself.
    """

    form: ufl.Form
    sides: list
    unknown: fem.Function
    bcs: list
    inputs: dict
    fields: list
    sizes: np.ndarray


def random_case(seed):
    rng, cell, space = np.random.default_rng(seed), CELLS[seed % 5], SPACES[seed % 7]
    length = 10 ** rng.uniform(-9, 3)
    msh, measures, left = random_mesh(rng, cell, length)
    elements = elements_of(space, cell, msh.topology.dim)
    mixed = len(elements) > 1
    W = fem.functionspace(msh, basix.ufl.mixed_element(elements) if mixed else elements[0])
    w, test = fem.Function(W), ufl.TestFunction(W)
    linear, estimated = seed % 3 == 1, seed % 4 < 2 and cell != "hexahedron"
    trial = ufl.TrialFunction(W) if linear else w
    parts = list(zip(ufl.split(trial), ufl.split(test), strict=True)) if mixed else [(trial, test)]
    units, weights = 10 ** rng.uniform(-9, 12, (2, len(parts)))
    degree = 2 * max(element.embedded_superdegree for element in elements)

    def measure(name, *ids):
        if estimated and rng.random() < 0.5:
            return measures[name](*ids)
        return measures[name](*ids, degree=degree + int(rng.choice([0, 2])))

    k = fem.Function(fem.functionspace(msh, [("DG", 0), ("P", 1)][rng.integers(2)]))
    f = fem.Constant(msh, 0.0)
    # Stiffness needs more than one point, so only a load that stands apart from it has fewer.
    points = basix.ufl.quadrature_element(cell, degree=1 if linear else degree + 1)
    q = fem.Function(fem.functionspace(msh, points))
    inputs = {
        "k": (k, lambda rng: weights[0] * 10 ** rng.uniform(-1, 1, len(k.x.array))),
        "f": (f, ifol.uniform(units[0], 5 * units[0])),
        "q": (q, lambda rng: rng.uniform(-1, 1, len(q.x.array))),
    }
    case = Case(0, [], w, [], inputs, [], np.zeros(len(w.x.array)))
    left_side = right_side = 0
    x, normal = ufl.SpatialCoordinate(msh) / length, ufl.FacetNormal(msh)
    for number, (u, v) in enumerate(parts):
        s, weight = u / units[number], weights[number]
        derivative = DERIVATIVES.get(elements[number].sobolev_space.name, ufl.grad)
        stiffness = k / weights[0] * length**2 * ufl.inner(derivative(s), derivative(v))
        terms = (stiffness + ufl.inner(s, v)) * measure("dx")
        a, b = (s[0], v[0]) if s.ufl_shape else (s, v)
        loads = f / units[0] * (1 + ufl.sin(3 * x[0])) * b * measure("dx", (1, 2))
        loads += q * b * measure("dx", *[(), (), (2,)][rng.integers(3)])
        for choice in rng.choice(len(NONLINEARITIES), 2, replace=False):
            name, ids = [("dx", ()), ("dx", (1,)), ("ds", ()), ("ds", (2,))][rng.integers(4)]
            reaction = a if linear else NONLINEARITIES[choice](a)
            terms += reaction * b * length ** (name == "ds") * measure(name, *ids)
        if rng.random() < 0.5 and derivative is ufl.grad:
            terms += 0.2 * length * a.dx(0) * b * measure("dx")
        if rng.random() < 0.5:
            loads -= length * normal[0] * b * measure("ds", 2)
        if space == "discontinuous" or derivative is not ufl.grad:
            terms += length * ufl.inner(ufl.jump(s), ufl.jump(v)) * ufl.dS(degree=degree)
        if number:
            terms -= parts[0][0][0] / units[0] * b * measure("dx")
        left_side += weight * terms
        right_side += weight * loads

        V = W.sub(number) if mixed else W
        case.fields.append(V.collapse()[1][0] if mixed else np.arange(len(w.x.array)))
        # A dof of these elements is an integral over an edge or a facet.
        power = {ufl.curl: 1, ufl.div: msh.topology.dim - 1}.get(derivative, 0)
        case.sizes[case.fields[-1]] = unit = units[number] * length**power
        if space != "discontinuous":
            add_condition(case, rng, V, left, unit)
    if linear:
        case.form, case.sides = left_side == right_side, [ufl.action(left_side, w), -right_side]
    else:
        case.form = left_side - right_side
        case.sides = [case.form]
    return case


def elements_of(space, cell, dim):
    def lagrange(degree, shape=None, family="P"):
        return basix.ufl.element(family, cell, degree, shape=shape)

    # High orders in three dimensions take too long to compile.
    high = 1 if cell == "hexahedron" else 2
    return {
        "cubic": [lagrange(3 if dim < 3 else high)],
        "vector": [lagrange(1, (dim,))],
        "mixed": [lagrange(2 if dim < 3 else 1, (2,)), lagrange(1)],
        "discontinuous": [lagrange(1, family="DG")],
        "edge": [lagrange(1, family="N1curl" if dim > 1 else "P")],
        "face": [lagrange(1, family="RT" if dim > 1 else "P")],
        "moments": [lagrange(2, family="serendipity" if cell in CELLS[1::3] else "P")],
    }[space]


def random_mesh(rng, cell, length):
    """A distorted mesh away from the origin, its tagged measures, and the facets of one side."""
    kind, comm = mesh.CellType[cell], MPI.COMM_SELF
    if cell == "interval":
        msh = mesh.create_unit_interval(comm, 7)
    elif cell in ("triangle", "quadrilateral"):
        msh = mesh.create_unit_square(comm, 4, 3, kind)
    else:
        msh = mesh.create_unit_cube(comm, 2, 2, 2, kind)
    dim, nodes = msh.topology.dim, msh.geometry.x
    cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
    regions = mesh.meshtags(msh, dim, cells, rng.permutation(1 + cells % 3))
    left, right = (
        np.sort(mesh.locate_entities_boundary(msh, dim - 1, lambda x, end=end: x[0] == end))
        for end in (0, 1)
    )
    measures = {
        "dx": ufl.Measure("dx", msh, subdomain_data=regions),
        "ds": ufl.Measure("ds", msh, subdomain_data=mesh.meshtags(msh, dim - 1, right, 2)),
    }
    nodes[:, :dim] += rng.uniform(-0.04, 0.04, (len(nodes), dim)) + rng.choice([0, 30])
    nodes *= length
    return msh, measures, left


def add_condition(case, rng, V, facets, unit):
    """Hold a field or one component of it: not at all, at a fixed value, or at an input."""
    if V.num_sub_spaces and rng.random() < 0.5:
        V = V.sub(0)
    dim, name = V.mesh.topology.dim - 1, f"g{len(case.inputs)}"
    kind = rng.choice(["none", "fixed", "constant", "function"])
    if kind == "none":
        return
    if kind == "constant" and V.element.interpolation_ident and not V.num_sub_spaces:
        g = fem.Constant(V.mesh, 0.0)
        case.bcs.append(fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, facets), V))
        case.inputs[name] = g, ifol.normal(0.0, unit)
        return
    part = len(V.component()) > 0
    g = fem.Function(V.collapse()[0] if part else V)
    g.x.array[:] = unit * rng.uniform(-1, 1, len(g.x.array))
    dofs = fem.locate_dofs_topological((V, g.function_space) if part else V, dim, facets)
    case.bcs.append(fem.dirichletbc(g, dofs, V if part else None))
    if kind != "fixed":
        case.inputs[name] = g, lambda rng: unit * rng.uniform(-1, 1, len(g.x.array))
