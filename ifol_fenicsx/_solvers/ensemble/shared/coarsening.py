"""The levels of multigrid: the linear elements first, and then PETSc's smoothed aggregation.

Aggregation does poorly on quadratic elements, and on thin parts. The linear space holds the rigid
motions of every cell, and has an eighth of the dofs, so its matrix can often be factorised.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

import basix
import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._runtime.ranks import Ranks
from ifol_fenicsx._solvers.ensemble.shared.factor import SmallFactor
from ifol_fenicsx._solvers.ensemble.shared.multigrid import Level, SharedMultigrid
from ifol_fenicsx._solvers.ensemble.shared.scaled import Constant, ScaledMultigrid
from ifol_fenicsx._solvers.reference import options

# The linear space's matrix is factorised up to so many multiplications, and not tried past so many
# entries.
_COARSE_WORK, _COARSE_ENTRIES = 8e9, 3e6
# Aggregation goes on to so many nodes.
_COARSEST = 200
_LEAST_SQUARES = {"ksp_type": "lsqr", "pc_type": "none", "ksp_max_it": 20}
_AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    # Only its matrices are taken, so its own solvers are those with no set-up.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}


class Scratch(ExitStack):
    """Destroys, when its block ends, the PETSc objects that it has been called on."""

    def __call__[T: PETSc.Object](self, temporary: T) -> T:
        """Return the object."""
        self.callback(temporary.destroy)
        return temporary


class LinearSpace(NamedTuple):
    """The functions of a field that are linear in each cell.

    Attributes:
        prolongator: This rank's rows of the map from the values at the vertices, whose numbers are
            global. It does not mix free dofs with others.
        vertices: Which of the rows are at vertices.
    """

    prolongator: csr_array
    vertices: np.ndarray


def linear_space(field: Field, ranks: Ranks, free: np.ndarray) -> LinearSpace | None:
    """Return a continuous field's linear space, unless that is its own. Collective."""
    element, (nodes, width) = field.element.basix_element, field.dofs.shape
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    if linear.dim == element.dim:
        return None
    # An element's first nodes are its vertices.
    corners = field.cells[:, : linear.dim]
    own = field.dofs[:, 0] < ranks.owned
    is_vertex = np.zeros(nodes, bool)
    is_vertex[corners] = True
    counts = ranks.comm.allgather(int((is_vertex & own).sum()))
    first = sum(counts[: ranks.comm.rank])
    numbers = np.zeros(len(free))
    numbers[field.dofs[is_vertex & own, 0]] = first + np.arange(counts[ranks.comm.rank])
    numbers = ranks.add_copies(numbers)[field.dofs[:, 0]].astype(np.int64)

    # Each node takes its weights from any one cell that has it.
    cell, place = np.zeros((2, nodes), int)
    cell[field.cells], place[field.cells] = np.indices(field.cells.shape)
    sources = corners[cell[own]]
    weights = linear.tabulate(0, element.points)[0, place[own], :, 0].round(12)
    weights = weights[:, None] * free[field.dofs[own]][:, :, None]
    weights *= free[field.dofs[sources]].transpose(0, 2, 1)
    # A vertex that is not free keeps its own row, so that the coarse matrix has an inverse.
    weights[is_vertex[own], :, place[own & is_vertex]] = 1.0
    columns = width * numbers[sources][:, None] + np.arange(width)[:, None]
    starts = np.arange(0, weights.size + 1, linear.dim)
    shape = own.sum() * width, sum(counts) * width
    prolongator = csr_array((weights.ravel(), columns.ravel(), starts), shape)
    prolongator.eliminate_zeros()
    return LinearSpace(prolongator.sorted_indices(), is_vertex[own].repeat(width))


def multigrid(
    matrix: PETSc.Mat, linear: LinearSpace | None, modes: np.ndarray, symmetric: bool, dim: int
) -> SharedMultigrid | None:
    """Return a matrix's V-cycle, or None if it cannot be coarsened. Collective.

    Args:
        matrix: The matrix, with a block for each node.
        linear: Its linear space.
        modes: The constants and rigid motions, as columns.
        symmetric: Whether the matrix equals its transpose.
        dim: The mesh's dimension.
    """
    with Scratch() as scratch:
        matrices, prolongators, coarsest = [matrix], [], None
        if linear is not None:
            prolongators.append(scratch(_in_petsc(linear, matrix)))
            matrices.append(scratch(matrix.ptap(prolongators[0])))
            modes = modes[linear.vertices]
            if matrices[1].getInfo()["nz_used"] <= _COARSE_ENTRIES:
                coarsest = SmallFactor.of(matrices[1], symmetric, _COARSE_WORK)
        scaled = coarsest is None and modes.shape[1] == 1
        if coarsest is None:
            for prolongator, coarser in _aggregate(matrices[-1], modes, scratch):
                prolongators.append(prolongator)
                matrices.append(coarser)
            coarsest = SmallFactor.of(_with_diagonal(matrices[-1]), symmetric, _COARSE_WORK)
        if coarsest is None:
            return None
        levels = [
            Level(matrices[i], each, dense=i > 0 or linear is None)
            for i, each in enumerate(prolongators)
        ]
        # The separators that rule a factorisation's work have a dimension less than the mesh.
        growth = (matrix.size[0] / matrices[-1].size[0]) ** (3 * (dim - 1) / dim)
        if not scaled or matrices[-1].size[0] > _COARSEST:
            return SharedMultigrid(levels, coarsest, growth)
        constants = map(Constant.of, matrices, _constants(matrix, prolongators, scratch))
        return ScaledMultigrid(levels, coarsest, growth, matrices[-1], list(constants))


def _aggregate(
    matrix: PETSc.Mat, modes: np.ndarray, scratch: Scratch
) -> Iterator[tuple[PETSc.Mat, PETSc.Mat]]:
    """Yield each prolongator of GAMG, and the matrix of the level that it starts from."""
    vectors = [scratch(matrix.createVecLeft()) for _ in modes.T]
    for vector, mode in zip(vectors, modes.T, strict=True):
        vector.array[:] = mode
        vector.normalize()
    matrix.setNearNullSpace(scratch(PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)))
    choice = _AGGREGATION | {"pc_gamg_coarse_eq_limit": _COARSEST * len(vectors)}
    pc = scratch.enter_context(options.configured(PETSc.PC().create(matrix.comm), choice))
    pc.setOperators(matrix)
    pc.setUp()
    for number in reversed(range(1, pc.getMGLevels())):
        coarser, _ = map(scratch, scratch(pc.getMGSmoother(number - 1)).getOperators())
        yield scratch(pc.getMGInterpolation(number)), coarser


def _constants(
    matrix: PETSc.Mat, prolongators: list[PETSc.Mat], scratch: Scratch
) -> Iterator[PETSc.Vec]:
    """Yield the function 1 on each level, by least squares, as GAMG scales each aggregate's."""
    fine = scratch(matrix.createVecRight())
    fine.set(1.0)
    yield fine
    for prolongator in prolongators:
        coarse = scratch(prolongator.createVecRight())
        with options.configured(PETSc.KSP().create(matrix.comm), _LEAST_SQUARES) as ksp:
            ksp.setOperators(prolongator)
            ksp.solve(fine, coarse)
        coarse.array[coarse.array_r == 0] = 1.0
        yield (fine := coarse)


def _in_petsc(linear: LinearSpace, matrix: PETSc.Mat) -> PETSc.Mat:
    rows, width = linear.prolongator, matrix.getBlockSize()
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = matrix.getSizes()[0], (int(linear.vertices.sum()), rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, width, csr=arrays, comm=matrix.comm)


def _with_diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """Put 1 on the diagonal of each row that is zero, as a small aggregate leaves some."""
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array == 0] = 1.0
    matrix.setDiagonal(diagonal)
    diagonal.destroy()
    return matrix
