"""Multifidelity Monte Carlo (Peherstorfer, Willcox and Gunzburger, 2016).

With Q a quantity of the solution and D the same of a guess, for any weight a,

    E[Q] = a E[D] + E[Q - a D],

and with two guesses there is a third term between them. The first mean is taken over many samples,
and the others, which vary little, over few. A pilot set fixes the weights and is then left out, so
the estimate has no bias. Each round goes to the term where it gains most for its cost.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ifol_fenicsx._operator.controls import Controls
from ifol_fenicsx._operator.sampler import Goal, Level, Sampler
from ifol_fenicsx._operator.verdict import ENOUGH, Term, Verdict
from ifol_fenicsx._runtime.collective import anywhere, largest, together, total
from ifol_fenicsx._runtime.progress import progress_bar
from ifol_fenicsx._solvers.solution import SolveError

# The fewest samples of a difference, and the most chunks in a round of guesses and of solves.
_FEWEST, _GUESSED_ROUND, _SOLVED_ROUND = 16, 64, 4
# After so many chunks or seconds, a mean that is out of reach ends the sampling.
_PATIENCE, _PATIENT_SECONDS = 128, 120.0


@dataclass(frozen=True)
class Expectation:
    """An estimated mean. The first three are numbers for one functional, and otherwise arrays.

    Attributes:
        value: The estimate.
        standard_error: Its standard error.
        variance: The variance of the quantity itself, from sample to sample.
        drafts: The number of samples that were not solved, but only guessed.
        solves: The number that were solved.
        converged: Whether the standard error is as small as was asked, and can be believed.
    """

    value: Any
    standard_error: Any
    variance: Any
    drafts: int
    solves: int
    converged: bool


def reshaped(found: Expectation, shape: Callable[[np.ndarray], Any]) -> Expectation:
    """Give the arrays of an estimate the form that the user gets."""
    value, error, variance = map(shape, (found.value, found.standard_error, found.variance))
    return replace(found, value=value, standard_error=error, variance=variance)


class _Estimator:
    """Samples the terms. Every method is collective."""

    def __init__(self, sampler: Sampler, levels: Sequence[Level], fields: bool) -> None:
        self._sampler, self._comm = sampler, sampler.comm
        self.controls = controls = Controls(sampler, levels, fields)
        groups = len(controls.sums(controls.centre))
        self.terms = [Term(len(controls.centre), groups) for _ in controls.levels]
        for number, term in enumerate(self.terms):
            while term.count < (_FEWEST if number else ENOUGH):
                self._sample(number)

    def advance(self, shares: np.ndarray) -> None:
        """Do one round, on the term that gains most from it."""
        counts = np.array([term.count for term in self.terms])
        gains = shares.max(axis=1) / counts / self.controls.costs
        self._sample(self._sampler.team.bcast(int(gains.argmax())))

    def result(self, verdict: Verdict, converged: bool) -> Expectation:
        """Return the estimate."""
        *guessed, solved = self.terms
        variance = self.terms[0].variances[0]
        variance = variance + sum(term.variances[1] - term.variances[2] for term in self.terms[1:])
        replaced = int(total(self._comm, self.controls.replaced))
        return Expectation(
            verdict.value,
            np.sqrt(verdict.squared_error),
            np.maximum(variance, 0.0),
            max(sum(term.count for term in guessed) - replaced, 0),
            solved.count + self.controls.pilots + replaced,
            converged,
        )

    def _sample(self, number: int) -> None:
        comm, term, size = self._comm, self.terms[number], self.controls.levels[number].size
        solving = term is self.terms[-1]
        most = _SOLVED_ROUND if solving else _GUESSED_ROUND
        # Every rank does as many, so the mean is unbiased even if their guesses differ.
        mine = size * int(np.clip(term.count // (16 * size * comm.size), 2, most))
        first = term.count + comm.rank * mine
        # The solvers have threads of their own.
        step = size * self._sampler.cores if solving else size
        chunks = [range(first, first + mine)[i : i + step] for i in range(0, mine, step)]
        work = partial(self._summary, number)
        with _failing_together(comm):
            found = list(map(work, chunks)) if solving else self._sampler.map(work, chunks)
        sums, sizes = zip(*found, strict=True)
        term.count += mine * comm.size
        term.sums += total(comm, np.sum(sums, axis=0))
        term.tails.add(np.vstack(comm.allgather(np.vstack(sizes))))

    def _summary(self, number: int, chunk: range) -> tuple[np.ndarray, np.ndarray]:
        batch = self._sampler.draw(1 + number, chunk)
        parts = [self.controls.values(number, batch)]
        if number:
            lower = self.controls.values(number - 1, batch)
            parts = [parts[0] - lower, parts[0], lower]
        sums = np.zeros(self.terms[number].sums.shape)
        for row, values in zip(sums, parts, strict=False):
            row[:] = values.sum(axis=0), np.einsum("ij,ij->j", values, values)
        return sums, self.controls.sizes(parts[0])


def estimate(
    sampler: Sampler, levels: Sequence[Level], goal: Goal, fields: bool = False
) -> Expectation:
    """Sample until the relative standard error is small enough, or the time is up. Collective.

    Args:
        sampler: Draws the samples.
        levels: The guesses, the cheapest first, and last the solutions.
        goal: When to stop.
        fields: Whether the quantities are dofs, whose error is a norm in each field.
    """
    comm, start, shown = sampler.team, time.monotonic(), 0
    rtol, seconds = goal.tolerance, -float(largest(comm, -goal.seconds))
    estimator = _Estimator(sampler, levels, fields)
    terms, patience = estimator.terms, _PATIENCE * levels[-1].size
    with progress_bar(100, "sampling", goal.progress and comm.rank == 0, "%") as advance:
        while True:
            verdict = Verdict(estimator.controls, terms, rtol, bool(sampler.problem.inputs))
            elapsed = float(largest(comm, time.monotonic() - start))
            lost = np.zeros_like(verdict.reached)
            if np.isinf(seconds):
                late = elapsed > _PATIENT_SECONDS
                lost |= verdict.unseen & (late or terms[-1].count >= patience)
                tried = late or sum(term.count for term in terms) >= patience
                lost |= (verdict.zero | verdict.hopeless) & tried
            wanting = ~(verdict.reached | lost)
            if anywhere(comm, not wanting.any() or elapsed > seconds):
                break
            shares = verdict.shares[:, wanting]
            done = int(100 * max(rtol**2 / shares.sum(axis=0).max(), elapsed / seconds))
            advance(max(done - shown, 0))
            shown = max(done, shown)
            estimator.advance(shares)
    complaints = list(verdict.complaints())
    if (lost & verdict.zero & ~verdict.heavy).any():
        complaints.append(
            "A mean cannot be told from zero, so no relative standard error can be reached for it."
        )
    if complaints and comm.rank == 0:
        remedy = "Give minutes= to sample for longer." if lost.any() else ""
        warnings.warn(" ".join([*complaints, remedy]).strip(), stacklevel=4)
    return estimator.result(verdict, bool(verdict.reached.all() and not verdict.heavy.any()))


@contextmanager
def _failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if a sample fails on any."""
    failure = None
    with together(comm):
        try:
            yield
        except SolveError as error:
            failure = error
    for each in comm.allgather(failure) if comm.size > 1 else [failure]:
        if each is not None:
            raise each
