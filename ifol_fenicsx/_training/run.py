"""One training run: a survey, the learners' steps, the choice of a route, and a check."""

import sys
from concurrent.futures import Executor
from dataclasses import replace
from typing import Protocol

import jax
import numpy as np

from ifol_fenicsx._operator import archive
from ifol_fenicsx._operator.archive import Archive
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.report import Progress, Report, percent
from ifol_fenicsx._problem.fingerprint.comparison import Comparison
from ifol_fenicsx._problem.fingerprint.record import fingerprint
from ifol_fenicsx._runtime.warn import warn
from ifol_fenicsx._training import strategy
from ifol_fenicsx._training.advice import warnings_for
from ifol_fenicsx._training.basis_run import BasisRun
from ifol_fenicsx._training.budget import Bar, Budget
from ifol_fenicsx._training.check import check
from ifol_fenicsx._training.checkpoint import resumable_draft
from ifol_fenicsx._training.network_run import NetworkRun
from ifol_fenicsx._training.request import Request
from ifol_fenicsx._training.survey import Survey

# The validation errors are measured this many times.
_MEASUREMENTS = 20
# Beside a user's own network, the draft is trained first, for this share of the time.
_DRAFT_SHARE = 1 / 3
# Checkpoints take no more than this share of the time, and solves that only measure this one.
_SAVING_SHARE, _TRIAL_SHARE = 0.1, 0.15
# A shorter interval between checkpoints is taken at its word.
_SHORT_INTERVAL = 1.0


class Learner(Protocol):
    """A model in training. Every method is collective."""

    @property
    def steps(self) -> int:
        """Its steps so far."""

    def prepare(self) -> float:
        """Compile its step, and return the seconds that it will need after the last."""

    def step(self, fraction: float) -> None:
        """Do a little work, `fraction` of the way through its training."""

    def errors(self) -> dict[str, float]:
        """Measure its answers on the validation samples."""

    def finish(self) -> None:
        """Settle on its best weights."""

    def add_to(self, stored: Archive) -> Archive:
        """Add the model as it stands, and its counts, to an operator."""

    def add_state(self, stored: Archive) -> Archive:
        """Add what a checkpoint needs to go on."""


class Run:
    """Sets a run up when it is made, and trains in `finish`. Both are collective."""

    def __init__(self, request: Request, budget: Budget, pool: Executor) -> None:
        self._request, self._budget, resumed = request, budget, request.resumed
        self._problem = problem = request.problems[0]
        self._speaks = problem.comm.rank == 0 and jax.process_index() == 0
        self._history = list(resumed.report.history) if resumed else []
        budget.spent = resumed.report.seconds if resumed else 0.0
        self._signature = resumed.signature if resumed else fingerprint(problem, request.given)
        self._survey = survey = Survey(request, budget)

        self._basis: BasisRun | None = None
        self._network: NetworkRun | None = None
        if request.recipe.field:
            self._network = NetworkRun(request, survey, budget, pool)
        if request.recipe.draft:
            draft = resumable_draft(resumed, problem)
            if resumed is not None and draft is None:
                self._signature = fingerprint(problem, request.given)
            self._basis = BasisRun(request, survey, budget, draft)
        self._learners: list[Learner] = [each for each in (self._basis, self._network) if each]

        batch = len(survey.validation.solved.u) * survey.seconds
        self._tries = not budget.exceeds((strategy.TRIALS + 2) * batch, _TRIAL_SHARE)
        solves = batch * (strategy.TRIALS + 2 if self._tries else 1)
        budget.begin(solves + sum(learner.prepare() for learner in self._learners))

    def finish(self) -> Operator:
        """Train until the budget is spent, check the result, and return it."""
        request, budget = self._request, self._budget
        with budget.interruption.deferred():
            self._loop()
            if budget.stopped:
                self._interrupt()
            # A signal during the final check acts at once.
            self._save(self._snapshot())
        for learner in self._learners:
            learner.finish()
        self._measure()
        operator = self._concluded()
        model = self._basis.model if self._basis else None
        report = check(operator, self._survey, model, self._tries and self._basis is not None)
        operator._amend(report=replace(report, seconds=budget.elapsed(), unseen=request.unseen))
        operator._checkpointed = self._save(operator._archive)
        if request.progress:
            text = str(operator.report)
            if self._speaks:
                print(text, file=sys.stderr, flush=True)
        own = request.network is not None or request.optimizer is not None
        for text in warnings_for(operator._archive, self._problem, own, request.given is not None):
            if self._speaks:
                warn(text)
        return operator

    @property
    def _steps(self) -> int:
        return self._learners[-1].steps

    def _loop(self) -> None:
        budget, bar = self._budget, Bar(self._speaks and self._request.progress)
        began = elapsed = budget.elapsed()
        first = last = budget.fraction(self._steps, elapsed)
        due = elapsed + self._request.interval
        try:
            while (fraction := budget.fraction(self._steps, elapsed)) < 1 and not budget.stopped:
                if self._network is not None and self._network.diverges:
                    warn("Training keeps diverging, so it ends early.")
                    break
                if int(_MEASUREMENTS * fraction) > int(_MEASUREMENTS * last) or not self._history:
                    self._measure()
                pace = (elapsed - began) / (fraction - first) if fraction > first else np.inf
                left = budget.seconds - elapsed if budget.seconds else (1 - fraction) * pace
                bar.update(fraction, left, self._note())
                self._step(last := fraction)
                elapsed = budget.elapsed()
                if self._request.path is not None and elapsed >= due and not budget.stopped:
                    self._save(self._snapshot())
                    start, elapsed = elapsed, budget.elapsed()
                    due = elapsed + self._request.interval
                    if self._request.interval > _SHORT_INTERVAL:
                        due = max(due, start + (elapsed - start) / _SAVING_SHARE)
        finally:
            bar.close()

    def _step(self, fraction: float) -> None:
        if len(self._learners) == 1 or self._budget.seconds is None:
            for learner in self._learners:
                learner.step(fraction)
        elif fraction < _DRAFT_SHARE:
            self._learners[0].step(fraction / _DRAFT_SHARE)
        else:
            self._learners[1].step((fraction - _DRAFT_SHARE) / (1 - _DRAFT_SHARE))

    def _measure(self) -> None:
        errors = {name: error for each in self._learners for name, error in each.errors().items()}
        self._history.append(Progress(self._steps, self._budget.elapsed(), errors))
        if self._request.callback is not None:
            self._request.callback(self._history[-1])

    def _note(self) -> str:
        errors = (f"{name} {percent(error)}" for name, error in self._history[-1].errors.items())
        return ", ".join([f"step {self._steps:,}", *errors])

    def _concluded(self) -> Operator:
        """Return the operator, with its indicator calibrated and its routes measured."""
        stored = self._snapshot()
        if self._basis is None or stored.draft is None:
            return self._operator(stored)
        trial = strategy.Trial(self._survey, self._basis.model)
        measured = stored.strategy if self._network else trial.best(self._tries)
        stored = replace(
            stored, draft=replace(stored.draft, encoder=trial.encoder), strategy=measured
        )
        operator, histories = self._operator(stored), self._survey.validation.histories
        if histories is None or trial.encoder is None or stored.draft is None:
            return operator
        guess = operator._answers.guesser("latent").history(histories.timeline)
        if guess is None:
            return operator
        errors = strategy.history_errors(self._problem, guess.u, histories).max(axis=1)
        indicated, novel = self._problem.comm.bcast(
            (np.asarray(guess.error), np.asarray(guess.novel))
        )
        factor, accurate = strategy.judge_histories(errors, indicated, novel)
        encoder = replace(
            trial.encoder, calibration=trial.encoder.calibration * np.array([1, factor], np.float32)
        )
        draft = replace(stored.draft, encoder=encoder)
        return self._operator(
            replace(stored, draft=draft, strategy=replace(measured, latent_history=accurate))
        )

    def _interrupt(self) -> None:
        """Keep what has been learned, and then act on the signal."""
        stored = self._snapshot()
        saved = self._save(stored)
        text = f"Training stopped at step {stored.report.steps:,}."
        if saved:
            text += f" The run is saved in {self._request.path}, and can be resumed."
        if self._speaks:
            print(text, file=sys.stderr, flush=True)
        self._budget.interruption.end(lambda: self._operator(stored))

    def _save(self, stored: Archive) -> bool:
        """Write a checkpoint. A full disk must not cost the run, so a failure is a warning."""
        if self._request.path is None:
            return False
        stored = replace(
            stored, run={"seed": self._request.seed, "meshes": len(self._request.problems)}
        )
        for learner in self._learners:
            stored = learner.add_state(stored)
        try:
            archive.write(self._request.path, stored, self._problem.comm)
        except OSError as error:
            if self._speaks:
                warn(f"The checkpoint was not updated. {error}")
            return False
        return True

    def _snapshot(self) -> Archive:
        """Return the operator as it stands, whose predictions the corrector verifies."""
        request, resumed = self._request, self._request.resumed
        report = Report(self._steps, self._budget.elapsed(), 0, history=list(self._history))
        route = strategy.unmeasured(self._problem)
        if self._network is not None:
            # An older file may have promised more than the default accuracy.
            rtol = min(route.rtol, resumed.strategy.rtol) if resumed else route.rtol
            route = replace(route, start="network", rtol=rtol)
        own = None if request.network is None else type(request.network).__name__
        stored = Archive(request.recipe, None, self._signature, report, own, strategy=route)
        for learner in self._learners:
            stored = learner.add_to(stored)
        return stored

    def _operator(self, stored: Archive) -> Operator:
        comparison = Comparison(stored.signature, self._problem)
        ansatz = self._network.ansatzes[0] if self._network else None
        return Operator(stored, self._request.public, comparison, ansatz)
