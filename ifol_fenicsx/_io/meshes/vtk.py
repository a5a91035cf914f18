"""Read VTK's legacy and XML files. Groups come from their integer arrays."""

import logging
import math
import re
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np

from ifol_fenicsx._io.meshes.memory import check_memory
from ifol_fenicsx._io.meshes.meshio_adapter import (
    FiniteFile,
    block_of,
    cell_arrays,
    raw_of,
    run_meshio,
)
from ifol_fenicsx._io.meshes.parsing import decode, read_text, whole_numbers
from ifol_fenicsx._io.meshes.raw import Block, MeshError, RawMesh, checked_count
from ifol_fenicsx._io.meshes.tags import Tags, add_tags
from ifol_fenicsx._io.meshes.vtu_file import VtuFile

logger = logging.getLogger("ifol_fenicsx")

# meshio lacks these. With more nodes than a simplex has, they are refused by name.
_MORE_TYPES = {2: "vertex", 4: "line", 6: "triangle"}
# Kinds of array that meshio would stop at, and their components. They give no groups.
_SPECIAL_ARRAYS = {
    rb"NORMALS +\S+": b"3",
    rb"TEXTURE_COORDINATES +\S+ +(\d)": rb"\1",
    rb"(?:GLOBAL|PEDIGREE)_IDS +\S+": b"1",
}


class _BinaryFile(FiniteFile):
    """A file with a line end after each array. VTK needs none there, but meshio does."""

    _after_line = 0

    def readline(self, size: int | None = -1, /) -> bytes:
        start = self.tell()
        line = super().readline(size)
        if start != self._after_line:
            if line.strip():
                self.seek(start)
            line = b"\n"
        self._after_line = self.tell()
        return line


def _line_start(binary: bool) -> bytes:
    """Return the pattern that precedes a keyword, which may follow binary data directly."""
    return rb"\n?" if binary else rb"\n"


def _as_grid(text: bytes, binary: bool) -> bytes:
    """Rewrite POLYDATA with one kind of cell as an unstructured grid, which meshio reads."""
    heading = rb"(VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS) +(\d+) +(\d+)(?=\s)"
    lists = list(re.finditer(_line_start(binary) + heading, text))
    if len(lists) != 1 or lists[0][1] not in (b"LINES", b"POLYGONS"):
        raise MeshError(
            "its POLYDATA are not only polygons or only lines; apply ParaView's Triangulate and "
            "Append Datasets, and save it again"
        )
    (found,), offsets = lists, b"\nOFFSETS" in text
    count = checked_count(int(found[2][:30]), "cells") - offsets
    size = int(found[3][:30]) / max(count, 1) - (not offsets)
    # Line or polyline; triangle, quadrilateral or polygon. meshio checks a type's size only in
    # version 4, and keeps the data of polygons only in version 5.
    codes: dict[float, int] = {} if offsets else {3: 5, 4: 9}
    code = (3 if size == 2 else 4) if found[1] == b"LINES" else codes.get(size, 7)
    types = (code.to_bytes(4) if binary else b"%d " % code) * count
    head = re.sub(rb"(?i)POLYDATA(?=\s*\n)", b"UNSTRUCTURED_GRID", text[: found.start()])
    return b"%s\nCELL_TYPES %d\n%s\nCELLS%s" % (head, count, types, text[found.end(1) :])


def _tags(arrays: dict[str, np.ndarray], blocks: list[Block] | None) -> list[Tags]:
    """Choose the arrays that give each element of some blocks, or each node, one integer."""
    return [
        (name, values.ravel(), blocks)
        for name, values in arrays.items()
        if values.dtype.kind in "iu" and values.size == len(values)
        if not name.startswith("vtk") and name != "gmsh:geometrical"
    ]


def read_vtk(path: Path) -> RawMesh:
    """Read a legacy file of polygons, or of an unstructured or a structured grid."""
    from meshio.vtk import _vtk_42, _vtk_51

    # Each of meshio's readers lacks types, and that of version 5 takes an int for eight bytes.
    old, new = _vtk_42.vtk_to_numpy_dtype_name, _vtk_51.vtk_to_numpy_dtype_name
    old.update(new | old, signed_char="int8", vtkidtype="int32")
    new.update(old)
    _vtk_42.vtk_type_to_numnodes[[8, 11]] = 4, 8  # pixels and voxels
    with path.open("rb") as file:
        binary = bool(re.match(rb"(?i)[^\n]*\n[^\n]*\n\s*BINARY", file.read(1024)))
    text = path.read_bytes() if binary else read_text(path).lstrip()
    if not text.lower().startswith(b"# vtk datafile"):
        raise MeshError("it does not begin with '# vtk DataFile', so it is no legacy VTK file")
    if re.search(rb"(?i)\nDATASET\s+POLYDATA", text[:2048]):
        text = _as_grid(text, binary)
    for pattern, components in _SPECIAL_ARRAYS.items():
        scalars = rb"\nSCALARS vtk \g<type> %s\nLOOKUP_TABLE default\n" % components
        text = re.sub(_line_start(binary) + pattern + rb" +(?P<type>\w+) *\n", scalars, text)
    for sizes in re.findall(rb"(?i)\n\s{0,80}DIMENSIONS((?:[ \t]+\+?\d{1,30}){3})", text):
        sides = [int(size) - 1 for size in sizes.split() if int(size) > 1]
        check_memory(math.prod(sides), "hexahedron" if len(sides) == 3 else "interval")

    def read(name: str) -> Any:
        with (_BinaryFile if binary else FiniteFile)(open(name, "rb", buffering=0)) as file:
            file.readline()
            return (_vtk_51 if b"\nOFFSETS" in text else _vtk_42).read_buffer(file)

    # meshio wants a line end after the last array, which Gmsh does not write.
    mesh = run_meshio(read, path, text + b"\n")
    if not mesh.cell_data and b"CELL_DATA " in text:
        logger.warning("%s: its cell data give no groups. Save it as .vtu to keep them.", path)
    raw = raw_of(mesh)
    tags = _tags(cell_arrays(mesh), raw.blocks) + _tags(mesh.point_data, None)
    # VTK writes a space in a name as %20, and likewise any byte that is not plain ASCII.
    tags = [(decode(unquote_to_bytes(name)), values, blocks) for name, values, blocks in tags]
    return add_tags(raw, tags, path)


def read_vtu(path: Path) -> RawMesh:
    """Read an unstructured grid, in one piece or several."""
    from meshio._vtk_common import vtk_to_meshio_type

    file = VtuFile(path)
    points, nodes, sizes = file.grid()
    if (pieces := len(file.pieces)) > 1:
        # Each piece has its own copy of the nodes that it shares with others.
        _, first, group = np.unique(points, axis=0, return_index=True, return_inverse=True)
        nodes = first[group.ravel()][nodes]
        logger.warning("%s: its %d pieces are joined where nodes share a place.", path, pieces)
    types = whole_numbers(file.array("Cells", "types").ravel(), "the array 'types'")
    if len(types) != len(sizes):
        raise MeshError(f"it has {len(types):,} types for {len(sizes):,} cells")
    raw, ends = RawMesh(points, []), sizes.cumsum()
    # A block is a run of cells of one type and size.
    starts = np.flatnonzero(np.diff(types, prepend=-1) | np.diff(sizes, prepend=-1))
    for start, stop in pairwise([*starts, len(types)]):
        number, size = int(types[start]), sizes[start]
        name = (vtk_to_meshio_type | {11: "voxel"}).get(number, f"VTK type {number}")
        if number in _MORE_TYPES and size == number // 2:
            name = _MORE_TYPES[number]
        cells = nodes[ends[start] - size : ends[stop - 1]].reshape(-1, size)
        raw.blocks.append(block_of(name, cells, points))
    tags = []
    for section, blocks in (("CellData", raw.blocks), ("PointData", None)):
        names = [name for name, kind in file.types(section).items() if "Int" in kind]
        tags += _tags({n: whole_numbers(file.array(section, n), repr(n)) for n in names}, blocks)
    return add_tags(raw, tags, path)
