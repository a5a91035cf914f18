"""The pivot order of the sparse factorisation, and the structure of its factors."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from ifol_fenicsx._assembly.c.lanes import Struct, bind, indices
from ifol_fenicsx._assembly.layout import Sparsity, dense_rows
from ifol_fenicsx._runtime.threads import host_lock
from ifol_fenicsx._solvers.ensemble.library import symbolic
from ifol_fenicsx._solvers.ensemble.linear.pivots import delay_pivots, pivot_sizes

_WIDEST = 18  # as in direct.h
# Minimum degree can beat nested dissection up to about this many unknowns.
_MINIMUM_DEGREE_LIMIT = 5000


class Elimination:
    """The supernodes of a pattern's factors, for one order of the pivots.

    Attributes:
        fits: Whether a factor has no more entries than `limit`. If not, nothing else is set.
        entries: The entries below the diagonal of one factor.
        multiplications: Those of a symmetric factorisation; another takes twice as many.
    """

    def __init__(self, pattern: Sparsity, order: np.ndarray, limit: int) -> None:
        self.pattern, library, n = pattern, symbolic(), pattern.order
        self._parent, self._counts, number, work = np.empty((4, n), np.intc)
        bind(library.elimination_tree, self._graph(order), self._parent, work)()
        bind(library.postorder, n, self._parent, number, work)()
        self.order = indices(order[np.argsort(number)])
        graph = self._graph(self.order)
        bind(library.elimination_tree, graph, self._parent, work)()
        self.fits = not bind(
            library.column_counts, graph, self._parent, limit, self._counts, work
        )()
        if self.fits:
            counts = self._counts.astype(float)
            self.entries, self.multiplications = int(counts.sum()), counts @ (counts + 3) / 2

    @cached_property
    def structure(self) -> tuple[Any, ...]:
        """The members of direct.h's `Factor` that all lanes share."""
        library, pattern, n = symbolic(), self.pattern, self.pattern.order
        first = np.empty(n + 1, np.intc)
        count = bind(library.find_supernodes, n, self._parent, self._counts, _WIDEST, first)()
        first = first[: count + 1]
        widths, last, each = np.diff(first), first[1:] - 1, np.arange(count, dtype=np.intc)
        heights, supernode = widths + self._counts[last], each.repeat(widths)
        row_start, panel = _starts(heights), _starts(heights * widths)
        rows, above = np.empty(row_start[-1], np.intc), indices(supernode[self._parent[last]])
        scratch = row_start.copy(), np.full(count, -1, np.intc)
        bind(library.supernode_rows, self._graph(self.order), supernode, above, *scratch, rows)()

        # Each run of a supernode's rows that lies in one later supernode is an update of that one.
        owner, target = each.repeat(heights), supernode[rows]
        begins = np.flatnonzero(np.diff(owner, prepend=-1) | np.diff(target, prepend=-1))
        updates = np.c_[owner[begins], begins, np.append(begins[1:], len(rows))]
        later = target[begins] != owner[begins]
        update_start, updates = _grouped(target[begins][later], updates[later], count)

        position = np.argsort(self.order)
        i, j = position[pattern.rows], position[pattern.columns]
        slots = np.flatnonzero(i >= j)
        i, j, home = i[slots], j[slots], supernode[j[slots]]
        keys = owner.astype(np.int64) * n + rows
        local = np.searchsorted(keys, home.astype(np.int64) * n + i) - row_start[home]
        entries = np.c_[slots, pattern.mirror[slots], local * widths[home] + j - first[home]]
        entry_start, entries = _grouped(home, entries, count)
        shape = count, self.order, first, row_start, rows, panel
        return *shape, entry_start, entries, update_start, updates

    @property
    def stored(self) -> int:
        """The entries of one factor's panels, padding included."""
        return int(self.structure[5][-1])

    def _graph(self, order: np.ndarray) -> Struct:
        slots = self.pattern.slots
        arrays = slots.indptr, slots.indices, order, np.argsort(order)
        return Struct(self.pattern.order, *map(indices, arrays))


def eliminate(
    pattern: Sparsity, limit: int, matrix: csr_array | None = None, field: np.ndarray | None = None
) -> Elimination | None:
    """Return the quickest stable pivot order, if it leaves at most `limit` entries in a factor.

    Args:
        pattern: The pattern to factorise.
        limit: The most entries in a factor.
        matrix: For a mixed problem a typical matrix, which shows the rows that have no pivot of
            their own, as a pressure's.
        field: The number of each of its rows' field.
    """
    found = [Elimination(pattern, order, limit) for order in _fill_reducing(pattern)]
    best = min((e for e in found if e.fits), key=lambda e: e.multiplications, default=None)
    if best is None:
        return None
    if (
        matrix is not None
        and field is not None
        and (sizes := pivot_sizes(matrix, field)) is not None
    ):
        _, order, first, row_start, rows, *_ = best.structure
        fronts = np.split(rows, row_start[1:-1])
        stable = delay_pivots(matrix[order][:, order], sizes[order], first, fronts)
        best = Elimination(pattern, order[stable], limit)
    return best if best.fits else None


def _fill_reducing(pattern: Sparsity) -> Iterator[np.ndarray]:
    """Yield PETSc's nested dissection, and for a small pattern its minimum degree.

    Dense rows are left out of both, and come last.
    """
    dense = dense_rows(pattern.slots)
    sparse = np.flatnonzero(~dense)
    graph = pattern.slots[sparse][:, sparse] if dense.any() else pattern.slots
    arrays = *(a.astype(PETSc.IntType) for a in (graph.indptr, graph.indices)), np.ones(graph.nnz)
    kinds = ["metisnd" if PETSc.Sys.hasExternalPackage("metis") and len(sparse) > 8 else "nd"]
    for kind in kinds + ["qmd"] * (pattern.order <= _MINIMUM_DEGREE_LIMIT):
        with host_lock:
            matrix = PETSc.Mat().createAIJWithArrays(graph.shape, arrays, comm=PETSc.COMM_SELF)
            order = matrix.getOrdering(kind)[0].indices
            matrix.destroy()
        yield np.append(sparse[order], np.flatnonzero(dense))


def _starts(lengths: np.ndarray) -> np.ndarray:
    return indices(np.append(0, np.cumsum(lengths)))


def _grouped(groups: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by their group, and return where each group starts too."""
    order = np.argsort(groups, kind="stable")
    return _starts(np.bincount(groups, minlength=count)), indices(rows[order])
