"""What Nastran, VTK and Exodus allow their writers to leave out or to spell otherwise."""

import sys
from pathlib import Path

import numpy as np
import pytest
from dolfinx import fem
from mesh_files import dof_points, size
from pytest import approx
from test_mesh_other_formats import BRICK, write_exodus

from ifol_fenicsx._io.fields import read_input
from ifol_fenicsx._io.meshes import hdf5, read_mesh

# The unit square, another to its right, and nodes that bend an edge outwards by 0.15. Such an edge
# is a parabola, which adds 0.1 to the area.
PLANE = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.15), (2, 0), (2, 1), (1.15, 0.5), (1.5, 1.15)]


def deck(folder, *cards, points=PLANE):
    grids = [f"GRID,{n},,{','.join(f'{c:.2f}' for c in x)}" for n, x in enumerate(points, 1)]
    (folder / "a.bdf").write_text("\n".join(["BEGIN BULK", *grids, *cards, "ENDDATA"]))
    return read_mesh(folder / "a.bdf")


def test_a_conrod_is_a_cell_with_no_property(tmp_path):
    domain = deck(tmp_path, "CROD,1,5,1,2", "CONROD,2,2,3,9,1.", "CROD,3,5,3,4")
    assert size(domain, domain.dx()) == approx(3)
    assert size(domain, domain.dx("property:5")) == approx(2)
    assert domain.groups == ("5", "property", "property:5")
    assert deck(tmp_path, "CONROD,1,1,2,9,1.").groups == ()


def test_a_blank_property_is_the_elements_number_or_the_decks_default(tmp_path):
    cards = "CQUAD4,7,,1,2,3,4", "CQUAD4,8,3,2,6,7,3", "CBAR,9,,1,4", "BAROR,,4"
    domain = deck(tmp_path, *cards)
    assert {"property:7", "property:3", "property:4"} == {g for g in domain.groups if ":" in g}
    assert dof_points(domain, "property:7", 1)[0][:, 0].max() == approx(1)
    rods = [f"CROD,{n},,{n},{n + 1}" for n in range(1, 120)]
    line = [(n, 0) for n in range(120)]
    assert deck(tmp_path, *rods, points=line).groups == ()
    domain = deck(tmp_path, *rods, "PROD,50,1,1.", points=line)
    assert size(domain, domain.dx("property:50")) == approx(1)


@pytest.mark.parametrize(
    ("cards", "cells", "area"),
    [
        (["CQUAD8,1,1,1,2,3,4,5"], 1, 1.1),
        (["CQUAD8,1,1,2,3,4,1,,0", ",,5"], 1, 1.1),
        (["CTRIA6,1,1,1,2,3,5", "CTRIA6,2,1,1,3,4,,,,45."], 2, 1.1),
        (["CTRIAX6,1,1,1,5,2,,3"], 1, 0.6),
        (["CQUAD8,1,1,1,2,3,4,5,8", "CQUAD8,2,1,2,6,7,3", ",9"], 2, 2.2),
        (["CQUAD8,1,1,1,2,3,4,5", "CQUAD4,2,1,2,6,7,3"], 4, 2.1),
    ],
)
def test_an_edge_with_no_mid_side_node_is_straight(tmp_path, cards, cells, area):
    domain = deck(tmp_path, *cards)
    assert domain.mesh.topology.index_map(2).size_local == cells
    assert size(domain, domain.dx()) == approx(area)
    # Arrays still have a row for each of the file's nodes.
    np.save(tmp_path / "x.npy", np.array(PLANE) @ [2, 3])
    f = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 2)))
    exact = f.function_space.tabulate_dof_coordinates() @ [2, 3, 0]
    assert read_input(str(tmp_path / "x.npy"), f, domain) == approx(exact)


def test_a_solid_may_have_one_mid_side_node(tmp_path):
    # The node 9 is the thirteenth, on the upright edge from the origin.
    points = [*BRICK, (-0.15, 0, 1.5)]
    domain = deck(tmp_path, "CHEXA,1,1,1,2,3,4,5,6", ",7,8,,,,,9", points=points)
    assert size(domain, domain.dx()) == approx(6 + 0.15 * 2 / 3 * 3 / 2)
    with pytest.raises(ValueError, match="CHEXA 1 does not have its 8 corner nodes"):
        deck(tmp_path, "CHEXA,1,1,1,2,3,4,5,6", ",7", points=points)


@pytest.mark.parametrize("end", [b"", b"\n", b" \r\n"])
@pytest.mark.parametrize("kind", ["grid", "version 5", "polygons"])
def test_binary_vtk_needs_no_line_ends_and_escapes_its_names(tmp_path, kind, end):
    def array(head, values, dtype=">i4"):
        return head.encode() + b"\n" + np.array(values, dtype).tobytes() + end

    cells = array("POLYGONS 2 8" if kind == "polygons" else "CELLS 2 8", [3, 0, 1, 2, 3, 0, 2, 3])
    if kind == "version 5":
        cells = array("CELLS 3 6\nOFFSETS vtktypeint64", [0, 3, 6], ">i8")
        cells += array("CONNECTIVITY vtktypeint64", [0, 1, 2, 0, 2, 3], ">i8")
    dataset = "POLYDATA" if kind == "polygons" else "UNSTRUCTURED_GRID"
    head = f"# vtk DataFile Version 3.0\nt\nBINARY\nDATASET {dataset}\nPOINTS 4 double"
    content = array(head, BRICK[:4], ">f8") + cells
    if kind != "polygons":
        content += array("CELL_TYPES 2", [5, 5])
    content += array("CELL_DATA 2\nSCALARS grain%20id int\nLOOKUP_TABLE default", [4, 10])
    content += array("NORMALS n float", [0, 0, 1] * 2, ">f4")
    content += array("FIELD f 1\nk%C3%B6rner%25 1 2 int", [7, 7])
    (tmp_path / "a.vtk").write_bytes(content)
    domain = read_mesh(tmp_path / "a.vtk")
    assert size(domain, domain.dx("grain id:10")) == approx(1)
    assert size(domain, domain.dx("körner%:7")) == approx(2)
    assert domain.dx("grain%20id:4") == domain.dx("grain id:4")


@pytest.mark.parametrize("kind", ["EDGE2", "BAR2", "BEAM"])
@pytest.mark.parametrize("far", [[2.0], [2.0, 0], [2.0, 0, 0], [0, 0, 2.0], [1.0, 2, 3]])
def test_the_sides_of_a_1d_exodus_mesh_are_its_ends(tmp_path, kind, far):
    points = np.array([np.zeros(len(far)), far])
    domain = read_mesh(write_exodus(tmp_path / "a.e", points, kind, 2, False))
    for name, end in zip(("sideset:101", "sideset:102"), points, strict=True):
        assert dof_points(domain, name, 1)[0][:, : len(far)] == approx(end[None])
        assert size(domain, domain.ds(name)) == approx(1)


def test_hdf5_is_read_with_a_path_object_in_sys_path(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", [Path("elsewhere"), *sys.path])
    hdf5._stop_idle()
    domain = read_mesh(write_exodus(tmp_path / "a.e", BRICK[:4, :2], "QUAD4", 1, True))
    assert size(domain, domain.dx("core")) == approx(2)
