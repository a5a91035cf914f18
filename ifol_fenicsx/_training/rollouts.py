"""The states that training visits, where a problem has more than its previous solution.

Such states start from rest or from a few simple fields, and only the equations can tell which
others a rollout will meet. So samples are first taken through some time steps.
"""

from typing import NamedTuple

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.stepping import next_inputs
from ifol_fenicsx._training.feed import Follow, Samples

RTOL = 1e-5
"""The accuracy of those steps. A velocity is a difference of solutions, so it has fewer digits."""


class Step(NamedTuple):
    """A batch of inputs and their solutions, and the inputs that follow. A failure is NaN."""

    x: Samples
    u: np.ndarray
    following: Samples


def has_history(problem: DiscreteProblem) -> bool:
    """Return whether a problem has a state other than its previous solution."""
    return problem.states is not None and not problem.states.plain


def take_step(problem: DiscreteProblem, x: Samples) -> Step:
    """Solve one time step of a batch. Collective."""
    batch = Batch(x, frozenset(x), len(next(iter(x.values()))))
    found = Corrector(problem, "ensemble", StoppingRule(RTOL), progress=False).solve_checked(
        batch, None, {}
    )
    u = np.where(found.converged[:, None], found.u, np.nan)
    return Step(x, u, next_inputs(problem, x, u))


def usable(problem: DiscreteProblem, x: Samples) -> np.ndarray:
    """Return which samples of a batch are finite. Collective."""
    bad = [~np.isfinite(rows).all(axis=tuple(range(1, rows.ndim))) for rows in x.values()]
    return problem.ranks.add(np.any(bad, axis=0)) == 0


def follower(problem: DiscreteProblem, fed_back: str | None) -> Follow | None:
    """Return what takes the iFOL network's rollouts a step on.

    A previous solution alone is the network's own prediction, if the ansatz has it `fed_back`.
    Other states would keep and amplify an untrained network's errors, so their steps are solved.
    """

    def solved(x: Samples, fields: np.ndarray) -> tuple[Samples, np.ndarray]:
        following = take_step(problem, x).following
        return following, usable(problem, following)

    if has_history(problem):
        return solved
    return (lambda x, u: ({fed_back: u}, np.ones(len(u), bool))) if fed_back else None


def age(
    problem: DiscreteProblem, x: Samples, ages: np.ndarray, seen: list[Step] | None = None
) -> Samples:
    """Take each sample through its number of time steps, or up to one that fails. Collective.

    Each step is appended to `seen`, if that is given.
    """
    x, ages = {name: rows.copy() for name, rows in x.items()}, ages.copy()
    while len(going := np.flatnonzero(ages > 0)):
        step = take_step(problem, {name: rows[going] for name, rows in x.items()})
        good = usable(problem, step.following)
        ages[going] = np.where(good, ages[going] - 1, 0)
        for name, rows in x.items():
            rows[going[good]] = step.following[name][good]
        if seen is not None:
            seen.append(step)
    return x
