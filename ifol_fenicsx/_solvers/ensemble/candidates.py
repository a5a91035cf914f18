"""The linear solvers and precisions that may suit a matrix in each lane, from a typical one."""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.protocol import Assembler, LaneArrays
from ifol_fenicsx._solvers.ensemble.linear.direct import Direct
from ifol_fenicsx._solvers.ensemble.linear.multigrid import Multigrid
from ifol_fenicsx._solvers.ensemble.linear.ordering import Elimination, eliminate
from ifol_fenicsx._solvers.ensemble.linear.protocol import LinearSolver
from ifol_fenicsx._solvers.ensemble.pilots import Pilots
from ifol_fenicsx._solvers.ensemble.stored import Stored, compile_for
from ifol_fenicsx._solvers.reference.equations import Equations, Sample

_SINGLE, _DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
# By the cycles that a factorisation takes for each matrix entry: when multigrid is tried too, when
# it is tried first, and when it is tried alone.
_TRY_MULTIGRID, _MULTIGRID_FIRST, _TRY_DIRECT = 60, 150, 700
# Past so many multiplications, a second attempt with a factorisation is left to the reference.
_MUMPS_WINS = 3e9
# No factor may have more entries. By the mesh's dimension, one field with more dofs would.
_FACTOR_ENTRIES = 40_000_000
_FACTOR_DOFS = {1: np.inf, 2: 300_000, 3: 100_000}

_log = logging.getLogger("ifol_fenicsx")


class Candidates:
    """The `Stored` methods of one problem.

    Args:
        equations: The problem's equations.
        assembler: Their back end.
        pilots: Typical inputs.
        u: A typical state.
        memory: The bytes that a group may take.

    Attributes:
        usable: Whether the typical Jacobian is finite, and has no row of zeros.
    """

    def __init__(
        self, equations: Equations, assembler: Assembler, pilots: Pilots, u: np.ndarray, memory: int
    ) -> None:
        self._equations = equations
        self._assembler = assembler
        self._pattern = assembler.layout.pattern
        self._pilots = pilots
        self._u = u
        self._memory = memory
        compile_for(assembler, Lanes.filling(_SINGLE))
        for self._dtype in _SINGLE, _DOUBLE:
            self._matrix = self._jacobian(u, pilots.mean)
            sizes = abs(self._matrix).max(axis=1).toarray()
            self.usable = (
                np.isfinite(sizes).all() and sizes.min() > 1e8 * np.finfo(self._dtype).tiny
            )
            if self.usable:
                break

    def methods(self, needed: Callable[[], bool]) -> Iterator[Stored]:
        """Yield the methods that may be the quickest, and safer ones for as long as `needed()`."""
        direct = None if self._elimination is None else Direct(self._elimination, self._symmetric)
        work = direct.cycles[0] / self._pattern.size if direct else np.inf
        _log.debug("A factorisation takes %.0f cycles for each matrix entry.", work)
        likely: list[LinearSolver] = []
        if direct and work <= _TRY_DIRECT:
            likely.append(direct)
        if work > _TRY_MULTIGRID and (multigrid := self._multigrid()):
            likely.insert(0 if work > _MULTIGRID_FIRST else 1, multigrid)
        tried = [(solver, self._dtype) for solver in likely]
        safer = [(s, dtype) for s in (direct, *likely) if s for dtype in (self._dtype, _DOUBLE)]
        for choice in dict.fromkeys(tried + safer):
            method = self._method(*choice)
            if (choice in tried or needed()) and method.bytes(1) <= self._memory:
                yield method

    def careful(self, quick: Stored) -> Stored | None:
        """Return the method of a second attempt: float64, and a factorisation if one fits."""
        solvers = [quick.solver]
        if self._elimination is not None and self._elimination.multiplications <= _MUMPS_WINS:
            solvers.insert(0, Direct(self._elimination, self._equations.problem.is_energy))
        for method in (self._method(solver, _DOUBLE) for solver in solvers):
            if method.bytes(1) <= self._memory:
                same = quick.dtype == _DOUBLE and method.exact == quick.exact
                return None if same and self._equations.weak.linear else method
        return None

    def _method(self, solver: LinearSolver, dtype: np.dtype) -> Stored:
        return Stored(self._equations, self._assembler, solver, dtype, self._memory)

    def _jacobian(self, u: np.ndarray, x: Sample) -> csr_array:
        layout, lanes = self._assembler.layout, Lanes.filling(self._dtype)
        if 4 * self._pattern.size * lanes.count * self._dtype.itemsize > self._memory:
            lanes = Lanes(1, self._dtype)
        arrays = LaneArrays(layout, {name: np.size(values) for name, values in x.items()}, lanes)
        arrays.u[:] = u[layout.dofs, None]
        for name, values in x.items():
            arrays.x[name][:] = np.reshape(values, (-1, 1))
        self._assembler.assembly(arrays).jacobian(False)
        return self._pattern.matrix(arrays.values[:, 0])

    @cached_property
    def _symmetric(self) -> bool:
        """Whether the Jacobian is symmetric, for a pilot at a state that has no symmetry itself."""
        if self._equations.problem.is_energy:
            return True
        rng = np.random.default_rng(0)
        size = np.abs(self._u).max() or 1.0
        u = self._u + 0.01 * size * rng.standard_normal(len(self._u))
        matrix = self._jacobian(u, self._pilots.samples[0])
        probe = rng.standard_normal(self._pattern.order)
        gap = np.abs(matrix @ probe - matrix.T @ probe)
        return bool((gap <= 1e-5 * (abs(matrix) @ np.abs(probe))).all())

    @cached_property
    def _elimination(self) -> Elimination | None:
        equations = self._equations
        if equations.field_count > 1:
            field = equations.field[self._assembler.layout.dofs[: self._pattern.order]]
            return eliminate(self._pattern, _FACTOR_ENTRIES, self._matrix, field)
        if equations.size > _FACTOR_DOFS[equations.weak.mesh.topology.dim]:
            return None
        return eliminate(self._pattern, _FACTOR_ENTRIES)

    def _multigrid(self) -> Multigrid | None:
        equations, layout = self._equations, self._assembler.layout
        field, *others = equations.problem.fields
        if others or not field.continuous or abs(np.sign(self._matrix.diagonal()).mean()) < 1:
            return None
        nodes, modes = layout.positions[field.dofs], equations.modes()[layout.dofs]
        try:
            multigrid = Multigrid(self._pattern, self._matrix, nodes, modes, self._symmetric)
        except ValueError:
            return None
        lanes = self._method(multigrid, self._dtype).lanes
        multigrid.calibrate(Lanes(lanes, self._dtype), self._matrix)
        return multigrid
