"""Growing the solution's basis.

Where solves are cheap it is made from random samples' solutions. Where they are dear it grows in
rounds, as a greedy reduced basis does. Latent steps answer many samples. Those that the error
indicator finds worst are improved by a few preconditioned iterations on their residuals, and what
those add goes into the basis. The growth ends when they add little.
"""

import logging
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._training.bases import SolutionBasis, solution_basis
from ifol_fenicsx._training.budget import Budget
from ifol_fenicsx._training.examples import Examples, Solve, Solved, by_corrector, flat, join
from ifol_fenicsx._training.histories import solve_histories
from ifol_fenicsx._training.reduction import Projector, Reduction
from ifol_fenicsx._training.survey import LANES, Survey

# The most modes where solves are cheap and where they are dear, and the most entries of all modes.
_CHEAP_MODES, _DEAR_MODES, _FEWEST_MODES, _ENTRIES = 128, 256, 32, 2**27
# The most solutions that a basis is made from, and the most values of those and of their inputs.
_SNAPSHOTS, _CHEAP_VALUES, _DEAR_VALUES = 1024, 2**25, 2**27 + 2**26
# The share of the time that solutions get: cheap ones, histories, and dear ones with their rounds.
_CHEAP_SHARE, _HISTORY_SHARE, _DEAR_SHARE = 0.1, 0.3, 0.55
_RTOL = 1e-5
# A round makes its samples this many times as accurate as the last round's latent steps were.
_GAIN, _LOOSEST = 300, 1e-4
# The growth ends once even the worst samples' latent steps are this accurate.
_ENOUGH = 1e-4
# Latent steps answer this many samples for each that a round takes, within these bounds.
_CANDIDATES_FOR_ONE, _CANDIDATES = 3, (64, 192)
_AT_ONCE = 32

_log = logging.getLogger("ifol_fenicsx")


class Grown(NamedTuple):
    """A basis, the solutions that it was made from, and those with others to fit a cubature on."""

    basis: SolutionBasis
    snapshots: Solved
    states: Solved


class Growth:
    """The making of one basis. Every method is collective.

    Args:
        survey: What a solve costs.
        examples: The training samples.
        budget: The run's allowance.
        seed: The run's seed.
        start: Gives the first solves their guesses, or None.
    """

    def __init__(
        self, survey: Survey, examples: Examples, budget: Budget, seed: int, start: Solve | None
    ) -> None:
        self._survey, self._examples, self._budget = survey, examples, budget
        self._problem, self._seed, self._start = survey.problem, seed, start
        problem, self._began = survey.problem, budget.elapsed()
        dofs = int(problem.ranks.add(problem.ranks.owned))
        values = dofs + int(
            problem.ranks.add(sum(a[0].size for a in survey.unseen.solved.x.values()))
        )
        self._modes = _CHEAP_MODES if survey.cheap else _DEAR_MODES
        self._modes = int(np.clip(_ENTRIES // dofs, _FEWEST_MODES, self._modes))
        self._most = min(_SNAPSHOTS, (_CHEAP_VALUES if survey.cheap else _DEAR_VALUES) // values)
        if budget.steps is not None:
            self._most = min(self._most, max(2 * budget.steps, _AT_ONCE))
        self.batch_size = int(np.clip(2**19 // dofs // LANES * LANES, LANES, 64))

    def grow(self, known: Solved | None) -> Grown:
        """Return the basis. `known` are solutions that it is to be made from too."""
        parts = [] if known is None else [known]
        if self._problem.states:
            parts += self._histories()
        elif self._survey.cheap or self._problem.kernels is None:
            parts += self._random(_CHEAP_SHARE if self._survey.cheap else _DEAR_SHARE, self._most)
        else:
            return self._greedy(parts)
        snapshots = self._joined(parts)
        return Grown(solution_basis(self._problem, snapshots, self._modes), snapshots, snapshots)

    def _is_late(self, share: float, more: float = 0.0) -> bool:
        """Return whether some more seconds would pass a share of the time that was left."""
        budget = self._budget
        if budget.seconds is None:
            return False
        return budget.elapsed() + more - self._began > share * (budget.seconds - self._began)

    def _joined(self, parts: list[Solved]) -> Solved:
        found = [part for part in parts if len(part.u)]
        return join(found or [self._survey.validation.solved])

    def _random(self, share: float, most: int) -> list[Solved]:
        solve = by_corrector(self._problem, StoppingRule(_RTOL, centred=True), self._start)
        examples, parts = self._examples, list[Solved]()
        last = examples.drawn + most
        while True:
            parts.append(examples.solved(self.batch_size, solve))
            late = self._is_late(share, self.batch_size * self._survey.seconds)
            if late or examples.exhausted or examples.drawn >= last:
                return parts

    def _histories(self) -> list[Solved]:
        survey, parts = self._survey, list[Solved]()
        kept = int(np.clip(self._most // (4 * LANES), 6, 16))
        while True:
            batch, seed = self._examples.fresh(LANES), self._seed + self._examples.drawn
            found = solve_histories(self._problem, batch, survey.horizon, kept, seed, lambda: False)
            parts.append(found.shuffled(self._problem))
            late = self._is_late(_HISTORY_SHARE, LANES * survey.horizon * survey.seconds)
            if late or len(parts) * LANES * len(found.times) >= self._most:
                return parts

    def _greedy(self, parts: list[Solved]) -> Grown:
        problem, budget, examples = self._problem, self._budget, self._examples
        states = snapshots = self._joined(parts + self._random(_DEAR_SHARE / 2, 2 * LANES))
        rtol, each, overhead, error = _LOOSEST, self._survey.seconds, 0.0, np.inf
        most = min(self._most, self._modes + self._modes // 4)
        while True:
            start = budget.elapsed()
            basis = solution_basis(problem, snapshots, self._modes)
            count = min(len(snapshots.u), most - len(snapshots.u)) // LANES * LANES
            # This round's cubature, and the last one, are likely to cost more than the one before.
            while count and self._is_late(_DEAR_SHARE, count * each + 2.5 * overhead):
                count -= LANES
            if count <= 0 or error < _ENOUGH or examples.exhausted:
                return Grown(basis, snapshots, states)

            reduction = Reduction.fit(Projector(problem, basis), states, self._seed)[0]
            wanted = np.clip(_CANDIDATES_FOR_ONE * count, *_CANDIDATES)
            candidates, indicated = self._candidates(reduction, int(min(wanted, self._most // 2)))
            del reduction, states
            order = np.argsort(-indicated, kind="stable")
            worst, overhead = candidates.part(order[:count]), budget.elapsed() - start

            start = budget.elapsed()
            solved = self._improved(worst, rtol)
            each = (budget.elapsed() - start) / len(worst.u)
            errors = problem.norms.errors(worst.u, solved.u, centred=True).max(axis=1)
            error = float(np.median(errors))
            rtol = float(np.clip(error / _GAIN, _RTOL, _LOOSEST))
            _log.info("%d modes leave %.2g of the worst samples.", len(basis.basis.modes), error)
            snapshots = join([snapshots, solved.finite(problem)])
            others = candidates.part(order[count:][np.isfinite(indicated[order[count:]])])
            states = _in_float32(join([snapshots, others]))

    def _candidates(self, reduction: Reduction, count: int) -> tuple[Solved, np.ndarray]:
        """Answer fresh samples with latent steps, and return their indicated errors too."""
        parts, errors = list[Solved](), list[np.ndarray]()
        while sum(map(len, errors)) < count and not self._examples.exhausted:
            batch = self._examples.fresh(_AT_ONCE)
            u, indicated = reduction.solve(flat(batch.arrays), batch.size or 1)
            parts.append(Solved(batch.arrays, u))
            errors.append(indicated)
        return join(parts), np.concatenate(errors)

    def _improved(self, guessed: Solved, rtol: float) -> Solved:
        parts = []
        for first in range(0, len(guessed.u), _AT_ONCE):
            some = guessed.part(slice(first, first + _AT_ONCE))
            rule = StoppingRule(rtol, centred=True)
            parts.append(by_corrector(self._problem, rule, None, some.u)(some.batch))
        return Solved(guessed.x, np.concatenate(parts))


def _in_float32(solved: Solved) -> Solved:
    return Solved(
        {n: a.astype(np.float32) for n, a in solved.x.items()}, solved.u.astype(np.float32)
    )
