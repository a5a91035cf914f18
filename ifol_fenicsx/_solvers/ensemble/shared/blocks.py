"""The diagonal blocks of the Jacobian, in the order in which they can be solved, one by one.

Fields that act on each other form one block. Where the action is one way, as from heat to stress,
each block has a preconditioner of its own kind and symmetry.
"""

from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ifol_fenicsx._assembly.c.lanes import Lanes, indices
from ifol_fenicsx._assembly.protocol import Assembler, Submatrix
from ifol_fenicsx._runtime.collective import anywhere, everywhere, largest, total
from ifol_fenicsx._runtime.host_memory import free_bytes_each
from ifol_fenicsx._solvers.ensemble.shared.coarsening import Scratch, linear_space, multigrid
from ifol_fenicsx._solvers.ensemble.shared.factor import LargeFactor, SmallFactor
from ifol_fenicsx._solvers.ensemble.shared.protocol import Preconditioner
from ifol_fenicsx._solvers.reference.equations import Equations

# A factorisation is preferred to multigrid up to so many multiplications. By the mesh's dimension,
# a matrix with more entries than these would need more.
_SMALL_WORK = 3e9
_SMALL_ENTRIES = {1: np.inf, 2: 6e6, 3: 2.5e6}


class Turn(NamedTuple):
    """One block's fields, those that it reads, those that read it, and whether it is alone."""

    fields: tuple[int, ...]
    before: tuple[int, ...]
    after: tuple[int, ...]
    alone: bool

    def parts(self, transposed: bool) -> tuple[Submatrix, Submatrix | None]:
        """Return the block, and the part of the matrix that the earlier blocks act through."""
        earlier = self.after if transposed else self.before
        if self.alone:
            return Submatrix(transposed), None
        coupling = Submatrix(transposed, self.fields, earlier) if earlier else None
        return Submatrix(transposed, self.fields, self.fields), coupling


def turns(equations: Equations, assembler: Assembler) -> list[Turn]:
    """Return the blocks that the form shows. Collective."""
    count, pairs = equations.field_count, assembler.couplings()
    graph = np.full((count, count), pairs is None)
    for pair in pairs or ():
        graph[pair] = True
    graph = equations.ranks.add(graph) > 0
    _, labels = connected_components(graph, connection="strong")
    members = np.eye(labels.max() + 1, dtype=bool)[:, labels]
    # Block a reads block b.
    reads = (members @ graph @ members.T) & ~np.eye(len(members), dtype=bool)
    order = TopologicalSorter({a: np.flatnonzero(row).tolist() for a, row in enumerate(reads)})

    def fields(blocks: np.ndarray) -> tuple[int, ...]:
        return tuple(np.flatnonzero(blocks[labels]).tolist())

    return [
        Turn(
            fields(np.arange(len(members)) == a),
            fields(reads[a]),
            fields(reads[:, a]),
            len(members) == 1,
        )
        for a in order.static_order()
    ]


@dataclass(frozen=True)
class Block:
    """A diagonal block of a typical Jacobian, or of its transpose, and its preconditioner.

    Its rows are this rank's own dofs, field by field and then node by node.

    Attributes:
        turn: Its place among the blocks.
        part: The block.
        sources: Each row's position in the layout, or -1 if it is not free.
        starts: Where each field's rows start, and the last ones end.
        rows: The most rows that any rank has.
        scale: What the block was divided by for the preconditioner.
        symmetric: Whether it equals its transpose.
        constant: Whether it is the same for every input and state.
        preconditioner: Its approximate inverse.
        product_cycles: The processor cycles, by estimate, of a group's product with it.
    """

    turn: Turn
    part: Submatrix
    sources: np.ndarray
    starts: np.ndarray
    rows: float
    scale: float
    symmetric: bool
    constant: bool
    preconditioner: Preconditioner
    product_cycles: float

    @property
    def fields(self) -> tuple[int, ...]:
        """The numbers of its fields."""
        return self.turn.fields

    @property
    def exact(self) -> bool:
        """Whether the preconditioner is the inverse for every sample."""
        return self.constant and self.preconditioner.exact


def make_block(
    equations: Equations,
    assembler: Assembler,
    jacobian: PETSc.Mat,
    turn: Turn,
    transposed: bool,
    factorise: bool,
) -> Block:
    """Take a block from a Jacobian, and choose its preconditioner. Collective.

    With `factorise`, that is MUMPS, whatever else might serve.

    Raises:
        LinAlgError: If the block is not finite.
    """
    comm, layout = equations.comm, assembler.layout
    fields = [equations.problem.fields[number] for number in turn.fields]
    owned = [field.dofs[field.dofs[:, 0] < equations.owned].ravel() for field in fields]
    dofs = np.concatenate(owned)
    positions = layout.positions[dofs]
    width = fields[0].dofs.shape[1] if len(fields) == 1 else 1
    with Scratch() as scratch:
        matrix = scratch(_submatrix(jacobian, dofs, width, transposed))
        if not np.isfinite(matrix.norm()):
            raise np.linalg.LinAlgError
        diagonal = scratch(matrix.getDiagonal()).array_r
        one_sign = everywhere(comm, (diagonal > 0).all()) or everywhere(comm, (diagonal < 0).all())
        trace = total(comm, (diagonal if one_sign else abs(diagonal)).sum())
        scale = float(trace / matrix.size[0]) or 1.0
        matrix.scale(1 / scale)
        symmetric = _is_symmetric(matrix)
        preconditioner: Preconditioner | None = None
        if len(fields) == 1 and one_sign and not factorise:
            preconditioner = _definite_preconditioner(equations, turn, matrix, dofs, symmetric)
        if preconditioner is None:
            preconditioner = LargeFactor(matrix, symmetric, free_bytes_each(comm) * 3 // 4)
    part = turn.parts(transposed)[0]
    varies = anywhere(comm, assembler.jacobian_inputs(part)) or not equations.weak.linear
    return Block(
        turn,
        part,
        indices(np.where(positions < layout.free, positions, -1)),
        np.cumsum([0, *map(len, owned)]),
        float(largest(comm, len(dofs))),
        scale,
        symmetric,
        not varies,
        preconditioner,
        float(largest(comm, assembler.product_cycles(Lanes.filling(np.float32), part))),
    )


def _definite_preconditioner(
    equations: Equations, turn: Turn, matrix: PETSc.Mat, dofs: np.ndarray, symmetric: bool
) -> Preconditioner | None:
    """Return a factorisation if that is cheap, and else multigrid if the field allows it."""
    problem = equations.problem
    dim = problem.weak.mesh.topology.dim
    if matrix.getInfo()["nz_used"] <= _SMALL_ENTRIES[dim]:
        # Every rank would do the same work.
        factor = SmallFactor.of(matrix, symmetric, _SMALL_WORK / equations.comm.size**2)
        if factor is not None:
            return factor
    field = problem.fields[turn.fields[0]]
    if not field.continuous:
        return None
    free = problem.constraints.free
    modes = equations.modes()[dofs] * free[dofs, None]
    modes = modes[:, equations.ranks.add(modes.any(axis=0)) > 0]
    return multigrid(matrix, linear_space(field, equations.ranks, free), modes, symmetric, dim)


def _submatrix(jacobian: PETSc.Mat, dofs: np.ndarray, width: int, transposed: bool) -> PETSc.Mat:
    numbers = (jacobian.getOwnershipRange()[0] + dofs).astype(PETSc.IntType)
    with Scratch() as scratch:
        rows = scratch(PETSc.IS().createGeneral(numbers, comm=jacobian.comm))
        rows.setBlockSize(width)
        matrix = jacobian.createSubMatrix(rows, rows)
        return scratch(matrix).transpose(PETSc.Mat()) if transposed else matrix


def _is_symmetric(matrix: PETSc.Mat) -> bool:
    """Return whether a matrix equals its transpose to rounding, whatever each row's unit."""
    with Scratch() as scratch:
        probe, forward, backward = (scratch(matrix.createVecLeft()) for _ in range(3))
        probe.array[:] = np.random.default_rng(0).standard_normal(probe.local_size)
        matrix.mult(probe, forward)
        matrix.multTranspose(probe, backward)
        # A row's product may happen to be nearly zero, so a few may fail.
        unequal = np.abs(forward.array_r - backward.array_r) > 1e-8 * np.abs(forward.array_r)
        return bool(total(matrix.comm.tompi4py(), unequal.sum()) <= 1e-5 * matrix.size[0])
