"""The ensemble engine of one problem: groups of lanes on threads, a second attempt, then PETSc."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from ifol_fenicsx._assembly.c.assembler import CAssembler
from ifol_fenicsx._assembly.protocol import Arrays, Assembler, Gradients
from ifol_fenicsx._forms.translate import UnsupportedFormError
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.cores import available_cores
from ifol_fenicsx._runtime.progress import progress_bar
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.adjoint import Adjoint, LinearSolve, PullBack
from ifol_fenicsx._solvers.ensemble.constrained import ConstrainedAssembler
from ifol_fenicsx._solvers.ensemble.ffcx import FfcxAssembler, by_lane
from ifol_fenicsx._solvers.ensemble.group import Group, Method
from ifol_fenicsx._solvers.ensemble.jobs import Job, Start, Task
from ifol_fenicsx._solvers.ensemble.newton import Status
from ifol_fenicsx._solvers.ensemble.plan import MEMORY, Plan
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._solvers.reference.singular import check_null_space
from ifol_fenicsx._solvers.solution import Solution
from ifol_fenicsx._solvers.stepping import Timeline

# So few samples are quicker one by one than in a group.
_FEW = 2
# The bytes for each entry of the cells' matrices that set-up takes, and the most that it may.
_SET_UP_BYTES, _SET_UP_LIMIT = 60, 2 * MEMORY
# The memory that each thread may add to `MEMORY`.
_THREAD_MEMORY = 256 * 2**20


class Engine:
    """Solves batches of one problem. `of` makes one.

    Attributes:
        plan: Its choice of method.
    """

    def __init__(self, problem: DiscreteProblem, given: Batch) -> None:
        self._equations = equations = Equations.of(problem)
        self._assembler: Assembler
        if (kernels := problem.kernels) is not None:
            logarithms = problem.weak.logarithms(problem.written)
            self._assembler = CAssembler(problem.weak, kernels, logarithms, equations.free)
        else:
            self._assembler = FfcxAssembler(equations.plain)
        self._plain = self._assembler
        if problem.constrained:
            check_null_space(equations)
            self._assembler = ConstrainedAssembler(self._plain, problem.constraints)
        self.plan = Plan(equations, self._assembler, given)
        self._groups: dict[tuple[Method, int], list[Group]] = {}
        self._lock = threading.RLock()

    @classmethod
    def of(cls, problem: DiscreteProblem, given: Batch) -> "Engine | None":
        """Return the problem's engine, which is made once; None where PETSc must do the work.

        That is on a mesh that is split over ranks, and on one too large for the lanes' memory.
        """

        def make() -> Engine | None:
            V = problem.unknown.function_space
            entries = len(V.dofmap.list) * V.element.space_dimension**2
            if problem.ranks.split or entries * _SET_UP_BYTES > _SET_UP_LIMIT:
                return None
            engine = cls(problem, given) if problem.constraints.free.any() else None
            return engine if engine and engine.plan.quick else None

        return problem.cached(cls, make)

    def solve(
        self,
        timeline: Timeline,
        rule: StoppingRule,
        faults: Mapping[int, str],
        guess: np.ndarray | None = None,
        progress: bool = False,
        start: Start | None = None,
    ) -> Solution:
        """Solve every time step of every sample. The result has an axis for both.

        Args:
            timeline: The inputs. A steady solve is one step.
            rule: When to stop.
            faults: The samples not to try, each with the reason.
            guess: The user's first guesses, which every attempt starts from.
            progress: Whether to show a bar if it takes long.
            start: Gives the first attempt its guesses, in place of the engine's own.
        """
        assert rule.rtol is not None
        job = self.plan.job(timeline, rule.rtol, guess, start if self.plan.needs_start else None)
        job.trust, job.centred = rule.last_step, rule.centred
        self._run(job, [i for i in range(job.count) if i not in faults], progress)
        for sample, fault in faults.items():
            job.converged[sample], job.error[sample], job.messages[sample] = False, np.inf, fault
            job.u[sample] = np.nan  # It may have been given a first guess.
        records = job.converged, job.iterations, job.error, job.fallback
        return Solution(job.u, *records, np.array(job.messages, np.str_))

    def solve_linear(
        self, batch: Batch, u: np.ndarray, rhs: np.ndarray, rtol: float, transposed: bool
    ) -> np.ndarray:
        """Solve with each sample's Jacobian at u, or its transpose. A failure is NaN."""
        result = np.array(rhs)[:, None]
        job = LinearSolve(self._equations, Timeline(batch, (), 1), rtol, u, transposed, result)
        finite = np.isfinite(u).all(axis=1) & np.isfinite(result).all(axis=(1, 2))
        result[~finite] = np.nan
        self._run(job, np.flatnonzero(finite), False)
        return result[:, 0]

    def gradients(
        self,
        wanted: Sequence[Derivatives],
        batch: Batch,
        u: np.ndarray,
        rtol: float,
        progress: bool,
    ) -> list[dict[str, np.ndarray]]:
        """Differentiate functionals at solutions. Each result has the shape (samples, entries)."""
        compiled = [self._functional(each) for each in wanted]
        timeline = Timeline(batch, (), len(wanted))
        job = Adjoint(self._equations, timeline, rtol, u, list(zip(wanted, compiled, strict=True)))
        job.concurrent = not any(isinstance(each, partial) for each in compiled)
        self._run(job, range(job.count if wanted else 0), progress)
        return job.gradients

    def pull_back(self, batch: Batch, u: np.ndarray, c: np.ndarray) -> dict[str, np.ndarray]:
        """Return the gradient of c' u in each input, to a few percent, as `PullBack` does."""
        job = PullBack(self._equations, Timeline(batch, (), 1), 1e-2, u, c)
        job.trust = np.inf
        self._run(job, range(job.count), False)
        return job.gradients[0]

    def integrator(self, functional: Derivatives) -> Callable[..., np.ndarray] | None:
        """Return what gives a functional's value for a batch, or None if only FFCx takes it."""
        with suppress(UnsupportedFormError):
            if isinstance(self._plain, CAssembler):
                return self._plain.integrator(functional.form)
        return None

    def _functional(self, functional: Derivatives) -> Callable[[Arrays], Gradients]:
        if functional.in_lanes is None:
            functional.in_lanes = partial(
                by_lane, functional, self._equations, self._assembler.layout
            )
            if isinstance(self._plain, CAssembler):
                assert isinstance(self._assembler, CAssembler | ConstrainedAssembler)
                with suppress(UnsupportedFormError):
                    functional.in_lanes = self._assembler.functional(functional.form)
        return functional.in_lanes

    def _run(self, job: Job, samples: Any, progress: bool) -> None:
        careful = self.plan.careful or (self.plan.quick if job.trust else None)
        verified = np.isin(samples, job.unfamiliar if job.trust else [])
        job.undamped, samples = self.plan.undamped, np.array(samples, int)
        with self._lock, progress_bar(len(samples) * job.steps, "solving", progress) as job.advance:
            for trust, part in (job.trust, samples[~verified]), (None, samples[verified]):
                job.trust = trust
                self._finish(job, list(map(Task, part.tolist())), careful, len(samples) <= _FEW)
            self._equations.cycles += sum(job.cycles)

    def _finish(self, job: Job, tasks: list[Task], careful: Method | None, few: bool) -> None:
        """Do all solves of some samples. PETSc is called from this thread only."""
        quick = partial(self._sweep, job, self.plan.quick, few)
        while tasks:
            left = quick(tasks, job.steps)
            failed = [task for task in left if task.status != Status.PAUSED]
            tasks = [task for task in left if task.status == Status.PAUSED]
            # A draft may invert a cell, where the engine's own guess does not.
            if misled := [task for task in failed if job.drop_start(task.sample)]:
                failed = [task for task in failed if task not in misled]
                failed += quick([task._replace(status=Status.UNDEFINED) for task in misled], 1)
            hopeless = failed
            if failed and careful is not None:
                job.restart(*np.array([task[:2] for task in failed]).T)
                hopeless = self._sweep(job, careful, few, failed, 1)
            for task in hopeless:
                job.fall_back(task)
            going = (task for task in failed if job.converged[task.sample])
            tasks += [Task(sample, step + 1) for sample, step, _ in going if step + 1 < job.steps]

    def _sweep(self, job: Job, method: Any, few: bool, tasks: list[Task], steps: int) -> list[Task]:
        """Deal tasks to groups and threads, and return those that stop short of `steps` solves."""
        groups, idle = self._groups_for(method, few, len(tasks)), SimpleQueue[Group]()
        for group in groups:
            idle.put(group)
        count = groups[0].lanes.count
        parts = [tasks[i : i + count] for i in range(0, len(tasks), count)]
        # Pausing pays only if enough lanes will be paused to fill other groups.
        pause = job.steps == 1 and len(parts) >= 4 and tasks[0].status <= Status.PAUSED

        def work(part: list[Task]) -> list[Task]:
            group = idle.get()
            try:
                return job.attempt(group, part, steps, pause)
            finally:
                idle.put(group)

        if len(groups) == 1 or not job.concurrent:
            return [task for part in parts for task in work(part)]
        pool = ThreadPoolExecutor(len(groups))
        try:
            return [task for left in pool.map(work, parts) for task in left]
        except BaseException:
            job.stop.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)

    def _groups_for(self, method: Method, few: bool, tasks: int) -> list[Group]:
        """Return a group for each thread that the tasks keep busy and there is room for."""
        lanes = 1 if few else self.plan.lanes(method)
        cores = available_cores() if self._assembler.concurrent else 1
        size, room = self.plan.bytes(method, lanes), MEMORY + (cores - 1) * _THREAD_MEMORY
        count = max(1, min(cores, -(-tasks // lanes), room // size))
        groups = self._groups.pop((method, lanes), [])
        kept = sum(len(each) * self.plan.bytes(*key) for key, each in self._groups.items())
        if kept + count * size > room:
            self._groups.clear()
        groups += [self.plan.group(method, lanes) for _ in range(count - len(groups))]
        self._groups[method, lanes] = groups
        return groups[:count]
