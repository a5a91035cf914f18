"""A multigrid V-cycle for one matrix, applied to all lanes at once, on any number of ranks.

It has a block Gauss-Seidel sweep on the way down and one on the way up. Each rank sweeps over its
own rows, with its neighbours' values from before the sweep.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_array

from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind, indices
from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.halo import Halo
from ifol_fenicsx._solvers.ensemble.shared.factor import SmallFactor, owned_rows
from ifol_fenicsx._solvers.ensemble.shared.protocol import Application

# The processor cycles for each entry of a matrix that a cycle passes over, and for each row.
_ENTRY_CYCLES, _ROW_CYCLES = 1.2, 30


class _Rows:
    """This rank's rows of a matrix, in blocks. Its own columns come first, then its ghosts.

    Attributes:
        halo: Fills the ghosts of a vector that it is to multiply.
        room: The length of such a vector.
    """

    def __init__(self, matrix: PETSc.Mat, width: int) -> None:
        blocks: bsr_array = owned_rows(matrix).tobsr((width, width))
        blocks.eliminate_zeros()
        first, end = (each // width for each in matrix.getOwnershipRangeColumn())
        foreign = (blocks.indices < first) | (blocks.indices >= end)
        ghosts, numbers = np.unique(blocks.indices[foreign], return_inverse=True)
        self.width = width
        self.count = blocks.shape[0] // width
        self.rows = np.arange(self.count, dtype=np.intc).repeat(np.diff(blocks.indptr))
        self.columns = indices(blocks.indices - first)
        self.columns[foreign] = end - first + numbers
        self.weights = blocks.data
        self.room = width * (end - first + len(ghosts))
        ghost_dofs = (width * ghosts[:, None] + np.arange(width)).ravel()
        self.halo = Halo(matrix.comm.tompi4py(), np.arange(width * (end - first)), ghost_dofs)

    def struct(self, chosen: np.ndarray | slice = slice(None)) -> Struct:
        """Return some of the blocks as the `Blocks` of cycle.c."""
        starts = indices(np.append(0, np.bincount(self.rows[chosen], None, self.count).cumsum()))
        weights = self.weights.astype(np.float32, "C")[chosen]
        return Struct(self.count, self.width, starts, self.columns[chosen], weights)


class Level:
    """One matrix, and the transfers between it and the next coarser one. Collective.

    Args:
        matrix: The matrix.
        prolongator: The map from the coarser level.
        dense: Whether the prolongator's entries fill blocks, as those of aggregates do.
    """

    def __init__(self, matrix: PETSc.Mat, prolongator: PETSc.Mat, dense: bool) -> None:
        fine, coarse = prolongator.getBlockSizes()
        rows = _Rows(matrix, _width(fine))
        self.size = rows.count * rows.width
        self.lower = rows.struct(rows.columns < rows.rows)
        self.upper = rows.struct(rows.columns > rows.rows)
        diagonal = np.zeros((rows.count, rows.width, rows.width))
        own = rows.columns == rows.rows
        diagonal[rows.rows[own]] = rows.weights[own]
        self.inverse = _inverses(diagonal).astype(np.float32, "C")
        transpose = prolongator.transpose(PETSc.Mat())
        width = _width(np.gcd(fine, coarse)) if dense else 1
        up, down = _Rows(prolongator, width), _Rows(transpose, width)
        transpose.destroy()
        self.prolong, self.restrict = up.struct(), down.struct()
        self.halos = rows.halo, down.halo, up.halo
        self.rooms = rows.room, down.room, up.room
        entries = 2 * (rows.weights.size + up.weights.size)
        cycles = _ENTRY_CYCLES * entries + _ROW_CYCLES * self.size
        self.cycles = float(largest(matrix.comm.tompi4py(), cycles))


class SharedMultigrid:
    """A V-cycle.

    Args:
        levels: The levels, from the finest.
        coarsest: The factorisation of the coarsest matrix.
        growth: About how many times as dear that of the finest would be.
    """

    exact = adapts = False
    concurrent = True

    def __init__(self, levels: Sequence[Level], coarsest: SmallFactor, growth: float) -> None:
        self._levels = levels
        self._coarsest = coarsest
        self.multiplications = growth * coarsest.multiplications
        self.definite = coarsest.definite
        self.cycles = coarsest.cycles + sum(level.cycles for level in levels)

    def __str__(self) -> str:
        return f"multigrid on {len(self._levels) + 1} levels"

    def application(self, lanes: Lanes, room: int = 0, first: int = 0) -> Application:
        """Return the memory for one group, from the level `first` on."""
        if first == len(self._levels):
            return self._coarsest.application(lanes, room)
        level, c = self._levels[first], library.shared(lanes)
        halo, restriction_halo, prolongation_halo = level.halos
        coarse = self.application(lanes, level.rooms[2], first + 1)
        rhs = lanes.zeros(level.size)
        x = lanes.zeros(max(level.rooms[0], room))
        residual = lanes.zeros(level.rooms[1])
        down: list[Callable[[], object]] = [
            bind(c.sweep, level.lower, None, level.inverse, rhs, x),
            partial(halo.update, x),
            # That sweep leaves the residual -U x.
            bind(c.multiply_blocks, level.upper, x, residual, False, -1),
            partial(restriction_halo.update, residual),
            bind(c.multiply_blocks, level.restrict, residual, coarse.rhs, False, 1),
        ]
        up: list[Callable[[], object]] = [
            partial(prolongation_halo.update, coarse.solution),
            bind(c.multiply_blocks, level.prolong, coarse.solution, x, True, 1),
            partial(halo.update, x),
            bind(c.sweep, level.lower, level.upper, level.inverse, rhs, x),
        ]

        def apply(wanted: np.ndarray) -> None:
            for step in down:
                step()
            coarse.apply(wanted)
            for step in up:
                step()

        return Application(rhs, x, apply)


def _width(block_size: int) -> int:
    """Return the widest block that cycle.c takes and that divides a node's."""
    return next(width for width in (3, 2, 1) if block_size % width == 0)


def _inverses(blocks: np.ndarray) -> np.ndarray:
    """Invert small matrices. An aggregate with fewer dofs than modes leaves rows of zeros."""
    each = np.arange(blocks.shape[1])
    diagonals = blocks[:, each, each]
    blocks[:, each, each] = np.where(diagonals == 0, 1.0, diagonals * (1 + 1e-7))
    return np.linalg.inv(blocks)
