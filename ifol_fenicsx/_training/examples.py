"""Solved samples, and the stream of them that a draft learns from."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.solution import bad_inputs
from ifol_fenicsx._solvers.stepping import next_inputs

type Samples = dict[str, np.ndarray]
type Draw = Callable[[Sequence[int]], Samples]
type Solve = Callable[[Batch], np.ndarray]
"""Gives a batch's solutions. One that is not found is NaN."""

HORIZON = 40
"""The mean number of time steps in a rollout that training samples are taken from."""

# In a time-stepping problem, the share of each batch that is new.
_FRESH = 0.25


class Solved(NamedTuple):
    """A batch of inputs, and their solutions."""

    x: Samples
    u: np.ndarray

    @property
    def batch(self) -> Batch:
        """The inputs, as the solvers take them."""
        return Batch(self.x, frozenset(self.x), len(self.u))

    def part(self, rows: slice | np.ndarray) -> "Solved":
        """Return some of the samples."""
        return Solved({name: values[rows] for name, values in self.x.items()}, self.u[rows])

    def finite(self, problem: DiscreteProblem) -> "Solved":
        """Return the samples that were solved. Collective."""
        good = usable(problem, {"": self.u})
        return self if good.all() else self.part(good)


def join(parts: Sequence[Solved]) -> Solved:
    """Return several batches as one."""
    x = {name: np.concatenate([part.x[name] for part in parts]) for name in parts[0].x}
    return Solved(x, np.concatenate([part.u for part in parts]))


def flat(x: Samples) -> Samples:
    """Return a batch of inputs in the shape (samples, entries)."""
    return {n: rows.reshape(len(rows), math.prod(rows.shape[1:])) for n, rows in x.items()}


def usable(problem: DiscreteProblem, x: Samples) -> np.ndarray:
    """Return which samples of a batch are finite. Collective."""
    bad = [~np.isfinite(rows).all(axis=1) for rows in flat(x).values()]
    return problem.ranks.add(np.any(bad, axis=0)) == 0


def by_corrector(
    problem: DiscreteProblem,
    rule: StoppingRule,
    start: Solve | None = None,
    starts: np.ndarray | None = None,
) -> Solve:
    """Return what solves a batch with the corrector, from what `start` gives or from `starts`."""
    corrector = Corrector(problem, "ensemble", rule, start=start, progress=False)

    def solve(batch: Batch) -> np.ndarray:
        found = corrector.solve_checked(batch, None, bad_inputs(corrector.equations, batch), starts)
        found.u[~found.converged] = np.nan
        return found.u

    return solve


class Examples:
    """A stream of solved batches. In a time-stepping problem, most samples continue a rollout.

    Args:
        problem: The problem.
        draw: Returns the samples of given numbers.
        limit: The number of samples that there are, or None.

    Attributes:
        drawn: The number of samples so far.
        rollouts: The inputs of the time steps that follow the last batch.
    """

    def __init__(self, problem: DiscreteProblem, draw: Draw, limit: int | None) -> None:
        self._problem, self._draw, self.limit = problem, draw, limit
        self.drawn = 0
        self.rollouts: Samples = {}

    @property
    def exhausted(self) -> bool:
        """Whether every sample of a fixed set has been solved."""
        return self.limit is not None and self.drawn >= self.limit and not self._problem.states

    def fresh(self, count: int) -> Batch:
        """Return the next samples. A fixed set gives what it has left, and then begins again."""
        if self.limit is not None and not self._problem.states:
            count = min(count, self.limit - self.drawn % self.limit)
        numbers = self.drawn + np.arange(count)
        self.drawn += count
        x = self._draw((numbers if self.limit is None else numbers % self.limit).tolist())
        return Batch(x, frozenset(x), count)

    def solved(self, count: int, solve: Solve) -> Solved:
        """Solve the next batch. Failures are left out. Collective."""
        problem = self._problem
        if self.rollouts:
            x = self.rollouts
            count = len(next(iter(x.values())))
            ended = np.random.default_rng(self.drawn).random(count) * HORIZON < 1
            ended[: math.ceil(_FRESH * count)] = True
            ended |= ~usable(problem, x)
            for name, values in self.fresh(int(ended.sum())).arrays.items():
                x[name][ended] = values
            self.drawn += int((~ended).sum())
            batch = Batch(x, frozenset(x), count)
        else:
            batch = self.fresh(count)
        u = solve(batch)
        if problem.states:
            self.go_on_from(Solved(batch.arrays, u))
        return Solved(batch.arrays, u).finite(problem)

    def go_on_from(self, solved: Solved) -> None:
        """Let the rollouts take the time steps that follow some others."""
        following = next_inputs(self._problem, solved.x, np.asarray(solved.u, np.float64))
        self.rollouts = {name: values.copy() for name, values in following.items()}
