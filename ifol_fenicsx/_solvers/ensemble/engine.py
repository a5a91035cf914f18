"""The ensemble engine of one problem: a first attempt in lanes, further ones, and then PETSc."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ifol_fenicsx._assembly.c.assembler import CAssembler
from ifol_fenicsx._assembly.layout import Layout
from ifol_fenicsx._assembly.protocol import Assembler
from ifol_fenicsx._forms.translate import UnsupportedFormError
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.collective import anywhere
from ifol_fenicsx._runtime.progress import progress_bar
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.adjoint import Functional, Gradient, LinearSolve, PullBack
from ifol_fenicsx._solvers.ensemble.constrained import ConstrainedAssembler
from ifol_fenicsx._solvers.ensemble.ffcx import FfcxAssembler, by_lane
from ifol_fenicsx._solvers.ensemble.forward import Guesses, Solve
from ifol_fenicsx._solvers.ensemble.group import Method
from ifol_fenicsx._solvers.ensemble.jobs import Control, Job, Task
from ifol_fenicsx._solvers.ensemble.plan import Plan
from ifol_fenicsx._solvers.ensemble.pool import Pool
from ifol_fenicsx._solvers.ensemble.shared.method import Shared
from ifol_fenicsx._solvers.ensemble.sizing import Sizing
from ifol_fenicsx._solvers.ensemble.status import IMPRECISE, Status
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._solvers.reference.sensitivity import Integrator
from ifol_fenicsx._solvers.reference.singular import check_null_space
from ifol_fenicsx._solvers.solution import Solution
from ifol_fenicsx._solvers.stepping import Timeline

type _Sweep = Callable[[Method, list[Task], int], list[Task]]

# So few samples are quicker one by one than in a group.
_FEW = 2
# First guesses are made for so many values at once, but for no fewer samples.
_VALUES_AT_ONCE, _LEAST_AT_ONCE = 2**24, 64


class Engine:
    """Solves batches of one problem. `of` makes one. Every method is collective.

    Attributes:
        plan: Its choice of method.
    """

    def __init__(self, problem: DiscreteProblem, given: Batch) -> None:
        self._equations = equations = Equations.of(problem)
        sizing = Sizing.of(problem)
        number = partial(Layout, owned=equations.owned, reorder=not sizing.shared_first)
        self._plain: Assembler
        if problem.kernels is None:
            self._plain = FfcxAssembler(equations.plain, partial(number, equations.free))
        else:
            logarithms = problem.weak.logarithms(problem.written)
            forms = problem.weak, problem.kernels, logarithms
            self._plain = CAssembler(*forms, partial(number, equations.free), problem.is_energy)
        self._assembler: Assembler = self._plain
        if problem.constrained:
            check_null_space(equations)
            constraints = problem.constraints
            self._assembler = ConstrainedAssembler(
                self._plain, constraints, partial(number, constraints.free)
            )
        self.plan = Plan(equations, self._assembler, sizing, given)
        self._pool = Pool(sizing.all_bytes)
        self._lock = threading.RLock()

    @classmethod
    def of(cls, problem: DiscreteProblem, given: Batch) -> "Engine | None":
        """Return the problem's engine, which is made once; None if it has nothing to work with.

        That is so if no dof is free, or if the Jacobian for the mean input has no inverse.
        """

        def make() -> Engine | None:
            if not anywhere(problem.comm, problem.constraints.free.any()):
                return None
            engine = cls(problem, given)
            return engine if engine.plan.quick else None

        return problem.cached(cls, make)

    @property
    def needs_guess(self) -> bool:
        """Whether a good first guess saves work."""
        assert self.plan.quick is not None
        return not (self._equations.weak.linear and self.plan.quick.exact)

    def solve(
        self,
        timeline: Timeline,
        rule: StoppingRule,
        faults: Mapping[int, str],
        guesses: Guesses,
        progress: bool,
    ) -> Solution:
        """Solve every time step of every sample. The result has an axis for both.

        Args:
            timeline: The inputs. A steady solve is one step.
            rule: When to stop.
            faults: The samples not to try, each with the reason.
            guesses: The caller's first guesses.
            progress: Whether to show a bar if it takes long.
        """
        learned = guesses.learned if self.needs_guess else None
        guesses = Guesses(guesses.given, learned, self.plan.mean_solution)
        job = Solve(self._equations, timeline, rule, guesses, self.plan.watched)
        self._run(job, np.setdiff1d(np.arange(job.count), list(faults)), progress)
        for sample, fault in faults.items():
            job.refuse(sample, fault)
        records = job.converged, job.iterations, job.error, job.fallback
        return Solution(job.u, *records, np.array(job.messages, np.str_))

    def solve_linear(
        self, batch: Batch, u: np.ndarray, rhs: np.ndarray, rtol: float, transposed: bool
    ) -> np.ndarray:
        """Solve with each sample's Jacobian at u, or its transpose. A failure is NaN."""
        job = LinearSolve(self._equations, batch, StoppingRule(rtol), u, transposed, rhs)
        bad = [
            not (np.isfinite(a).all() and np.isfinite(b).all()) for a, b in zip(u, rhs, strict=True)
        ]
        self._run(job, np.flatnonzero(self._equations.ranks.add(bad) == 0), False)
        return job.solutions

    def gradients(
        self,
        wanted: Sequence[Derivatives],
        batch: Batch,
        u: np.ndarray,
        rtol: float,
        progress: bool,
    ) -> list[dict[str, np.ndarray]]:
        """Differentiate functionals at solutions. Each result has the shape (samples, entries)."""
        functionals = [self._functional(each) for each in wanted]
        job = Gradient(self._equations, batch, StoppingRule(rtol), u, functionals)
        self._run(job, np.arange(job.count if wanted else 0), progress)
        return job.gradients

    def pull_back(self, batch: Batch, u: np.ndarray, c: np.ndarray) -> dict[str, np.ndarray]:
        """Return the gradient of c' u in each input, to a few percent."""
        assert self.plan.quick is not None
        # A factorisation needs one correction, and an iterative solver two.
        rule = StoppingRule(1e-2, last_step=np.inf if self.plan.quick.exact else 0.3)
        job = PullBack(self._equations, batch, rule, u, c)
        self._run(job, np.arange(job.count), False)
        return job.gradients[0]

    def integrator(self, functional: Derivatives) -> Integrator | None:
        """Return what gives a functional's value for a batch, or None if only FFCx takes it."""
        with suppress(UnsupportedFormError):
            if isinstance(self._plain, CAssembler):
                integrate = self._plain.integrator(functional.form)
                return lambda u, x: self._equations.ranks.add(integrate(u, x))
        return None

    def _functional(self, plain: Derivatives) -> Functional:
        if plain.in_lanes is None and isinstance(self._plain, CAssembler):
            with suppress(UnsupportedFormError):
                in_lanes = self._plain.functional(plain.form)
                if isinstance(self._assembler, ConstrainedAssembler):
                    in_lanes = self._assembler.in_own_layout(in_lanes)
                plain.in_lanes = Functional(plain, in_lanes, concurrent=True)
        if plain.in_lanes is None:
            in_lanes = partial(by_lane, plain, self._equations, self._assembler.layout)
            plain.in_lanes = Functional(plain, in_lanes, concurrent=False)
        return plain.in_lanes

    def _run(self, job: Job, samples: np.ndarray, progress: bool) -> None:
        equations = self._equations
        at_once = max(_LEAST_AT_ONCE, _VALUES_AT_ONCE // equations.size // 64 * 64)
        shown = progress and equations.comm.rank == 0
        with progress_bar(len(samples) * job.steps, "solving", shown) as advance:
            control = Control(self.plan.damping, threading.Event(), advance)
            sweep = partial(self._pool.sweep, job, control, len(samples) <= _FEW)
            for first in range(0, len(samples), at_once):
                # A learned guess may wait for JAX, which may be waiting to call the engine.
                tasks = job.begin(samples[first : first + at_once])
                with self._lock:
                    self._finish(job, tasks, sweep, control)
        with self._lock:
            equations.cycles += sum(job.cycles)

    def _finish(self, job: Job, tasks: list[Task], sweep: _Sweep, control: Control) -> None:
        """Do all solves of some samples."""
        count = len(tasks)
        while tasks:
            assert self.plan.quick is not None
            left = sweep(self.plan.quick, tasks, job.steps)
            tasks = [task for task in left if task.status == Status.PAUSED]
            failed = [task for task in left if task.status != Status.PAUSED]
            # A learned guess may invert a cell, where the engine's own does not.
            if misled := [task for task in failed if job.drop_learned_guess(task.sample)]:
                failed = [task for task in failed if task not in misled]
                again = [task._replace(status=Status.UNDEFINED) for task in misled]
                failed += sweep(self.plan.quick, again, 1)
            for task in self._try_again(job, failed, sweep, count) if failed else ():
                control.advance(job.fall_back(task))
            going = (task for task in failed if job.converged[task.sample])
            tasks += [Task(e.sample, e.step + 1) for e in going if e.step + 1 < job.steps]

    def _try_again(self, job: Job, failed: list[Task], sweep: _Sweep, count: int) -> list[Task]:
        """Make further attempts at one solve of each, and return those that fail again."""
        quick = self.plan.quick
        weak: list[Task] = []
        if isinstance(quick, Shared):
            weak = [task for task in failed if task.status in IMPRECISE]
            failed = [task for task in failed if task not in weak]
        second = self.plan.careful or (None if self._equations.weak.linear else quick)
        if failed and second is not None:
            job.restart(failed)
            failed = sweep(second, failed, 1)
        return failed + self._renew(job, weak, sweep, count)

    def _renew(self, job: Job, weak: list[Task], sweep: _Sweep, count: int) -> list[Task]:
        """Solve with the preconditioner of a sample for which the shared one was too weak.

        It takes that one's place if it serves over half of the `count` samples.
        """
        hopeless = []
        while weak:
            method = self.plan.shared(job.state(weak[0]), job.sample(*weak[0][:2]))
            left = weak if method is None else sweep(method, weak, 1)
            solved = len(weak) - len(left)
            if method is not None:
                if 2 * solved > count:
                    assert isinstance(self.plan.quick, Shared)
                    method, self.plan.quick = self.plan.quick, method
                self._pool.drop(method)
                method.destroy()
            again = [task for task in left if task.status in IMPRECISE and task[:2] != weak[0][:2]]
            # Where a preconditioner serves few, PETSc is as quick.
            weak = again if 8 * solved >= len(weak) else []
            hopeless += [task for task in left if task not in weak]
        return hopeless
