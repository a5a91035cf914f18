"""The input that moves the mesh: whether a sample of it inverts a cell, and the mesh it gives."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from ifol_fenicsx._forms.fields import Field, split_fields
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.collective import everywhere

# A cell whose volume shrinks to this fraction at some point is flat.
_FLAT = 1e-12
# The highest degree of the lattice of points at which a curved cell is tested.
_FINEST = 4
_VALUES_AT_ONCE = 2**17


def displacement_field(V: Any, what: str) -> Field:
    """Return the one field of a space that can move its mesh. `what` begins an error's sentence."""
    fields: tuple[Field, ...] = ()
    if isinstance(V, fem.FunctionSpace) and not len(V.component()):
        if V.mesh.topology.dim < V.mesh.geometry.dim:
            raise ValueError(
                f"Moving a mesh of dimension {V.mesh.topology.dim} in a space of dimension "
                f"{V.mesh.geometry.dim}, such as a shell, is not supported."
            )
        fields = split_fields(V) if tuple(V.value_shape) == (V.mesh.geometry.dim,) else ()
    if len(fields) != 1 or not fields[0].continuous:
        raise ValueError(
            f"{what} a continuous vector Function with a component for each dimension, as in "
            "fem.functionspace(mesh, ('Lagrange', 1, (mesh.geometry.dim,)))."
        )
    return fields[0]


class Geometry:
    """The displacement of a problem's mesh. Every method is collective.

    Attributes:
        name: The name of the input.
    """

    def __init__(self, name: str, target: Any, msh: mesh.Mesh) -> None:
        self.name, self._mesh = name, msh
        V: Any = getattr(target, "function_space", None)
        self._field = displacement_field(V, f"The geometry {name!r} must be")
        if V.mesh.ufl_domain() != msh.ufl_domain():
            raise ValueError(f"The geometry {name!r} is on another mesh. Make it on the unknown's.")
        self._cells = V.dofmap.list
        self._own = msh.ufl_domain().ufl_coordinate_element().sub_elements[0]
        self._last: tuple[np.ndarray, mesh.Mesh] | None = None

    def fault(self, x: Mapping[str, np.ndarray]) -> str:
        """Say how one sample spoils the mesh, if it does."""
        return self.faults(Batch(dict(x), frozenset(), None)).get(0, "")

    def faults(self, batch: Batch) -> dict[int, str]:
        """Return `fault` of the samples that have one; of a schedule, at its worst time step."""
        given = np.asarray(batch.arrays[self.name])
        if batch.size == 0:
            return {}
        rows = given.reshape(math.prod(given.shape[:-1]), given.shape[-1])
        step = max(1, _VALUES_AT_ONCE // max(self._fixed[1].size, 1))
        counts = np.zeros(len(rows), int)
        for first in range(0, len(rows), step):
            counts[first : first + step] = self._inverted(rows[first : first + step])
        samples = len(given) if self.name in batch.batched else 1
        counts = self._mesh.comm.allreduce(counts).reshape(samples, -1).max(axis=1)
        counts = np.broadcast_to(counts, batch.size or 1)
        return {
            int(i): f"the geometry {self.name!r} inverts or flattens {counts[i]} of the mesh's "
            "cells; make the displacement smaller or smoother"
            for i in np.flatnonzero(counts)
        }

    def moved(self, d: np.ndarray) -> mesh.Mesh:
        """Return a mesh with the same topology and moved nodes. Equal calls in a row share it."""
        msh, old = self._mesh, self._mesh.geometry
        if (last := self._last) and everywhere(msh.comm, np.array_equal(last[0], d)):
            return last[1]
        table = self._field.element.tabulate(0, self._own.basix_element.points)[0].round(14)
        shift = np.zeros((len(old.x), old.dim))
        shift[old.dofmaps[0]] = table @ d.reshape(-1, old.dim)[self._cells]
        # A failed sample is written too, and a file must not hold nodes that are nowhere.
        x = old.x[:, : old.dim] + np.where(np.isfinite(shift), shift, 0.0)
        nodes = old.index_map(), old.dofmaps[0], old.cmaps[0], x, old.input_global_indices
        geometry = mesh.create_geometry(*nodes)._cpp_object
        moved = cpp.mesh.Mesh_float64(msh.comm, msh.topology._cpp_object, geometry)
        result = mesh.Mesh(moved, ufl.Mesh(msh.ufl_domain().ufl_coordinate_element()))
        self._last = d.copy(), result
        return result

    def carry(self, function: fem.Function, x: Mapping[str, np.ndarray]) -> fem.Function:
        """Return a Function with the same dofs on the mesh that one sample gives."""
        moved, V = self.moved(np.asarray(x[self.name], np.float64)), function.function_space
        space = cpp.fem.FunctionSpace_float64(
            moved._cpp_object, V.element._cpp_object, V.dofmap._cpp_object
        )
        result = fem.Function(fem.FunctionSpace(moved, V.ufl_element(), space), name=function.name)
        result.x.array[:] = function.x.array
        return result

    @cached_property
    def _fixed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The basis' derivatives, and the fixed mesh's Jacobian and determinant, at some points.

        Where the cells' edges stay straight in 2D, and in tetrahedra, those points decide.
        """
        msh, dim, cell = self._mesh, self._mesh.geometry.dim, self._mesh.basix_cell()
        degree = max(self._field.element.degree, self._own.degree)
        degree = dim * degree - (dim if msh.ufl_cell().is_simplex else 1)
        points = basix.create_lattice(
            cell, min(degree, _FINEST), basix.LatticeType.equispaced, True
        )
        owned = msh.topology.index_map(dim).size_local
        nodes = msh.geometry.x[msh.geometry.dofmaps[0][:owned], :dim]
        # The axes are the reference direction, the point, the cell and the component.
        jacobian = np.einsum("kpn,cni->kpci", self._own.tabulate(1, points)[1:], nodes)[..., None]
        return self._field.element.tabulate(1, points)[1:], jacobian, _determinant(jacobian)

    def _inverted(self, rows: np.ndarray) -> np.ndarray:
        table, fixed, volume = self._fixed
        values = rows.T.reshape(-1, self._mesh.geometry.dim, len(rows))
        with np.errstate(all="ignore"):
            jacobian = fixed + np.tensordot(table, values[self._cells[: fixed.shape[2]].T], 1)
            return (_determinant(jacobian) / volume <= _FLAT).any(axis=0).sum(axis=0)


def _determinant(jacobian: np.ndarray) -> Any:
    """Return the determinant over axes 0 and 3, by cofactors: LAPACK is slow on tiny matrices."""
    a = np.moveaxis(jacobian, 3, 1)
    if len(a) < 3:
        return a[0, 0] if len(a) == 1 else a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]
    return sum(a[0, i] * (a[1, i - 2] * a[2, i - 1] - a[1, i - 1] * a[2, i - 2]) for i in range(3))
