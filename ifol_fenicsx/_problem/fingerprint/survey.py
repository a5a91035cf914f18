"""A mesh's cells and nodes, described in ways that no numbering or partition changes."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import la, mesh

from ifol_fenicsx._runtime.collective import extent, largest, total

# Coordinates are told apart to this fraction of the mesh's size.
_RESOLUTION = 2.0**-32
# Added before rounding down, so that round coordinates do not lie on a step.
OFFSET = 0.381966
# No axis counts as shorter than this fraction of the longest.
_THINNEST = 0.01
_CELLS_AT_ONCE = 2**13


class Boxes(NamedTuple):
    """Some cells, or parts of them, and their bounding boxes: shape (dimension, boxes)."""

    cells: np.ndarray
    centres: np.ndarray
    widths: np.ndarray

    def of(self, numbers: np.ndarray) -> "Boxes":
        """Return some of the boxes."""
        return Boxes(*(each.take(numbers, axis=-1) for each in self))


class Survey:
    """The geometry of a mesh. Every method is collective.

    Attributes:
        box: The least and the greatest coordinates.
        x: The nodes, shape (dimension, nodes), scaled axis by axis to the unit box.
        noise: A number in [0, 1) for each node, a hash of its place and of the cells around it.
        mesh: A digest of the set of cells.
        turns: One that also tells the order of the nodes in each cell, on which a quadrature rule
            or a surface's normal can depend.
        numbering: One that also tells the order of the cells, and the partition.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        geometry = msh.geometry
        self.comm = msh.comm
        self.cell = msh.basix_cell()
        self.owned = msh.topology.index_map(msh.topology.dim).size_local
        self._element = msh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        self._nodes = np.ascontiguousarray(geometry.dofmaps[0].T)
        self._vector = la.vector(geometry.index_map(), 1)
        x = geometry.x[:, : geometry.dim]
        self.box = extent(self.comm, x)
        sides = self.box[1] - self.box[0]
        self._scales = np.maximum(sides, _THINNEST * sides.max())
        self.x = np.ascontiguousarray(self.scaled(x.T))

        step = _RESOLUTION * 2.0 ** np.floor(np.log2(sides.max()) + OFFSET)
        places = _hash_rows(np.floor(x.T / step + OFFSET).astype(np.int64).view(np.uint64))
        cells, turns = np.empty((2, self.owned), np.uint64)
        for chunk in self._chunks():
            in_cells = places[self._nodes[:, chunk]]
            cells[chunk] = _mix(in_cells.sum(axis=0))
            turns[chunk] = _hash_rows(in_cells)
        # Sums of 40 bits are exact in floats. They tell a crack from a joint.
        around = self._to_nodes(np.arange(self.owned), (cells >> np.uint64(24)).astype(float))
        labels = _mix(places + around.astype(np.uint64))
        self.noise = (labels >> np.uint64(11)) / 2.0**53
        self.mesh = digest(
            self._element, step, self._sum(labels[: geometry.index_map().size_local])
        )
        self.turns = digest(self.mesh, self._sum(turns))
        self.numbering = digest(self.comm.allgather(hashlib.sha256(turns).hexdigest()))

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Take points, shape (dimension or 3, points), to the unit box."""
        return (x[: len(self._scales)] - self.box[0, :, None]) / self._scales[:, None]

    def at(
        self, values: np.ndarray, cells: np.ndarray, points: np.ndarray, which: np.ndarray
    ) -> np.ndarray:
        """Interpolate values at the nodes, (..., nodes), to `points[which]` of each of `cells`."""
        table = self._element.tabulate(0, points)[0]
        result = np.zeros((*values.shape[:-1], len(cells)))
        for nodes, weights in zip(self._nodes, table.T, strict=True):
            result += values.take(nodes[cells], axis=-1) * weights[which]
        return result

    def inner_noise(self, cells: np.ndarray) -> np.ndarray:
        """Return a hash of each of some cells, in [0, 1)."""
        return np.mean([self.noise[nodes[cells]] for nodes in self._nodes], axis=0)

    @cached_property
    def boxes(self) -> Boxes:
        """Those of the cells that this rank owns."""
        x = self.x.astype(np.float32)
        centres, widths = np.empty((2, len(x), self.owned), np.float32)
        for cells in self._chunks():
            corners = x.take(self._nodes[:, cells], axis=1)
            low, high = corners.min(axis=1), corners.max(axis=1)
            centres[:, cells] = (low + high) / 2
            widths[:, cells] = high - low
        return Boxes(np.arange(self.owned), centres, widths)

    @cached_property
    def coarseness(self) -> float:
        """The widest cell, as a fraction of the mesh's size."""
        widths = self.boxes.widths.max(axis=1, initial=0.0) * self._scales
        return float(largest(self.comm, widths.max()) / self._scales.max())

    @cached_property
    def volume(self) -> float:
        """The measure of the domain."""
        dim = basix.geometry(self.cell).shape[1]
        affine = len(self._nodes) == dim + 1
        points, weights = basix.make_quadrature(self.cell, 0 if affine else 3)
        table = self._element.tabulate(1, points)[1:].reshape(-1, len(self._nodes))
        x, volume = self.x * self._scales[:, None], 0.0
        for cells in self._chunks():
            nodes = self._nodes[:, cells]
            edges = np.zeros((3, dim, len(points), nodes.shape[1]))
            edges[: len(x)] = (table @ x.take(nodes, axis=1)).reshape(len(x), *edges.shape[1:])
            spanned = edges[:, 0] if dim == 1 else np.cross(edges[:, 0], edges[:, 1], axis=0)
            if dim == 3:
                spanned = (spanned * edges[:, 2]).sum(axis=0, keepdims=True)
            volume += weights @ np.linalg.norm(spanned, axis=0).sum(axis=1)
        return float(total(self.comm, volume))

    def contrast(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return how far the value of each of some owned cells is from those of its neighbours."""
        counts = self._to_nodes(cells, np.ones(len(cells)))
        means = self._to_nodes(cells, values) / np.maximum(counts, 1)
        contrast = np.zeros(len(cells))
        for nodes in self._nodes:
            np.maximum(contrast, np.abs(means[nodes[cells]] - values), out=contrast)
        return contrast

    def _chunks(self) -> Iterator[slice]:
        """Yield the owned cells in parts that fit the processor's cache."""
        for first in range(0, self.owned, _CELLS_AT_ONCE):
            yield slice(first, min(first + _CELLS_AT_ONCE, self.owned))

    def _to_nodes(self, cells: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sum the values of some owned cells at their nodes."""
        sums = self._vector.array
        sums[:] = sum(np.bincount(nodes[cells], values, len(sums)) for nodes in self._nodes)
        self._vector.scatter_reverse(la.InsertMode.add)
        self._vector.scatter_forward()
        return sums.copy()

    def _sum(self, hashes: np.ndarray) -> int:
        return sum(self.comm.allgather(int(hashes.sum()))) % 2**64


def digest(*parts: object) -> str:
    """Hash the texts of some objects."""
    return hashlib.sha256(" ".join(map(str, parts)).encode()).hexdigest()[:24]


def _hash_rows(rows: np.ndarray) -> np.ndarray:
    """Hash each column, in the order of its entries."""
    result = np.zeros(rows.shape[1], np.uint64)
    for row in rows:
        result = _mix(result + row)
    return result


def _mix(keys: np.ndarray) -> np.ndarray:
    """Scramble 64-bit integers, as the generator SplitMix64 does."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    return keys ^ (keys >> np.uint64(31))
