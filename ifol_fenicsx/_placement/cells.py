"""The cells of a mesh that may be gone, and finding the one that holds a point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
import scipy
from dolfinx import mesh

# A point is looked for in this many cells, in the order of their centres' distances.
_CANDIDATES = 24
# A point outside all cells is drawn in to this distance from the nearest, as `_outside` measures.
_EXTRAPOLATION = 1.0


class Located(NamedTuple):
    """For each point, a cell, the reference coordinates in it, and how far outside it those are."""

    cells: np.ndarray
    places: np.ndarray
    outside: np.ndarray


@dataclass(frozen=True, eq=False)
class Cells:
    """A mesh's geometry: its coordinate element, its nodes, and the nodes of each cell."""

    kind: str
    degree: int
    variant: int
    nodes: np.ndarray
    connectivity: np.ndarray

    @classmethod
    def of(cls, msh: mesh.Mesh) -> "Cells":
        """Record the cells that this rank owns."""
        element, geometry = msh.ufl_domain().ufl_coordinate_element(), msh.geometry
        nodes = geometry.x[:, : geometry.dim].copy()
        connectivity = geometry.dofmaps[0][: owned_cells(msh)].astype(np.int32)
        variant = int(element.lagrange_variant)
        return cls(msh.basix_cell().name, element.degree, variant, nodes, connectivity)

    @staticmethod
    def joined(parts: Sequence["Cells"]) -> "Cells":
        """Return the ranks' parts as one mesh, in which the nodes that they share are repeated."""
        starts = np.cumsum([0, *(len(part.nodes) for part in parts)], dtype=np.int32)
        cells = [part.connectivity + start for part, start in zip(parts, starts, strict=False)]
        nodes = np.concatenate([part.nodes for part in parts])
        return replace(parts[0], nodes=nodes, connectivity=np.concatenate(cells))

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of each cell's nodes."""
        return centres_of(self.nodes, self.connectivity)

    def volumes(self) -> np.ndarray:
        """Return each cell's volume, up to a common factor."""
        every = np.arange(len(self.connectivity))
        jacobians = self._map(every, np.tile(self._centre, (len(every), 1)))[1]
        return np.sqrt(np.linalg.det(jacobians.swapaxes(1, 2) @ jacobians))

    def locate(self, points: np.ndarray, homes: np.ndarray) -> Located:
        """Find the cell that holds each point, or else the nearest.

        Args:
            points: The points.
            homes: The centre of the cell that each comes from. The cell nearest to that is tried
                first, which on the same mesh is the right one, however thin the cells are.
        """
        points, homes = (each[:, : self.nodes.shape[1]] for each in (points, homes))
        cells, least = np.zeros(len(points), int), np.full(len(points), np.inf)
        places, left = np.tile(self._centre, (len(points), 1)), np.arange(len(points))
        if not len(self.connectivity):
            return Located(cells, places, least)
        for attempt in range(min(_CANDIDATES, self._tree.n) + 1):
            near = points[left] if attempt else homes[left]
            candidates = self._tree.query(near, [max(attempt, 1)])[1][:, 0]
            found = self._pull_back(candidates, points[left])
            outside = self._outside(found)
            better = outside < least[left]
            for best, new in (cells, candidates), (places, found), (least, outside):
                best[left[better]] = new[better]
            left = left[least[left] > 1e-9]
            if not len(left):
                break
        shrink = np.minimum(1, (1 + _EXTRAPOLATION) / (1 + np.maximum(least, 0)))
        return Located(cells, self._centre + shrink[:, None] * (places - self._centre), least)

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.centres, balanced_tree=False)

    @property
    def _centre(self) -> np.ndarray:
        return basix.geometry(basix.CellType[self.kind]).mean(axis=0)

    def _map(self, cells: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the position and the Jacobian at one reference point of each cell."""
        given = basix.CellType[self.kind], self.degree, basix.LagrangeVariant(self.variant)
        table = basix.create_element(basix.ElementFamily.P, *given).tabulate(1, places)[..., 0]
        found = np.einsum("dpn,png->pgd", table, self.nodes[self.connectivity[cells]])
        return found[..., 0], found[..., 1:]

    def _pull_back(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        places = np.tile(self._centre, (len(cells), 1))
        affine = self.connectivity.shape[1] == places.shape[1] + 1
        for _ in range(1 if affine else 4):
            positions, jacobians = self._map(cells, places)
            normal = jacobians.swapaxes(1, 2) @ jacobians
            normal += (
                1e-14 * np.trace(normal, axis1=1, axis2=2)[:, None, None] * np.eye(len(normal.T))
            )
            gaps = jacobians.swapaxes(1, 2) @ (points - positions)[..., None]
            places = np.clip(places + np.linalg.solve(normal, gaps)[..., 0], -3, 4)
        return places

    def _outside(self, places: np.ndarray) -> np.ndarray:
        """Return how far past a facet each point is, relative to the centre's distance from it."""
        kind = basix.CellType[self.kind]
        corners = basix.geometry(kind)[[facet[0] for facet in basix.topology(kind)[-2]]]
        normals = basix.cell.facet_outward_normals(kind) if places.shape[1] > 1 else np.ones((2, 1))
        normals = normals / ((corners - self._centre) * normals).sum(axis=1, keepdims=True)
        return ((places - self._centre) @ normals.T).max(axis=1) - 1


def centres_of(nodes: np.ndarray, connectivity: np.ndarray) -> np.ndarray:
    """Return the mean of each cell's nodes."""
    total = np.zeros((len(connectivity), nodes.shape[1]))
    for column in connectivity.T:
        total += nodes[column]
    return total / connectivity.shape[1]


def owned_cells(msh: mesh.Mesh) -> int:
    """Return the number of this rank's cells that are no ghosts. They come first."""
    return int(msh.topology.index_map(msh.topology.dim).size_local)
