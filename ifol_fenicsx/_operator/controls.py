"""Guesses as control variates: their weights, their costs, and which of them pay."""

import itertools
import threading
import time
from collections.abc import Sequence

import numpy as np

from ifol_fenicsx._operator.sampler import Level, Sampler
from ifol_fenicsx._problem.inputs import Batch

# A guess is replaced by a solution if it is this many times as far from the usual as 90% are.
_REACH = 5.0
_GUESSED_PILOTS = 64
# The pilot's solves are timed again, without their set-up, unless they took so many seconds.
_LONG_PILOT = 10.0
# A guess is used if it cuts the work to this fraction.
_WORTH = 0.8


class Controls:
    """The levels that a pilot set has shown to pay, the cheapest first. Collective throughout.

    Args:
        sampler: Draws the samples.
        levels: The guesses, and last the solutions.
        fields: Whether the quantities are dofs, which count together by field.

    Attributes:
        levels: Those that are kept.
        costs: The relative cost of a sample at each.
        centre: What is taken off each quantity, so that sums of squares keep their digits.
        pilots: The number of solves that went into these choices.
        replaced: The number of guesses that this rank has replaced by solutions since.
    """

    def __init__(self, sampler: Sampler, levels: Sequence[Level], fields: bool) -> None:
        self._sampler, self.fields = sampler, fields
        self._exact, self._lock = levels[-1], threading.Lock()
        problem = sampler.problem
        if fields:
            owners = problem.norms.field[: problem.ranks.owned, None]
            self._members = 1.0 * (owners == np.arange(len(problem.fields)))
        start = time.perf_counter()
        batch = sampler.draw(0, range(self._exact.size if len(levels) > 1 else 1))
        exact = self._exact.evaluate(batch)
        self._first_seconds = sampler.team.bcast(time.perf_counter() - start)
        self.pilots, self.replaced = len(exact), 0
        # Ranks that share out the samples all take the first's choices.
        self.centre = sampler.comm.bcast(exact.mean(axis=0) if fields else np.median(exact, axis=0))
        self.levels, self.costs = list(levels), [1.0]
        self._weights = [np.ones(exact.shape[1])] * len(levels)
        self._reach: list[tuple[np.ndarray, np.ndarray]] = []
        if len(levels) > 1:
            self._choose(batch, exact - self.centre)
            self.replaced = 0

    def values(self, number: int, batch: Batch) -> np.ndarray:
        """Return a level's weighted quantities, less the centre.

        Any fixed function of the sample is a control. This one solves where a guess is extreme, so
        that rare large values are met in the term that has the most samples.
        """
        values = self.levels[number].evaluate(batch) - self.centre
        if number == len(self.levels) - 1:
            return values
        usual, reach = self._reach[number]
        far = np.flatnonzero(~(np.abs(self.sizes(values) - usual) <= reach).all(axis=1))
        if len(far):
            with self._lock:
                solved = self._exact.evaluate(batch.part(far))
                self.replaced += len(far)
            values[far] = solved - self.centre
        values *= self._weights[number]
        return values

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum each field's part of the last axis. Other quantities count one by one."""
        if not self.fields:
            return values
        return self._sampler.problem.ranks.add(values[..., : len(self._members)] @ self._members)

    def sizes(self, rows: np.ndarray) -> np.ndarray:
        """Return one number for each sample and each field or other quantity."""
        with np.errstate(all="ignore"):
            return np.sqrt(self.sums(rows * rows)) if self.fields else rows

    def each(self, values: np.ndarray) -> np.ndarray:
        """Give each quantity the value of its field."""
        return values[self._sampler.problem.norms.field] if self.fields else values

    def _choose(self, batch: Batch, exact: np.ndarray) -> None:
        comm, last = self._sampler.comm, len(self.levels) - 1
        self._reach = comm.bcast([self._usual(level) for level in self.levels[:last]])
        pilots = [self.values(number, batch) for number in range(last)] + [exact]
        pilots = [rows - rows.mean(axis=0) for rows in pilots]
        whole = self.sums((pilots[last] ** 2).sum(axis=0))
        for number, rows in enumerate(pilots[:last]):
            shared, own = (self.sums((rows * each).sum(axis=0)) for each in (pilots[last], rows))
            weights = np.divide(shared, own, out=np.ones_like(own), where=own > 1e-6 * whole)
            self._weights[number] = self.each(weights)
            rows *= self._weights[number]
        costs = self._time()

        def work(kept: tuple[int, ...]) -> float:
            """Return the cost of a unit of precision, with the samples shared out at best."""
            terms = np.diff([pilots[number] for number in kept], axis=0, prepend=0.0)
            shares = self.sums((terms**2).sum(axis=1)) / np.where(whole > 0, whole, np.inf)
            return np.sqrt(shares.max(axis=1) * costs[list(kept)]).sum() ** 2 / _WORTH ** len(kept)

        # The fullest comes first, and so is taken where the pilots do not vary at all.
        counts = range(last, -1, -1)
        choices = [(*c, last) for n in counts for c in itertools.combinations(range(last), n)]
        kept = self._sampler.team.bcast(min(choices, key=work))
        self.levels, self.costs = [self.levels[n] for n in kept], costs[list(kept)].tolist()
        self._weights = comm.bcast([self._weights[n] for n in kept])
        self._reach = [self._reach[n] for n in kept[:-1]]

    def _usual(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Return the usual `sizes` of a guess, and how far from them it is believed."""
        starts = range(0, _GUESSED_PILOTS, level.size)
        guessed = (level.evaluate(self._sampler.draw(0, range(i, i + level.size))) for i in starts)
        sizes = np.vstack([self.sizes(rows - self.centre) for rows in guessed])
        sizes = np.nan_to_num(sizes, nan=0.0, posinf=0.0, neginf=0.0)
        usual = np.zeros(sizes.shape[1]) if self.fields else np.median(sizes, axis=0)
        return usual, _REACH * np.quantile(np.abs(sizes - usual), 0.9, axis=0)

    def _time(self) -> np.ndarray:
        """Return each level's cost, rounded so that one seed nearly always gives one result."""
        seconds, solved = np.zeros((2, len(self.levels)))
        for number, level in enumerate(self.levels):
            if level is self._exact and self._first_seconds > _LONG_PILOT:
                seconds[number] = self._first_seconds / level.size
                continue
            start, self.replaced = time.perf_counter(), 0
            self.values(number, self._sampler.draw(0, range(level.size)))
            seconds[number] = (time.perf_counter() - start) / level.size
            solved[number] = self.replaced / level.size
        costs = 4.0 ** np.round(np.log2(seconds / seconds[-1]) / 2)
        costs[:-1] = np.minimum(costs[:-1], 0.25) + solved[:-1]
        return self._sampler.team.bcast(costs)
