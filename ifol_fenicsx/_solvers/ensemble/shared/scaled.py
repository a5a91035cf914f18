"""Multigrid for one component, whose shared matrices are fitted to each lane's coefficient.

Let s be a sample's diagonal over the typical one, and t its root. On every level, entry (i, j) is
taken as t_i t_j times the typical one, and the diagonal as that which keeps the rows' sums in
proportion to s. In the unknown t x, only the diagonal then differs from lane to lane. A contrast
of 20 costs about twice the iterations of each sample's own matrices, and not ten times. This would
spoil the rotations of a solid.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind
from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.halo import Halo
from ifol_fenicsx._solvers.ensemble.shared.factor import SmallFactor, owned_rows
from ifol_fenicsx._solvers.ensemble.shared.multigrid import Level, SharedMultigrid
from ifol_fenicsx._solvers.ensemble.shared.protocol import Application

# A diagonal entry is at least this fraction of the typical one.
_LEAST = 0.2


class Constant(NamedTuple):
    """On one level, as columns: the constant function c, A c, and the diagonal of A."""

    values: np.ndarray
    image: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def of(cls, matrix: PETSc.Mat, values: PETSc.Vec) -> "Constant":
        """Return those of a matrix. Collective."""
        image, diagonal = matrix * values, matrix.getDiagonal()
        found = cls(*(each.array_r[:, None].copy() for each in (values, image, diagonal)))
        image.destroy()
        diagonal.destroy()
        return found

    def fitted(self, t: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return each lane's diagonal. `others` is the rest of the matrix times t c."""
        return np.fmax((self.image - others / t) / self.values, _LEAST * self.diagonal)


class ScaledMultigrid(SharedMultigrid):
    """A V-cycle down to a matrix that is small enough to invert in each lane.

    Args:
        levels: The levels.
        factor: The factorisation of the coarsest matrix.
        growth: As for `SharedMultigrid`.
        coarsest: The coarsest matrix.
        constants: One for each level, and one for the coarsest.
    """

    adapts = True

    def __init__(
        self,
        levels: Sequence[Level],
        factor: SmallFactor,
        growth: float,
        coarsest: PETSc.Mat,
        constants: Sequence[Constant],
    ) -> None:
        super().__init__(levels, factor, growth)
        self._comm: MPI.Comm = coarsest.comm.tompi4py()
        self._own = slice(*coarsest.getOwnershipRange())
        self._others = self._whole(owned_rows(coarsest).toarray())
        np.fill_diagonal(self._others, 0.0)
        self._constants = [*constants[:-1], Constant(*map(self._whole, constants[-1]))]

    def application(self, lanes: Lanes, room: int = 0, first: int = 0) -> Application:
        """Return the memory for one group, from the level `first` on."""
        if first == len(self._levels):
            return self._dense(lanes, room)
        level, constant, c = self._levels[first], self._constants[first], library.shared(lanes)
        halo, restriction_halo, prolongation_halo = level.halos
        coarse = self.application(lanes, level.rooms[2], first + 1)
        rhs, t, inverse = lanes.zeros(3, level.size)
        x, work = lanes.zeros(max(level.rooms[0], room)), lanes.zeros(level.rooms[1])
        own, own_work = x[: level.size], work[: level.size]

        def multiply(
            matrix: Struct, ghosts: Halo, vector: np.ndarray, result: np.ndarray, keep: bool = False
        ) -> None:
            ghosts.update(vector)
            bind(c.multiply_blocks, matrix, vector, result, keep, 1)()

        def restricted(values: np.ndarray) -> np.ndarray:
            own_work[...] = values
            multiply(level.restrict, restriction_halo, work, coarse.rhs)
            return coarse.rhs.copy()

        def fit(ratios: np.ndarray) -> None:
            np.sqrt(ratios, t)
            np.multiply(t, constant.values, own)
            multiply(level.upper, halo, x, own_work)
            multiply(level.lower, halo, x, own_work, keep=True)
            inverse[...] = 1 / constant.fitted(t, own_work)
            means = restricted(ratios * constant.values) / restricted(constant.values)
            least = -largest(self._comm, -ratios.min(axis=0, initial=np.inf))
            coarse.fit(np.fmax(means, least))

        def apply(wanted: np.ndarray) -> None:
            np.divide(rhs, t, rhs)
            bind(c.sweep_by_lane, level.lower, None, inverse, rhs, x)()
            # That sweep leaves the residual -U x.
            multiply(level.upper, halo, x, own_work)
            np.multiply(own_work, t, own_work)
            multiply(level.restrict, restriction_halo, work, coarse.rhs)
            coarse.apply(wanted)
            multiply(level.prolong, prolongation_halo, coarse.solution, own_work)
            np.multiply(own_work, t, own_work)
            np.subtract(own, own_work, own)
            halo.update(x)
            bind(c.sweep_by_lane, level.lower, level.upper, inverse, rhs, x)()
            np.divide(own, t, own)

        return Application(rhs, x, apply, fit)

    def _dense(self, lanes: Lanes, room: int) -> Application:
        constant, size = self._constants[-1], self._own.stop - self._own.start
        rhs, x = lanes.zeros(size), lanes.zeros(max(size, room))
        inverses = np.zeros((lanes.count, size, len(self._others)))

        def fit(ratios: np.ndarray) -> None:
            t = np.sqrt(self._whole(ratios))
            diagonals = constant.fitted(t, self._others @ (t * constant.values))
            for lane, (root, diagonal) in enumerate(zip(t.T, diagonals.T, strict=True)):
                inverse = np.linalg.inv(self._others + np.diag(diagonal)) / np.outer(root, root)
                inverses[lane] = inverse[self._own]

        def apply(_: np.ndarray) -> None:
            x[:size] = np.einsum("lij,jl->il", inverses, self._whole(rhs))

        return Application(rhs, x, apply, fit)

    def _whole(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.allgather(rows)) if self._comm.size > 1 else rows
