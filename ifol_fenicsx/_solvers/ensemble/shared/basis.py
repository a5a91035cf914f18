"""The long vectors of GMRES for one block: its basis, and its preconditioned residual z.

They are in float32, in the block's own numbering, and each field is multiplied by a weight, so that
fields in other units count alike. Products, and the solution, are in float64 and in the layout.
"""

from itertools import pairwise

import numpy as np

from ifol_fenicsx._assembly.c.lanes import bind
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.group import Group
from ifol_fenicsx._solvers.ensemble.shared.arnoldi import RESTART, Cycle
from ifol_fenicsx._solvers.ensemble.shared.blocks import Block

# A preconditioner is not fitted to a diagonal that is further from the typical one.
_MOST_RATIO = 1e8
# The processor cycles for each entry of a vector that is passed over, and the passes of an
# iteration besides two for each vector of the basis.
_CYCLES, _PASSES = 4.0, 8


class Workspace:
    """What the blocks of one group use in turn.

    Attributes:
        solution: Takes each block's solution.
    """

    def __init__(self, group: Group, rows: int) -> None:
        wide, size = group.lanes.double, len(group.iterate)
        self.solution = wide.zeros(size)
        self.direction = wide.zeros(size)
        self.image = wide.zeros(size)
        self.vectors = group.lanes.zeros((RESTART + 1) * rows)
        self.solution_norms = group.bind_norms(self.solution[: group.free])


class Basis:
    """One group's vectors for one block. Every method is collective.

    Attributes:
        weights: That of each field, in each lane.
    """

    def __init__(self, group: Group, block: Block, space: Workspace) -> None:
        lanes = group.lanes
        self.weights = np.ones((len(block.fields), lanes.count))
        self._group = group
        self._block = block
        self._space = space
        self._c = library.shared(lanes)
        self._fields = list(block.fields)
        self._size = size = len(block.sources)
        self._segments = [slice(*ends) for ends in pairwise(block.starts)]
        self._preconditioner = block.preconditioner.application(lanes)
        self._z = self._preconditioner.solution[:size]
        self._vectors = space.vectors[: (RESTART + 1) * size].reshape(RESTART + 1, *self._z.shape)

    def fit(self, diagonal: np.ndarray, typical: np.ndarray) -> None:
        """Adapt the preconditioner to each lane's diagonal, in the layout's order."""
        sources = self._block.sources
        free = sources >= 0
        ratios = np.ones(self._z.shape, np.float32)
        ratios[free] = np.abs(diagonal[sources[free]]) / typical[sources[free], None]
        self._preconditioner.fit(np.fmin(np.fmax(ratios, 1 / _MOST_RATIO), _MOST_RATIO))

    def start(self, rhs: np.ndarray, wanted: np.ndarray) -> Cycle:
        """Begin from a zero solution. Each field is weighed by its size in the iterate or in z."""
        unit = self._precondition(rhs, None, wanted)
        if len(self._fields) > 1:
            squares = [np.square(self._z[each], dtype=float).sum(axis=0) for each in self._segments]
            sizes = np.abs(unit) * np.sqrt(self._group.total(np.array(squares)))
            sizes = np.fmax(sizes, self._group.sizes()[self._fields])
            logarithms = np.log(np.where(sizes > 0, sizes, 1.0))
            self.weights = np.exp(logarithms.mean(axis=0) - logarithms)
        return self._first_vector(unit)

    def restart(self, rhs: np.ndarray | None, wanted: np.ndarray) -> Cycle:
        """Begin from the solution so far. None is a zero `rhs`."""
        self._multiply(self._space.solution)
        return self._first_vector(-self._precondition(self._space.image, rhs, wanted))

    def extend(self, cycle: Cycle, going: np.ndarray) -> None:
        """Add one vector, by Arnoldi's method."""
        space, count = self._space, cycle.length + 1
        factor = np.where(going, 1 / cycle.norms[count - 1], 0.0)
        self._scatter(self._vectors[count - 1], factor, space.direction, add=False)
        self._multiply(space.direction)
        self._apply(space.image, None, np.full(len(going), 1 / self._block.scale), going)
        self._weigh()
        sums = np.empty((count, 2, len(going)))
        bind(self._c.project, self._size, count, self._vectors, self._z, sums)()
        overlaps = cycle.overlaps(self._group.total(sums))
        norm = self._combine(-overlaps / cycle.norms[:count], self._z, self._vectors[count])
        cycle.extend(overlaps, norm, going)
        self._group.cycles += _CYCLES * (_PASSES + 2 * count) * self._block.rows

    def add_solution(self, cycle: Cycle) -> None:
        """Add what a cycle has found to the solution."""
        y, size = cycle.y[: max(cycle.length, 1)], np.abs(cycle.y).max(axis=0)
        self._combine(np.where(y == 0, 0.0, y / cycle.norms[: len(y)] / size), None, self._z)
        self._scatter(self._z, size, self._space.solution, add=True)

    def set_solution(self, values: np.ndarray | float) -> None:
        """Give the solution some weighted values, in the block's numbering."""
        self._z[...] = values
        self._scatter(self._z, np.ones(self._z.shape[1]), self._space.solution, add=False)

    def solution_norm(self) -> np.ndarray:
        """Return the solution's weighted norm."""
        return np.linalg.norm(self._space.solution_norms()[self._fields] * self.weights, axis=0)

    def _first_vector(self, unit: np.ndarray) -> Cycle:
        self._weigh()
        return Cycle(self._combine(np.zeros((0, len(unit))), self._z, self._vectors[0]), unit)

    def _multiply(self, vector: np.ndarray) -> None:
        self._group.product(vector, self._space.image, self._block.part)
        self._group.cycles += self._block.product_cycles

    def _combine(
        self, factors: np.ndarray, start: np.ndarray | None, result: np.ndarray
    ) -> np.ndarray:
        """Add the first vectors times some factors to `start`, and return the result's norm."""
        count, squares = len(factors), np.empty(factors.shape[1])
        narrow = self._group.lanes.zeros(count)
        narrow[...] = factors
        bind(self._c.combine, self._size, count, self._vectors, narrow, start, result, squares)()
        return np.sqrt(self._group.total(squares))

    def _precondition(
        self, vector: np.ndarray, minus: np.ndarray | None, wanted: np.ndarray
    ) -> np.ndarray:
        """Find M^-1 (vector - minus), in a unit that suits float32, and return that unit."""
        size = self._group.bind_norms(vector[: self._group.free])()[self._fields].sum(axis=0)
        self._apply(vector, minus, np.where(size == 0, 0.0, 1 / size), wanted)
        return size / self._block.scale

    def _apply(
        self, vector: np.ndarray, minus: np.ndarray | None, factor: np.ndarray, wanted: np.ndarray
    ) -> None:
        rhs = self._preconditioner.rhs
        bind(self._c.gather, self._size, self._block.sources, vector, minus, factor, rhs)()
        self._preconditioner.apply(wanted)
        self._group.cycles += self._block.preconditioner.cycles

    def _weigh(self) -> None:
        if len(self._fields) > 1:
            for segment, weight in zip(self._segments, self.weights, strict=True):
                self._z[segment] *= weight.astype(np.float32)

    def _scatter(self, vector: np.ndarray, factor: np.ndarray, to: np.ndarray, add: bool) -> None:
        """Take a weighted vector of the block's to the layout."""
        for segment, weight in zip(self._segments, self.weights, strict=True):
            sources = self._block.sources[segment]
            given = len(sources), sources, vector[segment], factor / weight, add, to
            bind(self._c.scatter, *given)()
