"""The dofs of an input that a cubature reads, and how to find their values on any mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from dolfinx import fem

from ifol_fenicsx._forms.fields import Field, split_fields
from ifol_fenicsx._models.points import Gather
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.transfer import Space, Sparse, functionals


@dataclass(frozen=True, eq=False)
class Sampling:
    """Some dofs of the training mesh, as linear functionals of a Function's values at points.

    Attributes:
        points: For each field, those points.
        homes: For each field, the centre of a cell that holds each.
        matrices: For each field, the map from its values, by point and component, to the dofs.
    """

    points: list[np.ndarray]
    homes: list[np.ndarray]
    matrices: list[Sparse]

    @classmethod
    def of(cls, V: fem.FunctionSpace, dofs: np.ndarray) -> "Sampling":
        """Record some of each rank's dofs, those of one rank after another's. Collective."""
        whole = cls([], [], [])
        for field in split_fields(V):
            points, homes, matrix = functionals(field)
            rows = np.flatnonzero(np.isin(dofs, field.dofs))
            order = np.argsort(field.dofs.ravel())
            places = order[np.searchsorted(field.dofs.ravel(), dofs[rows], sorter=order)]
            pick = np.ones(len(rows)), (rows, places)
            matrix = scipy.sparse.csr_array(pick, shape=(len(dofs), matrix.shape[0])) @ matrix
            width = field.space.value_size * field.dofs.shape[1]
            used = np.unique(matrix.indices // width)
            columns = (width * used[:, None] + np.arange(width)).ravel()
            parts = V.mesh.comm.allgather((points[used], homes[used], matrix[:, columns]))
            whole.points.append(np.concatenate([part[0] for part in parts]))
            whole.homes.append(np.concatenate([part[1] for part in parts]))
            matrices = [part[2] for part in parts]
            whole.matrices.append(scipy.sparse.csr_array(scipy.sparse.block_diag(matrices, "csr")))
        return whole

    def on(self, V: fem.FunctionSpace, cells: Cells, space: Space) -> Gather:
        """Return the map from an array of V to this rank's share of those dofs. Collective."""
        total = scipy.sparse.csr_array((self.matrices[0].shape[0], space.matrices[0].shape[1]))
        for number, field in enumerate(split_fields(V)):
            points, matrix = self.points[number], self.matrices[number]
            if not len(points):
                continue
            if not len(cells.connectivity):
                _nearest_rank(V, np.full(len(points), np.inf))
                continue
            if field.element.is_quadrature:
                distances, values = _nearest_dofs(field, points, total.shape[1])
            else:
                located = cells.locate(points, self.homes[number])
                distances, values = located.outside, space.evaluation(cells, number, located)
            mine = _nearest_rank(V, distances).repeat(matrix.shape[1] // len(points))
            total = total + matrix @ scipy.sparse.diags_array(1.0 * mine) @ values
        return _padded(total.tocsr())


def picking(dofs: np.ndarray, counts: Sequence[int], rank: int) -> Gather:
    """Return `Sampling.on` for the very space and partition that `Sampling.of` was given."""
    mine = slice(sum(counts[:rank]), sum(counts[: rank + 1]))
    indices, weights = np.zeros((1, 1, sum(counts)), np.int32), np.zeros((1, 1, sum(counts)))
    indices[..., mine], weights[..., mine] = dofs, 1.0
    return Gather.of(indices, weights)


def _nearest_dofs(field: Field, points: np.ndarray, size: int) -> tuple[np.ndarray, Sparse]:
    """Take a quadrature Function, which has no values between its points, at the nearest one."""
    distances, nodes = scipy.spatial.KDTree(field.space.tabulate_dof_coordinates()).query(points)
    dofs = field.dofs[nodes].ravel()
    entries = np.ones(len(dofs)), (np.arange(len(dofs)), dofs)
    return distances, scipy.sparse.csr_array(entries, shape=(len(dofs), size))


def _nearest_rank(V: fem.FunctionSpace, distances: np.ndarray) -> np.ndarray:
    """Return the points for which this rank has the least distance."""
    return np.argmin(V.mesh.comm.allgather(distances), axis=0) == V.mesh.comm.rank


def _padded(matrix: Sparse) -> Gather:
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    rows = np.arange(len(lengths)).repeat(lengths)
    slots = np.arange(matrix.nnz) - matrix.indptr[rows]
    shape = max(lengths.max(initial=0), 1), 1, len(lengths)
    indices, weights = np.zeros(shape, np.int32), np.zeros(shape)
    indices[slots, 0, rows], weights[slots, 0, rows] = matrix.indices, matrix.data
    return Gather.of(indices, weights)
