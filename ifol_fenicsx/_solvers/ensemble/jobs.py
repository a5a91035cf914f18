"""What the engine is asked to do with each sample: a chain of solves, as the time steps of one."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ifol_fenicsx._solvers.ensemble.constrained import ConstrainedAssembly
from ifol_fenicsx._solvers.ensemble.group import Group, System
from ifol_fenicsx._solvers.ensemble.newton import REASONS, Newton, Status
from ifol_fenicsx._solvers.ensemble.trusting import TrustingNewton
from ifol_fenicsx._solvers.reference.equations import DIRICHLET_RTOL, Equations, Sample
from ifol_fenicsx._solvers.reference.newton import solve_sample
from ifol_fenicsx._solvers.reference.nullspace import is_unbalanced
from ifol_fenicsx._solvers.solution import Outcome, failure
from ifol_fenicsx._solvers.stepping import Timeline, bad_state

# The step of the difference quotient that gives the Jacobian's Dirichlet columns.
_DIFFERENCE = 1e-6
_RESTARTS_AT_ONCE, _STARTS_AT_ONCE = 64, 256

type Start = Callable[[slice], np.ndarray]
"""Gives the first guesses of some samples. A row of NaN leaves the choice to the engine."""


class Task(NamedTuple):
    """The next solve of a sample, and what became of the last attempt at it."""

    sample: int
    step: int = 0
    status: Status = Status.RUNNING


class Job(ABC):
    """Some solves for each sample of a batch. Each depends on the one before, or shares its matrix.

    `samples` and `steps` hold a sample's number and a step's number for each lane.

    Attributes:
        count: The number of samples.
        steps: The number of solves for each.
        concurrent: Whether several threads may work on the job at once.
        balanced: Whether the loads are taken to be compatible with any null space, unchecked.
        centred: As in `StoppingRule`.
        trust: If not None, the first attempt stops after a correction of this relative size.
        unfamiliar: The samples that are unlike those on which `trust` was measured.
        undamped: Whether Newton takes full steps. A lane that fails one way tries the other.
        advance: Is told the number of solves that have just been finished.
        stop: Ends all attempts once it is set.
        converged: For each sample, as in `Solution`; so are `iterations`, `error`, `fallback` and
            `messages`.
        cycles: The processor cycles, by estimate, of each attempt.
    """

    concurrent = balanced = True
    centred = False
    trust: float | None = None
    unfamiliar, undamped = np.zeros(0, int), False

    def __init__(self, equations: Equations, timeline: Timeline, rtol: float) -> None:
        self.equations, self.rtol, self._timeline = equations, rtol, timeline
        self.count = 1 if timeline.batch.size is None else timeline.batch.size
        self.steps, self._constraints = timeline.steps, equations.problem.constraints
        self._x = {name: np.asarray(array) for name, array in timeline.batch.arrays.items()}
        self.advance: Callable[[int], Any] = lambda count: None
        self.stop, self.cycles, self.messages = threading.Event(), list[int](), [""] * self.count
        self.converged, self.fallback = np.ones(self.count, bool), np.zeros(self.count, bool)
        self.iterations, self.error = np.zeros(self.count, np.int64), np.zeros(self.count)

    def attempt(self, group: Group, tasks: list[Task], most: int, pause: bool) -> list[Task]:
        """Take one task in each lane through up to `most` solves. Return those that stop short."""
        group.cycles = group.solver.cycles = 0.0
        try:
            with np.errstate(all="ignore"):
                return self._attempt(group, tasks, most, pause)
        except BaseException:
            group.jacobian = None
            raise
        finally:
            self.cycles.append(round(group.cycles + group.solver.cycles))

    def fall_back(self, task: Task) -> None:
        """Give PETSc a solve that the engine has failed at."""
        sample, reason = task.sample, REASONS[task.status]
        outcome = self.by_petsc(sample, task.step)
        self.iterations[sample] += outcome.iterations
        self.error[sample] = max(self.error[sample], outcome.error_estimate)
        self.converged[sample], self.fallback[sample] = outcome.converged, True
        when = f"at time step {task.step + 1}, " * (self.steps > 1)
        if not outcome.converged:
            self.messages[sample] = f"{when}{reason}, and {outcome.message}"
        elif not self.messages[sample]:
            self.messages[sample] = f"{when}the reference solver took over, as {reason}"
        self.advance(1 if outcome.converged else self.steps - task.step)

    @abstractmethod
    def load(self, group: Group, samples: Any, steps: Any, first: bool) -> System:
        """Put the next equations into a group; `first` unless it has just done the step before."""

    @abstractmethod
    def store(self, group: Group, samples: Any, steps: Any, lanes: np.ndarray) -> None:
        """Keep some lanes' results. That of a paused lane is its next first guess."""

    @abstractmethod
    def by_petsc(self, sample: int, step: int) -> Outcome:
        """Do one solve with PETSc, and keep its result."""

    def drop_start(self, sample: int) -> bool:
        """Give a sample the engine's own first guess, and return whether it had another."""
        return False

    def restart(self, samples: np.ndarray, steps: np.ndarray) -> None:  # noqa: B027
        """Prepare some solves to start as the reference's would. This calls PETSc."""

    def inputs(self, name: str, samples: Any, steps: Any) -> np.ndarray:
        """Return one input for each lane."""
        array, timeline = self._x[name], self._timeline
        if name not in timeline.batch.batched:
            array = np.broadcast_to(array, (self.count, *array.shape))
        return array[samples, steps] if name in timeline.scheduled else array[samples]

    def sample(self, sample: int, step: int) -> Sample:
        """Return the inputs of one solve."""
        return {n: np.asarray(self.inputs(n, [sample], [step])[0], np.float64) for n in self._x}

    def _attempt(self, group: Group, tasks: list[Task], most: int, pause: bool) -> list[Task]:
        active, left = np.arange(group.lanes.count) < len(tasks), []
        # A lane with no task of its own repeats the first, as zeros could be slow or undefined.
        samples, steps, status = np.array(tasks + tasks[:1] * (len(active) - len(tasks))).T
        undamped = np.isin(status, (Status.LINE_SEARCH, Status.TOO_MANY)) ^ self.undamped
        trust = self.trust if status[0] <= Status.PAUSED else None
        method, tolerance = (Newton, self.rtol) if trust is None else (TrustingNewton, trust)
        for number in range(most):
            system = self.load(group, samples, steps, first=number == 0)
            newton = method(group, system, tolerance, self.centred, active, undamped)
            newton.run(pause, self.stop)
            if self.stop.is_set():
                break
            self._check_balance(group, newton.status)
            done = active & (newton.status == Status.CONVERGED)
            if (kept := done | (active & (newton.status == Status.PAUSED))).any():
                self.store(group, samples, steps, kept)
            self.iterations[samples[active]] += newton.iterations[active]
            self.error[samples[done]] = np.maximum(self.error[samples[done]], newton.error[done])
            self.advance(int(done.sum()))
            for lane in np.flatnonzero(active & ~done):
                left.append(Task(int(samples[lane]), int(steps[lane]), Status(newton.status[lane])))
            active = done & (steps + 1 < self.steps)
            if not active.any():
                break
            steps = steps + active
        return left

    def _check_balance(self, group: Group, status: np.ndarray) -> None:
        """Fail the solved lanes whose load is not compatible with the null space."""
        solved = status == Status.CONVERGED
        if not self.balanced and solved.any():
            assert isinstance(group.assembly, ConstrainedAssembly)
            imbalance = np.where(solved, group.assembly.imbalance(group.iterate), 0)
            status[is_unbalanced(imbalance, max(self.rtol, self.trust or 0.0))] = Status.UNBALANCED


class Solve(Job):
    """The problem's own equations: one solve for each sample, or its time steps.

    Args:
        equations: The equations.
        timeline: The inputs.
        rtol: The relative error allowed.
        typical: The first guess of every sample, unless a state holds the previous solution.
        watched: The inputs that the Jacobian depends on.
        guess: A first guess for each sample, instead.

    Attributes:
        u: The results, shape (samples, steps, dofs).
    """

    def __init__(
        self,
        equations: Equations,
        timeline: Timeline,
        rtol: float,
        typical: np.ndarray,
        watched: set[str],
        guess: np.ndarray | None = None,
    ) -> None:
        super().__init__(equations, timeline, rtol)
        self._typical, self._watched, self._state = typical, watched, equations.problem.state
        self.u = np.full((self.count, self.steps, len(equations.free)), np.nan)
        self._guess = None if guess is None else np.broadcast_to(guess, self.u[:, 0].shape)
        self._begun = np.zeros((self.count, self.steps), bool)
        self._started = np.zeros(self.count, bool)
        self.balanced = not self._constraints.null.shape[1]
        self._states = states = equations.problem.states
        self._stepped = states.names if states else []
        # Each sample's other states, as its next step needs them.
        self._latest: dict[str, np.ndarray] = {}
        if states and self.steps > 1:
            every, self.concurrent = np.arange(self.count), states.concurrent
            others = (name for name in states.names if name != self._state)
            self._latest = {n: self.inputs(n, every, 0).astype(np.float64, "C") for n in others}

    def inputs(self, name: str, samples: Any, steps: Any) -> np.ndarray:
        """Return one input for each lane. The states are those that the step before has left."""
        if name in self._latest:
            return self._latest[name][samples]
        if name != self._state or not np.any(steps):
            return super().inputs(name, samples, steps)
        rows, initial = self.u[samples, np.subtract(steps, 1)], np.equal(steps, 0)
        rows[initial] = super().inputs(name, np.asarray(samples)[initial], 0)
        return rows

    def load(self, group: Group, samples: Any, steps: Any, first: bool) -> System:
        arrays, linear = group.arrays, self.equations.weak.linear
        changed = list(self._x) if first else [*self._timeline.scheduled, *self._stepped]
        x = {name: self.inputs(name, samples, steps) for name in changed}
        for name, rows in x.items():
            group.pack(rows, arrays.x[name], dofs=False)
        # A nonlinear problem's Jacobian changes anyway, and Newton's method sees when it matters.
        stale = self._watched.intersection(changed) - set(() if linear else self._stepped)
        if stale or (first and not linear):
            group.jacobian = None
        group.pack(self._constraints.reduce(self._first_guesses(x, samples, steps).T).T, arrays.u)
        self._set_boundary(group, linear)
        return System(arrays.u, group.residual, linear)

    def store(self, group: Group, samples: Any, steps: Any, lanes: np.ndarray) -> None:
        found = self._constraints.prolong(group.unpack(group.iterate).T).T
        self.u[samples[lanes], steps[lanes]] = found[lanes]
        self._begun[samples[lanes], steps[lanes]] = True
        lanes = lanes & (steps + 1 < self.steps)
        if self._states and self._latest and lanes.any():
            u = group.lanes.double.zeros(self.u.shape[2])
            group.pack(self.u[samples, steps], u, dofs=False)
            new = self._states.in_lanes(u, group.arrays.x)
            for name, latest in self._latest.items():
                rows = group.unpack(new[name], dofs=False)
                latest.reshape(self.count, -1)[samples[lanes]] = rows[lanes]

    def begin(self, start: Start) -> np.ndarray:
        """Take first guesses for the first attempt, and return the samples that got none."""
        for first in range(0, self.count, _STARTS_AT_ONCE):
            part = slice(first, first + _STARTS_AT_ONCE)
            self.u[part, 0] = start(part)
        self._begun[:, 0] = np.isfinite(self.u[:, 0, self.equations.free.argmax()])
        self._started = self._begun[:, 0].copy()
        self.unfamiliar = np.flatnonzero(~self._started)
        return self.unfamiliar

    def drop_start(self, sample: int) -> bool:
        if not (self._started[sample] and self._typical.any()):
            return False
        self._started[sample] = self._begun[sample, 0] = False
        return True

    def restart(self, samples: np.ndarray, steps: np.ndarray) -> None:
        """Start from the user's guess, or from the lift or the state with a harmonic change."""
        self._begun[samples, steps] = True
        equations, boundary = self.equations, self.equations.problem.boundary
        if self._guess is not None or equations.weak.linear:
            self.u[samples, steps] = 0.0 if self._guess is None else self._guess[samples]
            return
        for first in range(0, len(samples), _RESTARTS_AT_ONCE):
            part = (
                samples[first : first + _RESTARTS_AT_ONCE],
                steps[first : first + _RESTARTS_AT_ONCE],
            )
            values = np.array(
                [boundary.on_host(self.sample(*each)) for each in zip(*part, strict=True)]
            )
            rows = self._before(*part, equations.fixed_start)
            self.u[part] = rows + equations.lift.extend((values - rows).T).T

    def by_petsc(self, sample: int, step: int) -> Outcome:
        x, guess = self.sample(sample, step), self._given(sample, step)
        if step and (fault := bad_state(self.equations, x)):
            outcome = failure(self.u.shape[2], fault)
        else:
            outcome = solve_sample(self.equations, x, {}, self.rtol, guess, self.centred)
        self.u[sample, step] = outcome.u
        if self._states and self._latest and outcome.converged:
            new = self._states.in_rows(outcome.u[None], {n: a[None] for n, a in x.items()})
            for name, latest in self._latest.items():
                latest[sample] = new[name][0]
        return outcome

    def _given(self, sample: int, step: int) -> np.ndarray | None:
        if step:
            return None if self._state else self.u[sample, step - 1]
        return None if self._guess is None else self._guess[sample]

    def _before(self, samples: np.ndarray, steps: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Return the solutions of the step before; `first` where there are none."""
        if self._state:
            return self.inputs(self._state, samples, steps)
        rows = np.tile(first, (len(samples), 1))
        rows[steps > 0] = self.u[samples[steps > 0], steps[steps > 0] - 1]
        return rows

    def _first_guesses(self, x: Any, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        begun = self._begun[samples, steps]
        if begun.all():
            return self.u[samples, steps]
        if self._guess is not None:
            rows = self._guess[samples]
        else:
            rows = x[self._state] if self._state else self._before(samples, steps, self._typical)
        return np.where(begun[:, None], self.u[samples, steps], rows) if begun.any() else rows

    def _set_boundary(self, group: Group, linear: bool) -> None:
        """Give the first guess its Dirichlet values. The free dofs follow to first order."""
        arrays, boundary, free = group.arrays, self.equations.problem.boundary, group.free
        dirichlet = arrays.u[free:]
        if not len(dirichlet):
            return
        values = np.repeat(
            boundary.values[group.layout.dofs[free:], None], dirichlet.shape[1], axis=1
        )
        for name, (dofs, entries) in boundary.varying.items():
            values[group.layout.positions[dofs] - free] = arrays.x[name][entries]
        change = values - dirichlet
        far = np.abs(change).max(axis=0) > DIRICHLET_RTOL * np.abs(values).max(axis=0)
        if not linear and far.any():
            group.iterate[...] = arrays.u
            group.linearise()
            group.residual()
            before = arrays.result.copy()
            dirichlet += _DIFFERENCE * change
            group.residual()
            arrays.result[...] = before + (arrays.result - before) / _DIFFERENCE
            steps, _ = group.correct(0.0, 0.02, far)
            group.advance(1.0 * (far & np.isfinite(steps).all(axis=0)), arrays.u)
            group.jacobian = None
        dirichlet[...] = values
