"""The engine's job of solving the problem's own equations, with its first guesses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.constrained import ConstrainedAssembly
from ifol_fenicsx._solvers.ensemble.group import Group, Residual
from ifol_fenicsx._solvers.ensemble.jobs import Job, Task
from ifol_fenicsx._solvers.ensemble.newton import step_to_boundary
from ifol_fenicsx._solvers.ensemble.status import IMPRECISE, Status
from ifol_fenicsx._solvers.reference.equations import DIRICHLET_RTOL, Equations
from ifol_fenicsx._solvers.reference.newton import solve_sample
from ifol_fenicsx._solvers.reference.nullspace import is_unbalanced
from ifol_fenicsx._solvers.solution import Outcome, failure
from ifol_fenicsx._solvers.stepping import Timeline, bad_state

# The most values of first guesses that are given their Dirichlet values at once.
_VALUES_AT_ONCE = 2**23


class Guesses(NamedTuple):
    """The sources of first guesses. The first that has one is used.

    Attributes:
        given: The user's, shape ([samples,] dofs). Every attempt starts from it.
        learned: Returns those of a slice of the samples, for the first attempt. NaN is none.
        mean: The solution for the mean input. A time step starts from the one before, and anything
            else that is nonlinear as the reference would.
    """

    given: np.ndarray | None = None
    learned: Callable[[slice], np.ndarray] | None = None
    mean: np.ndarray | None = None


class Solve(Job):
    """One solve for each sample, or its time steps.

    Args:
        equations: The equations.
        timeline: The inputs.
        rule: When to stop. With learned guesses, its `last_step` is for the samples that get one.
        guesses: The first guesses.
        watched: The inputs that the Jacobian depends on.
        check_loads: Whether to fail a sample whose load is not compatible with the null space.

    Attributes:
        u: The results, shape (samples, steps, dofs). NaN where there is none.
    """

    def __init__(
        self,
        equations: Equations,
        timeline: Timeline,
        rule: StoppingRule,
        guesses: Guesses,
        watched: set[str],
        check_loads: bool = True,
    ) -> None:
        self._states = states = equations.problem.states
        updated = states is not None and timeline.steps > 1
        super().__init__(
            equations, timeline, rule, states.concurrent if states and updated else True
        )
        self.u = np.empty((self.count, self.steps, len(equations.free)))
        self._guesses = guesses
        self._watched = watched
        self._check_loads = check_loads and bool(self._constraints.null.shape[1])
        self._state = equations.problem.state
        # The first guess of some samples' next solves, and those for which it began as learned.
        self._next: dict[int, np.ndarray] = {}
        self._learned: set[int] = set()
        # Each sample's other states, as its next step needs them.
        self._latest: dict[str, np.ndarray] = {}
        if states and updated:
            every = np.arange(self.count)
            self._latest = {
                name: super()._inputs(name, every, 0 * every).astype(np.float64, "C")
                for name in states.names
                if name != self._state
            }

    def begin(self, samples: np.ndarray) -> list[Task]:
        tasks, (given, learned, mean) = super().begin(samples), self._guesses
        if given is None and learned is not None:
            first, end = samples[0], samples[-1] + 1
            rows = np.broadcast_to(learned(slice(first, end)), (end - first, self.u.shape[2]))
            probe = np.flatnonzero(self._equations.free)[:1]
            lacking = self._equations.ranks.add(np.isnan(rows[:, probe]).any(axis=1)) > 0
            got = {task.sample for task in tasks if not lacking[task.sample - first]}
            self._next |= {sample: rows[sample - first] for sample in got}
            self._learned |= got
            tasks = [task._replace(verified=task.sample not in got) for task in tasks]
        nonlinear = not self._equations.weak.linear
        if nonlinear and (given is not None or (mean is None and not self._state)):
            # Newton's own step to the Dirichlet values could leave the branch of a user's guess.
            self.restart([task for task in tasks if task.sample not in self._next])
        return tasks

    def drop_learned_guess(self, sample: int) -> bool:
        if sample not in self._learned or self._guesses.mean is None:
            return False
        self._learned.remove(sample)
        self._next.pop(sample, None)
        return True

    def restart(self, tasks: Sequence[Task]) -> None:
        equations, given = self._equations, self._guesses.given
        for task in tasks:
            self._next.pop(task.sample, None)
        if equations.weak.linear:
            return
        at_once = max(1, _VALUES_AT_ONCE // equations.size)
        for first in range(0, len(tasks), at_once):
            some = tasks[first : first + at_once]
            samples, steps = np.array([task[:2] for task in some]).T
            if given is not None:
                rows = given[samples] if given.ndim > 1 else given
            elif self._state or steps.any():
                rows = self._before(samples, steps, equations.fixed_start)
            else:
                rows = equations.fixed_start
            varying = some if equations.problem.boundary.varying else some[:1]
            rows = equations.with_boundary(rows, *(self.sample(*task[:2]) for task in varying))
            self._next |= zip(
                samples.tolist(), np.broadcast_to(rows, (len(some), self.u.shape[2])), strict=True
            )

    def refuse(self, sample: int, fault: str) -> None:
        """Give a reason why a sample is not tried."""
        self.u[sample] = np.nan
        self.converged[sample] = False
        self.error[sample] = np.inf
        self.messages[sample] = fault

    def state(self, task: Task) -> np.ndarray:
        return self._next[task.sample]

    def _inputs(self, name: str, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return one input for each lane. The states are those that the step before has left."""
        if name in self._latest:
            return self._latest[name][samples]
        if name != self._state or not steps.any():
            return super()._inputs(name, samples, steps)
        rows, initial = self.u[samples, steps - 1], steps == 0
        rows[initial] = super()._inputs(name, samples[initial], steps[initial])
        return rows

    def _load(self, group: Group, samples: np.ndarray, steps: np.ndarray, first: bool) -> Residual:
        arrays, linear = group.arrays, self._equations.weak.linear
        stepped = self._states.names if self._states else []
        changed = list(self._x) if first else [*self._timeline.scheduled, *stepped]
        x = {name: self._inputs(name, samples, steps) for name in changed}
        for name, rows in x.items():
            group.pack(rows, arrays.x[name], dofs=False)
        if linear:
            stale = not self._watched.isdisjoint(changed)
        else:
            # The Jacobian changes with the states anyway, and Newton's method sees when it matters.
            stale = first or not self._watched.isdisjoint(self._timeline.scheduled)
        if stale:
            group.forget()
        previous = x[self._state] if self._state and self._guesses.given is None else None
        group.pack(
            self._constraints.reduce(self._first_guesses(samples, steps, previous).T).T, arrays.u
        )
        self._set_boundary(group)
        return Residual(arrays.u, group.residual, linear)

    def _store(
        self, group: Group, samples: np.ndarray, steps: np.ndarray, status: np.ndarray
    ) -> None:
        if self._check_loads and (status == Status.CONVERGED).any():
            assert isinstance(group.assembly, ConstrainedAssembly)
            imbalance = group.assembly.imbalance(group.unpack(group.iterate).T)
            tolerance = max(self._rule.rtol or 0.0, self._rule.last_step or 0.0)
            unbalanced = is_unbalanced(
                np.where(status == Status.CONVERGED, imbalance, 0), tolerance
            )
            status[unbalanced] = Status.UNBALANCED
        found = self._constraints.prolong(group.unpack(group.iterate).T).T
        for lane in np.flatnonzero(status != Status.RUNNING):
            self._next.pop(samples[lane], None)
            if status[lane] == Status.CONVERGED:
                self.u[samples[lane], steps[lane]] = found[lane]
            elif status[lane] in (Status.PAUSED, *IMPRECISE):
                self._next[samples[lane]] = found[lane].copy()
        going = (status == Status.CONVERGED) & (steps + 1 < self.steps)
        if self._states and self._latest and going.any():
            u = group.lanes.double.zeros(self.u.shape[2])
            group.pack(found, u, dofs=False)
            new = self._states.in_lanes(u, group.arrays.x)
            for name, latest in self._latest.items():
                rows = group.unpack(new[name], dofs=False)
                latest.reshape(self.count, -1)[samples[going]] = rows[going]

    def _by_petsc(self, sample: int, step: int) -> Outcome:
        x, guess = self.sample(sample, step), self._guesses.given
        if step:
            guess = None if self._state else self.u[sample, step - 1]
        elif guess is not None and guess.ndim > 1:
            guess = guess[sample]
        self._next.pop(sample, None)
        if step and (fault := bad_state(self._equations, x)):
            outcome = failure(self.u.shape[2], fault)
        else:
            rtol, _, centred = self._rule
            outcome = solve_sample(self._equations, x, {}, rtol, guess, centred)
        self.u[sample, step] = outcome.u
        if not outcome.converged:
            self.u[sample, step + 1 :] = np.nan
        elif self._states and self._latest:
            new = self._states.in_rows(outcome.u[None], {n: a[None] for n, a in x.items()})
            for name, latest in self._latest.items():
                latest[sample] = new[name][0]
        return outcome

    def _before(self, samples: np.ndarray, steps: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return the solutions of the step before; `first` where there are none."""
        if self._state:
            return self._inputs(self._state, samples, steps)
        rows = np.tile(first, (len(samples), 1))
        rows[steps > 0] = self.u[samples[steps > 0], steps[steps > 0] - 1]
        return rows

    def _first_guesses(
        self, samples: np.ndarray, steps: np.ndarray, previous: np.ndarray | None
    ) -> np.ndarray:
        """Return a row for each lane. `previous` is the state's input, if that is to be taken."""
        given, _, mean = self._guesses
        pending = [self._next.get(sample) for sample in samples.tolist()]
        if all(row is not None for row in pending):
            return np.array(pending, np.float64)
        if given is not None:
            rows = np.broadcast_to(given, self.u[:, 0].shape)[samples]
        elif previous is not None:
            rows = previous
        else:
            rows = self._before(samples, steps, np.zeros(self.u.shape[2]) if mean is None else mean)
        for lane, row in enumerate(pending):
            if row is not None:
                rows[lane] = row
        return rows

    def _set_boundary(self, group: Group) -> None:
        """Write the Dirichlet values. Where they move far, the free dofs take a Newton step."""
        arrays, boundary, layout = group.arrays, self._equations.problem.boundary, group.layout
        held = slice(layout.free, layout.owned)
        values = np.repeat(boundary.values[layout.dofs[layout.free :], None], group.lanes.count, 1)
        for name, (dofs, entries) in boundary.varying.items():
            values[layout.positions[dofs] - layout.free] = arrays.x[name][entries]
        values = values[: layout.owned - layout.free]
        if not self._equations.weak.linear:
            change = values - arrays.u[held]
            gap, size = largest(self._equations.comm, np.abs([change, values]).max(1, initial=0.0))
            if (far := gap > DIRICHLET_RTOL * size).any():
                step_to_boundary(group, change, far)
        arrays.u[held] = values
