"""Run meshio's readers safely, and take their results over.

They are called directly, as `meshio.read` ends the process on a bad file.
"""

import io
import logging
import re
import tempfile
from collections.abc import Callable
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ifol_fenicsx._io.meshes.cells import CellKind
from ifol_fenicsx._io.meshes.parsing import whole_numbers
from ifol_fenicsx._io.meshes.raw import Block, MeshError, RawMesh

logger = logging.getLogger("ifol_fenicsx")

# By meshio's name for a type, without its number of nodes.
_SHAPES = {
    "vertex": "point",
    **dict.fromkeys(("line", "VTK_LAGRANGE_CURVE"), "interval"),
    **dict.fromkeys(("triangle", "VTK_LAGRANGE_TRIANGLE"), "triangle"),
    **dict.fromkeys(("quad", "pixel", "VTK_LAGRANGE_QUADRILATERAL"), "quadrilateral"),
    **dict.fromkeys(("tetra", "VTK_LAGRANGE_TETRAHEDRON"), "tetrahedron"),
    **dict.fromkeys(("pyramid", "VTK_LAGRANGE_PYRAMID"), "pyramid"),
    **dict.fromkeys(("wedge", "VTK_LAGRANGE_WEDGE"), "prism"),
    **dict.fromkeys(("hexahedron", "voxel", "VTK_LAGRANGE_HEXAHEDRON"), "hexahedron"),
}
_ROW_BY_ROW = [0, 1, 3, 2, 4, 5, 7, 6]


class FiniteFile(io.BufferedReader):
    """A file that may not be read on at its end, where some of meshio's loops would never stop."""

    _ends = 0

    def readline(self, size: int | None = -1, /) -> bytes:
        """Read a line, or raise if the end has been reported often enough."""
        line = super().readline(size)
        self._ends += not line
        if self._ends > 8:
            raise MeshError("it is truncated")
        return line


def run_meshio(read: Callable[[str], Any], path: Path, text: bytes | None = None) -> Any:
    """Call a reader on a file, or on `text` as a tidied copy of it, and pass on its warnings."""
    from meshio import _common, _mesh, _vtk_common

    # meshio's tables lack these types of cell.
    _vtk_common.vtk_to_meshio_type.setdefault(11, "voxel")
    _common.num_nodes_per_cell.update(wedge15=15, pyramid13=13, pixel=4, voxel=8)
    _mesh.topological_dimension.update(wedge15=3, pyramid13=3, pixel=2, voxel=3)
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()) as printed:
        copy = Path(folder, f"copy{path.suffix}")
        if text is not None:
            try:
                copy.write_bytes(text)
            except OSError as error:
                raise OSError(
                    f"a working copy does not fit into {copy.parents[1]} ({error.strerror}); make "
                    "room there, or name another folder in the environment variable TMPDIR"
                ) from None
        try:
            result = read(str(path if text is None else copy))
        except (MeshError, OSError):
            raise
        except MemoryError:
            raise MeshError("it states more than it holds, or than fits into memory") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error)[:200]}".removesuffix(": ")
            fault = (
                "has unsupported cells" if "cannot handle" in cause else "is truncated or malformed"
            )
            raise MeshError(f"it {fault} ({cause}); save it again, or as .vtu") from None
    if message := " ".join(printed.getvalue().replace("Warning:", "").split())[:500]:
        if "cannot handle" in message:
            raise MeshError(f"it has unsupported cells; save it with others ({message})")
        logger.warning("%s: %s", path, message)
    return result


def block_of(name: str, nodes: np.ndarray, points: np.ndarray) -> Block:
    """Return the elements of a type under meshio's name for it."""
    stem, size = re.sub(r"\d+$", "", name), nodes.shape[1]
    shape = _SHAPES.get({3: "triangle", 4: "quad"}.get(size, "") if stem == "polygon" else stem)
    if shape is None:
        raise MeshError(f"its {size}-node {name} cells are not supported; triangulate them")
    if stem in ("pixel", "voxel") and size in (4, 8):
        nodes = nodes[:, _ROW_BY_ROW[:size]]
    return in_vtk_order(CellKind(shape, size), whole_numbers(nodes, "the list of cells"), points)


def in_vtk_order(kind: CellKind, nodes: np.ndarray, points: np.ndarray) -> Block:
    """Return elements whose nodes past the vertices may be in another order than VTK's.

    For second-order prisms and hexahedra, writers of one format differ, and so do its versions.
    The order is therefore the one that puts the nodes nearest to their places in straight cells.
    """
    if kind.size < kind.vertices:
        raise MeshError(f"it has {kind.shape} cells of only {kind.size} nodes")
    if kind.shape not in ("prism", "hexahedron") or not kind.supported or kind.degree == 1:
        return Block(kind, nodes)
    x = points[nodes[:: len(nodes) // 1000 + 1].clip(0, len(points) - 1)].astype(np.float64)
    x -= x[:, :1]
    straight = np.stack([x[:, list(s)].mean(axis=1) for s in kind.supports()[: kind.size]], axis=1)
    own = slice(kind.vertices, None)
    cost = np.nan_to_num(((straight[:, own, None] - x[:, None, own]) ** 2).sum(axis=(0, 3)))
    order = kind.vertices + scipy.optimize.linear_sum_assignment(cost.clip(max=1e300))[1]
    return Block(kind, nodes[:, np.r_[: kind.vertices, order]])


def raw_of(mesh: Any) -> RawMesh:
    """Return the nodes and elements of a `meshio.Mesh`."""
    points = np.asarray(mesh.points, np.float64)
    if points.ndim != 2 or not points.size:
        raise MeshError("it holds no nodes")
    return RawMesh(points, [block_of(block.type, block.data, points) for block in mesh.cells])


def cell_arrays(mesh: Any) -> dict[str, np.ndarray]:
    """Return the cell data of a `meshio.Mesh`, each as one array over all blocks."""
    return {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
