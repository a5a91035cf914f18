"""Sending a batch to the ensemble engine, or sample by sample to PETSc."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.timeline import check_timeline
from ifol_fenicsx._runtime.arguments import check_options, check_positive
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.pytree import is_traced
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.engine import Engine
from ifol_fenicsx._solvers.ensemble.forward import Guesses
from ifol_fenicsx._solvers.ensemble.sizing import Sizing, require_room
from ifol_fenicsx._solvers.reference import sensitivity
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.newton import solve_sample
from ifol_fenicsx._solvers.reference.sensitivity import Integrator
from ifol_fenicsx._solvers.solution import Outcome, Solution, bad_inputs, deliver, failure, stack
from ifol_fenicsx._solvers.stepping import Timeline, history, step_through

type Start = Callable[[Batch], np.ndarray]
"""Gives a first guess for each sample of a batch, which is NaN where it has none."""

ENGINES = "petsc", "ensemble"
_DEFAULT_RTOL = 1e-8


class Corrector:
    """A solver and a tolerance for one problem. Every method is collective.

    Args:
        problem: The problem.
        engine: One of `ENGINES`. PETSc stands in where the ensemble engine cannot serve.
        rule: When to stop. An `rtol` of None is the engine's default.
        petsc_options: The user's options for the reference.
        start: Gives first guesses, which a solver may pass over.
        progress: Whether a long batch shows a bar.
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        engine: str,
        rule: StoppingRule,
        petsc_options: Mapping[str, Any] | None = None,
        *,
        start: Start | None = None,
        progress: bool = True,
    ) -> None:
        self.problem, self._options = problem, check_options(petsc_options)
        if not isinstance(engine, str) or engine not in ENGINES:
            raise ValueError(f"engine must be 'petsc' or 'ensemble', not {engine!r}.")
        self.kind = engine
        if self.kind == "ensemble" and self._options:
            raise ValueError("petsc_options are for engine='petsc'. Drop one of the two arguments.")
        rtol = _DEFAULT_RTOL if rule.rtol is None and self.kind == "ensemble" else rule.rtol
        self.rtol: Any = None if rtol is None else check_positive(rtol, "rtol")
        self.equations, self._progress = Equations.of(problem), progress
        self._start, self._rule = start, rule

    @property
    def rule(self) -> StoppingRule:
        """When it stops."""
        return self._rule._replace(rtol=self.rtol)

    @property
    def work(self) -> float:
        """The processor cycles, by estimate, of all solves of the problem so far.

        It is counted and not timed, so it is the same in every run and on every rank.
        """
        return self.equations.cycles

    @property
    def name(self) -> str:
        """What does the work here: "the engine" or "PETSc". This sets nothing up.

        The engine serves every mesh, split or not. Only its set-up can show that it must give way.
        """
        by_engine = self.kind == "ensemble" and self.problem.cache.get(Engine, True)
        return "the engine" if by_engine else "PETSc"

    def set_up_seconds(self) -> float:
        """Estimate, to a factor of about two, what the first solve takes more than later ones."""
        return 0.0 if Engine in self.problem.cache else Sizing.of(self.problem).seconds

    def needs_start(self, batch: Batch) -> bool:
        """Return whether a good first guess saves work. It does not where one solve is exact."""
        engine = self.engine(batch)
        return engine is None or engine.needs_guess

    def engine(self, batch: Batch) -> Engine | None:
        """Return the ensemble engine if it is to do the work, setting it up on first use."""
        return Engine.of(self.problem, batch) if self.kind == "ensemble" else None

    def solve(self, x: Any, guess: Any, throw: bool) -> Solution:
        """Check the arguments of a solve, and do it."""
        batch = self.problem.check(x, finite=False, eager=True)
        if guess is not None:
            batch, guess = self.check_guess(batch, guess)
        faults = bad_inputs(self.equations, batch)
        found = self.solve_checked(batch, guess, faults)
        return deliver(self._in_users_order(found), batch.size is not None, throw, bool(faults))

    def solve_checked(
        self, batch: Batch, guess: Any, faults: Mapping[int, str], starts: Any = None
    ) -> Solution:
        """Solve all samples but the faulty ones. The result always has a batch axis.

        `starts` is what `start` would give, if that is known already.
        """
        require_room(self.problem, batch.size or 1)

        def start(rows: slice) -> np.ndarray:
            return self._start(batch.part(rows)) if starts is None and self._start else starts[rows]

        if engine := self.engine(batch):
            guesses = Guesses(guess, None if starts is None and self._start is None else start)
            timeline = Timeline(batch, (), 1)
            found = engine.solve(timeline, self.rule, faults, guesses, self._progress)
            return replace(found, u=found.u[:, 0])
        size, outcomes, guess = len(self.equations.free), [], starts if guess is None else guess
        for i, x in enumerate(batch.samples()):
            first = guess if guess is None or guess.ndim == 1 else guess[i]
            outcomes.append(failure(size, faults[i]) if i in faults else self._by_petsc(x, first))
        return stack(outcomes, (size,))

    def rollout(
        self, x: Any, steps: int, schedule: Any, throw: bool, states: bool = False
    ) -> Solution:
        """Check the arguments of a rollout, and do it."""
        timeline = check_timeline(self.problem, x, steps, schedule)
        batch = timeline.batch
        require_room(self.problem, (batch.size or 1) * timeline.steps)
        if engine := self.engine(batch):
            faults = self.problem.geometry.faults(batch) if self.problem.geometry else {}
            found = engine.solve(
                timeline, self.rule._replace(last_step=None), faults, Guesses(), self._progress
            )
        else:
            each = (
                step_through(self.equations, timeline, x, self._by_petsc) for x in batch.samples()
            )
            found = stack(list(each), (timeline.steps, len(self.equations.free)))
        if states and self.problem.states:
            kept = history(self.problem.states, timeline, found.u, quick=engine is not None)
            found = replace(found, states=kept)
        return deliver(self._in_users_order(found), batch.size is not None, throw)

    def solve_linear(self, batch: Batch, u: np.ndarray, rhs: np.ndarray, transposed: bool) -> Any:
        """Solve with each sample's Jacobian at u, or its transpose. `rhs` holds partial sums."""
        equations = self.equations
        if engine := self.engine(batch):
            return engine.solve_linear(batch, u, rhs, self.rtol, transposed)
        rhs = np.where(equations.free, [equations.ranks.add_copies(row) for row in rhs], 0.0)
        return [
            sensitivity.solve_linear(equations, state, x, row, transposed)
            if equations.finite(state)
            else state
            for state, x, row in zip(u, batch.samples(), rhs, strict=True)
        ]

    def pull_back(self, batch: Batch, u: np.ndarray, c: np.ndarray) -> dict[str, np.ndarray]:
        """Return the gradient of c' u in each input, to a few percent. A failure is NaN.

        Args:
            batch: The inputs.
            u: Their solutions, shape (samples, dofs).
            c: A vector for each sample, in partial sums.

        Returns:
            For each input, the shape (samples, entries).
        """
        if engine := self.engine(batch):
            return engine.pull_back(batch, u, c)
        inputs = self.problem.inputs
        found = {name: np.empty((len(u), math.prod(each.shape))) for name, each in inputs.items()}
        for i, x in enumerate(batch.samples()):
            for name, values in sensitivity.pull_back(self.equations, u[i], x, c[i]).items():
                found[name][i] = values.ravel()
        return found

    def integrator(self, functional: Derivatives, batch: Batch) -> Integrator:
        """Return what gives a functional's value for each row of u and of the inputs."""
        engine = self.engine(batch)
        in_lanes = engine.integrator(functional) if engine else None
        return in_lanes or sensitivity.integrator(self.problem, functional)

    def _by_petsc(self, x: Sample, guess: np.ndarray | None = None) -> Outcome:
        if guess is None and self._start is not None:
            guess = self._start(Batch(dict(x), frozenset(), None))
        if guess is not None and not self.equations.finite(guess):
            guess = None
        return solve_sample(self.equations, x, self._options, self.rtol, guess, self._rule.centred)

    def _in_users_order(self, found: Solution) -> Solution:
        return replace(found, u=self.problem.in_users_order(found.u))

    def check_guess(self, batch: Batch, guess: Any) -> tuple[Batch, Any]:
        """Check a user's first guess, which may make the inputs a batch."""
        guess = self.problem.check_unknown(guess, "guess", finite=True)
        with together(self.problem.comm):
            guess = guess if is_traced(guess) else np.asarray(guess, np.float64)
            if guess.ndim > 1 and batch.size not in (None, len(guess)):
                raise ValueError(f"guess is a batch of {len(guess)}, but x one of {batch.size}.")
        return replace(batch, size=len(guess)) if guess.ndim > 1 else batch, guess
