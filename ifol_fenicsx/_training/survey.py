"""The first solves of a run: the samples that it holds out, and what a solve costs."""

import time
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import CHECK, PILOT, Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.reference.newton import solve_sample
from ifol_fenicsx._solvers.solution import bad_inputs
from ifol_fenicsx._training.budget import Budget
from ifol_fenicsx._training.examples import HORIZON, Solved, join
from ifol_fenicsx._training.histories import Histories, solve_histories
from ifol_fenicsx._training.request import Request

LANES = 8
"""So many samples are solved together at little more than the cost of one."""

_RTOL = 1e-6
_MOST_VALIDATED, _VALUES = 64, 2**19
# A solve of up to this many processor cycles is cheap enough to make a draft's examples with.
_CHEAP_CYCLES = 1e8
# The steps of a history that a basis is trained for, and those of it that are kept.
_LONG_HISTORY, _KEPT = 200, 12
# The share of a run that one set of held-out solutions may take, and that of PETSc's check.
_SHARE, _PETSC_SHARE = 0.08, 0.03


class HeldOut(NamedTuple):
    """Samples that training does not learn from. For time steps they are those of `histories`."""

    solved: Solved
    histories: Histories | None = None


class Survey:
    """Solves the held-out samples. Collective.

    Attributes:
        unseen: The samples of the check that ends the run.
        validation: Others, which steer it.
        cheap: Whether solves are cheap enough for thousands of them. The clock has no part in this.
        seconds: What the corrector takes for one solve in a batch.
        work: The same in processor cycles, by estimate.
        petsc_seconds: What the reference takes, or NaN if there is no time to ask it.
        horizon: The steps of a history.
        independent: Whether the two sets can have no sample in common.
    """

    def __init__(self, request: Request, budget: Budget) -> None:
        self._request, self._budget, self.problem = request, budget, request.problems[0]
        self._corrector = Corrector(
            self.problem, "ensemble", StoppingRule(_RTOL, centred=True), progress=False
        )
        self.horizon, self.independent = HORIZON, request.unseen
        if self.problem.states and self.problem.states.are_copies and not request.recipe.field:
            self.horizon = _LONG_HISTORY
        if budget.steps is not None:
            self.horizon = min(self.horizon, max(budget.steps, LANES))

        start = budget.elapsed()
        self.unseen = self._solve(CHECK, LANES)
        first = budget.elapsed() - start
        count = len(self.unseen.solved.u)
        if self.unseen.histories:
            self.horizon = self.unseen.histories.timeline.steps
            self.unseen = self.unseen._replace(solved=self.unseen.solved.part(slice(LANES)))
        if budget.exceeds(first, 4 * _SHARE) and count > 1 and not self.problem.states:
            # No time for a second batch, so one serves both ends, and set-up counts as solving.
            halves = (self.unseen.solved.part(slice(i, None, 2)) for i in (0, 1))
            self.unseen, self.validation = map(HeldOut, halves)
        else:
            self.validation = self._solve(PILOT, LANES)
        self.cheap = self.work < _CHEAP_CYCLES

        most = int(np.clip(_VALUES // self._corrector.equations.size, LANES, _MOST_VALIDATED))
        if self.problem.states:
            self.validation = self.validation._replace(
                solved=self.validation.solved.part(slice(most))
            )
        elif request.count(PILOT, most) > LANES and not budget.exceeds(most * self.seconds, _SHARE):
            more = self._solve(PILOT, most - LANES, first=LANES).solved
            self.validation = HeldOut(join([self.validation.solved, more]))

        # FFCx takes about three times as long to compile as the engine's set-up did.
        self.petsc_seconds = float("nan")
        if self.cheap and not budget.exceeds(3 * (first - count * self.seconds), 2.5 * _SHARE):
            self._ask_petsc()

    def _solve(self, stream: int, count: int, first: int = 0) -> HeldOut:
        request, budget, corrector = self._request, self._budget, self._corrector
        numbers = range(first, request.count(stream, first + count))
        x = request.draw(self.problem, stream)(numbers)
        batch = Batch(x, frozenset(x), len(numbers))
        start, work = budget.elapsed(), corrector.work
        if self.problem.states:

            def late() -> bool:
                return budget.exceeds(budget.elapsed() - start, _SHARE) and stream == CHECK

            histories = solve_histories(self.problem, batch, self.horizon, _KEPT, stream, late)
            held_out = HeldOut(histories.shuffled(self.problem), histories)
            solves = len(numbers) * histories.timeline.steps
        else:
            found = corrector.solve_checked(batch, None, bad_inputs(corrector.equations, batch))
            held_out, solves = HeldOut(Solved(x, found.u).part(found.converged)), len(numbers)
        self.seconds = (budget.elapsed() - start) / solves
        self.work = (corrector.work - work) / solves
        if not len(held_out.solved.u) and not first:
            _refuse(self.problem, batch)
        return held_out

    def _ask_petsc(self) -> None:
        """Solve the check's samples again with the reference, which is an independent answer."""
        budget, (x, u), seconds = self._budget, self.unseen.solved, []
        for number, sample in enumerate(self.unseen.solved.batch.samples()):
            clock = time.thread_time()
            outcome = solve_sample(self._corrector.equations, sample, {"snes_rtol": 1e-8})
            seconds.append(time.thread_time() - clock)
            if outcome.converged:
                u[number] = outcome.u
            if number == 0:
                start = budget.elapsed()
            elif budget.exceeds(budget.elapsed() - start, _PETSC_SHARE):
                break
        # The first one compiles.
        self.petsc_seconds = float(np.mean(seconds[1:] or seconds))
        self.unseen = self.unseen._replace(solved=Solved(x, u))


def _refuse(problem: DiscreteProblem, batch: Batch) -> None:
    corrector = Corrector(problem, "petsc", StoppingRule(None), progress=False)
    first = batch.part(slice(1))
    message = corrector.solve_checked(first, None, bad_inputs(corrector.equations, first)).message[
        0
    ]
    raise ValueError(
        f"None of {batch.size} samples of the inputs has a solution: {message}. Try "
        "ifol.solve(problem, problem.sample(1)), and mend the form or the distributions."
    )
