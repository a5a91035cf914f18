"""One sparse factorisation for all lanes: the engine's own if it is small, and else a library's."""

import copy

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array, vstack

from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind
from ifol_fenicsx._assembly.layout import Sparsity
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.linear.ordering import Elimination, eliminate
from ifol_fenicsx._solvers.ensemble.shared.protocol import Application
from ifol_fenicsx._solvers.reference import options

SCALAR = Lanes(1, np.dtype(np.float64))
"""The lanes in which a small factorisation is made."""

# No factorisation that counts as small has more entries.
_MOST_ENTRIES = 40_000_000
# The processor cycles for each entry of a factor: in lanes, and in MUMPS for eight columns.
_SMALL_CYCLES, _LARGE_CYCLES = 2.0, 10.0
# Those that MUMPS takes for each row besides.
_ROW_CYCLES = 2000
# The bytes of its factors for each entry of a matrix, at most.
_MOST_FILL = 1000
# MUMPS's errors for a work space that is too small, or cannot be allocated.
_NO_MEMORY = -9, -13, -19


def owned_rows(matrix: PETSc.Mat) -> csr_array:
    """Return this rank's rows of a matrix, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, matrix.size[1]))


class SmallFactor:
    """A factorisation without pivoting, made in float64 and kept in float32, on every rank.

    Rounding the factors, unlike rounding the matrix, keeps the inverse of an ill-conditioned one.

    Attributes:
        elimination: Its structure.
    """

    exact = concurrent = True
    adapts = False

    def __init__(
        self, matrix: csr_array, elimination: Elimination, symmetric: bool, comm: MPI.Comm, own: int
    ) -> None:
        self.elimination = elimination
        self.cycles = _SMALL_CYCLES * elimination.entries
        self.multiplications = elimination.multiplications * (2 - symmetric)
        self._comm = comm
        self._counts = np.array(comm.allgather(own))
        pattern = elimination.pattern
        values = matrix[pattern.rows, pattern.columns]
        lower = SCALAR.zeros(elimination.stored)
        upper = lower if symmetric else SCALAR.zeros(elimination.stored)
        pivots, inverse, work = SCALAR.zeros(3, pattern.order)
        scratch = np.zeros(pattern.order, np.intc)
        factor = Struct(
            *elimination.structure, values, lower, upper, pivots, inverse, work, scratch
        )
        bind(library.factorisation(SCALAR).factorise, factor)()
        self._lower = lower.astype(np.float32)
        self._upper = self._lower if symmetric else upper.astype(np.float32)
        self._inverse = inverse.astype(np.float32)
        self.definite = bool((pivots > 0).all())

    def __str__(self) -> str:
        return "a factorisation"

    @classmethod
    def of(cls, matrix: PETSc.Mat, symmetric: bool, most: float) -> "SmallFactor | None":
        """Factorise a matrix, unless that takes over `most` multiplications. Collective."""
        comm, rows = matrix.comm.tompi4py(), owned_rows(matrix)
        whole = vstack(comm.allgather(rows), "csr") if comm.size > 1 else rows
        graph = whole.astype(bool)
        elimination = eliminate(Sparsity(graph + graph.T), _MOST_ENTRIES)
        if elimination is None or elimination.multiplications * (2 - symmetric) > most:
            return None
        return cls(whole, elimination, symmetric, comm, rows.shape[0])

    def application(self, lanes: Lanes, room: int = 0) -> Application:
        """Return the memory for one group."""
        comm, counts, size = self._comm, self._counts, self.elimination.pattern.order
        first = counts[: comm.rank].sum()
        rhs, work = lanes.zeros(2, size)
        solution = lanes.zeros(max(size, first + room))
        factors = self._lower, self._upper, None, self._inverse
        factor = Struct(*self.elimination.structure, None, *factors, work, None)
        substitute = bind(library.shared(lanes).substitute, factor, rhs, solution)

        def apply(_: np.ndarray) -> None:
            if comm.size > 1:
                comm.Allgatherv(MPI.IN_PLACE, [rhs, counts * lanes.count])
            substitute()

        return Application(rhs[first : first + counts[comm.rank]], solution[first:], apply)


class LargeFactor:
    """The best factorisation that PETSc has, with pivoting and on all ranks. Collective.

    Args:
        matrix: The matrix, which must not change afterwards.
        symmetric: Whether it equals its transpose.
        memory: The bytes that each rank may take.

    Raises:
        MemoryError: If MUMPS finds, before it starts, that those are too few.
    """

    exact = True
    concurrent = adapts = False

    def __init__(self, matrix: PETSc.Mat, symmetric: bool, memory: int) -> None:
        self._transposed = False
        self._sizes = matrix.getSizes()[0]
        self._comm = comm = matrix.comm.tompi4py()
        choice = options.direct(comm.size, symmetric=symmetric)
        by_mumps = choice.get("pc_factor_mat_solver_type") == "mumps"
        # MUMPS then reserves all that it may take, so it is told only if that could be too little.
        if by_mumps and _MOST_FILL * matrix.getInfo()["nz_used"] > memory:
            choice["mat_mumps_icntl_23"] = max(1, memory // 10**6)
        with options.configured(PETSc.KSP().create(comm), choice) as ksp:
            ksp.setOperators(matrix)
            ksp.setUp()
            self._pc = ksp.getPC()
        factor = self._pc.getFactorMatrix()
        entries = factor.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
        self.cycles = (_LARGE_CYCLES * entries + _ROW_CYCLES * matrix.size[0]) / comm.size
        self.multiplications = factor.getMumpsRinfog(3) / 2 if by_mumps else np.inf
        self.definite = by_mumps and symmetric and factor.getMumpsInfog(12) == 0
        lacking = by_mumps and factor.getMumpsInfog(1) in _NO_MEMORY
        needed = factor.getMumpsInfog(16) / 1000 if lacking else 0.0
        factor.destroy()
        if lacking:
            self.destroy()
            raise MemoryError(
                f"This problem needs a sparse factorisation of about {needed:.1f} GB on a rank, "
                f"and {memory / 1e9:.1f} GB are free for it. Use a coarser mesh, more memory, or "
                "ranks on more machines."
            )

    def __str__(self) -> str:
        return "a library's factorisation"

    def transpose(self) -> "LargeFactor":
        """Return the inverse of the transpose, which shares the factors."""
        other = copy.copy(self)
        other._transposed = True
        return other

    def destroy(self) -> None:
        """Free the factors. Collective."""
        self._pc.destroy()

    def application(self, lanes: Lanes, room: int = 0) -> Application:
        """Return the memory for one group."""
        own = self._sizes[0]
        rhs, solution = lanes.zeros(own), lanes.zeros(max(own, room))

        def apply(wanted: np.ndarray) -> None:
            columns = np.asfortranarray(rhs[:, wanted], np.float64)
            sizes = self._sizes, (PETSc.DECIDE, columns.shape[1])
            given = PETSc.Mat().createDense(sizes, array=columns, comm=self._comm)
            found = given.duplicate()
            if self._transposed:
                self._pc.matApplyTranspose(given, found)
            else:
                self._pc.matApply(given, found)
            solution[:own] = 0.0
            solution[:own, wanted] = found.getDenseArray(readonly=True)
            given.destroy()
            found.destroy()

        return Application(rhs, solution, apply)
