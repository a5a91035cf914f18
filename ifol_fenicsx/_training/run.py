"""One training run: the iFOL network and the draft take turns, and a check ends it."""

import sys
import time
import warnings
from concurrent.futures import Executor
from dataclasses import replace

import jax
import numpy as np
import optax

from ifol_fenicsx._networks.field.placement import obstacle, require_points
from ifol_fenicsx._operator import archive
from ifol_fenicsx._operator.drafter import Drafter
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.report import Report
from ifol_fenicsx._operator.strategy import Strategy
from ifol_fenicsx._problem.fingerprint.record import fingerprint
from ifol_fenicsx._problem.inputs import CHECK, PILOT
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._training import checkpoint
from ifol_fenicsx._training.advice import warnings_for
from ifol_fenicsx._training.budget import Bar, Budget
from ifol_fenicsx._training.check import Check, solve_some
from ifol_fenicsx._training.draft_run import DraftRun
from ifol_fenicsx._training.network_run import NetworkRun
from ifol_fenicsx._training.request import Request
from ifol_fenicsx._training.strategy import TRIALS, choose_in_engine, unmeasured
from ifol_fenicsx._training.trainer import MOST_RESTARTS

_PILOTS, _CHECKS = 3, 8
# The least and the greatest share of the time that the draft gets.
_DRAFT_SHARES = 0.5, 0.7
# A draft that is this accurate has little left to gain, and gets this share.
_PERFECT, _PERFECT_SHARE = 2e-4, 0.2
# The network's error up to which it is accurate, and the steps before which it cannot be.
_ACCURATE, _FEW_STEPS = 5e-3, 50
# Where the network answers `predict`, its error is measured this many times.
_MEASUREMENTS = 10


class Run:
    """Sets a run up when it is made, and trains in `finish`. Both are collective."""

    def __init__(self, request: Request, budget: Budget, pool: Executor) -> None:
        self.request, self.budget, resumed = request, budget, request.resumed
        self.problem = problem = request.problems[0]
        self.comm, equations = problem.comm, Equations.of(problem)
        self.speaks = self.comm.rank == 0 and jax.process_index() == 0
        budget.spent = resumed.report.seconds if resumed else 0.0
        pilots = solve_some(equations, request.samples(PILOT), lambda solved: solved == _PILOTS)
        self.signature = resumed.signature if resumed else fingerprint(problem, request.given)

        # The network's step compiles on another thread, while this one goes on.
        trains = budget.steps != 0
        self.network = None if obstacle(problem) else NetworkRun(request, pilots, pool, trains)
        self.draft = DraftRun.of(request, pilots, budget)
        if self.draft is None:
            require_points(problem)
        checks = request.samples(CHECK)
        start, clock = budget.elapsed(), time.thread_time()

        def enough(solved: int) -> bool:
            late = budget.seconds is not None and budget.elapsed() - start > 0.03 * budget.seconds
            return solved == _CHECKS or (solved > 1 and late)

        unseen = solve_some(equations, checks, enough)
        seconds = (time.thread_time() - clock) / len(unseen)
        others = self.draft.trainer.validation.u if self.draft else [u for _, u in pilots]
        mean = None if request.given else np.mean(others, axis=0)
        self.check = Check(equations, unseen, mean, seconds)
        # The engine is several times as quick as the network, where it can run and may be taken.
        by_choice = request.network is not None or jax.default_backend() != "cpu"
        self.network_answers = self.network is not None and (by_choice or self.draft is None)
        budget.begin(self._rehearse(len(unseen)) if budget.seconds else 0.0)

    def finish(self) -> Operator:
        """Train until the budget is spent, check the result, and return it."""
        request = self.request
        with self.budget.interruption.deferred():
            self._loop()
            if self.budget.stopped:
                self._interrupt()
            # A signal during the final check acts at once.
            self._save(self._snapshot())
        stored = self._conclude()
        timed = self.draft.trainer.validation if self.draft else None
        report = self.check.run(self._operator(stored), timed)
        stored = replace(stored, report=replace(report, seconds=self.budget.elapsed()))
        operator = self._operator(stored)
        operator._checkpointed = self._save(stored)
        if self.speaks:
            if request.progress:
                print(stored.report, file=sys.stderr, flush=True)
            own = request.network is not None or request.optimizer is not None
            for text in warnings_for(stored, self.budget.seconds is not None, own):
                warnings.warn(text, stacklevel=4)
        return operator

    @property
    def _steps(self) -> int:
        if self.network is not None:
            return self.network.trainer.progress.steps
        return self.draft.trainer.progress.turns if self.draft else 0

    @property
    def _diverges(self) -> bool:
        return self.network is not None and self.network.trainer.progress.restarts > MOST_RESTARTS

    def _rehearse(self, samples: int) -> float:
        """Compile what the end of the run needs, and return the seconds that the end will take."""
        seconds = 0.5 + (TRIALS * 0.6 + 2) * self.draft.batch_seconds if self.draft else 0.0
        if self.network is not None and self.network_answers:
            self.network.error()
            if not self.request.recipe.project:
                operator = self._operator(self._snapshot())
                operator._predictor.with_space(next(self.request.samples(PILOT)))
            start = time.monotonic()
            self.network.error()
            seconds += (time.monotonic() - start) * (3 + samples)
            for future in self.network.compiling:
                future.result()
        return seconds

    def _loop(self) -> None:
        budget, bar = self.budget, Bar(self.speaks and self.request.progress)
        saved = began = elapsed = budget.elapsed()
        first = last = budget.fraction(self._steps, elapsed)
        self._seconds = self.draft.seconds * (1 / self._draft_share() - 1) if self.draft else 0.0
        try:
            while (fraction := budget.fraction(self._steps, elapsed)) < 1 and not budget.stopped:
                if self._diverges and (self.draft is None or budget.seconds is None):
                    warnings.warn("Training keeps diverging, so it ends early.", stacklevel=5)
                    break
                pace = (elapsed - began) / (fraction - first) if fraction > first else np.inf
                left = budget.seconds - elapsed if budget.seconds else (1 - fraction) * pace
                bar.update(fraction, left, self._note())
                due = int(_MEASUREMENTS * fraction) > int(_MEASUREMENTS * last)
                if self.network and self.network_answers and due and self._steps >= _FEW_STEPS:
                    self.network.keep_if_best()
                self._turn(last := fraction)
                elapsed = budget.elapsed()
                if self.request.path is not None and elapsed - saved >= self.request.interval:
                    self._save(self._snapshot())
                    saved = elapsed
        finally:
            bar.close()

    def _turn(self, fraction: float) -> None:
        """Do the next piece of work."""
        network, draft = self.network, self.draft
        if self.budget.seconds is None or draft is None:
            if network is not None:
                network.trainer.step(fraction)
            if draft is not None:
                draft.keep_up(fraction)
            return
        owed = draft.seconds * (1 / self._draft_share() - 1)
        if network and not all(future.done() for future in network.compiling):
            # Compiling is the network's share for as long as it lasts.
            self._seconds = owed
        if network and self._seconds < owed and not self._diverges:
            start = time.monotonic()
            network.trainer.step(fraction)
            self._seconds += time.monotonic() - start
        else:
            draft.work(fraction)

    def _draft_share(self) -> float:
        """Return the draft's share of the time.

        Errors fall as a power of time. Both parts then gain alike from one more second if their
        times are in the ratio of their powers, which is that of their logarithmic gains so far.
        """
        assert self.draft is not None
        if self.draft.trainer.progress.best < _PERFECT:
            return _PERFECT_SHARE
        other = self.network.gain if self.network else 0.0
        share = (self.draft.gain + 0.5) / (self.draft.gain + 0.5 + other)
        return float(np.clip(share, *_DRAFT_SHARES))

    def _note(self) -> str:
        parts = [f"step {self._steps:,}"] if self.network else []
        if self.draft:
            parts.append(f"draft within {100 * self.draft.trainer.progress.best:.2g}%")
        return ", ".join(parts)

    def _conclude(self) -> archive.Archive:
        """Return the operator with its best weights, and with the route that `predict` takes."""
        network, draft = self.network, self.draft
        if draft is not None:
            draft.trainer.finish()
        stored = self._snapshot()
        strategy = stored.strategy
        if draft is not None:
            drafter = Drafter(draft.trainer.draft, self.problem)
            strategy = choose_in_engine(self.problem, drafter, draft.trainer.validation)
        if network is None or not self.network_answers:
            return replace(stored, strategy=strategy)
        weights = network.final_weights()
        error = network.error(weights=weights)
        if error > _ACCURATE and self._steps >= _FEW_STEPS and self.request.recipe.project:
            wide = network.error(weights=weights, x64=True)
            strategy, error = replace(strategy, float64=wide < error / 2), min(error, wide)
        # A user's own network is kept if it is accurate. On a GPU the network always answers.
        engine = strategy.engine and (self.request.network is None or error > _ACCURATE)
        strategy = replace(strategy, engine=engine)
        return replace(stored, learned=network.learned(weights), strategy=strategy)

    def _interrupt(self) -> None:
        """Keep what has been learned, and then act on the signal."""
        stored = self._snapshot()
        saved = self._save(stored)
        text = f"Training stopped at step {stored.report.steps:,}."
        if saved:
            text += f" The run is saved in {self.request.path}, and can be resumed."
        if self.speaks:
            print(text, file=sys.stderr, flush=True)
        self.budget.interruption.end(lambda: self._operator(stored))

    def _save(self, stored: archive.Archive) -> bool:
        """Write a checkpoint. A full disk must not cost the run, so a failure is a warning."""
        if self.request.path is None:
            return False
        whole = replace(stored, run={"seed": self.request.seed})
        if self.network is not None:
            whole = checkpoint.with_network(whole, self.network.trainer, self.comm)
        if self.draft is not None:
            whole = checkpoint.with_draft(whole, self.draft.trainer)
        try:
            archive.write(self.request.path, whole, self.comm)
        except OSError as error:
            if self.speaks:
                warnings.warn(f"The checkpoint was not updated. {error}", stacklevel=1)
            return False
        return True

    def _snapshot(self) -> archive.Archive:
        """Return the operator as it stands."""
        request, resumed, learned = self.request, self.request.resumed, None
        report = Report(self._steps, self.budget.elapsed(), 0)
        if self.network is not None:
            learned, progress = self.network.learned(), self.network.trainer.progress
            counts = optax.tree.size(learned.weights), progress.dropped, progress.restarts
            report = Report(report.steps, report.seconds, *counts)
        # A run that is resumed on a split mesh keeps the draft that it had.
        draft, strategy = (resumed.draft, resumed.strategy) if resumed else (None, Strategy())
        if self.draft is not None:
            draft, strategy = self.draft.trainer.draft, unmeasured(self.problem)
            report = replace(report, solutions=self.draft.trainer.count)
        own = None if request.network is None else type(request.network).__name__
        return archive.Archive(
            request.recipe, learned, self.signature, report, own, draft, strategy
        )

    def _operator(self, stored: archive.Archive) -> Operator:
        ansatz = self.network.ansatzes[0] if self.network else None
        return Operator(stored, self.request.public, ansatz)
