"""Bad files get a message with the file's name and the cause."""

import re

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import FORMATS, gmsh_session, save, two_boxes, write_inp

from ifol_fenicsx._io.meshes import hdf5, memory, read_mesh, unit

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
CUBE = [[*point, z] for z in (0, 1) for point in SQUARE]
MSH2 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes
$Elements\n1\n1 2 2 0 1 1 2 3\n$EndElements
"""
MSH4 = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n0 0 0\n1 0 0\n0 1 0\n$EndNodes
$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements
"""
INP = "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n** end\n"
XDMF = """<Xdmf><Domain><Grid Name="a"><Topology TopologyType="Triangle" NumberOfElements="1">
<DataItem Dimensions="1 3">0 1 2</DataItem></Topology><Geometry GeometryType="XY">
<DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry></Grid></Domain></Xdmf>"""
TEXTS = {"2.msh": MSH2, "4.msh": MSH4, "a.inp": INP, "a.xdmf": XDMF}


def assert_refused(path, cause, error=ValueError):
    with pytest.raises(error, match=f"{re.escape(path.name)}: .*({cause})") as caught:
        read_mesh(path)
    assert caught.value.__cause__ is None, "the fault was not foreseen"


@pytest.mark.parametrize(
    "name, old, new, cause",
    [
        ("2.msh", "$Nodes\n3", "$Nodes\n4", "less than its counts"),
        ("2.msh", "$Nodes\n3", "$Nodes\n2", "more than its counts"),
        ("2.msh", "$Nodes\n3", "$Nodes\n99999999999999", "limit is 50,000,000"),
        ("2.msh", "$Nodes\n3", "$Nodes\n-3", "negative"),
        ("2.msh", "$Elements\n1", "$Elements\n2", "states 2 elements, but holds 1"),
        ("2.msh", "2 1 0 0", "2 nan 0 0", "node 2 has a coordinate that is NaN"),
        ("2.msh", "2 1 0 0", "2 1,5 0 0", "text where a number"),
        ("2.msh", "2 1 0 0", "1 1 0 0", "node 1 is defined twice"),
        ("2.msh", "1 2 3\n", "1 2 8\n", "node 8, which is not defined"),
        ("2.msh", "1 2 2 0", "1 999 2 0", "element type 999"),
        ("2.msh", "1 2 2 0 1 1 2 3", "1 15 2 0 1 1", "no cells"),
        ("2.msh", "$MeshFormat", 'SystemCall "true";', "no Gmsh mesh"),
        ("4.msh", "4.1 0", "5 0", "format 5 is not read"),
        ("4.msh", "1 3 1 3", "1 4 1 3", "states 4 nodes, but holds 3"),
        ("4.msh", "2 1 2 1", "2 1 2 40000000", "less than its counts"),
        ("4.msh", "1 1 1 1", "1 4000000000 1 1", "limit"),
        ("a.inp", "1, 1, 2, 3", "1, 1, 2", "element 1 .* does not have 3 nodes"),
        ("a.inp", "1, 1, 2, 3", "1, 1, 2\n2, 1, 2, 3, 1", "element 1 .* does not have 3 nodes"),
        ("a.inp", "2, 1, 0", "2, inf, 0", "node 2 has a coordinate"),
        ("a.inp", "CPS3", "U1", "element type U1"),
        ("a.inp", ", TYPE=CPS3", "", "lacks TYPE="),
        ("a.inp", "*NODE", "*NODE, SYSTEM=C", "SYSTEM=C is not supported"),
        ("a.inp", "** end", "*NGEN\n1, 3", "NGEN is not supported"),
        ("a.inp", "** end", "*Tie, name=a", "TIE is not supported"),
        ("a.inp", "1, 1, 2, 3", "1, 1, 2, 9", "node 9, which is not defined"),
        ("a.inp", "** end", "*NSET, NSET=a\nb", "set 'b', which is not defined"),
        ("a.inp", "** end", "*NSET, NSET=a, GENERATE\n1, 3, 0", "first, last, step"),
        ("a.inp", "** end", "*SURFACE, NAME=a\n1, S4", "face S4"),
        ("a.inp", "** end", "*INCLUDE, INPUT=a.inp", "includes itself"),
        ("a.xdmf", "0 1 2<", "0 1 3<", "only 3 nodes"),
        ("a.xdmf", "0 1 2<", "0 1 1.5<", "not a whole number"),
        ("a.xdmf", '"3 2"', '"4 2"', "states the shape"),
        ("a.xdmf", '"3 2"', '"4000000000 2"', "limit"),
        ("a.xdmf", 'Elements="1"', 'Elements="2"', "states 2 cells, but holds 1"),
        ("a.xdmf", 'Elements="1"', 'Elements="one"', "text where a whole number"),
        ("a.xdmf", "Triangle", "Polyhedron", "'Polyhedron' is not supported"),
        ("a.xdmf", "Triangle", "Tetrahedron", "does not fit"),
        ("a.xdmf", "</Xdmf>", "", "truncated"),
    ],
)
def test_malformed_text(tmp_path, name, old, new, cause):
    path = tmp_path / name
    path.write_text(TEXTS[name])
    assert read_mesh(path)._order.cell_count == 1
    assert old in TEXTS[name]
    path.write_text(TEXTS[name].replace(old, new, 1))
    assert_refused(path, cause)


@pytest.mark.parametrize("name", [name for name in FORMATS if name != "a.inp"])
def test_truncated_anywhere(tmp_path, name):
    with gmsh_session() as gmsh:
        two_boxes(gmsh, 2)
        path = save(gmsh, tmp_path, name)
    data = path.read_bytes()
    for length in np.linspace(20, len(data) - 3, 40, dtype=int):
        path.write_bytes(data[:length])
        assert_refused(path, "truncated")


def test_abaqus_file_cut_between_elements_is_reported(tmp_path, caplog):
    read_mesh(write_inp(tmp_path / "a.inp", SQUARE, "CPS3", [[0, 1, 2]]))
    assert "1 nodes unused. Is it truncated?" in caplog.text


@pytest.mark.parametrize("unit, shift", [(1, 0), (1e-9, 0), (1e9, 0), (1e-3, 12345.678)])
@pytest.mark.parametrize(
    "kind, points, cells, cause",
    [
        ("CPS3", [[0, 0], [0.1, 0.7], [0.3, 2.1]], [range(3)], "cell 1 is degenerate"),
        ("CPS4", SQUARE, [[0, 1, 1, 0]], "a node repeats"),
        ("CPS4", SQUARE, [[1, 0, 1, 2]], "a node repeats"),
        ("CPS3", SQUARE, [[0, 1, 1]], "a node repeats"),
        ("CPS4", [*SQUARE[:3], [1, 1]], [range(4)], "degenerate"),
        ("C3D4", [*np.eye(3), [0.2, 0.3, 0.5]], [range(4)], "degenerate"),
        ("CPS4", SQUARE, [[0, 1, 3, 2]], "cell 1 is folded"),
        ("CPS4", [[0, 0], [1, 0], [0.3, 0.3], [0, 1]], [range(4)], "folded"),
        ("C3D8", CUBE, [[0, 1, 2, 3, 4, 5, 7, 6]], "folded"),
        ("CPS6", [[0, 0], [1, 0], [0, 1], [0.5, 0.8], [0.5, 0.5], [0, 0.5]], [range(6)], "folded"),
        ("T2D2", [[0], [2], [1]], [[0, 1], [1, 2]], "cells 1 and 2 overlap"),
        ("CPS3", SQUARE, [[0, 1, 2], [1, 0, 3]], "cells 1 and 2 overlap"),
        ("C3D4", [*TETRAHEDRON, [0.1, 0.1, 0.1]], [range(4), [1, 2, 3, 4]], "1 and 2 overlap"),
        ("C3D6", [*TETRAHEDRON, [1, 0, 1], [0, 1, 1]], [[0, 1, 2, 3, 5, 4]], "cell 1 is folded"),
    ],
)
def test_bad_cells_in_any_units(tmp_path, kind, points, cells, cause, unit, shift):
    points = np.array(points, float) * unit + shift
    assert_refused(write_inp(tmp_path / "a.inp", points, kind, cells), cause)


@pytest.mark.parametrize(
    "second",
    [[0, 2, 3, 9, 7, 8], [9, 2, 3, 6, 7, 8], [4, 10, 11, 12, 13, 14]],
    ids=["two nodes on an edge", "one node on two edges", "a hanging node"],
)
def test_second_order_cells_must_agree_on_their_nodes(tmp_path, second):
    """DOLFINx would corrupt its memory."""
    middles = [[0.5, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 0.5]]
    extra = [0, 0] if second[0] == 9 else [0.5, 0.5]
    points = [*SQUARE, *middles, extra, [0, -1], [1, -1], [0.25, -0.5], [0.5, -1], [0.75, -0.5]]
    path = write_inp(tmp_path / "a.inp", points, "CPS6", [[0, 1, 2, 4, 5, 6], second])
    assert_refused(path, "cell 1 is at odds with its neighbours on a mid-side node")


def test_a_mesh_too_large_for_memory_is_refused_before_it_is_made(monkeypatch):
    assert 0 < memory.free_bytes() < 2**50
    monkeypatch.setattr(memory, "free_bytes", lambda: 16 * 2**30)
    monkeypatch.setattr(unit, "_boxes", None)
    with pytest.raises(ValueError, match=r"48,986,001 cells need at least 2\d.* 16.0 GiB"):
        read_mesh("square:7000")


def test_third_order_cells_are_named(tmp_path):
    with gmsh_session() as gmsh:
        two_boxes(gmsh, 2)
        gmsh.model.mesh.setOrder(3)
        assert_refused(save(gmsh, tmp_path, "41b.msh"), "10-node triangle cells are not supported")


@pytest.mark.parametrize(
    "stated, shape, cause",
    [(4, None, "states 4 nodes"), (10**10, None, "limit"), (3, 10**11, "limit"), (3, 6, "written")],
)
def test_med_counts(tmp_path, stated, shape, cause):
    path = tmp_path / "a.med"
    meshio.Mesh(np.array(SQUARE[:3], float), [("triangle", [[0, 1, 2]])]).write(path)
    with h5py.File(path, "r+") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        if shape:
            del step["NOE/COO"]
            step["NOE"].create_dataset("COO", (shape,), "f8", chunks=True)
        step["NOE/COO"].attrs["NBR"] = stated
    assert_refused(path, cause)


def test_files_that_crash_or_hang_the_hdf5_library_are_refused(tmp_path, monkeypatch):
    sound, path = tmp_path / "sound.med", tmp_path / "a.med"
    meshio.Mesh(np.array(SQUARE[:3], float), [("triangle", [[0, 1, 2]])]).write(sound)
    with h5py.File(path, "w", libver="latest") as file:
        file.update({f"ENS_MAA/{number}": 0 for number in range(20)})
        file["ENS_MAA"].attrs["TYP"] = "text of any length is kept in a heap"
    data = path.read_bytes()
    # With its table of names unreadable, HDF5 1.14 frees pointers that it has not set. This
    # variable has a new process find rubbish there, as one does that has run for long.
    monkeypatch.setenv("MALLOC_PERTURB_", "165")
    hdf5._stop_idle()
    path.write_bytes(data.replace(b"FHDB", b"????"))
    assert_refused(path, "damaged")
    # It never gets past an entry of the heap that has no length.
    heap = data.index(b"GCOL") + 16
    path.write_bytes(data[:heap] + bytes(16) + data[heap + 16 :])
    assert_refused(path, "damaged")
    monkeypatch.undo()
    assert read_mesh(sound)._order.cell_count == 1


def test_xdmf_without_its_data(tmp_path):
    path, data = tmp_path / "a.xdmf", tmp_path / "a.h5"
    meshio.Mesh(np.array(SQUARE[:3], float), [("triangle", [[0, 1, 2]])]).write(path)
    data.write_bytes(data.read_bytes()[:900])
    assert_refused(path, "a.h5 is truncated")
    data.unlink()
    assert_refused(path, "a.h5 is missing", FileNotFoundError)


def test_files_that_are_no_mesh(tmp_path):
    assert_refused(tmp_path / "absent.msh", "no such file", FileNotFoundError)
    assert_refused(tmp_path, "folder", IsADirectoryError)
    for name, content, cause in [
        ("a.stl", b"solid", "none of .msh"),
        ("a.med", b"", "empty"),
        ("a.med", b"version https://git-lfs.github.com/spec/v1", "LFS"),
        *[(name, bytes(range(256)), "not|no ") for name in ("a.med", "a.msh", "a.inp", "a.xdmf")],
    ]:
        (tmp_path / name).write_bytes(content)
        assert_refused(tmp_path / name, cause)
    with (tmp_path / "huge.msh").open("wb") as file:
        file.truncate(8 * 2**30 + 1)
    assert_refused(tmp_path / "huge.msh", "limit is 8 GiB")
    (tmp_path / "huge.msh").unlink()
