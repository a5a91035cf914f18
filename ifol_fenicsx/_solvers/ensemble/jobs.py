"""What the engine is asked to do with each sample: a chain of solves, as the time steps of one."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.group import Group, Residual
from ifol_fenicsx._solvers.ensemble.line_search import Damping
from ifol_fenicsx._solvers.ensemble.newton import Newton
from ifol_fenicsx._solvers.ensemble.status import REASONS, Status
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.solution import Outcome
from ifol_fenicsx._solvers.stepping import Timeline


class Task(NamedTuple):
    """The next solve of a sample.

    Attributes:
        sample: The sample's number.
        step: The solve's.
        status: What became of the last attempt at it.
        verified: Whether it goes on to the rule's `rtol`, though the rule has a `last_step`.
    """

    sample: int
    step: int = 0
    status: Status = Status.RUNNING
    verified: bool = False


class Control(NamedTuple):
    """How attempts are made.

    Attributes:
        damping: How steps are shortened. A lane that has failed one way tries the other.
        stop: Ends all attempts once it is set.
        advance: Is told the number of solves that have just been finished.
    """

    damping: Damping
    stop: threading.Event
    advance: Callable[[int], object] = lambda count: None


class Job(ABC):
    """Some solves for each sample of a batch. Each depends on the one before, or shares its matrix.

    `samples` and `steps` hold a sample's number and a step's number for each lane.

    Attributes:
        count: The number of samples.
        steps: The number of solves for each.
        concurrent: Whether several threads may work on the job at once.
        converged: For each sample, as in `Solution`; so are `iterations`, `error`, `fallback` and
            `messages`.
        cycles: The processor cycles, by estimate, of each attempt.
    """

    def __init__(
        self, equations: Equations, timeline: Timeline, rule: StoppingRule, concurrent: bool
    ) -> None:
        self.count = 1 if timeline.batch.size is None else timeline.batch.size
        self.steps = timeline.steps
        self.concurrent = concurrent
        self.converged = np.ones(self.count, bool)
        self.iterations = np.zeros(self.count, np.int64)
        self.error = np.zeros(self.count)
        self.fallback = np.zeros(self.count, bool)
        self.messages = [""] * self.count
        self.cycles: list[int] = []
        self._equations = equations
        self._timeline = timeline
        self._rule = rule
        self._constraints = equations.problem.constraints
        self._x = {name: np.asarray(array) for name, array in timeline.batch.arrays.items()}

    def begin(self, samples: np.ndarray) -> list[Task]:
        """Return the first tasks of some samples, which are in order."""
        return list(map(Task, samples.tolist()))

    def attempt(
        self, group: Group, tasks: Sequence[Task], most: int, control: Control, pause: bool = False
    ) -> list[Task]:
        """Take one task in each lane through up to `most` solves. Return those that stop short.

        The tasks must all be `verified`, or none.
        """
        group.cycles = 0.0
        try:
            with np.errstate(all="ignore"):
                return self._attempt(group, tasks, most, control, pause)
        except BaseException:
            group.forget()
            raise
        finally:
            self.cycles.append(round(group.cycles))

    def fall_back(self, task: Task) -> int:
        """Give PETSc a solve that the engine has failed at. Return how many solves that settles."""
        sample, reason = task.sample, REASONS[task.status]
        outcome = self._by_petsc(sample, task.step)
        self.iterations[sample] += outcome.iterations
        self.error[sample] = max(self.error[sample], outcome.error_estimate)
        self.converged[sample] = outcome.converged
        self.fallback[sample] = True
        when = f"at time step {task.step + 1}, " if self.steps > 1 else ""
        if not outcome.converged:
            self.messages[sample] = f"{when}{reason}, and {outcome.message}"
        elif not self.messages[sample]:
            self.messages[sample] = f"{when}the reference solver took over, as {reason}"
        return 1 if outcome.converged else self.steps - task.step

    def drop_learned_guess(self, sample: int) -> bool:
        """Give a sample the engine's own first guess, and return whether it had a learned one."""
        return False

    def restart(self, tasks: Sequence[Task]) -> None:  # noqa: B027
        """Give some solves the first guess that the reference would take. This calls PETSc."""

    @abstractmethod
    def state(self, task: Task) -> np.ndarray:
        """Return a state whose Jacobian is like those of a solve that has just failed."""

    def sample(self, sample: int, step: int) -> Sample:
        """Return the inputs of one solve."""
        lane = np.array([sample]), np.array([step])
        return {name: np.asarray(self._inputs(name, *lane)[0], np.float64) for name in self._x}

    @abstractmethod
    def _load(self, group: Group, samples: np.ndarray, steps: np.ndarray, first: bool) -> Residual:
        """Put the next equations into a group; `first` unless it has just done the step before."""

    @abstractmethod
    def _store(
        self, group: Group, samples: np.ndarray, steps: np.ndarray, status: np.ndarray
    ) -> None:
        """Keep what the lanes have found. An idle lane's status is `RUNNING`.

        A result that fails a test of the job's own gets another status.
        """

    @abstractmethod
    def _by_petsc(self, sample: int, step: int) -> Outcome:
        """Do one solve with PETSc, and keep its result."""

    def _inputs(self, name: str, samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return one input for each lane."""
        array, timeline = self._x[name], self._timeline
        if name not in timeline.batch.batched:
            array = np.broadcast_to(array, (self.count, *array.shape))
        return array[samples, steps] if name in timeline.scheduled else array[samples]

    def _attempt(
        self, group: Group, tasks: Sequence[Task], most: int, control: Control, pause: bool
    ) -> list[Task]:
        active, left = np.arange(group.lanes.count) < len(tasks), []
        # A lane with no task of its own repeats the first, as zeros could be slow or undefined.
        samples, steps, before, _ = np.array([*tasks, *[tasks[0]] * (len(active) - len(tasks))]).T
        sign, undamped = control.damping
        other_way = (before == Status.LINE_SEARCH) | (before == Status.TOO_MANY)
        whole = np.where(other_way, not undamped, undamped)
        verified = tasks[0].verified
        rule = self._rule._replace(last_step=None) if verified else self._rule
        for number in range(most):
            residual = self._load(group, samples, steps, first=number == 0)
            newton = Newton(group, residual, rule, active, sign, whole)
            newton.run(pause, control.stop)
            if control.stop.is_set():
                break
            status = np.where(active, newton.status, Status.RUNNING)
            self._store(group, samples, steps, status)
            done = status == Status.CONVERGED
            self.iterations[samples[active]] += newton.iterations[active]
            self.error[samples[done]] = np.maximum(self.error[samples[done]], newton.error[done])
            control.advance(int(done.sum()))
            for lane in np.flatnonzero(active & ~done):
                why = Status(status[lane])
                strict = verified or why != Status.PAUSED
                left.append(Task(int(samples[lane]), int(steps[lane]), why, strict))
            active = done & (steps + 1 < self.steps)
            if not active.any():
                break
            steps = steps + active
        return left
