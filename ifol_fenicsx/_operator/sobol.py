"""Sobol indices by pick and freeze, with a guess as a control variate.

Let a and b be J for two independent samples, and c for the first with one input from the second.
With d = c - a, the variance V, the part of it that the input explains alone, and the part that it
has a share in, are the means of

    (b - a)^2 / 2,    d (b - a - d / 2),    d^2 / 2    (Jansen, 1999).

Each mean is taken over many guesses, and corrected by the differences of a few better answers from
theirs. The standard error of a ratio is that of its linearisation.
"""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ifol_fenicsx._operator.sampler import Goal, Level, Sampler
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._runtime.progress import progress_bar

# The fewest pairs of a term, and the fewest that the variance must rest on.
_FEWEST, _EFFECTIVE = 32, 32.0
# With no time limit, a variance that rests on fewer ends the sampling after so many, or seconds.
_PATIENCE, _PATIENT_SECONDS = 2**15, 120.0


@dataclass(frozen=True)
class Sobol:
    """Sobol indices. The first three are dicts by input, and a field counts as one input.

    Attributes:
        first: The share of J's variance that each input explains alone.
        total: The share that is left if all the others are known.
        standard_error: The greater of the standard errors of those two.
        variance: The variance of J.
        evaluations: The number of samples that were answered.
        converged: Whether every standard error is as small as was asked, and can be believed.
    """

    first: dict[str, float]
    total: dict[str, float]
    standard_error: dict[str, float]
    variance: float
    evaluations: int
    converged: bool


class _Term:
    """The pairs of one level, less those of the level below it. Collective."""

    def __init__(self, sampler: Sampler, levels: Sequence[Level]) -> None:
        self._sampler, self._levels = sampler, levels
        self._names = list(sampler.problem.inputs)
        self.rows = np.zeros((0, 1 + 2 * len(self._names)))
        self._seconds = np.inf
        while len(self.rows) < _FEWEST:
            self.sample()

    @property
    def cost(self) -> float:
        """The seconds of a pair, rounded so that one seed nearly always gives one result."""
        return 4.0 ** np.round(np.log2(self._seconds) / 2)

    @property
    def evaluations(self) -> int:
        return len(self.rows) * (2 + len(self._names)) * len(self._levels)

    def sample(self) -> None:
        size, start = self._levels[-1].size, time.perf_counter()
        numbers = range(2 * len(self.rows), 2 * (len(self.rows) + size))
        a, b = (self._sampler.draw(len(self._levels), numbers[i::2]) for i in range(2))
        mixed = [Batch(a.arrays | {n: b.arrays[n]}, a.batched, size) for n in self._names]
        *lower, upper = (self._terms(level, [a, b, *mixed]) for level in self._levels)
        self.rows = np.vstack([self.rows, upper - sum(lower)])
        seconds = largest(self._sampler.team, time.perf_counter() - start)
        self._seconds = min(self._seconds, float(seconds) / size)

    @staticmethod
    def _terms(level: Level, batches: list[Batch]) -> np.ndarray:
        a, b, *mixed = (level.evaluate(batch)[:, 0] for batch in batches)
        d = np.array(mixed) - a
        return np.vstack([(b - a) ** 2 / 2, d * (b - a - d / 2), d**2 / 2]).T


def sobol(sampler: Sampler, levels: Sequence[Level], goal: Goal) -> Sobol:
    """Sample one level, or a guess and a better one, until the goal is met. Collective."""
    comm, start, shown = sampler.team, time.monotonic(), 0
    terms = [_Term(sampler, levels[: number + 1]) for number in range(len(levels))]
    with progress_bar(100, "sampling", goal.progress and comm.rank == 0, "%") as advance:
        while True:
            variance, *parts = np.sum([term.rows.mean(axis=0) for term in terms], axis=0)
            unit = variance if variance > 0 else np.inf
            indices = np.array(parts) / unit
            linear = [(t.rows[:, 1:] - t.rows[:, :1] * indices) / unit for t in terms]
            shares = np.array([each.var(axis=0, ddof=1) / len(each) for each in linear])
            errors = np.sqrt(shares.sum(axis=0))
            weights = terms[0].rows[:, 0] / unit
            believed = weights.sum() ** 2 > _EFFECTIVE * (weights**2).sum()
            converged = bool(believed and errors.max() <= goal.tolerance)
            elapsed = float(largest(comm, time.monotonic() - start))
            tried = len(weights) >= _PATIENCE or elapsed > _PATIENT_SECONDS
            lost = tried and not believed and np.isinf(goal.seconds)
            if comm.bcast(converged or lost or elapsed > goal.seconds):
                break
            done = (goal.tolerance / errors.max()) ** 2 if believed else 0.0
            done = int(100 * max(done, elapsed / goal.seconds))
            advance(max(done - shown, 0))
            shown = max(done, shown)
            gains = shares[:, errors.argmax()] / [len(term.rows) * term.cost for term in terms]
            terms[comm.bcast(int(gains.argmax()) if believed else 0)].sample()
    if not believed and comm.rank == 0:
        warnings.warn(
            f"Few or none of {len(weights):,} pairs of samples make up the variance of J, so its "
            "indices cannot be believed. J is constant, a rare event, or has heavy tails.",
            stacklevel=4,
        )
    if not variance > 0:
        indices = errors = np.full(len(indices), np.nan)
    names = list(sampler.problem.inputs)
    columns = *indices.reshape(2, -1), errors.reshape(2, -1).max(axis=0)
    first, total, error = (dict(zip(names, each.tolist(), strict=True)) for each in columns)
    count = sum(term.evaluations for term in terms)
    return Sobol(first, total, error, float(variance), count, converged)
