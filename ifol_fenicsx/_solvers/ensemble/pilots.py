"""A few typical samples, on which the engine tries its methods.

Trials count processor cycles by a model rather than by the clock, so the choice, and with it every
result, is the same in each run.
"""

import threading
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._problem.inputs import PILOT, Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.forward import Guesses, Solve
from ifol_fenicsx._solvers.ensemble.group import Group
from ifol_fenicsx._solvers.ensemble.jobs import Control
from ifol_fenicsx._solvers.ensemble.line_search import Damping
from ifol_fenicsx._solvers.ensemble.status import IMPRECISE, Status
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.stepping import Timeline

RTOL = 1e-5
"""The tolerance of a trial."""

_PILOTS, _AVERAGED = 8, 32
_TIME_STEPS = 4


class Trial(NamedTuple):
    """Some pilots' work, failures and solutions, and the Newton steps of the first."""

    cycles: float
    failures: list[Status]
    iterations: int
    u: np.ndarray

    @property
    def hopeless(self) -> bool:
        """Whether all failed."""
        return len(self.failures) == len(self.u)

    @property
    def cost(self) -> tuple[bool, float]:
        """What ranks trials: the cycles, with a charge for the second attempt at each failure."""
        return self.hopeless, self.cycles * (1 + 2 * len(self.failures))

    @property
    def imprecise(self) -> bool:
        """Whether more than a few samples failed in a way that a better linear solver may mend."""
        return self.hopeless or 8 * sum(each in IMPRECISE for each in self.failures) > len(self.u)


class Pilots:
    """Samples from the problem's distributions. Collective.

    Args:
        equations: The problem's equations.
        given: Inputs whose finite samples serve if the distributions cannot be drawn from.
        watched: The inputs that the Jacobian depends on.

    Attributes:
        mean: The mean input.
        samples: A few others.
    """

    def __init__(self, equations: Equations, given: Batch, watched: set[str]) -> None:
        self._equations = equations
        self._watched = watched
        drawn = _draw(equations, given)
        self.mean: Sample = {name: values.mean(axis=0) for name, values in drawn.items()}
        self.samples: list[Sample] = [
            {name: values[i].copy() for name, values in drawn.items()} for i in range(_PILOTS)
        ]

    def solve(
        self, group: Group, damping: Damping, mean_solution: np.ndarray | None, quick: bool
    ) -> Trial:
        """Solve the pilots, or if `quick` only one, and one time step.

        While a nonlinear problem has no `mean_solution`, the first is the mean input.
        """
        equations, samples = self._equations, self.samples[: 1 if quick else None]
        if not equations.weak.linear and mean_solution is None:
            samples[0] = self.mean
        x = {name: np.array([each[name] for each in samples]) for name in self.mean}
        count = len(samples) if x else 1
        # Time steps share their factorisations, which a single one would not show.
        steps = _TIME_STEPS if equations.problem.state and not quick else 1
        timeline = Timeline(Batch(x, frozenset(x), count), (), steps)
        guesses = Guesses(mean=mean_solution)
        job = Solve(
            equations, timeline, StoppingRule(RTOL), guesses, self._watched, check_loads=False
        )
        tasks, lanes, failed = job.begin(np.arange(count)), group.lanes.count, []
        control = Control(damping, threading.Event())
        for first in range(0, count, lanes):
            failed += job.attempt(group, tasks[first : first + lanes], steps, control)
        job.u[[task.sample for task in failed]] = np.nan
        statuses = [task.status for task in failed]
        return Trial(sum(job.cycles), statuses, int(job.iterations[0]) // steps, job.u[:, 0].copy())


def _draw(equations: Equations, given: Batch) -> dict[str, np.ndarray]:
    problem = equations.problem
    # A distribution is the user's code, which a solve of given inputs must not depend on.
    with suppress(Exception):
        return problem.draw(range(_AVERAGED if equations.size < 100_000 else _PILOTS), 0, PILOT)
    # A rollout's scheduled inputs have a time axis, which counts as more samples here.
    pilots = {}
    for name, each in problem.inputs.items():
        array = np.asarray(given.arrays[name])
        count = int(np.prod(array.shape[: array.ndim - len(each.shape)]))
        rows = array.reshape(count, -1 if array.size else 0)
        finite = np.flatnonzero(equations.ranks.add(~np.isfinite(rows).all(axis=1)) == 0)
        chosen = np.resize(rows[finite[:_PILOTS]], (_PILOTS, *each.shape))
        pilots[name] = chosen.astype(np.float64)
    return pilots
