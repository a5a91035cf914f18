"""The engine's numbering of the dofs, and where each entry of a matrix is stored."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ifol_fenicsx._assembly.c.lanes import Struct, indices


class Sparsity:
    """A symmetric sparsity pattern, stored as matrix.h describes.

    Attributes:
        order: The number of rows.
        size: The number of entries. One more slot takes the entries that are not wanted.
        columns: The column of each slot.
    """

    def __init__(self, graph: csr_array) -> None:
        self.order = n = graph.shape[0]
        graph = csr_array(graph + eye_array(n, dtype=bool), dtype=bool)
        graph.sort_indices()
        self.size = graph.nnz
        rows = np.repeat(np.arange(n, dtype=np.intc), np.diff(graph.indptr))
        parts = graph.indices == rows, graph.indices < rows, graph.indices > rows
        slots, starts, first = np.empty(self.size, np.intc), [], 0
        for part in parts:
            starts.append(indices(first + np.append(0, np.bincount(rows[part], None, n).cumsum())))
            slots[part] = np.arange(first, first := starts[-1][-1], dtype=np.intc)
        self._lower, self._upper = starts[1:]
        self.columns = np.empty(self.size, np.intc)
        self.columns[slots] = graph.indices
        self.slots = csr_array((slots, graph.indices, graph.indptr), shape=(n, n))

    @property
    def rows(self) -> np.ndarray:
        """The row of each slot."""
        each = np.arange(self.order, dtype=np.intc)
        return np.concatenate(
            [each, *(each.repeat(np.diff(s)) for s in (self._lower, self._upper))]
        )

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each slot, the spare one included, the slot of the transposed entry."""
        mirror = np.full(self.size + 1, self.size, np.intc)
        mirror[self.slots.data] = self.slots.T.tocsr().data
        return mirror

    @cached_property
    def nodes(self) -> np.ndarray:
        """Where each run of up to three rows with the same columns starts, and the last ends."""
        slots, each = self.slots, np.arange(self.order)
        # A sum of random numbers stands for a set of columns.
        marks = np.random.default_rng(0).integers(2**63, size=self.order, dtype=np.uint64)
        sums = np.add.reduceat(marks[slots.indices], slots.indptr[:-1])
        starts = np.append(True, sums[1:] != sums[:-1])
        place = each - np.maximum.accumulate(each * starts)
        return indices(np.append(np.flatnonzero(place % 3 == 0), self.order))

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the slots of some entries; the spare one for a row or column past the end."""
        rows, columns = np.broadcast_arrays(rows, columns)
        inside = (rows < self.order) & (columns < self.order)
        slots = np.full(rows.shape, self.size, np.intc)
        if inside.any():
            slots[inside] = self.slots[rows[inside], columns[inside]]
        return slots

    def matrix(self, values: np.ndarray) -> csr_array:
        """Return one lane's values as a SciPy matrix."""
        slots = self.slots
        arrays = values[slots.data].astype(np.float64), slots.indices.copy(), slots.indptr.copy()
        return csr_array(arrays, shape=slots.shape)

    def struct(self, values: np.ndarray) -> Struct:
        """Return the `Matrix` of matrix.h that has these values."""
        return Struct(self.order, self._lower, self._upper, self.columns, values)


def dense_rows(graph: csr_array) -> np.ndarray:
    """Return which rows of a CSR matrix meet so many others that they would spoil an ordering.

    A real Lagrange multiplier's row meets every dof, and so puts all of them two steps apart.
    """
    lengths = np.diff(graph.indptr)
    return lengths > max(np.sqrt(len(lengths)), 8 * np.median(lengths))


class Layout:
    """A numbering of a rank's dofs: its free ones, then its Dirichlet dofs, then its ghosts.

    Args:
        free: For each dof, whether no Dirichlet condition holds it.
        graph: Returns which dofs are coupled, in DOLFINx's numbering.
        owned: How many dofs the rank owns.
        reorder: Whether the free dofs take the reverse Cuthill-McKee order, with dense rows last.
            Otherwise they keep DOLFINx's, and the graph is not asked for until `pattern` is.

    Attributes:
        free: The number of free dofs that the rank owns.
        owned: As given.
        dofs: DOLFINx's number of the dof at each position.
        positions: The position of each of DOLFINx's dofs.
    """

    def __init__(
        self, free: np.ndarray, graph: Callable[[], csr_array], *, owned: int, reorder: bool
    ) -> None:
        first = np.flatnonzero(free[:owned])
        self.free = len(first)
        self.owned = owned
        self._graph = graph
        if reorder:
            coupled = _symmetric_part(graph(), first)
            dense = dense_rows(coupled)
            sparse = np.flatnonzero(~dense)
            inner = coupled[sparse][:, sparse] if dense.any() else coupled
            order = np.append(sparse[reverse_cuthill_mckee(inner, True)], np.flatnonzero(dense))
            first = first[order]
            self.pattern = Sparsity(coupled[order][:, order])
        ghosts = np.arange(owned, len(free))
        self.dofs = indices(np.concatenate([first, np.flatnonzero(~free[:owned]), ghosts]))
        self.positions = indices(np.argsort(self.dofs))

    @cached_property
    def pattern(self) -> Sparsity:
        """The Jacobian's pattern on the free dofs, for a mesh that is whole on its rank."""
        return Sparsity(_symmetric_part(self._graph(), self.dofs[: self.free]))


type Numbering = Callable[[Callable[[], csr_array]], Layout]
"""Makes a `Layout` of its `graph`."""


def _symmetric_part(graph: csr_array, dofs: np.ndarray) -> csr_array:
    return csr_array(graph + graph.T)[dofs][:, dofs]
