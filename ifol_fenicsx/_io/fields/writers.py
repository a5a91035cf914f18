"""The formats that fields are written in. Each takes one step at a time, on one rank.

A writer is a context manager that yields `add(time, fields)`.
"""

import csv
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from dolfinx import cpp

from ifol_fenicsx._io.fields.gather import Field, WholeMesh
from ifol_fenicsx._io.fields.hdf5_output import Hdf5Output
from ifol_fenicsx._io.fields.names import role
from ifol_fenicsx._runtime.paths import replacing, sync

type Add = Callable[[float, dict[str, Field]], None]

# The others are named after their shape, with their number of nodes if they are of second order.
_XDMF_LINES = {2: "Polyline", 3: "Edge_3"}


@contextmanager
def npy_writer(path: Path, whole: WholeMesh, series: bool) -> Iterator[Add]:
    """One array. The fields of a mixed Function stand side by side."""
    shapes: list[tuple[int, ...]] = []
    with replacing(path) as draft, draft.open("wb") as file:

        def write_header() -> None:
            # NumPy pads the header so that the first axis can grow without moving the data.
            shape = (len(shapes), *shapes[0]) if series else shapes[0]
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)

        def add(_: float, fields: dict[str, Field]) -> None:
            on_cells = all(field.on_cells for field in fields.values())
            values = np.hstack([whole.rows(field, on_cells) for field in fields.values()])
            if len(fields) == 1:
                values = values.reshape(-1, *next(iter(fields.values())).values.shape[1:])
            shapes.append(values.shape)
            if len(shapes) == 1:
                write_header()
            file.write(values.astype("<f8").tobytes())

        yield add
        file.seek(0)
        write_header()


@contextmanager
def csv_writer(path: Path, whole: WholeMesh, series: bool) -> Iterator[Add]:
    """One table, whose rows are the first field's: nodes, or cells at their midpoints."""
    count = 0
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")

        def add(time: float, fields: dict[str, Field]) -> None:
            nonlocal count
            on_cells = next(iter(fields.values())).on_cells
            if count == 0:
                names = [c for name, field in fields.items() for c in _columns(name, field)]
                header = ["step", "time"] * series + list("xyz"[: whole.columns]) + names
                file.write(",".join(map(quoted, header)) + "\n")
            points = Field(whole.points[:, : whole.columns], on_cells=False)
            rows = np.hstack([whole.rows(f, on_cells) for f in (points, *fields.values())])
            table.writerows([count, time] * series + row.tolist() for row in rows)
            count += 1

        yield add


def _columns(name: str, field: Field) -> list[str]:
    name = as_text(name if role(_printable(name)) == "value" else f"{name}_field")
    shape = field.values.shape[1:]
    return [f"{name}_{i}" for i in range(int(np.prod(shape)))] if shape else [name]


def as_text(name: str) -> str:
    """Return a cell that a spreadsheet does not run as a formula."""
    name = _printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def quoted(name: str) -> str:
    """Return a name that stays one cell, whichever common separator its reader splits at."""
    return '"{}"'.format(name.replace('"', '""')) if re.search(r'[,;|:"\s]', name) else name


def _printable(name: str) -> str:
    """A name without the characters that XML and UTF-8 cannot hold."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", name)


def heavy_path(path: Path) -> Path:
    """The HDF5 file that goes with an XDMF file."""
    # XDMF ends the file's name at the first colon, and strips white space from it.
    return path.with_name(re.sub(r":|^\s", lambda m: f"%{ord(m[0]):02X}", path.stem) + ".h5")


@contextmanager
def xdmf_writer(path: Path, whole: WholeMesh, series: bool) -> Iterator[Add]:
    """One grid with all fields, for each step. The arrays go into an HDF5 file beside it."""
    cell_type, size = whole.mesh.topology.cell_type, whole.cells.shape[1]
    linear = whole.mesh.geometry.cmaps[0].degree == 1
    shape = cell_type.name.title() + ("" if linear else f"_{size}")
    shape = _XDMF_LINES[size] if whole.mesh.topology.dim == 1 else shape
    nodes = whole.upright_cells()[:, np.argsort(cpp.io.perm_vtk(cell_type, size))]
    used, cells = np.unique(nodes, return_inverse=True)

    root = Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if series:
        parent = SubElement(
            parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
        )
    heavy_name = heavy_path(path).name
    with replacing(path) as draft, replacing(heavy_path(path)) as heavy_draft:
        with Hdf5Output(heavy_draft, "w") as output:
            heavy = output.file
            with output.changing():
                heavy["cells"] = cells.reshape(nodes.shape).astype(np.int64)
            # The last step's points, and the dataset that holds them.
            points: list[Any] = [None, "points"]

            def refer(element: Element, key: str) -> None:
                shape, kind = heavy[key].shape, "Int" if key == "cells" else "Float"
                item = SubElement(element, "DataItem", Dimensions=" ".join(map(str, shape)))
                item.attrib |= {"NumberType": kind, "Precision": "8", "Format": "HDF"}
                item.text = f"{heavy_name}:/{key}"

            @output.changing()
            def add(time: float, fields: dict[str, Field]) -> None:
                step = len(parent)
                grid = SubElement(parent, "Grid", Name="mesh", GridType="Uniform")
                if series:
                    SubElement(grid, "Time", Value=repr(time))
                counts = {"NumberOfElements": str(len(nodes)), "NodesPerElement": str(size)}
                refer(SubElement(grid, "Topology", {"TopologyType": shape} | counts), "cells")
                if points[0] is not whole.points:
                    points[:] = whole.points, f"steps/{step}/points" if step else "points"
                    heavy[points[1]] = whole.points[used]
                refer(SubElement(grid, "Geometry", GeometryType="XYZ"), points[1])
                # Datasets are numbered, as a name may hold `/` or `:`.
                for i, (name, field) in enumerate(fields.items()):
                    rows, centre = (whole.cell_rows, "Cell") if field.on_cells else (used, "Node")
                    kind, heavy[f"steps/{step}/{i}"] = _padded(field.values[rows])
                    attributes = {"Name": _printable(name), "AttributeType": kind, "Center": centre}
                    refer(SubElement(grid, "Attribute", attributes), f"steps/{step}/{i}")

            yield add
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
        # Both files must be whole before either takes its place.
        sync(draft)


def _padded(values: np.ndarray) -> tuple[str, np.ndarray]:
    """The XDMF type of a field, and its values with the three dimensions that VTK expects."""
    shape = values.shape[1:]
    if not shape:
        return "Scalar", values
    if shape not in ((1,), (2,), (3,), (2, 2), (3, 3)):
        # VTK takes the last two axes for the matrix, and crashes if the rows are one of them.
        return "Matrix", values.reshape(len(values), -1, shape[-1])
    values = np.pad(values, [(0, 0)] + [(0, 3 - size) for size in shape])
    return "Vector" if len(shape) == 1 else "Tensor", values.reshape(len(values), -1)


WRITERS = {".xdmf": xdmf_writer, ".npy": npy_writer, ".csv": csv_writer}
