"""Restarted GMRES for one block of the Jacobian, with the preconditioner on the left.

It minimises z = M^-1 (b - J x), which is the error times M^-1 J. So the error is z times some
*amplification*, which grows with the ways in which a sample is softer than the typical one. Each
solve measures it, as the distance that x went on to move from each earlier z. Each lane stops by
itself, so its result does not depend on the others.
"""

from typing import NamedTuple

import numpy as np

from ifol_fenicsx._solvers.ensemble.shared.arnoldi import RESTART, Cycle
from ifol_fenicsx._solvers.ensemble.shared.basis import Basis
from ifol_fenicsx._solvers.ensemble.shared.blocks import Block

# A measured amplification is taken times this.
_SAFETY = 2.0
# A bound that meets a goal is under this fraction of it, so that the next one is under the goal.
_MARGIN = 0.7
# A basis in float32 reduces z by no more than this between two restarts.
_CYCLE_REDUCTION = 1e-5
# A calibration asks for this fraction of the error that it must reach, up to so many times.
_ASKED, _ROUNDS = 0.1, 3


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


class Gmres:
    """Solves with one block, for one group. Every method is collective.

    Args:
        block: The block.
        basis: Its vectors.
        limit: The iterations past which a solve has failed.

    Attributes:
        amplification: For each lane, the error over z.
        iterations: Those of each lane's last solve.
    """

    def __init__(self, block: Block, basis: Basis, limit: int) -> None:
        count = basis.weights.shape[1]
        self.block = block
        self.basis = basis
        self.amplification = np.ones(count)
        self.iterations = np.zeros(count, int)
        self._limit = limit
        # What calibration has found beyond what was expected, and what the last solve measured.
        self._surprise, self._measured = np.ones((2, count))

    def forget(self) -> None:
        """Take other samples."""
        self._surprise[:] = self._measured[:] = 1.0

    def expect(self, amplification: np.ndarray) -> None:
        """Take a new Jacobian, whose amplification is at least this."""
        self.amplification = np.fmax(amplification * self._surprise, _SAFETY * self._measured)

    def solve(self, rhs: np.ndarray, target: Target, wanted: np.ndarray) -> np.ndarray:
        """Solve some lanes into the workspace's zero solution. One that fails is NaN.

        Returns:
            A bound on each field's error.
        """
        cycle, weights = self.basis.start(rhs, wanted), self.basis.weights
        goal = (target.goals * weights).min(axis=0)
        # z is the solution, or it is near enough to tell that the solution is small.
        bound = (
            np.zeros(len(wanted)) if self.block.exact else (1 + self.amplification) * cycle.first
        )
        settled = wanted & (self.block.exact | ((target.least == np.inf) & (bound <= goal)))
        cycle.take_z(settled)
        found = self._iterate(rhs, cycle, target._replace(goals=goal), wanted & ~settled)
        return np.where(settled, bound, found) / weights

    def calibrate(
        self, rhs: np.ndarray, wanted: np.ndarray, reach: np.ndarray | float, convex: bool
    ) -> np.ndarray:
        """Measure the amplification on a known solution, and return the lanes that found it.

        z hardly shows an error in a mode that costs a sample next to nothing, but this does.

        Args:
            rhs: Tells the sizes of the fields.
            wanted: The lanes to calibrate.
            reach: The relative error to which the known solution must be found.
            convex: As in `Target`.
        """
        basis, expected = self.basis, self.amplification
        if len(self.block.fields) > 1:
            basis.start(rhs, wanted)
        # Noise with a mean holds every mode, the smooth and slow ones above all. J x = 0 is solved
        # from there, so x is its own error.
        basis.set_solution(np.random.default_rng(0).uniform(-1, 2, (len(self.block.sources), 1)))
        error = basis.solution_norm()
        allowed, running, iterations = reach * error, wanted.copy(), np.zeros(len(wanted), int)
        cycle = basis.restart(None, wanted)
        for _ in range(_ROUNDS):
            forcing = _ASKED * allowed / error * _SAFETY / self.amplification
            self._iterate(None, cycle, Target(0.0, forcing, 0.0, convex), running)
            iterations += self.iterations * running
            # The z that GMRES keeps track of lacks what rounding has added to the error.
            error, cycle = basis.solution_norm(), basis.restart(None, running)
            found = np.where(running, _SAFETY * error / cycle.first, 0.0)
            self.amplification = np.fmax(self.amplification, found)
            running &= error > allowed
            if not running.any():
                break
        self.iterations = iterations
        self._surprise *= self.amplification / expected
        basis.set_solution(0.0)
        return wanted & (error <= allowed)

    def _iterate(
        self, rhs: np.ndarray | None, cycle: Cycle, target: Target, wanted: np.ndarray
    ) -> np.ndarray:
        """Finish a solve whose first cycle has begun, and return bounds on the weighted errors."""
        running = wanted.copy()
        size, bound = np.zeros((2, len(wanted)))
        self.iterations[wanted] = 0
        self._measured[wanted] = 1.0
        while True:
            running &= cycle.first != 0
            going = running.copy()
            while going.any() and cycle.length < RESTART:
                self.basis.extend(cycle, going)
                self.iterations += going
                if target.convex and (turned := going & cycle.indefinite()).any():
                    cycle.go_back(turned)
                    bound[turned] = np.inf
                    running &= ~turned
                    going &= ~turned
                self._measured[going] = np.fmax(self._measured, cycle.measured())[going]
                self.amplification = np.fmax(self.amplification, _SAFETY * self._measured)
                size = np.maximum(size, cycle.size)
                bound[going] = (self.amplification * cycle.residual)[going]
                met = going & _meets(target, self._measured * cycle.residual / size, bound, size)
                failed = going & ~met & (np.isnan(bound) | (self.iterations >= self._limit))
                cycle.y[0, failed] = np.nan
                running &= ~(met | failed)
                going &= running & (cycle.residual > _CYCLE_REDUCTION * cycle.first)
            self.basis.add_solution(cycle)
            if not running.any():
                return bound
            cycle = self.basis.restart(rhs, running)


def _meets(target: Target, error: np.ndarray, bound: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Return where an estimate of the relative error, and a bound on the error, are good enough."""
    # A correction that is under the goal may end a solve, so then its bound must be under it too.
    forced = (error <= target.forcing) & ((size >= target.goals) | (bound <= target.goals))
    return forced | ((bound <= _MARGIN * target.goals) & (error <= target.least))
