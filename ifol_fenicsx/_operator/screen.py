"""Deciding an event with the cheapest answer that can decide it (after Li and Xiu, 2010).

Most samples are so far from an event's threshold that a guess's error cannot change the outcome.
Only the others go on to the next answer, and at last to a solve. An answer's margin of error is a
multiple of the greatest that has been seen: in a pilot set, and then in the samples that go on.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ifol_fenicsx._operator.objective import Objective
from ifol_fenicsx._operator.sampler import Sampler
from ifol_fenicsx._problem.inputs import Batch

type Values = dict[str, np.ndarray]
type Route = Callable[[Batch], Values]
"""Gives some outputs of a batch. A guess that cannot be relied on is NaN."""

_SAFETY = 2.5
# The pilot samples that go on from the first answer, and from any later one.
_PILOTS = 64, 8
# Events are screened if a guess decides this share of the samples.
_DECIDED = 0.75


class Screen:
    """J of a batch, as solutions would give it. Every method is collective.

    Args:
        objective: J.
        routes: The answers, the cheapest first and the solves last.
        sampler: Draws the pilot set.
        size: The number of samples in that.

    Attributes:
        pays: Whether the first answer decides most samples, as it never does for a smooth J.
        counts: The samples that each answer has been asked for.
    """

    def __init__(
        self, objective: Objective, routes: Sequence[Route], sampler: Sampler, size: int
    ) -> None:
        self._objective, self._routes, self._comm = objective, routes, sampler.problem.comm
        self.counts = np.zeros(len(routes), int)
        batch = sampler.draw(0, range(size))
        first = y = self._answer(0, batch)
        self._errors = [{n: np.zeros(a.shape[1:]) for n, a in y.items()} for _ in routes[1:]]
        slight = {name: 1e-4 * np.abs(np.nan_to_num(a)).max(axis=0) for name, a in y.items()}
        self.pays = sampler.team.bcast(self._decided(y, slight).mean() >= _DECIDED)
        for number in range(len(routes) - 1):
            rows = sampler.team.bcast(_telling(y, _PILOTS[min(number, 1)]))
            if not self.pays or len(rows) < _PILOTS[1] / 2:
                self.pays = False
                return
            batch = batch.part(rows)
            y = self._refined(number, {name: a[rows] for name, a in y.items()}, batch)
        self.pays = sampler.team.bcast(self._decided(first, self._margins(0)).mean() >= _DECIDED)

    def __call__(self, batch: Batch) -> np.ndarray:
        """Return J, shape (samples, entries)."""
        y = self._answer(0, batch)
        values, open_rows = self._objective.rows(y), np.arange(batch.size or 1)
        for number in range(len(self._errors)):
            rows = self._comm.bcast(np.flatnonzero(~self._decided(y, self._margins(number))))
            if not len(rows):
                break
            batch, open_rows = batch.part(rows), open_rows[rows]
            y = self._refined(number, {name: a[rows] for name, a in y.items()}, batch)
            values[open_rows] = self._objective.rows(y)
        return values

    def _answer(self, number: int, batch: Batch) -> Values:
        self.counts[number] += batch.size or 1
        return self._routes[number](batch)

    def _refined(self, number: int, y: Values, batch: Batch) -> Values:
        """Ask the next answer, and learn from it how wrong this one can be."""
        better = self._answer(number + 1, batch)
        for name, greatest in self._errors[number].items():
            errors = np.nan_to_num(np.abs(better[name] - y[name]), nan=0.0, posinf=0.0)
            greatest[...] = np.maximum(greatest, errors.max(axis=0))
        return better

    def _margins(self, number: int) -> Values:
        """Return how far an answer may be from a solution: by its error and the later ones'."""
        errors = self._errors[number:]
        return {name: _SAFETY * np.sum([each[name] for each in errors], 0) for name in errors[0]}

    def _decided(self, y: Values, margins: Values) -> np.ndarray:
        """Return where J stays the same when the outputs move by their margins, or by a part."""
        values, sizes = self._objective.rows(y), [margin.size for margin in margins.values()]
        decided = np.isfinite(values).all(axis=1)
        # Any two entries move against each other in one of these patterns.
        entries = np.arange(sum(sizes))
        for bit in range(int(entries[-1]).bit_length() + 1):
            signs = np.split(1 - 2 * (entries >> bit & 1), np.cumsum(sizes)[:-1])
            moves = {
                n: m * s.reshape(m.shape) for (n, m), s in zip(margins.items(), signs, strict=True)
            }
            for part in (-1, -0.5, -0.25, 0.25, 0.5, 1):
                moved = {name: y[name] + part * move for name, move in moves.items()}
                decided &= (self._objective.rows(moved) == values).all(axis=1)
        return decided


def _telling(y: Values, count: int) -> np.ndarray:
    """Return some samples that have outputs: half at random, and half the most extreme."""
    flat = np.hstack([a.reshape(len(a), -1) for a in y.values()])
    finite = np.flatnonzero(np.isfinite(flat).all(axis=1))
    if not len(finite):
        return finite
    flat = flat[finite] - np.median(flat[finite], axis=0)
    ends = [np.maximum(side, 0) for side in (flat, -flat)]
    least = np.finfo(flat.dtype).tiny
    scores = np.max([side / np.maximum(side.max(axis=0), least) for side in ends], axis=(0, 2))
    return np.union1d(finite[: count // 2], finite[np.argsort(-scores)[: count // 2]])
