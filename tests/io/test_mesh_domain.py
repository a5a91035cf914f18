"""Groups as dofs and measures, and the unit square and cube."""

from mpi4py import MPI  # noqa: F401  (DOLFINx needs it loaded first)

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_files import (
    assert_dofs_are,
    gmsh_session,
    integral,
    on_plane,
    save,
    size,
    two_boxes,
    write_inp,
)
from pytest import approx

from ifol_fenicsx._io.meshes import read_mesh
from ifol_fenicsx._io.meshes.rows import EntityIndex

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    with gmsh_session() as gmsh:
        two_boxes(gmsh, 2)
        return read_mesh(save(gmsh, tmp_path_factory.mktemp("boxes"), "41.msh"))


@pytest.mark.parametrize("dim, name", [(2, "square:4"), (3, "cube:4")])
def test_unit_domains(dim, name):
    domain = read_mesh(name)
    faces = ["left", "right", "bottom", "top", "back", "front"][: 2 * dim]
    assert domain.groups == tuple(sorted(faces))
    for number, face in enumerate(faces):
        assert_dofs_are(domain, face, on_plane(*divmod(number, 2)))
        assert size(domain, domain.ds(face)) == approx(1)
    x, order = domain.mesh.geometry.x, domain._order
    assert order.node_rows == approx(3 * x @ [1, 4, 16])
    assert order.cell_rows == approx(3 * x[domain.mesh.geometry.dofmaps[0]].min(1) @ [1, 3, 9])


@pytest.mark.parametrize("name", ["square:1", "square:", "cube:2.5", "square:-3", "cube:100000"])
def test_bad_unit_domains(name):
    with pytest.raises(ValueError, match=f"{name}.*(nodes a side|limit)"):
        read_mesh(name)


def test_the_measure_of_an_interior_surface(boxes):
    one, x = fem.Constant(boxes.mesh, 1.0), ufl.SpatialCoordinate(boxes.mesh)
    form = x[0] * boxes.dS("cut", degree=1) + 10 * one * boxes.ds("ends")
    assert integral(boxes, form + one * boxes.dS() - one * ufl.dS) == approx(20.25)
    with pytest.raises(ValueError, match=r"no facets between two cells. Groups for dS: 'cut'$"):
        boxes.dS("left")


def test_overlapping_and_plain_measures_in_one_form(boxes):
    one = fem.Constant(boxes.mesh, 1.0)
    form = one * ufl.dx + one * ufl.ds + 10 * one * boxes.dx() + 100 * one * boxes.dx("body")
    form += 1000 * one * boxes.dx("coat", degree=3) + 1e4 * one * boxes.ds("left")
    form += 1e5 * one * boxes.ds("ends")(metadata={"quadrature_degree": 2})
    assert integral(boxes, form) == approx(1 + 4 + 10 + 100 + 250 + 1e4 + 2e5, rel=1e-12)
    assert boxes.ds("left", degree=3).metadata() == {"quadrature_degree": 3}


def test_dofs_of_sub_spaces(boxes):
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mixed = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    W = fem.functionspace(boxes.mesh, mixed)
    V, _ = W.sub(0).collapse()
    value, w = fem.Function(V), fem.Function(W)
    value.interpolate(lambda x: [1 + x[1], 5 + x[1]])
    fem.dirichletbc(value, boxes.dofs((W.sub(0), V), "left"), W.sub(0)).set(w.x.array)
    left = np.isclose(V.tabulate_dof_coordinates()[:, :1], 0)
    expected = left * value.x.array.reshape(-1, 2)
    assert w.sub(0).collapse().x.array.reshape(-1, 2) == approx(expected)
    roller = fem.Function(V)
    fem.dirichletbc(2.0, boxes.dofs(V.sub(1), "left"), V.sub(1)).set(roller.x.array)
    assert roller.x.array.reshape(-1, 2) == approx(left * [0, 2])


def test_mistakes_with_groups(boxes):
    V = fem.functionspace(boxes.mesh, ("Lagrange", 1))
    for call, message in [
        (lambda: boxes.dofs(V, "LEFT"), "41.msh has no group 'LEFT'.*mean 'left'.*'body', 'coat'"),
        (lambda: boxes.dx("left"), "holds facets, and has no cells.*'body', 'coat'"),
        (lambda: boxes.ds("coat"), "holds cells, and has no facets.*'ends', 'left'"),
        (lambda: boxes.ds("cut"), "no facets on the boundary"),
        (lambda: boxes.dx(degree=-1), "degree"),
        (lambda: boxes.dofs(fem.functionspace(boxes.mesh, ("DG", 1)), "left"), "discontinuous"),
        (lambda: read_mesh("square:3").dofs(V, "left"), "not on the mesh"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="function space"):
        boxes.dofs("left", V)


def test_groups_off_the_mesh(tmp_path):
    more = "*ELEMENT, TYPE=T2D2, ELSET=wire\n9, 2, 4\n*NSET, NSET=far\n5\n*NSET, NSET=one\n1, 5\n"
    points = [*SQUARE, [7, 7]]
    domain = read_mesh(write_inp(tmp_path / "a.inp", points, "CPS3", [[0, 1, 2], [0, 2, 3]], more))
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    assert len(domain.dofs(V, "one")) == 1
    with pytest.raises(ValueError, match="no vertex, edge or facet of any cell"):
        domain.dofs(V, "wire")
    with pytest.raises(ValueError, match="nothing in it is a vertex"):
        domain.dofs(V, "far")
    with pytest.raises(ValueError, match="holds nodes, and has no facets"):
        domain.ds("one")


def boxes_with_node_sets(folder, order, boxes=False):
    with gmsh_session() as gmsh:
        two_boxes(gmsh, 3, boxes=boxes)
        gmsh.model.mesh.setOrder(order)
        path = save(gmsh, folder, "a.inp")
        tags, x, _ = gmsh.model.mesh.getNodes()
    x = x.reshape(-1, 3).T
    with path.open("a") as file:
        for name, where in NODE_SETS.items():
            print(f"*NSET, NSET={name}", *tags[where(x)], sep="\n", file=file)
    return path


NODE_SETS = {
    "face": on_plane(1, 1),
    "edge": lambda x: on_plane(1, 0)(x) & on_plane(2, 0)(x),
    "inner": on_plane(0, 0.25),
    "layer": lambda x: x[0] < 0.25 + 1e-9,
}


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("hexahedra", [False, True])
def test_groups_of_nodes_only(tmp_path, order, hexahedra):
    domain = read_mesh(boxes_with_node_sets(tmp_path, order, hexahedra))
    assert size(domain, domain.ds("face")) == approx(1)
    for name in list(NODE_SETS)[: 2 * order]:
        assert_dofs_are(domain, name, NODE_SETS[name], degree=3)


@pytest.mark.parametrize("unit, shift", [(1, 0), (1e-9, 0), (1e9, 0), (1e-3, 1e5)])
@pytest.mark.parametrize("kind", ["CPS3", "CPS4"])
def test_cells_of_both_orientations_anywhere(tmp_path, kind, unit, shift):
    points = np.array([[x, y, 0.3] for y in (0, 1) for x in (0, 1, 2)]) * unit + shift
    cells = {"CPS4": [[0, 1, 4, 3], [1, 4, 5, 2]]}.get(
        kind, [[0, 1, 4], [0, 3, 4], [1, 5, 2], [1, 5, 4]]
    )
    domain = read_mesh(write_inp(tmp_path / "a.inp", points, kind, cells))
    assert (domain.mesh.geometry.dim, domain._order.plane) == (2, 0.3 * unit + shift)
    flux = ufl.dot(ufl.SpatialCoordinate(domain.mesh), ufl.FacetNormal(domain.mesh))
    assert size(domain, domain.dx()) / unit**2 == approx(2)
    assert shift or integral(domain, flux * domain.ds()) / unit**2 == approx(4)


def test_thin_and_quarter_point_cells_are_ordinary(tmp_path):
    thin = read_mesh(write_inp(tmp_path / "a.inp", SQUARE * [1, 1e-8], "CPS4", [range(4)]))
    assert size(thin, thin.dx()) * 1e8 == approx(1)
    points = [[0, 0], [1, 0], [0, 1], [0.25, 0], [0.5, 0.5], [0, 0.25]]
    tip = read_mesh(write_inp(tmp_path / "b.inp", points, "CPS6", [range(6)]))
    assert size(tip, tip.dx()) == approx(0.5)


def test_branched_surface_in_space(tmp_path):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, -1, 0]]
    cells = [[0, 1, 2], [0, 1, 3], [0, 1, 4]]
    domain = read_mesh(write_inp(tmp_path / "a.inp", points, "S3", cells))
    assert domain.mesh.geometry.dim == 3
    assert size(domain, domain.dx()) == approx(1.5)


def test_entity_index_equals_a_dictionary():
    rows, queries = np.random.default_rng(0).integers(0, 14, (2, 400, 3))
    first = {}
    for number, row in enumerate(rows):
        first.setdefault(tuple(sorted(row)), number)
    index = EntityIndex(rows)
    kept, place = index.deduplicate()
    assert kept[place].tolist() == [first[tuple(sorted(row))] for row in rows]
    assert (index.find(queries) >= 0).tolist() == [tuple(sorted(q)) in first for q in queries]
