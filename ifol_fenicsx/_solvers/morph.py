"""A motion of some boundary nodes, extended smoothly to the whole mesh.

The mesh is treated as an elastic body whose cells are the stiffer the smaller they are, so that the
fine cells at a curved boundary move nearly rigidly and the coarse ones take up the strain:

    minimise the integral of |sym grad d|^2 / (cell volume),    d given on the moved nodes.

A sliding node may move only in the directions that are tangent to all its boundary facets. With
the projector P on the allowed directions and the given values g, d = g + z, where
(P A P + I - P) z = -P A g.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from ifol_fenicsx._forms.functions import with_ghosts
from ifol_fenicsx._problem.arrays import plain_values, real_array
from ifol_fenicsx._problem.distributions import uniform
from ifol_fenicsx._problem.geometry import displacement_field
from ifol_fenicsx._runtime import jit
from ifol_fenicsx._runtime.collective import anywhere, everywhere, together
from ifol_fenicsx._solvers.reference import options
from ifol_fenicsx._solvers.reference.objects import empty_matrix, lasting, petsc_work

# Above this many nodes multigrid is quicker than a factorisation, by the mesh's dimension.
_DIRECT_NODES = {1: np.inf, 2: 200_000, 3: 20_000}
# Facets whose normals differ by an angle of less than the root of this lie in one plane.
_COPLANAR = 1e-12


class Morph:
    """Turns shape parameters, or a displacement of some nodes, into one of the whole mesh.

    It is also a distribution for a problem's geometry. Boundary nodes that neither move nor slide
    stay where they are. Making one is collective.

    Args:
        V: The space of the displacement: vector Lagrange, with a component for each dimension.
        moved: The nodes whose displacement is given, as `domain.dofs(V, name)` and
            `fem.locate_dofs_topological(V, ...)` return them, or a list of such arrays.
        modes: Their displacement for a unit of each parameter: a callable of x as
            `Function.interpolate` takes, a Function, or an array of dofs.
        distribution: Draws the parameters; by default each is uniform between -1 and 1. With no
            modes it draws the moved nodes' displacement, and each draw costs a linear solve.
        sliding: Boundary nodes that may move along a flat boundary, such as a plane of symmetry.
        held: Further nodes that stay, such as those of an interface.

    Attributes:
        matrix: Shape (dofs, modes). The displacement for the parameters p is `matrix @ p`, and a
            gradient g in the displacement is `g @ matrix` in the parameters.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        moved: Any,
        modes: Sequence[Any] = (),
        distribution: Callable[[np.random.Generator], Any] | None = None,
        *,
        sliding: Any = (),
        held: Any = (),
    ) -> None:
        displacement_field(V, "The space of a Morph must be that of")
        self._function = fem.Function(V)
        self._comm, points = V.mesh.comm, V.tabulate_dof_coordinates()
        with together(self._comm):
            given = {"moved": moved, "sliding": sliding, "held": held}
            moving, slides, stays = (_mask(v, len(points), name) for name, v in given.items())
            if not isinstance(modes, list | tuple | np.ndarray):
                raise TypeError("modes must be a list, with a displacement for each parameter.")
            if not (distribution is None or callable(distribution)):
                raise TypeError("distribution must be a callable draw(rng), such as ifol.uniform.")
        if not anywhere(self._comm, moving.any()):
            raise ValueError("moved holds no node. Give the dofs of the boundary that is to move.")
        self._moving, self._points = moving, points[moving].T
        self._distribution = distribution or (uniform(-1, 1) if len(modes) else None)
        with petsc_work(self._comm):
            self._stiffness = _stiffness(V)
            self._projector = _projector(V, moving | stays, slides)
            self._ksp = _solver(V, self._stiffness, self._projector)
        columns = [self._extend(mode, f"modes[{i}]") for i, mode in enumerate(modes)]
        self.matrix: np.ndarray = np.reshape(columns, (len(modes), self._function.x.array.size)).T

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """Draw a displacement of the whole mesh."""
        count, draw = self.matrix.shape[1], self._distribution
        if draw is None:
            raise ValueError("This Morph has nothing to draw. Give it modes, or a distribution.")
        if not count:
            return self._extend(draw(rng), "The displacement that a Morph drew")
        parameters = real_array(draw(rng), "The distribution of a Morph returned")
        if not parameters.ndim:
            parameters = np.array([parameters, *(draw(rng) for _ in range(count - 1))])
        if parameters.shape != (count,):
            raise ValueError(
                f"The distribution of a Morph returned shape {parameters.shape}, but there are "
                f"{count} modes. Return a parameter for each."
            )
        return self.matrix @ parameters

    def extend(self, displacement: Any) -> np.ndarray:
        """Extend a displacement of the moved nodes, given as a mode is, to the mesh. Collective."""
        return self._extend(displacement, "The displacement")

    def _extend(self, displacement: Any, what: str) -> np.ndarray:
        with together(self._comm):
            given = np.zeros((len(self._moving), len(self._function)))
            given[self._moving] = self._at_moved_nodes(displacement, what)
        with petsc_work(self._comm):
            load, result = self._stiffness.createVecs()
            owned = given.reshape(-1)[: load.local_size]
            load.array[:] = owned
            self._stiffness.mult(load, result)
            self._projector.mult(result, load)
            self._ksp.solve(load, result)
            self._projector.mult(result, load)
            owned -= load.array
            if not (self._ksp.is_converged and everywhere(self._comm, np.isfinite(owned).all())):
                raise ValueError(
                    "The mesh's motion could not be solved for. Look for a piece of the mesh that "
                    "can slide as a whole, and hold a node of it."
                )
        return with_ghosts(self._function.function_space, given.reshape(-1))

    def _at_moved_nodes(self, displacement: Any, what: str) -> np.ndarray:
        dim, count = len(self._function), self._points.shape[1]
        value = plain_values(displacement, self._function, what)
        if callable(value):
            values = real_array(value(self._points.copy()), f"{what} returned")
            if values.shape != (dim, count) and not (dim == 1 and values.shape == (count,)):
                raise ValueError(
                    f"{what} returned shape {values.shape} for x of {self._points.shape}, not "
                    f"{dim, count}."
                )
            values = values.reshape(dim, count).T
        else:
            values = real_array(value, f"{what} is")
            if values.shape != self._function.x.array.shape:
                raise ValueError(
                    f"{what} has the shape {values.shape}. Give a callable of x, a Function, or "
                    f"all {self._function.x.array.size} dofs."
                )
            values = values.reshape(-1, dim)[self._moving]
        if not np.isfinite(values).all():
            raise ValueError(f"{what} is NaN or infinite at a moved node. Give finite values.")
        return values


def _mask(nodes: Any, count: int, name: str) -> np.ndarray:
    mask = np.zeros(count, bool)
    for part in map(np.asarray, nodes if isinstance(nodes, list | tuple) else [nodes]):
        if part.size and (part.dtype.kind not in "iu" or part.min() < 0 or part.max() >= count):
            raise ValueError(f"{name} must hold nodes of the space, as domain.dofs(V, name) gives.")
        mask[part.astype(int)] = True
    return mask


def _assemble(form: ufl.Form) -> PETSc.Mat:
    compiled = jit.form(form)
    matrix = petsc.assemble_matrix(empty_matrix(compiled), compiled)
    matrix.assemble()
    return matrix


def _stiffness(V: fem.FunctionSpace) -> PETSc.Mat:
    strains = (ufl.sym(ufl.grad(each)) for each in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    dx = ufl.dx(V.mesh, degree=2 * V.ufl_element().degree)
    return _assemble(ufl.inner(*strains) / abs(ufl.JacobianDeterminant(V.mesh)) * dx)


def _projector(V: fem.FunctionSpace, given: np.ndarray, sliding: np.ndarray) -> PETSc.Mat:
    """Return the matrix that keeps, at each node, the directions in which it is free to move."""
    msh, dim, index_map = V.mesh, V.mesh.geometry.dim, V.dofmap.index_map
    owned, first = index_map.size_local, index_map.local_range[0]
    msh.topology.create_connectivity(dim - 1, dim)
    outer = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(msh.topology))
    fixed = given.copy()
    fixed[outer] |= ~sliding[outer]
    blocks = np.eye(dim) * ~fixed[:owned, None, None]
    if anywhere(msh.comm, sliding.any()):
        # A diagonal block of this matrix is a positive sum of n n' over the facets at its node.
        n, u, v = ufl.FacetNormal(msh), ufl.TrialFunction(V), ufl.TestFunction(V)
        normals = _assemble(ufl.dot(u, n) * ufl.dot(v, n) * ufl.ds)
        for node in np.flatnonzero((sliding & ~fixed)[:owned]):
            dofs = range(dim * (first + node), dim * (first + node + 1))
            block = [[normals.getValue(i, j) for j in dofs] for i in dofs]
            sizes, directions = np.linalg.eigh(block)
            tangents = directions[:, sizes <= _COPLANAR * sizes.max()]
            blocks[node] = tangents @ tangents.T
    shape = dim * owned, dim * index_map.size_global
    rows = scipy.sparse.bsr_array((blocks, first + np.arange(owned), np.arange(owned + 1)), shape)
    csr = rows.tocsr()
    arrays = csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data
    return PETSc.Mat().createAIJ((shape, shape), bsize=dim, csr=arrays, comm=lasting(msh.comm))


def _solver(V: fem.FunctionSpace, stiffness: PETSc.Mat, projector: PETSc.Mat) -> PETSc.KSP:
    matrix, scale = stiffness.ptap(projector), stiffness.getDiagonal().max()[1]
    matrix.axpy(-scale, projector)
    matrix.shift(scale)
    comm = lasting(V.mesh.comm)
    small = V.dofmap.index_map.size_global <= _DIRECT_NODES[V.mesh.topology.dim]
    iterative = {"ksp_type": "cg", "pc_type": "gamg"}
    choice = options.direct(comm.size, symmetric=True) if small else iterative
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setType(choice["ksp_type"])
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType(choice["pc_type"])
    if "pc_factor_mat_solver_type" in choice:
        ksp.getPC().setFactorSolverType(choice["pc_factor_mat_solver_type"])
    return ksp
