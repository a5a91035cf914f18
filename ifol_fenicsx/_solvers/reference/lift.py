"""Smooth extensions of the Dirichlet values, and masks that vanish where they are set."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from ifol_fenicsx._forms.boundary import Boundary
from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._runtime import jit
from ifol_fenicsx._runtime.collective import anywhere, everywhere, largest
from ifol_fenicsx._solvers.reference import options
from ifol_fenicsx._solvers.reference.objects import petsc_work

# Above this many nodes multigrid is quicker than a factorisation, by the mesh's dimension.
_DIRECT_NODES = {1: np.inf, 2: 200_000, 3: 20_000}


@dataclass(frozen=True, eq=False)
class _Group:
    """Components of one field with the same Dirichlet nodes, and so share one Laplacian."""

    field: Field
    components: list[int]
    dirichlet: np.ndarray


class Lift:
    """Solves Laplace's equation in each component of the unknown. Every method is collective.

    Attributes:
        floating: For each dof, whether its component has no Dirichlet value to extend.
    """

    def __init__(self, fields: tuple[Field, ...], boundary: Boundary) -> None:
        self._boundary = boundary
        self._groups: list[_Group] = []
        self.floating = np.ones_like(boundary.free)
        for field in fields:
            comm, dirichlet = field.space.mesh.comm, ~boundary.free[field.dofs]
            groups: list[_Group] = []
            for c in range(dirichlet.shape[1]):
                if not (field.continuous and anywhere(comm, dirichlet[:, c].any())):
                    continue
                self.floating[field.dofs[:, c]] = False
                for group in groups:
                    if everywhere(comm, (group.dirichlet == dirichlet[:, c]).all()):
                        group.components.append(c)
                        break
                else:
                    groups.append(_Group(field, [c], dirichlet[:, c]))
            self._groups += groups

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Extend each column of Dirichlet values, shape (dofs, columns), harmonically."""
        result = np.where(self._boundary.free[:, None], 0.0, values)
        for group in self._groups:
            dofs = group.field.dofs[:, group.components]
            nodal = result[dofs].reshape(len(dofs), dofs.shape[1] * values.shape[1])
            with petsc_work(group.field.space.mesh.comm):
                smooth = _laplace(group, nodal, source=0.0)
            result[dofs] = smooth.reshape(*dofs.shape, values.shape[1])
        return result

    @cached_property
    def fixed(self) -> np.ndarray:
        """The extension of the Dirichlet values that no input changes."""
        return self.extend(self._boundary.values[:, None])[:, 0]

    @cached_property
    def mask(self) -> np.ndarray:
        """The solution of -lap m = 1 that is zero on the Dirichlet dofs, scaled to a peak of 1."""
        mask = self._boundary.free.astype(float)
        for group in self._groups:
            comm = group.field.space.mesh.comm
            with petsc_work(comm):
                bump = _laplace(group, np.zeros((len(group.dirichlet), 1)), source=1.0)
            peak = largest(comm, bump.max(initial=0.0))
            mask[group.field.dofs[:, group.components]] = bump / (peak or 1.0)
        return mask

    def start(self, x: Mapping[str, np.ndarray], guess: np.ndarray) -> np.ndarray:
        """Return the extension of one sample's values, and `guess` in the floating components."""
        boundary = self._boundary
        values = boundary.on_host(x)
        smooth = self.extend(values[:, None])[:, 0] if boundary.varying else self.fixed
        return np.where(self.floating & boundary.free, guess, smooth)


def _laplace(group: _Group, values: np.ndarray, source: float) -> np.ndarray:
    """Solve -lap w = source for each column of nodal Dirichlet values."""
    V, dirichlet = group.field.space, group.dirichlet
    comm, owned = V.mesh.comm, V.dofmap.index_map.size_local
    wanted = largest(comm, np.abs(values).max(axis=0, initial=source))
    result = values.copy()
    if not wanted.any():
        return result
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    full = petsc.assemble_matrix(jit.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx))
    full.assemble()
    load, rhs = full.createVecs()
    if source:
        integrals = fem.assemble_vector(jit.form(v * ufl.dx))
        integrals.scatter_reverse(la.InsertMode.add)
        load.array[:] = source * integrals.array[:owned]
    matrix, diagonal = full.copy(), full.getDiagonal()
    # A piece of the mesh that touches no condition would make the matrix singular.
    diagonal.scale(1e-14)
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    rows = matrix.getOwnershipRange()[0] + np.flatnonzero(dirichlet[:owned])
    matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1e14 * diagonal.sum() / diagonal.size)
    small = matrix.size[0] <= _DIRECT_NODES[V.mesh.topology.dim]
    choice = options.direct(comm.size, symmetric=True) if small else options.multigrid(1e-8)
    with options.configured(PETSc.KSP().create(comm), choice) as ksp:
        ksp.setOperators(matrix)
        for column in np.flatnonzero(wanted):
            w.x.array[:] = values[:, column]
            full.mult(w.x.petsc_vec, rhs)
            rhs.array[:] = np.where(dirichlet[:owned], 0.0, load.array - rhs.array)
            ksp.solve(rhs, w.x.petsc_vec)
            w.x.scatter_forward()
            result[:, column] = np.where(dirichlet, values[:, column], w.x.array)
    for each in (full, matrix, diagonal, load, rhs):
        each.destroy()
    return result
