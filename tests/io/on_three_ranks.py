"""What `test_ranks.py` runs on three ranks, in a folder with the files that it has made."""

import sys

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_files import assert_dofs_are, integral, on_plane, size
from support import files_up_to
from test_mesh_domain import NODE_SETS

from ifol_fenicsx._cli import main
from ifol_fenicsx._io.fields import read_input, write_fields
from ifol_fenicsx._io.meshes import read_mesh
from ifol_fenicsx._io.pictures import plot_fields
from ifol_fenicsx._problem.images import images
from ifol_fenicsx._problem.inputs import Input, draw_samples


def check_interface(domain):
    """Every facet of the cut is counted once, and has a cell on either side."""
    coat = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    coat.interpolate(lambda x: x[0] < 0.25)
    coat.x.scatter_forward()
    outwards = ufl.jump(coat, ufl.FacetNormal(domain.mesh))[0]
    assert integral(domain, outwards * domain.dS("cut")) == pytest.approx(1)


def check_images():
    domain, picture = read_mesh("square:7"), np.arange(6.0).reshape(2, 3)
    domain.mesh.geometry.x[:] *= 5
    k = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    (drawn,) = draw_samples([Input("k", k, images([picture]))], [0], 0, 0, world)["k"]
    x, y, _ = k.function_space.tabulate_dof_coordinates().T
    assert np.array_equal(drawn, x // (5 / 3) + 3 * (y < 2.5))


def check_meshes():
    domain = read_mesh("a.inp")
    assert size(domain, domain.dx("coat")) == pytest.approx(0.25)
    assert size(domain, domain.ds("ends")) == pytest.approx(2)
    assert size(domain, domain.ds("face")) == pytest.approx(1)
    check_interface(domain)
    assert_dofs_are(domain, "cut", on_plane(0, 0.25))
    assert_dofs_are(domain, "coat", lambda x: x[0] < 0.25 + 1e-9)
    for name in ("face", "edge"):
        assert_dofs_are(domain, name, NODE_SETS[name])
    listed, order, geometry = meshio.read("a.inp"), domain._order, domain.mesh.geometry
    assert np.array_equal(geometry.x, listed.points[order.node_rows])
    cells = listed.cells_dict["tetra"][order.cell_rows]
    assert np.array_equal(np.sort(order.node_rows[geometry.dofmaps[0]]), np.sort(cells))
    cube = read_mesh("cube:4")
    assert integral(cube, 1 * ufl.dS(cube.mesh)) == pytest.approx(6)
    assert_dofs_are(read_mesh("square:2"), "left", on_plane(0, 0))
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh("absent.msh")
    with pytest.raises(ValueError, match=r"cut\.inp.*truncated"):
        read_mesh("cut.inp")


def copy_fields(comm):
    """Read fields and write them into the folder that is named after the number of ranks."""
    domain, out = read_mesh("plate.med", comm), comm.size

    def read(spec, element=("P", 1)):
        f = fem.Function(fem.functionspace(domain.mesh, element))
        f.x.array[:] = read_input(spec, f, domain)
        return f

    fields = {"T": read("nodes.npy"), "k": read("cells.npy", ("DG", 0))}
    for suffix in (".xdmf", ".csv", ".npy"):
        write_fields(f"{out}/a{suffix}", fields, domain)
    write_fields(f"{out}/k.npy", {"k": fields["k"]}, domain)
    write_fields(f"{out}/means.npy", {"k": read("cells.npy")}, domain)
    for spec, element in [
        ("nodes.npy", ("P", 3)),
        ("cells.npy", ("DG", 0)),
        (f"{out}/a.xdmf:T", ("DG", 1)),
        (f"{out}/a.xdmf:k", ("DG", 0)),
        (f"{out}/a.csv:T", ("P", 2)),
        ("corners.csv", ("P", 2)),
    ]:
        f = read(spec, element)
        x = f.function_space.tabulate_dof_coordinates()
        np.testing.assert_allclose(f.x.array, 1 + 2 * x[:, 0] - 5 * x[:, 1], atol=1e-12)
    for call in (lambda: read("hole.npy"), lambda: write_fields("no/a.csv", fields, domain)):
        with pytest.raises((ValueError, FileNotFoundError)) as caught:
            call()
        assert len(set(comm.allgather(str(caught.value)))) == 1
    for name in ("a.xdmf", "a.csv"):
        with pytest.raises(OSError, match="File too large"), files_up_to(200):
            write_fields(f"{out}/{name}", [fields, fields], domain)
    if comm.size == 3:
        plot_fields("a.png", [fields])
        assert "matplotlib.pyplot" not in sys.modules


def run_commands():
    assert main(["solve", "plate.py", "-o", "3.csv"]) == 0
    with pytest.raises(ValueError, match="would replace"):
        main(["check", "plate.py", "absent.ifol", "--json", "imported.py", "--traceback"])


world = MPI.COMM_WORLD
check_meshes()
check_images()
copy_fields(world.Split(world.rank > 0))
copy_fields(world)
run_commands()
