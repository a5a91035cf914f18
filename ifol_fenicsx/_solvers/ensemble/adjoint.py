"""The engine's jobs with the Jacobian at a known solution: tangent and adjoint solves."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._assembly.protocol import Gradients, LaneArrays, Submatrix
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.group import Group, Residual
from ifol_fenicsx._solvers.ensemble.jobs import Job, Task
from ifol_fenicsx._solvers.ensemble.status import Status
from ifol_fenicsx._solvers.reference import sensitivity
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._solvers.solution import Outcome, failure
from ifol_fenicsx._solvers.stepping import Timeline


class Functional(NamedTuple):
    """A functional's derivatives: by DOLFINx, and in lanes, which maybe one thread only may use."""

    plain: Derivatives
    in_lanes: Callable[[LaneArrays], Gradients]
    concurrent: bool


class _Linearised(Job):
    """Systems with the Jacobian at given states, shape (samples, dofs), or with its transpose."""

    def __init__(
        self,
        equations: Equations,
        timeline: Timeline,
        rule: StoppingRule,
        u: np.ndarray,
        transposed: bool,
        concurrent: bool = True,
    ) -> None:
        super().__init__(equations, timeline, rule, concurrent)
        self._u = u
        self._transposed = transposed

    def state(self, task: Task) -> np.ndarray:
        return self._u[task.sample]

    def _right_hand_side(self, group: Group, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the partial sums in lanes, in the layout's order."""
        raise NotImplementedError

    def _load(self, group: Group, samples: np.ndarray, steps: np.ndarray, first: bool) -> Residual:
        arrays, transposed = group.arrays, self._transposed
        if first:
            for name in self._x:
                group.pack(self._inputs(name, samples, steps), arrays.x[name], dofs=False)
            group.pack(self._u[samples], arrays.u)
            group.forget()
            group.linearise(transposed=transposed)
        rhs = group.summed(group.restrict(self._right_hand_side(group, samples, steps), transposed))
        arrays.direction[...] = 0.0
        is_zero = True

        def evaluate() -> None:
            nonlocal is_zero
            if is_zero:
                np.negative(rhs, arrays.result)
                is_zero = False
            else:
                group.product(arrays.direction, arrays.result, Submatrix(transposed))
                arrays.result -= rhs

        return Residual(arrays.direction, evaluate, True, transposed)


class LinearSolve(_Linearised):
    """One system for each sample, with zero Dirichlet values. `rhs` holds partial sums.

    Attributes:
        solutions: Shape (samples, dofs). NaN where there is none.
    """

    def __init__(
        self,
        equations: Equations,
        batch: Batch,
        rule: StoppingRule,
        u: np.ndarray,
        transposed: bool,
        rhs: np.ndarray,
    ) -> None:
        super().__init__(equations, Timeline(batch, (), 1), rule, u, transposed)
        self._rhs = rhs
        self.solutions = np.full(rhs.shape, np.nan)

    def _right_hand_side(self, group: Group, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return _packed(group, self._rhs[samples] * self._equations.free)

    def _store(
        self, group: Group, samples: np.ndarray, steps: np.ndarray, status: np.ndarray
    ) -> None:
        found = self._constraints.prolong(group.unpack(group.iterate).T, self._transposed).T
        done = status == Status.CONVERGED
        self.solutions[samples[done]] = found[done]

    def _by_petsc(self, sample: int, step: int) -> Outcome:
        equations = self._equations
        rhs = np.where(equations.free, equations.ranks.add_copies(self._rhs[sample]), 0.0)
        given = self._u[sample], self.sample(sample, step), rhs, self._transposed
        self.solutions[sample] = found = sensitivity.solve_linear(equations, *given)
        if equations.finite(found):
            return Outcome(found, True, 1, 0.0)
        return failure(0, "the Jacobian is singular")


class _Adjoint(_Linearised):
    """The gradients of some numbers, by one adjoint solve for each.

    Attributes:
        gradients: For each number, the gradient in each input, shape (samples, entries).
    """

    def __init__(
        self,
        equations: Equations,
        timeline: Timeline,
        rule: StoppingRule,
        u: np.ndarray,
        concurrent: bool = True,
    ) -> None:
        super().__init__(equations, timeline, rule, u, True, concurrent)
        self._partials: dict[Group, Gradients] = {}
        sizes = {name: math.prod(each.shape) for name, each in equations.problem.inputs.items()}
        self.gradients = [
            {name: np.full((self.count, size), np.nan) for name, size in sizes.items()}
            for _ in range(timeline.steps)
        ]

    def _derivatives(self, group: Group, samples: np.ndarray, steps: np.ndarray) -> Gradients:
        """Return this rank's part of the numbers' partial derivatives."""
        raise NotImplementedError

    def _right_hand_side(self, group: Group, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        self._partials[group] = self._derivatives(group, samples, steps)
        return self._partials[group][0]

    def _store(
        self, group: Group, samples: np.ndarray, steps: np.ndarray, status: np.ndarray
    ) -> None:
        problem = self._equations.problem
        (in_u, in_x), (through_u, through_x) = self._partials[group], group.pull_back()
        for name, each in problem.inputs.items():
            partial = in_x[name] - through_x[name]
            if name in problem.boundary.varying:
                dofs, entries = problem.boundary.varying[name]
                reactions = group.restrict(in_u - through_u, True)
                np.add.at(partial, entries, reactions[group.layout.positions[dofs]])
            rows = group.unpack(partial, dofs=False)
            for lane in np.flatnonzero(status == Status.CONVERGED):
                total = sensitivity.summed(problem, each, rows[lane])
                self.gradients[steps[lane]][name][samples[lane]] = total

    def _keep(self, sample: int, step: int, gradient: sensitivity.Gradient) -> Outcome:
        for name, values in gradient.items():
            self.gradients[step][name][sample] = np.ravel(values)
        return Outcome(self._u[sample], True, 1, 0.0)


class Gradient(_Adjoint):
    """The gradients of some functionals."""

    def __init__(
        self,
        equations: Equations,
        batch: Batch,
        rule: StoppingRule,
        u: np.ndarray,
        functionals: Sequence[Functional],
    ) -> None:
        concurrent = all(each.concurrent for each in functionals)
        super().__init__(equations, Timeline(batch, (), len(functionals)), rule, u, concurrent)
        self._functionals = functionals

    def _derivatives(self, group: Group, samples: np.ndarray, steps: np.ndarray) -> Gradients:
        # After a fallback, a group's lanes may be at different functionals.
        in_u, in_x = self._functionals[steps[0]].in_lanes(group.arrays)
        for step in sorted(set(steps) - {steps[0]}):
            more_u, more_x = self._functionals[step].in_lanes(group.arrays)
            for whole, part in (in_u, more_u), *((in_x[n], more_x[n]) for n in self._x):
                whole[:, steps == step] = part[:, steps == step]
        return in_u, in_x

    def _by_petsc(self, sample: int, step: int) -> Outcome:
        wanted, x = [self._functionals[step].plain], self.sample(sample, step)
        (found,) = sensitivity.reference_gradients(self._equations, wanted, self._u[sample], x)
        return self._keep(sample, step, found)


class PullBack(_Adjoint):
    """The gradient of c' u, with partial sums c for each sample."""

    def __init__(
        self, equations: Equations, batch: Batch, rule: StoppingRule, u: np.ndarray, c: np.ndarray
    ) -> None:
        super().__init__(equations, Timeline(batch, (), 1), rule, u)
        self._c = c

    def _derivatives(self, group: Group, samples: np.ndarray, steps: np.ndarray) -> Gradients:
        return _packed(group, self._c[samples]), dict.fromkeys(self._x, np.zeros(1))

    def _by_petsc(self, sample: int, step: int) -> Outcome:
        given = self._u[sample], self.sample(sample, step), self._c[sample]
        return self._keep(sample, step, sensitivity.pull_back(self._equations, *given))


def _packed(group: Group, rows: np.ndarray) -> np.ndarray:
    lanes = np.empty_like(group.iterate)
    group.pack(rows, lanes)
    return lanes
