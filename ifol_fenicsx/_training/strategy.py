"""Choosing the route of `predict`: the quickest that is accurate on samples not trained on.

Work is counted by the engine's model of processor cycles, so the seed fixes the choice.
"""

from dataclasses import replace

import numpy as np

from ifol_fenicsx._operator.drafter import Drafter
from ifol_fenicsx._operator.strategy import Strategy
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._training import rollouts
from ifol_fenicsx._training.check import field_errors
from ifol_fenicsx._training.examples import Solved

TRIALS = 5
"""The most solves of the validation batch that a choice takes."""

# The relative error that a prediction may have: on average, and in the worst sample.
_MEAN, _WORST = 8e-4, 1e-2
_TRUSTS = 0.003, 0.01, 0.03
# A more careful route is preferred if it costs no more than this times the quickest.
_WORTHWHILE = 1.15
# A rollout adds its steps' errors up, and some problems amplify them.
_TIME_STEP_RTOL = 1e-4


def unmeasured(problem: DiscreteProblem) -> Strategy:
    """Return the engine's route that needs no measurement, as it verifies each answer."""
    if rollouts.has_history(problem):
        return Strategy(True, rtol=rollouts.RTOL)
    return Strategy(True, rtol=_TIME_STEP_RTOL) if problem.state else Strategy(True)


def choose_in_engine(problem: DiscreteProblem, drafter: Drafter, validation: Solved) -> Strategy:
    """Return the best of the engine's routes: with or without the draft, and how far to go."""
    batch, plain_corrector = validation.batch, Corrector(problem, "ensemble", StoppingRule(None))
    if problem.states or plain_corrector.method(batch) == "PETSc":
        return unmeasured(problem)

    def cost(strategy: Strategy) -> float:
        start, before = drafter.start if strategy.from_draft else None, plain_corrector.work
        rule = StoppingRule(strategy.rtol, strategy.trust)
        route = Corrector(problem, "ensemble", rule, start=start, progress=False)
        found = route.solve_checked(batch, None, {})
        errors = field_errors(route.equations, found.u, validation.u).max(axis=1)
        accurate = errors.mean() <= _MEAN and errors.max() <= _WORST
        return (route.work - before) * (1 + found.fallback.sum()) if accurate else np.inf

    plain = unmeasured(problem)
    starts = [plain, replace(plain, from_draft=True)][: 1 + plain_corrector.needs_start(batch)]
    costs = {strategy: cost(strategy) for strategy in starts}
    # Where the start matters, only the draft can tell a sample that is unlike those tried here.
    for trust in _TRUSTS:
        strategy = replace(starts[-1], trust=trust)
        costs[strategy] = cost(strategy)
        if costs[strategy] == np.inf:
            break
    # Both verified routes are equally careful, so the quicker one comes first.
    order = [*sorted(starts, key=costs.__getitem__), *list(costs)[len(starts) :]]
    return next(each for each in order if costs[each] <= _WORTHWHILE * min(costs.values()))
