"""Interpolating fields from a mesh that is gone, and known only by arrays in a file.

Any element's functions lie in a discontinuous Lagrange space, so the map to that space is all that
must be kept of the element.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from ifol_fenicsx._forms.fields import Field, cell_dofs, split_fields
from ifol_fenicsx._placement.cells import Cells, Located, centres_of, owned_cells
from ifol_fenicsx._runtime.ranks import Ranks

type Sparse = scipy.sparse.csr_array


class Functionals(NamedTuple):
    """How a field's dofs follow from its values at points.

    Attributes:
        points: Those points.
        homes: The centre of a cell that holds each.
        matrix: Takes the values, by point and component, to the dofs, by node and component.
    """

    points: np.ndarray
    homes: np.ndarray
    matrix: Sparse


@dataclass(frozen=True, eq=False)
class Space:
    """A function space, as far as interpolation from it needs.

    Attributes:
        digest: Is equal for two spaces whose arrays mean the same.
        degrees: For each field, the degree of the discontinuous Lagrange space that holds it.
        matrices: For each field, the sparse map from an array to the values at that space's
            nodes, by cell, node and component.
    """

    digest: str
    degrees: list[int]
    matrices: list[Sparse]

    @classmethod
    def of(cls, V: fem.FunctionSpace) -> "Space":
        """Record a space on the cells that this rank owns. Collective."""
        fields = split_fields(V)
        size = sum(field.dofs.size for field in fields)
        matrices = [_embedding(field, size).astype(np.float32) for field in fields]
        return cls(digest(V), [_degree(field) for field in fields], matrices)

    @staticmethod
    def joined(parts: Sequence["Space"]) -> "Space":
        """Return the ranks' parts as one space, whose arrays are theirs, one after another."""
        blocks = zip(*(part.matrices for part in parts), strict=True)
        matrices = [scipy.sparse.csr_array(scipy.sparse.block_diag(each, "csr")) for each in blocks]
        return Space("", parts[0].degrees, matrices)

    def weights(self, cells: Cells, V: fem.FunctionSpace) -> np.ndarray:
        """Return about the mass matrix's diagonal, with a sum of 1 in each field. Collective."""
        volumes, ranks, total = cells.volumes(), Ranks(V), np.zeros(self.matrices[0].shape[1])
        for matrix in self.matrices:
            part = np.repeat(volumes, matrix.shape[0] // max(len(volumes), 1)) @ matrix.power(2)
            total += ranks.add_copies(part) / ranks.add(part.sum())
        return total

    def evaluation(self, cells: Cells, field: int, located: Located) -> Sparse:
        """Return the map from an array to one field's values, by point and component."""
        matrix = self.matrices[field]
        table = _lagrange(cells.kind, self.degrees[field]).tabulate(0, located.places)[0, :, :, 0]
        columns = located.cells[:, None] * table.shape[1] + np.arange(table.shape[1])
        nodes = len(cells.connectivity) * table.shape[1]
        components = scipy.sparse.eye_array(matrix.shape[0] // nodes)
        return scipy.sparse.kron(_rows(table, columns, nodes), components, "csr") @ matrix

    def interpolate(self, cells: Cells, vectors: np.ndarray, V: fem.FunctionSpace) -> np.ndarray:
        """Bring the rows of `vectors` from this space, on `cells`, to another space. Collective."""
        fields = split_fields(V)
        result = np.zeros((len(vectors), sum(field.dofs.size for field in fields)), vectors.dtype)
        for number, field in enumerate(fields):
            points, homes, matrix = functionals(field)
            whole = matrix @ self.evaluation(cells, number, cells.locate(points, homes))
            for row, vector in zip(result, vectors, strict=True):
                row[field.dofs.ravel()] = whole @ vector
        return result


def digest(V: fem.FunctionSpace) -> str:
    """Hash a space's mesh, elements and numbering."""
    geometry = V.mesh.geometry
    arrays = geometry.x, geometry.dofmaps[0].astype(np.int32), cell_dofs(V).astype(np.int32)
    elements = [(f.element.family_name, f.element.degree) for f in split_fields(V)]
    return hashlib.sha256(
        b"".join(map(np.ndarray.tobytes, arrays)) + repr(elements).encode()
    ).hexdigest()


def _lagrange(kind: str, degree: int) -> Any:
    given = basix.CellType[kind], degree, basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, *given, discontinuous=True)


def _degree(field: Field) -> int:
    if field.element.is_quadrature:
        return int(field.cells.shape[1] >= field.space.mesh.geometry.dofmaps[0].shape[1])
    return 0 if field.element.is_real else field.element.embedded_superdegree


def _rows(values: np.ndarray, columns: np.ndarray, size: int) -> Any:
    """Return the sparse matrix that has a row for each of `values`, along its last axis."""
    values, columns = np.broadcast_arrays(values, columns)
    starts = np.arange(0, values.size + 1, values.shape[-1])
    arrays = np.where(np.abs(values) > 1e-12, values, 0.0).ravel(), columns.flatten(), starts
    matrix = scipy.sparse.csr_array(arrays, shape=(len(starts) - 1, size))
    matrix.eliminate_zeros()
    return matrix


def _embedding(field: Field, size: int) -> Sparse:
    element, count = field.element, field.dofs.shape[1]
    lagrange = _lagrange(field.space.mesh.basix_cell().name, _degree(field))
    owned = slice(owned_cells(field.space.mesh))
    if element.is_real:
        one = _rows(np.ones(1), field.cells[owned], len(field.dofs))
    elif element.is_quadrature:
        table = lagrange.tabulate(0, element.custom_quadrature()[0])[0, :, :, 0]
        one = _rows(np.linalg.pinv(table), field.cells[owned, None], len(field.dofs))
    elif field.nodal:
        table = element.basix_element.tabulate(0, lagrange.points)[0, :, :, 0]
        one = _rows(table, field.cells[owned, None], len(field.dofs))
    else:
        one = _interpolation_matrix(field.space, field.broken)[
            cell_dofs(field.broken)[owned].ravel()
        ]
    pick = _rows(np.ones(1), field.dofs.reshape(-1, 1), size)
    return scipy.sparse.kron(one, scipy.sparse.eye_array(count), "csr") @ pick


def functionals(field: Field) -> Functionals:
    """Return the points that a field's dofs depend on, and how they do. Collective."""
    geometry = field.space.mesh.geometry
    identity = scipy.sparse.eye_array(field.dofs.size, format="csr")
    centres = centres_of(geometry.x, geometry.dofmaps[0])
    if field.element.is_real:
        return Functionals(centres[:1], centres[:1], identity)
    space = field.space if field.nodal else field.broken
    points = space.tabulate_dof_coordinates().copy()
    homes = points.copy()
    homes[space.dofmap.list] = centres[:, None]
    if not field.continuous:
        # A point on a cell's boundary must take its value from within that cell.
        points += 1e-7 * (homes - points)
    if field.nodal:
        return Functionals(points, homes, identity)
    components = scipy.sparse.eye_array(field.dofs.shape[1])
    one = _interpolation_matrix(space, field.space)
    return Functionals(points, homes, scipy.sparse.kron(one, components, "csr"))


def _interpolation_matrix(source: fem.FunctionSpace, target: fem.FunctionSpace) -> Sparse:
    """Return the interpolation between two spaces, each dof from one of this rank's cells."""
    matrix = fem.interpolation_matrix(source, target).to_scipy(ghosted=True)
    return scipy.sparse.csr_array(matrix.tocsr())
