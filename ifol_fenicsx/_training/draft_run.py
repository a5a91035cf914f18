"""The draft's part of a training run: when it makes examples, and when it fits them."""

import time

import jax
import numpy as np

from ifol_fenicsx._networks.draft.transfer import digest
from ifol_fenicsx._problem.inputs import PILOT
from ifol_fenicsx._solvers.ensemble.engine import Engine
from ifol_fenicsx._training import checkpoint
from ifol_fenicsx._training.budget import Budget
from ifol_fenicsx._training.check import Pairs, stacked
from ifol_fenicsx._training.draft import DraftTrainer
from ifol_fenicsx._training.examples import Examples
from ifol_fenicsx._training.request import Request

# The bases are made from up to this many solutions, of so many values, in this share of the time.
_SNAPSHOTS, _SNAPSHOT_VALUES, _SNAPSHOT_SHARE = 1024, 2**24, 0.1
# With `steps=`, each of the run's steps brings the draft this many examples and optimiser steps.
_EXAMPLES_A_STEP, _FITS_A_STEP = 4, 5
# With `minutes=`, examples get this many times the optimiser's time, up to this far into the run.
_SOLVING, _LAST_EXAMPLE = 1.5, 0.75
_VALIDATION_RTOL = 1e-5


class DraftRun:
    """Makes the bases, or resumes from a checkpoint. `of` makes one.

    Attributes:
        batch_seconds: What the engine takes for a batch, with no draft.
    """

    def __init__(self, request: Request, pilots: Pairs, budget: Budget) -> None:
        problem, limit = request.problems[0], request.recipe.samples
        held_out = Examples(problem, request.draw(problem, PILOT), limit if request.given else None)
        validation, self.batch_seconds = held_out.held_out(_VALIDATION_RTOL)
        start = time.monotonic() - self.batch_seconds
        examples = Examples(problem, request.draw(problem), limit)
        validation = validation if len(validation.u) else stacked(pilots)
        self.trainer = DraftTrainer(problem, examples, validation, request.seed)
        if _continues(request):
            checkpoint.restore_draft(request.resumed, self.trainer)  # type: ignore[arg-type]
            return
        most = min(_SNAPSHOTS, _SNAPSHOT_VALUES // len(problem.guess), 2 * (budget.steps or np.inf))
        end = start + _SNAPSHOT_SHARE * (budget.seconds or np.inf)
        self.trainer.begin(lambda n: budget.steps == 0 or n >= most or time.monotonic() > end)

    @classmethod
    def of(cls, request: Request, pilots: Pairs, budget: Budget) -> "DraftRun | None":
        """Return the draft's part, or None if none is wanted or the engine cannot serve."""
        if not request.recipe.draft or jax.process_count() > 1 or request.problems[0].ranks.split:
            return None
        engine = Engine.of(request.problems[0], stacked(pilots).batch)
        return None if engine is None else cls(request, pilots, budget)

    @property
    def seconds(self) -> float:
        """The time spent since the bases were made."""
        return self.trainer.progress.solving + self.trainer.progress.fitting

    @property
    def gain(self) -> float:
        """The logarithm of the factor by which the draft beats the mean solution."""
        progress = self.trainer.progress
        return float(np.log(max(progress.trivial / max(progress.best, 1e-30), 1.0)))

    def work(self, fraction: float) -> None:
        """Do a little of whichever kind of work has had too little time."""
        trainer, progress, start = self.trainer, self.trainer.progress, time.monotonic()
        wanted = trainer.hungry and fraction < _LAST_EXAMPLE
        if wanted and progress.solving < _SOLVING * progress.fitting:
            trainer.gather()
            progress.solving += time.monotonic() - start
        else:
            # The first steps compile, which is no reason to make more examples.
            counted = progress.steps > 0
            trainer.fit(fraction, 50)
            progress.fitting += counted * (time.monotonic() - start)

    def keep_up(self, fraction: float) -> None:
        """Do the work that goes with one step of a run whose length is given in steps."""
        trainer, progress = self.trainer, self.trainer.progress
        progress.turns += 1
        while trainer.hungry and trainer.examples.drawn < _EXAMPLES_A_STEP * progress.turns:
            trainer.gather()
        trainer.fit(fraction, _FITS_A_STEP)


def _continues(request: Request) -> bool:
    """Return whether a checkpoint has a draft to go on with. On another mesh it starts afresh."""
    resumed, V = request.resumed, request.problems[0].weak.u.function_space
    if resumed is None or resumed.draft is None or "draft" not in (resumed.run or {}):
        return False
    return resumed.draft.output.space is not None and resumed.draft.output.space.digest == digest(V)
