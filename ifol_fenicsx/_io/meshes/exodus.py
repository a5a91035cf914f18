"""Read Exodus II, with its element blocks, side sets and node sets.

meshio would drop all groups but the node sets, and needs the netCDF4 package. The file is only
named arrays, which SciPy reads from classic netCDF and h5py from netCDF-4.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from ifol_fenicsx._io.meshes.cells import CellKind, kind_of
from ifol_fenicsx._io.meshes.hdf5 import Item, read_hdf5
from ifol_fenicsx._io.meshes.meshio_adapter import in_vtk_order
from ifol_fenicsx._io.meshes.parsing import decode
from ifol_fenicsx._io.meshes.raw import (
    MeshError,
    RawMesh,
    add_members,
    listing,
    rows_by_value,
    side_block,
)

logger = logging.getLogger("ifol_fenicsx")

# By the first three letters of an element's type.
_SHAPES = {"SPH": "point", "CIR": "point", "TRI": "triangle", "QUA": "quadrilateral"}
_SHAPES |= dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), "interval")
_SHAPES |= {"TET": "tetrahedron", "PYR": "pyramid", "WED": "prism", "HEX": "hexahedron"}
# Which of `CellKind.sides` are the sides 1, 2, ... of a solid.
_SIDES = {
    "tetrahedron": (1, 2, 3, 0),
    "pyramid": (1, 2, 3, 4, 0),
    "prism": (2, 3, 4, 0, 1),
    "hexahedron": (2, 1, 3, 0, 4, 5),
}


def _variables(path: Path) -> Item:
    """Return the variables of a netCDF file of either kind."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic == b"CDF\5":
            raise MeshError("its netCDF format, CDF-5, is not read; convert it with nccopy -k nc4")
        if not magic.startswith(b"CDF"):
            return read_hdf5(path, wanted="/(?!vals_)[^/]*")
        file.seek(0)
        try:
            variables = scipy.io.netcdf_file(file, mmap=False).variables
        except Exception:
            raise MeshError("it is truncated, or its netCDF header is damaged") from None
    members = {
        name: Item(name, {"elem_type": np.ravel(vars(each).get("elem_type", ()))}, {}, each.data)
        for name, each in variables.items()
    }
    return Item("", {}, members, "is a group")


def _numbered(file: Item, stem: str, prefix: str, word: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the place of each block or set that has an array, and the names of its groups."""
    numbers, names = [], []
    if f"{prefix}_prop1" in file:
        numbers = file[f"{prefix}_prop1"].integers().ravel().tolist()
    if f"{prefix}_names" in file:
        rows = np.atleast_2d(file[f"{prefix}_names"].characters())
        names = [decode(row.tobytes().split(b"\0")[0]).strip() for row in rows]
    matches = (re.fullmatch(rf"{stem}([1-9]\d{{0,8}})", name) for name in file.members)
    for place in sorted(int(match[1]) for match in matches if match):
        number = numbers[place - 1] if place <= len(numbers) else place
        yield place, [f"{word}:{number}", *filter(None, names[place - 1 : place])]


def _element_type(connectivity: Item) -> str:
    letters = connectivity.attributes.get("elem_type", ())
    return "".join(decode(x) if isinstance(x, bytes) else str(x) for x in letters).strip().upper()


def _is_straight(points: np.ndarray) -> bool:
    """Whether the nodes lie on one line, as in a 1D mesh that was saved with more coordinates."""
    if not (len(points) and (abs(points) < 1e150).all()):
        return False
    return bool(np.linalg.matrix_rank(points - points[0], rtol=1e-7) <= 1)


def _sides(kind: CellKind, name: str, points: np.ndarray) -> list[tuple[int, ...]]:
    """List an element's sides. A shell's own two come before its edges."""
    whole, gdim = [tuple(range(kind.vertices))] * 2, points.shape[1]
    if kind.dim == 0:
        return whole
    if kind.dim == 1:
        # A beam in a frame has two flanks. libMesh's edges, and the cells of a 1D mesh, have ends.
        ends = gdim == 1 or name.startswith("EDG") or ("SHELL" not in name and _is_straight(points))
        return kind.sides if ends else whole
    shell = "SHELL" in name or (kind.shape == "triangle" and gdim == 3)
    sides = [kind.sides[i] for i in _SIDES[kind.shape]] if kind.dim == 3 else kind.sides
    return (whole if shell else []) + sides


def read_exodus(path: Path) -> RawMesh:
    """Read the mesh of an Exodus file, without its results."""
    file = _variables(path)
    axes = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in file]
    if not axes and "coord" not in file:
        raise MeshError("it has no coordinates, so it holds no Exodus mesh")
    columns = [file[axis].array() for axis in axes] or list(np.atleast_2d(file["coord"].array()))
    if len(columns) > 3 or {column.shape for column in columns} != {(columns[0].size,)}:
        raise MeshError("its arrays of coordinates do not fit together")
    points = np.column_stack(columns).astype(np.float64)
    blocks, sides = [], []
    for place, names in _numbered(file, "connect", "eb", "block"):
        nodes, kind = file[f"connect{place}"].integers() - 1, _element_type(file[f"connect{place}"])
        shape = _SHAPES.get(kind[:3])
        if nodes.ndim == 2 and kind.startswith("SHELL"):
            shape = kind_of(1 if nodes.shape[1] == 2 else 2, nodes.shape[1]).shape
        if shape is None or nodes.ndim != 2:
            raise MeshError(f"its elements of type {kind[:40]} are not supported")
        blocks.append(in_vtk_order(CellKind(shape, nodes.shape[1]), nodes, points))
        blocks[-1].groups.update(dict.fromkeys(names, np.arange(len(nodes))))
        sides.append(_sides(blocks[-1].kind, kind, points))
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    labels = _labels(file, "elem_num_map", starts[-1])
    blocks = [replace(b, labels=labels[starts[i] : starts[i + 1]]) for i, b in enumerate(blocks)]
    raw = RawMesh(points, list(blocks), _labels(file, "node_num_map", len(points)))
    for place, names in _numbered(file, "node_ns", "ns", "nodeset"):
        for name in names:
            add_members(raw.node_groups, name, _positions(file[f"node_ns{place}"], len(points)))
    for place, names in _numbered(file, "elem_ss", "ss", "sideset"):
        elements = _positions(file[f"elem_ss{place}"], starts[-1])
        faces = _positions(file[f"side_ss{place}"], 6)
        if len(faces) != len(elements):
            raise MeshError(f"{names[0]} has not one side for each element")
        owners = np.searchsorted(starts, elements, side="right") - 1
        for key, rows in rows_by_value(6 * owners + faces).items():
            owner, face = divmod(key, 6)
            if face >= len(sides[owner]):
                raise MeshError(f"{names[0]} has a side that a {blocks[owner].kind} lacks")
            block, own, side = blocks[owner], elements[rows] - starts[owner], sides[owner][face]
            for name in names:
                if len(side) == block.kind.vertices:
                    add_members(block.groups, name, own)
                else:
                    raw.blocks.append(side_block(block.nodes[own][:, side], name))
    if others := [name for name in file.members if re.match("(edge_es|face_fs|elem_els)", name)]:
        logger.warning("%s: these sets are not read: %s.", path, listing(others))
    return raw


def _positions(item: Item, count: int) -> np.ndarray:
    values = item.integers().ravel()
    if ((values < 1) | (values > count)).any():
        raise MeshError(f"the array {item.name} has an entry that is not from 1 to {count:,}")
    return values - 1


def _labels(file: Item, name: str, count: int) -> np.ndarray:
    labels = file[name].integers().ravel() if name in file else np.arange(1, count + 1)
    if len(labels) != count:
        raise MeshError(f"the array {name} has {len(labels):,} values for {count:,} entities")
    return labels
