"""The engine's back end under constraints: any other back end, between the maps of `Constraints`.

Slaves and pins lie with the Dirichlet dofs in its layout, and are zero. The other back end works on
the whole state in a layout of its own, and E' J E is summed from its matrix entry by entry.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.layout import Numbering
from ifol_fenicsx._assembly.protocol import WHOLE, Assembler, Gradients, LaneArrays, Submatrix
from ifol_fenicsx._problem.constraints import Constraints

# The processor cycles that the maps take for each dof and lane, and for each entry of a matrix.
_VECTOR_CYCLES, _ENTRY_CYCLES = 15, 8


class _Sums(NamedTuple):
    """How the matrix is made from the other back end's.

    Attributes:
        sources: For each slot, a slot of the other's to copy.
        slots: The slots that are no such copy.
        weights: What each of those is summed from.
    """

    sources: np.ndarray
    slots: np.ndarray
    weights: csr_array


class ConstrainedAssembler:
    """Assembles the equations in z. `Assembler` describes the methods."""

    def __init__(self, inner: Assembler, constraints: Constraints, number: Numbering) -> None:
        self.inner = inner
        self.constraints = constraints
        self.concurrent = inner.concurrent
        self.bytes_for_each_lane = inner.bytes_for_each_lane + 48 * len(constraints.free)
        self.layout = number(self._graph)

    @cached_property
    def sums(self) -> _Sums:
        """How E' J E is summed, on a mesh that is whole on its rank."""
        layout, (rows, columns, sources, weights) = self.layout, self._terms()
        slots = layout.pattern.locate(layout.positions[rows], layout.positions[columns])
        shape = layout.pattern.size + 1, self.inner.layout.pattern.size + 1
        entries = csr_array((weights, (slots, sources)), shape)
        copies = np.zeros(shape[0], np.intp)
        copies[slots] = sources
        summed = np.flatnonzero((np.diff(entries.indptr) != 1) | (entries.sum(axis=1) != 1))
        return _Sums(copies, summed, entries[summed])

    def assembly(self, arrays: LaneArrays) -> "ConstrainedAssembly":
        return ConstrainedAssembly(self, arrays)

    def compilations(
        self, lanes: Lanes, parts: Sequence[Submatrix] | None
    ) -> list[Callable[[], object]]:
        return self.inner.compilations(lanes, parts)

    def residual_cycles(self, lanes: Lanes) -> float:
        return self.inner.residual_cycles(lanes) + self._map_cycles(lanes)

    def jacobian_cycles(self, lanes: Lanes) -> float:
        own = self._map_cycles(lanes) + _ENTRY_CYCLES * self.layout.pattern.size
        return self.inner.jacobian_cycles(lanes) + own

    def linearise_cycles(self, lanes: Lanes) -> float:
        return self.inner.linearise_cycles(lanes) + self._map_cycles(lanes)

    def product_cycles(self, lanes: Lanes, part: Submatrix) -> float:
        return self.inner.product_cycles(lanes, part) + self._map_cycles(lanes)

    def couplings(self) -> None:
        """Return None, as a constraint may tie any fields."""
        return None

    def jacobian_inputs(self, part: Submatrix = WHOLE) -> set[str]:
        return self.inner.jacobian_inputs(part)

    def in_own_layout(
        self, differentiate: Callable[[LaneArrays], Gradients]
    ) -> Callable[[LaneArrays], Gradients]:
        """Adapt the other back end's derivatives of a functional. The arrays hold a whole state."""
        theirs, ours = self.inner.layout, self.layout

        def permuted(arrays: LaneArrays) -> Gradients:
            inner = copy.copy(arrays)
            inner.u = arrays.lanes.double.zeros(len(arrays.u))
            inner.u[:] = arrays.u[ours.positions[theirs.dofs]]
            in_u, in_x = differentiate(inner)
            return in_u[theirs.positions[ours.dofs]], in_x

        return permuted

    def _map_cycles(self, lanes: Lanes) -> float:
        return _VECTOR_CYCLES * lanes.count * len(self.layout.dofs)

    def _graph(self) -> csr_array:
        (rows, columns, *_), size = self._terms(), len(self.constraints.free)
        return csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))

    def _terms(self) -> tuple[np.ndarray, ...]:
        """Return the row, the column, the other back end's slot and the weight of each term."""
        pattern, size = self.inner.layout.pattern, len(self.constraints.free)
        E = self.constraints.matrix(np.arange(size), size)[self.inner.layout.dofs]
        E.eliminate_zeros()
        # Entry (i, j) goes to each pair of a master of i and a master of j.
        left = E[pattern.rows].tocoo()
        right = E[pattern.columns[left.row]].tocoo()
        rows, sources, weights = (each[right.row] for each in (left.col, left.row, left.data))
        return rows, right.col, sources, weights * right.data


class ConstrainedAssembly:
    """The other back end on one group's arrays. `Assembly` describes the methods."""

    def __init__(self, assembler: ConstrainedAssembler, arrays: LaneArrays) -> None:
        self._assembler = assembler
        self._constraints = assembler.constraints
        self._ours, self._theirs = assembler.layout, assembler.inner.layout
        self._arrays = arrays
        self._whole = LaneArrays(self._theirs, {}, arrays.lanes)
        self._whole.x = arrays.x
        self._inner = assembler.inner.assembly(self._whole)

    def residual(self) -> None:
        rows = self._constraints.residual(self._forces(self._prolong(self._arrays.u)))
        _take(rows, self._ours.dofs, self._arrays.result)
        # These are whole sums already.
        self._arrays.result[self._ours.owned :] = 0.0

    def jacobian(self, transposed: bool) -> None:
        sources, slots, weights = self._assembler.sums
        self._set_state()
        self._inner.jacobian(transposed)
        _take(self._whole.values, sources, self._arrays.values)
        self._arrays.values[slots] = weights.astype(self._arrays.lanes.dtype) @ self._whole.values

    def linearise(self) -> None:
        self._set_state()
        self._inner.linearise()

    def product(self, direction: np.ndarray, result: np.ndarray, part: Submatrix) -> None:
        whole = self._whole
        self._set_state()
        _take(self._prolong(direction, part.transposed), self._theirs.dofs, whole.direction)
        self._inner.product(whole.direction, whole.result, part)
        rows = _take(whole.result, self._theirs.positions)
        _take(self._constraints.restrict(rows, part.transposed), self._ours.dofs, result)

    def diagonal(self, result: np.ndarray) -> None:
        """Leave out what the slaves add to their masters."""
        self._inner.diagonal(self._whole.result)
        _take(self._whole.result, self._theirs.positions[self._ours.dofs], result)

    def pull_back(self) -> Gradients:
        self._set_state()
        _take(self._prolong(self._arrays.direction, True), self._theirs.dofs, self._whole.direction)
        in_u, in_x = self._inner.pull_back()
        return in_u[self._theirs.positions[self._ours.dofs]], in_x

    def admissible(self) -> np.ndarray:
        self._set_state()
        return self._inner.admissible()

    def imbalance(self, z: np.ndarray) -> np.ndarray:
        """Return each lane's `Constraints.imbalance` at a solution in DOLFINx's order."""
        return self._constraints.imbalance(self._constraints.prolong(z), self._summed_forces)

    def _prolong(self, z: np.ndarray, transposed: bool = False) -> np.ndarray:
        return self._constraints.prolong(_take(z, self._ours.positions), transposed)

    def _set_state(self) -> None:
        _take(self._prolong(self._arrays.u), self._theirs.dofs, self._whole.u)

    def _forces(self, u: np.ndarray) -> np.ndarray:
        _take(u, self._theirs.dofs, self._whole.u)
        self._inner.residual()
        return _take(self._whole.result, self._theirs.positions)

    def _summed_forces(self, u: np.ndarray) -> np.ndarray:
        return self._constraints.ranks.add_copies(self._forces(u))


def _take(array: np.ndarray, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    # Several times as quick as indexing, and with this mode NumPy makes no copy of `out`.
    return np.take(array, rows, axis=0, out=out, mode="clip")
