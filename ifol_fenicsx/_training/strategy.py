"""Measuring the ways to a prediction on held-out samples, and keeping the quickest accurate one.

Work is counted by a model of processor cycles and not by the clock, so the seed fixes the choice.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ifol_fenicsx._models.basis import BasisModel
from ifol_fenicsx._models.encoder import Encoder
from ifol_fenicsx._operator.pipeline import DOUBT, HISTORY_DOUBT, Strategy
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._training import histories
from ifol_fenicsx._training.examples import flat
from ifol_fenicsx._training.survey import Survey
from ifol_fenicsx._training.teacher import read

TRIALS = 5
"""The most solves of the validation samples that a choice takes."""

# The relative error that a prediction may have: on average, and in the worst sample.
_MEAN, _WORST = 8e-4, 1e-2
# That of a history's worst step, on average.
_HISTORY_MEAN = 6e-3
_LAST_STEPS = 0.003, 0.01, 0.03
# A more careful route is preferred if it costs no more than this times the quickest.
_WORTHWHILE = 1.15
# A loop of predictions adds their errors up, and some problems amplify them.
_TIME_STEP_RTOL = 1e-4
# The multiplications in a processor cycle of a dense product in float32.
_DENSE = 12
# Errors under this are rounding, and calibrate nothing.
_RESOLVED = 2e-6
_CALIBRATIONS = 0.1, 100.0


def unmeasured(problem: DiscreteProblem) -> Strategy:
    """Return the route that needs no measurement, as the corrector verifies each answer."""
    if problem.states is None:
        return Strategy()
    return Strategy(rtol=_TIME_STEP_RTOL if problem.states.plain else histories.RTOL)


def calibration(true: np.ndarray, indicated: np.ndarray) -> float:
    """Return the geometric mean of true errors over indicated ones."""
    usable = (true > _RESOLVED) & (indicated > 0) & np.isfinite(true + indicated)
    if not usable.any():
        return 1.0
    return float(np.clip(np.exp(np.log(true[usable] / indicated[usable]).mean()), *_CALIBRATIONS))


class Trial:
    """The guesses of a trained model for the validation samples. Every method is collective.

    Attributes:
        encoder: The model's encoder, with its indicator calibrated for one solve.
    """

    def __init__(self, survey: Survey, model: BasisModel) -> None:
        self._survey, self._problem, self._solved = survey, survey.problem, survey.validation.solved
        x, count = flat(self._solved.x), len(self._solved.u)
        reading = read(model, x)
        self.encoder: Encoder | None = None
        with np.errstate(all="ignore"):
            self._novel = model.reader.is_novel(reading, count)
            self._guesses = {"draft": model.decoder(model.draft(reading, count), x)}
            self._work = {"draft": 0.0}
            if model.encoder is not None:
                encoder = replace(model.encoder, calibration=np.ones(2, np.float32))
                latent = self._problem.comm.bcast(
                    replace(model, encoder=encoder).encode(reading, count)
                )
                self._guesses["latent"] = model.decoder(latent.coefficients, x)
                self._work["latent"] = encoder.operations / _DENSE
                factor = calibration(self._errors(self._guesses["latent"]), latent.error)
                self.encoder = replace(encoder, calibration=np.full(2, factor, np.float32))
                self._estimates = factor * latent.error

    @property
    def latent_is_accurate(self) -> bool:
        """Whether latent steps meet `predict`'s accuracy, for nearly all samples."""
        if self.encoder is None or self._problem.states:
            return False
        kept = ~self._doubtful
        return kept.mean() >= 0.75 and self._is_accurate(self._guesses["latent"][kept], kept)

    def best(self, trials: bool) -> Strategy:
        """Return the quickest accurate route. Without `trials` no solve is tried."""
        plain, accurate = unmeasured(self._problem), self.latent_is_accurate
        if self._problem.states:
            return plain
        nearest = min(self._guesses, key=lambda name: self._errors(self._guesses[name]).mean())
        if not trials or (accurate and not self._survey.cheap):
            return replace(plain, start=nearest, latent=accurate)

        corrector = Corrector(self._problem, "ensemble", StoppingRule(None))
        starts: list[str | None] = [nearest]
        if self._survey.cheap:
            cheaper = [n for n, work in self._work.items() if work < 0.5 * self._survey.work]
            starts = [None, *cheaper] if corrector.needs_start(self._solved.batch) else [None]
        costs = {replace(plain, start=start): 0.0 for start in starts}
        costs = {strategy: self._cost(strategy) for strategy in costs}
        verified = sorted(costs, key=costs.__getitem__)
        # Where the start matters, only a learned one can tell a sample unlike those tried here.
        base = next((each for each in verified if each.start), verified[0])
        for last_step in _LAST_STEPS:
            strategy = replace(base, last_step=last_step)
            costs[strategy] = self._cost(strategy)
            if costs[strategy] == np.inf:
                break
        order = [*verified, *list(costs)[len(verified) :]]
        best = next(each for each in order if costs[each] <= _WORTHWHILE * min(costs.values()))
        if not accurate:
            return best
        latent = self._work["latent"] + self._doubtful.mean() * self._survey.work
        return replace(best, latent=bool(_WORTHWHILE * latent < costs[best]))

    @property
    def _doubtful(self) -> np.ndarray:
        return self._novel | ~(self._estimates <= DOUBT)

    def _errors(self, u: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._problem.norms.errors(u, self._solved.u[rows], centred=True).max(axis=1)

    def _is_accurate(self, u: np.ndarray, rows: np.ndarray | slice = slice(None)) -> bool:
        errors = self._errors(u, rows)
        return bool(errors.mean() <= _MEAN and errors.max() <= _WORST)

    def _cost(self, strategy: Strategy) -> float:
        """Return the cycles of one sample by the corrector, or infinity if it is not accurate."""
        rule = StoppingRule(strategy.rtol, strategy.last_step, centred=True)
        corrector, starts = Corrector(self._problem, "ensemble", rule, progress=False), None
        if strategy.start is not None:
            starts = np.where(self._novel[:, None], np.nan, self._guesses[strategy.start])
        before = corrector.work
        found = corrector.solve_checked(self._solved.batch, None, {}, starts)
        if not self._is_accurate(found.u):
            return np.inf
        work = (corrector.work - before) * (1 + found.fallback.sum()) / len(found.u)
        return work + self._work.get(strategy.start or "", 0.0)


def history_errors(
    problem: DiscreteProblem, found: ArrayLike, exact: histories.Histories
) -> np.ndarray:
    """Return each history's error in each field, at its worst step. Collective."""
    errors = problem.norms.errors(np.asarray(found)[:, exact.times], exact.u, centred=True)
    solved = problem.ranks.add(np.isnan(exact.u).any(axis=2)) == 0
    return np.where(solved[..., None], errors, 0.0).max(axis=1)


def judge_histories(
    errors: np.ndarray, indicated: np.ndarray, novel: np.ndarray
) -> tuple[float, bool]:
    """Return the calibration of latent histories, and whether they are accurate for nearly all."""
    factor = calibration(errors, indicated)
    kept = ~novel & (factor * indicated <= HISTORY_DOUBT)
    if kept.mean() < 0.75:
        return factor, False
    return factor, bool(
        errors[kept].mean() <= _HISTORY_MEAN and errors[kept].max() <= HISTORY_DOUBT
    )
