"""The solved samples that a draft learns from. The engine makes them as training goes."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.cores import available_cores
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector, Start
from ifol_fenicsx._solvers.stepping import next_inputs
from ifol_fenicsx._training.feed import HORIZON, Samples
from ifol_fenicsx._training.rollouts import RTOL, Step, age, has_history, usable

# In a time-stepping problem, the share of each batch that is new.
_FRESH = 0.25
# So many rollouts are enough to judge a draft by, and fill a group of the engine's lanes.
_FEW = 8


class Solved(NamedTuple):
    """A batch of inputs, and their solutions."""

    x: Samples
    u: np.ndarray

    @property
    def batch(self) -> Batch:
        """The inputs, as the solvers take them."""
        return Batch(self.x, frozenset(self.x), len(self.u))


class Examples:
    """A stream of solved batches. In a time-stepping problem, most samples continue a rollout.

    Args:
        problem: The problem.
        draw: Returns the samples of given numbers.
        limit: The number of samples that there are, or None.

    Attributes:
        size: The number of samples in a batch.
        drawn: The number of samples so far.
        rollouts: The inputs of the time steps that follow the last batch.
    """

    def __init__(
        self, problem: DiscreteProblem, draw: Callable[[Sequence[int]], Samples], limit: int | None
    ) -> None:
        self._problem, self._draw, self._limit = problem, draw, limit
        self.size = min(int(np.clip(2**19 // len(problem.guess) // 8 * 8, 8, 64)), limit or 64)
        self.drawn = 0
        self.rollouts: Samples = {}

    @property
    def exhausted(self) -> bool:
        """Whether every sample of a fixed set has been solved."""
        return self._limit is not None and self.drawn >= self._limit and not self._problem.states

    def solve(self, rtol: float, trust: float | None = None, start: Start | None = None) -> Solved:
        """Solve the next batch, as `Corrector` takes these arguments. Failures are left out."""
        problem, numbers = self._problem, self.drawn + np.arange(self.size)
        if has_history(problem):
            if not self.rollouts:
                return self._spread_in_time()
            rtol, trust = min(rtol, RTOL), None
        kept = np.zeros(self.size, bool)
        if self.rollouts:
            kept = np.random.default_rng(self.drawn).random(self.size) * HORIZON > 1
            kept[: int(np.ceil(_FRESH * self.size))] = False
            kept &= usable(problem, self.rollouts)
        x = self._draw((numbers[~kept] % (self._limit or numbers[-1] + 1)).tolist())
        for name, values in self.rollouts.items():
            values[~kept] = x[name]
        x, self.drawn = self.rollouts or x, self.drawn + self.size
        corrector = Corrector(
            problem, "ensemble", StoppingRule(rtol, trust), start=start, progress=False
        )
        found = corrector.solve_checked(Batch(x, frozenset(x), self.size), None, {})
        if problem.states:
            self.rollouts = {n: a.copy() for n, a in next_inputs(problem, x, found.u).items()}
        good = slice(None) if found.converged.all() and not self.rollouts else found.converged
        return Solved({name: values[good] for name, values in x.items()}, found.u[good])

    def held_out(self, rtol: float) -> tuple[Solved, float]:
        """Return a batch to judge a draft by, and the seconds that such a batch takes to solve.

        For a time step, these are states that rollouts reach.
        """
        # On one core, the wall clock would also count the thread that compiles the network.
        clock = time.thread_time if available_cores() == 1 else time.monotonic
        if has_history(self._problem):
            start = clock()
            x, u = self._roll(np.full(min(self.size, _FEW), HORIZON))[1]
            seconds = (clock() - start) * self.size / max(len(u), self.size)
            return Solved({name: a[: self.size] for name, a in x.items()}, u[: self.size]), seconds
        for _ in range(4 if self._problem.state else 1):
            start, solved = clock(), self.solve(rtol)
        return solved, clock() - start

    def _spread_in_time(self) -> Solved:
        """Bring the rollouts to all ages, and return every step on the way.

        The draft's bases are made from its first examples, which must show late states too.
        """
        ages = np.arange(self.size) // _FEW + 1
        self.rollouts, solved = self._roll(np.ceil(HORIZON * (ages / ages[-1]) ** 2))
        self.drawn += max(len(solved.u) // self.size, 1) * self.size
        return solved

    def _roll(self, ages: np.ndarray) -> tuple[Samples, Solved]:
        """Take the first samples through some steps. Return the last inputs, and all solves."""
        steps: list[Step] = []
        last = age(self._problem, self._draw(range(len(ages))), ages, steps)
        x, u = join([Solved(step.x, step.u) for step in steps])
        rows = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(u).all(axis=1)))
        return last, Solved({name: values[rows] for name, values in x.items()}, u[rows])


def join(parts: Sequence[Solved]) -> Solved:
    """Return several batches as one."""
    x = {name: np.concatenate([part.x[name] for part in parts]) for name in parts[0].x}
    return Solved(x, np.concatenate([part.u for part in parts]))
