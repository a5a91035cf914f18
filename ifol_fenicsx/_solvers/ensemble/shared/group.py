"""A group that stores no matrix. Its kernels multiply with each sample's Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes, bind
from ifol_fenicsx._assembly.protocol import Assembler, Submatrix
from ifol_fenicsx._runtime.collective import anywhere, largest
from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.group import Group
from ifol_fenicsx._solvers.ensemble.linear.protocol import Accuracy
from ifol_fenicsx._solvers.ensemble.shared.basis import Basis, Workspace
from ifol_fenicsx._solvers.ensemble.shared.blocks import Block, Turn
from ifol_fenicsx._solvers.ensemble.shared.gmres import Gmres, Target
from ifol_fenicsx._solvers.reference.equations import Equations, Sample

# A sample is unfamiliar if an input differs from the typical one by the first factor, or if its
# diagonal over the typical one varies by the second.
_UNFAMILIAR, _CONTRAST = 30.0, 100.0
# The relative error that a correction needs, if a mere estimate of it will not do; and that which
# an unfamiliar sample's first one needs.
_LEAST, _CAREFUL = 0.1, 1e-3
# A calibration must find its known solution to this relative error.
_REACH = 1e-2
# A block that others read is solved this much better, as they may magnify its error.
_UPSTREAM = 0.01
# |J| |v| is estimated from up to so many products with random signs.
_PROBES = 4


class Typical(NamedTuple):
    """What is known of the sample that the preconditioners were made for.

    Attributes:
        blocks: Returns its blocks, or those of its transpose.
        diagonal: The magnitudes on its Jacobian's diagonal.
        inputs: Those of its inputs that are positive and that the Jacobian depends on, as columns.
        amplifications: Each block's, for a sample that is nowhere softer.
        limit: The iterations past which a solve has failed.
    """

    blocks: Callable[[bool], list[Block]]
    diagonal: np.ndarray
    inputs: Mapping[str, np.ndarray]
    amplifications: Mapping[Turn, float]
    limit: int


class Calibration(NamedTuple):
    """How each lane has fared with a known solution.

    Attributes:
        regular: Whether it was found.
        iterations: Those that it took.
        amplification: The part of that which the lane's diagonal does not explain.
    """

    regular: np.ndarray
    iterations: np.ndarray
    amplification: np.ndarray


class SharedGroup(Group):
    """Solves by GMRES, block after block. `Group` describes the methods."""

    exact = False
    # A correction is kept in float32.
    finest = 1e-7

    def __init__(
        self, equations: Equations, assembler: Assembler, lanes: Lanes, typical: Typical
    ) -> None:
        super().__init__(equations, assembler, lanes, library.shared(lanes))
        blocks = typical.blocks(False)
        iteration = sum(each.product_cycles + each.preconditioner.cycles for each in blocks)
        self._linearise_cycles = float(largest(equations.comm, assembler.linearise_cycles(lanes)))
        self.costs = self._residual_cycles + 10 * iteration, self._linearise_cycles
        self._typical = typical
        self._space = Workspace(self, max(len(each.sources) for each in blocks))
        self._diagonal, self._rhs = (lanes.double.zeros(len(self.iterate)) for _ in range(2))
        self._rhs_norms = self.bind_norms(self._rhs[: self.free])
        self._solvers: dict[bool, list[Gmres]] = {}
        self._softness = np.ones((self.fields, lanes.count))
        # A sample may be nearly singular though its diagonal does not show it: in a constant if
        # there is no Dirichlet value, and in any mode if there are pivots of both signs.
        self._floating = anywhere(equations.comm, equations.lift.floating.any())
        self._indefinite = not all(each.preconditioner.definite for each in blocks)
        self._regular = np.ones(lanes.count, bool)
        self._calibrated = np.zeros(lanes.count, bool)
        self._unfamiliar = np.zeros(lanes.count, bool)

    def forget(self) -> None:
        super().forget()
        self._regular[:] = True
        self._calibrated[:] = False
        for solvers in self._solvers.values():
            for solver in solvers:
                solver.forget()

    def linearise(self, drift: float = np.inf, transposed: bool = False) -> None:
        self.jacobian = transposed
        self._halo.update(self.arrays.u)
        self.assembly.linearise()
        self.assembly.diagonal(self._diagonal)
        self._halo.accumulate(self._diagonal)
        self.cycles += self._linearise_cycles
        self._softness, stiffness = self._contrast()
        unfamiliar = (self._softness * stiffness).max(axis=0) > _CONTRAST
        for name, typical in self._typical.inputs.items():
            ratios = self.arrays.x[name] / typical
            unfamiliar |= ((ratios > _UNFAMILIAR) | (ratios < 1 / _UNFAMILIAR)).any(axis=0)
        self._unfamiliar = self.total(unfamiliar | self._indefinite) > 0
        for solver in self._in_turn():
            expected = self._typical.amplifications[solver.block.turn] * self._softness_of(solver)
            solver.expect(expected)
            if solver.block.preconditioner.adapts:
                solver.basis.fit(self._diagonal, self._typical.diagonal)

    def correct(self, accuracy: Accuracy, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solution = self._space.solution
        solution[...] = 0.0
        bounds = np.zeros((self.fields, self.lanes.count))
        goals = bounds.copy() if accuracy.goals is None else accuracy.goals
        doubtful = wanted & self._unproven & accuracy.final
        self._calibrated |= doubtful
        forcing = np.where(
            doubtful & self._unfamiliar, np.fmin(accuracy.forcing, _CAREFUL), accuracy.forcing
        )
        least = np.where(accuracy.rough & ~self._unfamiliar, np.inf, _LEAST)
        least = np.where(doubtful & self._unfamiliar, _CAREFUL, least)
        for solver in self._in_turn():
            block, rhs = solver.block, self._right_hand_side(solver.block)
            fields = list(block.fields)
            target = Target(goals[fields], forcing, least, accuracy.convex)
            if block.turn.before if self.jacobian else block.turn.after:
                better = np.maximum(_UPSTREAM * forcing, self.finest), np.fmin(least, _LEAST)
                target = Target(_UPSTREAM * goals[fields], *better, accuracy.convex)
            if doubtful.any() and not block.constant:
                # The share of noise in one mode falls with the root of their number.
                reach = _REACH / np.where(self._unfamiliar, np.sqrt(self._equations.size), 1.0)
                self._regular &= ~doubtful | solver.calibrate(rhs, doubtful, reach, accuracy.convex)
            if (wanted & self._regular).any():
                bounds[fields] = solver.solve(rhs, target, wanted & self._regular)
        steps = self._space.solution_norms()
        self._scale[:] = np.where(steps.any(axis=0), steps.max(axis=0), 1.0)
        np.multiply(solution[: self.free], 1 / self._scale, self._step, casting="same_kind")
        return np.where(self._regular, steps, np.nan), bounds

    def calibrate(self, u: np.ndarray, samples: Sequence[Sample]) -> list[Calibration]:
        """Solve for a known solution with each block, for some samples at one state."""
        self.load(u, samples)
        self.residual()
        self.linearise()
        found = []
        for solver in self._in_turn():
            regular = solver.calibrate(
                self.arrays.result, np.ones(self.lanes.count, bool), _REACH, False
            )
            amplification = solver.amplification / self._softness_of(solver)
            found.append(Calibration(regular, solver.iterations.copy(), amplification))
        return found

    def merit(self) -> np.ndarray:
        n = self.free
        self._rhs[...] = 0.0
        diagonal = self._diagonal[:n]
        np.divide(self.arrays.result[:n], diagonal, self._rhs[:n], where=diagonal != 0)
        return self._rhs_norms()

    def model_holds(self, error: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        n, arrays, space = self.free, self.arrays, self._space
        length = np.where(wanted, convergence.REACH * convergence.stretch(error), 0.0)
        step, defect = space.direction[:n], self._rhs[:n]
        np.multiply(self._step, length * self._scale, step)
        self.product(space.direction, space.image, self._whole)
        np.subtract(space.image[:n], arrays.result[:n], defect)
        self.advance(length, arrays.u)
        self.residual()
        defect += arrays.result[:n]
        np.abs(defect, defect)
        arrays.u[...] = self.iterate
        self._halo.update(arrays.u)

        # Each of these is under |J| times the allowance, and they come close to it.
        allowance = convergence.SLACK * np.abs(step) + convergence.ROUNDING * np.abs(arrays.u[:n])
        failing = ~(defect <= np.abs(self._diagonal[:n]) * allowance)
        for signs in self._signs:
            if not self.total(failing.any(axis=0))[wanted].any():
                break
            np.multiply(allowance, signs, step)
            self.product(space.direction, space.image, self._whole)
            failing &= ~(defect <= np.abs(space.image[:n]))
        # A lane that has come near too quickly to be calibrated needs another correction.
        return wanted & ~self._unproven & (self.total(failing.any(axis=0)) == 0)

    def regular(self, wanted: np.ndarray) -> np.ndarray:
        return wanted & self._regular

    def definite(self) -> np.ndarray:
        """Answer for the typical sample, in every lane."""
        block, *others = self._typical.blocks(False)
        definite = block.preconditioner.definite and not others
        return np.full(self.lanes.count, np.sign(block.scale) if definite else 0, int)

    def couplings(self, lane: int) -> np.ndarray:
        n, space = self.free, self._space
        counts = self.total(np.bincount(self.field[: self.layout.owned], minlength=self.fields))
        columns = []
        for field, count in enumerate(counts):
            space.direction[:n] = self._signs[0] * (self.field[:n, None] == field) / np.sqrt(count)
            self.product(space.direction, self._rhs, self._whole)
            columns.append(self._rhs_norms()[:, lane])
        return np.array(columns).T

    @property
    def _unproven(self) -> np.ndarray:
        """The lanes whose bounds cannot be relied on until they are calibrated."""
        return (self._unfamiliar | self._floating) & ~self._calibrated

    @property
    def _whole(self) -> Submatrix:
        return Submatrix(bool(self.jacobian))

    @cached_property
    def _signs(self) -> np.ndarray:
        return np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_PROBES, self.free, 1))

    def _in_turn(self) -> list[Gmres]:
        """Return the solver of each block of what is linearised."""
        transposed, typical = bool(self.jacobian), self._typical
        if transposed not in self._solvers:
            blocks = typical.blocks(transposed)
            self._solvers[transposed] = [
                Gmres(b, Basis(self, b, self._space), typical.limit) for b in blocks
            ]
        return self._solvers[transposed]

    def _right_hand_side(self, block: Block) -> np.ndarray:
        """Return the residual, less what the earlier blocks' corrections do to this one."""
        coupling = block.turn.parts(bool(self.jacobian))[1]
        if coupling is None:
            return self.arrays.result
        self.product(self._space.solution, self._rhs, coupling)
        return np.subtract(self.arrays.result, self._rhs, self._rhs)

    def _contrast(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the most that each field's diagonal is under the typical one, and over it."""
        extremes = np.zeros((2, self.fields, self.lanes.count))
        given = self.free, self.field, self._typical.diagonal, self._diagonal, *extremes
        bind(self._library.contrast, *given)()
        softness, stiffness = largest(self._equations.comm, extremes)
        return np.where(softness > 0, softness, 1.0), stiffness

    def _softness_of(self, solver: Gmres) -> np.ndarray:
        """Return by how much each lane's diagonal raises a block's amplification."""
        softness = self._softness[list(solver.block.fields)].max(axis=0)
        return np.sqrt(softness) if solver.block.preconditioner.adapts else softness
