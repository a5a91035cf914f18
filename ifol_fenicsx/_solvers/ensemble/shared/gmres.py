"""Restarted GMRES for one block of the Jacobian, with the preconditioner on the left.

It minimises z = M^-1 (b - J x), which is the error times M^-1 J. So the error is z times some
*amplification*, which grows with the ways in which a sample is softer than the typical one. Each
solve measures it, as the distance that x went on to move from each earlier z. Each lane stops by
itself, so its result does not depend on the others.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._assembly.c.lanes import bind
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.group import Group
from ifol_fenicsx._solvers.ensemble.shared.arnoldi import RESTART, Cycle
from ifol_fenicsx._solvers.ensemble.shared.blocks import Block

SAFETY = 2.0
"""A measured amplification is taken times this."""

# A basis in float32 reduces z by no more than this between two restarts.
_CYCLE_REDUCTION = 1e-5
# A calibration asks for the first relative error, and must have reached the second.
_ASKED, _REACHED = 1e-3, 1e-2
_ROUNDS = 3
# A preconditioner is not fitted to a diagonal that is further from the typical one.
_MOST_RATIO = 1e8
# The processor cycles for each entry of a vector that is passed over.
_CYCLES = 4.0


class Target(NamedTuple):
    """When GMRES stops. Each number may differ from lane to lane.

    Attributes:
        goals: The error in each of the block's fields that is good enough.
        forcing: The relative error that is good enough whatever the goals.
        least: The relative error that is needed whatever the goals. With infinity, z itself may
            stand for the solution.
        convex: Whether to stop where the Jacobian shows a negative eigenvalue, as far from an
            energy's minimum it may. The solution so far leads downhill (truncated Newton).
    """

    goals: np.ndarray | float
    forcing: np.ndarray | float
    least: np.ndarray | float
    convex: bool
    bounded: bool = True


class Workspace:
    """What the solvers of one group's blocks use in turn.

    Attributes:
        solution: Takes each block's solution, in the layout's order.
    """

    def __init__(self, group: Group, rows: int) -> None:
        size = len(group.iterate)
        self.solution, self.direction, self.image = (group.lanes.double.zeros(size) for _ in "sdi")
        self.basis = group.lanes.zeros((RESTART + 1) * rows)
        self.solution_norms = group.bind_norms(self.solution[: group.free])


class Gmres:
    """Solves with one block, for one group. Every method is collective.

    Attributes:
        amplification: For each lane, the error over z.
        iterations: Those of each lane's last solve.
    """

    def __init__(self, group: Group, block: Block, space: Workspace, limit: int) -> None:
        lanes = group.lanes
        self.block = block
        self.amplification = np.ones(lanes.count)
        self.iterations = np.zeros(lanes.count, int)
        # What calibration has found beyond what was expected, and what the last solve measured.
        self._surprise, self._measured = np.ones((2, lanes.count))
        self._group = group
        self._space = space
        self._limit = limit
        self._c = library.shared(lanes)
        self._size = size = len(block.sources)
        self._preconditioner = block.preconditioner.application(lanes)
        self._z = self._preconditioner.solution[:size]
        self._basis = space.basis[: (RESTART + 1) * size].reshape(RESTART + 1, size, lanes.count)
        self._segments = [slice(*ends) for ends in pairwise(block.starts)]
        # Fields in other units count alike in the norm, as each is multiplied by its weight.
        self._weights = np.ones((len(block.fields), lanes.count))

    def expect(self, amplification: np.ndarray) -> None:
        """Take a new Jacobian, whose amplification is at least this."""
        self.amplification = np.fmax(amplification * self._surprise, self._measured)

    def fit(self, diagonal: np.ndarray, typical: np.ndarray) -> None:
        """Adapt the preconditioner to each lane's diagonal, in the layout's order."""
        sources = self.block.sources
        free = sources >= 0
        ratios = np.ones(self._z.shape, np.float32)
        ratios[free] = np.abs(diagonal[sources[free]]) / typical[sources[free], None]
        self._preconditioner.fit(np.fmin(np.fmax(ratios, 1 / _MOST_RATIO), _MOST_RATIO))

    def forget(self) -> None:
        """Take other samples."""
        self._surprise[:] = self._measured[:] = 1.0

    def solve(self, rhs: np.ndarray, target: Target, wanted: np.ndarray) -> np.ndarray:
        """Solve some lanes into the workspace's zero solution. One that fails is NaN.

        Returns:
            A bound on each field's error.
        """
        unit = self._precondition(rhs, None, wanted)
        self._weigh(unit)
        target = target._replace(goals=(target.goals * self._weights).min(axis=0))
        return self._iterate(rhs, unit, target, wanted) / self._weights

    def calibrate(self, rhs: np.ndarray, wanted: np.ndarray, convex: bool) -> np.ndarray:
        """Measure the amplification on a known solution, and return the lanes that found it.

        z hardly shows an error in a mode that costs a sample next to nothing, but this does.
        `rhs` only tells the sizes of the fields.
        """
        space, fields = self._space, list(self.block.fields)
        if len(fields) > 1:
            self._weigh(self._precondition(rhs, None, wanted))

        def error() -> np.ndarray:
            return np.linalg.norm(space.solution_norms()[fields] * self._weights, axis=0)

        # Noise with a mean holds every mode, the smooth and slow ones above all. J x = 0 is solved
        # from there, so x is its own error.
        self._z[...] = np.random.default_rng(0).uniform(-1, 2, (self._size, 1))
        self._scatter(self._z, np.ones(len(wanted)), space.solution, add=False)
        first = left = error()
        running, unit = wanted.copy(), self._restart(None, wanted)
        iterations = np.zeros(len(wanted), int)
        for _ in range(_ROUNDS):
            self._iterate(None, unit, Target(0.0, _ASKED * first / left, 0.0, convex), running)
            iterations += self.iterations * running
            # The z that GMRES keeps track of lacks what rounding has added to the error.
            left, unit = error(), self._restart(None, running)
            z = np.abs(unit) * self._extend(0, np.zeros((0, len(wanted))))
            excess = np.where(running, np.fmax(SAFETY * left / z / self.amplification, 1.0), 1.0)
            self._surprise *= excess
            self.amplification *= excess
            running &= left > _REACHED * first
            if not running.any():
                break
        self.iterations = iterations
        space.solution[self.block.sources[self.block.sources >= 0]] = 0.0
        return wanted & (left <= _REACHED * first)

    def _iterate(
        self, rhs: np.ndarray | None, unit: np.ndarray, target: Target, wanted: np.ndarray
    ) -> np.ndarray:
        """Go on from a z that is in place, in units of `unit`. Return the errors' bounds."""
        goal, forcing, least, convex, _ = target
        running = wanted.copy()
        size, bound = np.zeros((2, len(wanted)))
        self.iterations[wanted] = 0
        self._measured[wanted] = 1.0
        while True:
            cycle = Cycle(self._extend(0, np.zeros((0, len(wanted)))), unit)
            running &= cycle.first != 0
            if not self.iterations[wanted].any():
                guessed = 0.0 if self.block.exact else (1 + self.amplification) * cycle.first
                enough = running & (self.block.exact | ((least == np.inf) & (guessed <= goal)))
                cycle.take_z(enough)
                bound = np.where(enough, guessed, bound)
                running &= ~enough
            going = running.copy()
            while going.any() and cycle.length < RESTART:
                self._step(cycle, going)
                self.iterations += going
                if convex and (turned := going & cycle.indefinite()).any():
                    cycle.go_back(turned)
                    bound[turned] = np.inf
                    running &= ~turned
                    going &= ~turned
                self._measured[going] = np.fmax(self._measured, SAFETY * cycle.measured())[going]
                self.amplification = np.fmax(self.amplification, self._measured)
                size = np.maximum(size, cycle.size)
                bound[going] = (self.amplification * cycle.residual)[going]
                # A Newton step's relative error needs only an estimate, and no bound.
                leeway = (
                    1.0
                    if target.bounded
                    else self.amplification / np.fmax(self._measured / SAFETY, 1)
                )
                allowed = np.fmax(
                    leeway * forcing * size, np.fmin(0.7 * goal, leeway * least * size)
                )
                allowed = np.where(size < goal, np.fmin(allowed, goal), allowed)
                running &= (bound > allowed) & (self.iterations < self._limit)
                cycle.y[0, going & ~running & ~(bound <= allowed)] = np.nan
                going &= running & (cycle.residual > _CYCLE_REDUCTION * cycle.first)
            self._add_solution(cycle)
            if not running.any():
                return bound
            unit = self._restart(rhs, running)

    def _step(self, cycle: Cycle, going: np.ndarray) -> None:
        """Add one vector to the basis, by Arnoldi's method."""
        space, count = self._space, cycle.length + 1
        factor = np.where(going, 1 / cycle.norms[count - 1], 0.0)
        self._scatter(self._basis[count - 1], factor, space.direction, add=False)
        self._group.product(space.direction, space.image, self.block.part)
        self._apply(space.image, None, np.full(len(going), 1 / self.block.scale), going)
        self._apply_weights()
        sums = np.empty((count, 2, len(going)))
        bind(self._c.project, self._size, count, self._basis, self._z, sums)()
        overlaps = cycle.overlaps(self._group.total(sums))
        cycle.extend(overlaps, self._extend(count, -overlaps / cycle.norms[:count]), going)
        self._group.cycles += (
            self.block.product_cycles + _CYCLES * (8 + 2 * count) * self.block.rows
        )

    def _extend(self, count: int, weights: np.ndarray) -> np.ndarray:
        """Make z, plus some basis vectors times weights, the next one. Return its norm."""
        return self._combine(count, weights, self._z, self._basis[count])

    def _add_solution(self, cycle: Cycle) -> None:
        count = max(cycle.length, 1)
        size = np.abs(cycle.y).max(axis=0)
        weights = np.where(cycle.y[:count] == 0, 0.0, cycle.y[:count] / cycle.norms[:count] / size)
        self._combine(count, weights, None, self._z)
        self._scatter(self._z, size, self._space.solution, add=True)

    def _combine(
        self, count: int, weights: np.ndarray, start: np.ndarray | None, result: np.ndarray
    ) -> np.ndarray:
        narrow, squares = self._group.lanes.zeros(count), np.empty(weights.shape[1])
        narrow[...] = weights
        bind(self._c.combine, self._size, count, self._basis, narrow, start, result, squares)()
        return np.sqrt(self._group.total(squares))

    def _restart(self, rhs: np.ndarray | None, wanted: np.ndarray) -> np.ndarray:
        """Find z anew from the solution so far, and return its unit. None is a zero `rhs`."""
        image = self._space.image
        self._group.product(self._space.solution, image, self.block.part)
        self._group.cycles += self.block.product_cycles
        unit = -self._precondition(image, rhs, wanted)
        self._apply_weights()
        return unit

    def _precondition(
        self, vector: np.ndarray, minus: np.ndarray | None, wanted: np.ndarray
    ) -> np.ndarray:
        """Find M^-1 (vector - minus), in a unit that suits float32, and return that unit."""
        size = self._group.bind_norms(vector[: self._group.free])()[list(self.block.fields)].sum(0)
        self._apply(vector, minus, np.where(size == 0, 0.0, 1 / size), wanted)
        return size / self.block.scale

    def _apply(
        self, vector: np.ndarray, minus: np.ndarray | None, factor: np.ndarray, wanted: np.ndarray
    ) -> None:
        rhs, _, apply, _ = self._preconditioner
        bind(self._c.gather, self._size, self.block.sources, vector, minus, factor, rhs)()
        apply(wanted)
        self._group.cycles += self.block.preconditioner.cycles

    def _weigh(self, unit: np.ndarray) -> None:
        """Weigh each field by its size in the iterate, or in z if that is larger."""
        if len(self._segments) == 1:
            return
        squares = [np.square(self._z[each], dtype=float).sum(axis=0) for each in self._segments]
        sizes = np.abs(unit) * np.sqrt(self._group.total(np.array(squares)))
        sizes = np.fmax(sizes, self._group.sizes()[list(self.block.fields)])
        logarithms = np.log(np.where(sizes > 0, sizes, 1.0))
        self._weights = np.exp(logarithms.mean(axis=0) - logarithms)
        self._apply_weights()

    def _apply_weights(self) -> None:
        if len(self._segments) > 1:
            for segment, weight in zip(self._segments, self._weights, strict=True):
                self._z[segment] *= weight.astype(np.float32)

    def _scatter(self, vector: np.ndarray, factor: np.ndarray, to: np.ndarray, add: bool) -> None:
        """Take a weighted vector of the block's to the layout."""
        for segment, weight in zip(self._segments, self._weights, strict=True):
            sources = self.block.sources[segment]
            bind(
                self._c.scatter, len(sources), sources, vector[segment], factor / weight, add, to
            )()
