"""The histories that a time-stepping problem is trained and checked on.

Only the equations can tell which states a rollout will meet, so samples are taken through time. In
every other history the inputs that are Constants jump at random moments, as in a user's schedule.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._training.examples import Samples, Solved, usable

RTOL = 1e-5
"""The accuracy of a step. A velocity is a difference of solutions, so it has fewer digits."""

# An input of a scheduled history keeps its value for this many steps, on average.
_HOLD = 10
# The steps that are solved in one call have about this many values.
_VALUES_AT_ONCE = 2**23


class Histories(NamedTuple):
    """Some rollouts, of which a few steps are kept.

    Attributes:
        timeline: Their inputs.
        times: The numbers of the steps that are kept, from 0.
        kept: Those steps' inputs and solutions, by time and then by history. A failure is NaN.
    """

    timeline: Timeline
    times: np.ndarray
    kept: Solved

    @property
    def u(self) -> np.ndarray:
        """The solutions, shape (histories, times, dofs)."""
        return self.kept.u.reshape(len(self.times), self.timeline.batch.size or 0, -1).swapaxes(
            0, 1
        )

    def shuffled(self, problem: DiscreteProblem) -> Solved:
        """Return the steps that were solved, in no order. Collective."""
        solved = self.kept.finite(problem)
        return solved.part(np.random.default_rng(0).permutation(len(solved.u)))


def solve_histories(
    problem: DiscreteProblem,
    batch: Batch,
    steps: int,
    kept: int,
    seed: int,
    late: Callable[[], bool],
) -> Histories:
    """Take a batch through some time steps, or through fewer if it gets `late`. Collective."""
    states, rng = problem.require_states("A history"), np.random.default_rng([seed, 3])
    first, count = batch.arrays, batch.size or 1
    schedule = _schedule(problem, first, steps, rng)
    spread = np.geomspace(1, steps, kept // 3), np.linspace(0, steps, kept - kept // 3 + 1)[1:]
    wanted = np.unique(np.ceil(np.append(spread[0], spread[1] - rng.random() * steps / kept))) - 1
    corrector = Corrector(problem, "ensemble", StoppingRule(RTOL, centred=True), progress=False)
    length = int(np.clip(_VALUES_AT_ONCE // (count * corrector.equations.size), 1, 50))

    x, alive, done, times, parts = dict(first), np.ones(count, bool), 0, [], []
    while done < steps and not (done and late()):
        # The first call is short, so that one which is too slow is soon noticed.
        span = min(length if done else 2, steps - done)
        now = {name: values[:, done : done + span] for name, values in schedule.items()}
        found = corrector.rollout(x, span, now, throw=False, states=True)
        for step in range(span):
            x |= {name: values[:, step] for name, values in now.items()}
            u = problem.in_solvers_order(found.u[:, step])
            if done + step in wanted or done + step + 1 == steps:
                times.append(done + step)
                parts.append(Solved(dict(x), np.where(alive[:, None], u, np.nan)))
            x |= {name: found.states[name][:, step].copy() for name in states.names}
            alive &= usable(problem, {"": u} | {name: x[name] for name in states.names})
        for name in states.names:
            x[name][~alive] = first[name][~alive]
        done += span
    arrays = first | {name: values[:, :done] for name, values in schedule.items()}
    timeline = Timeline(Batch(arrays, frozenset(arrays), count), tuple(schedule), done)
    inputs = {name: np.concatenate([part.x[name] for part in parts]) for name in first}
    return Histories(
        timeline, np.array(times), Solved(inputs, np.concatenate([p.u for p in parts]))
    )


def _schedule(
    problem: DiscreteProblem, x: Samples, steps: int, rng: np.random.Generator
) -> Samples:
    """Let the Constants of every other sample jump to the values of other samples."""
    schedule, states = {}, problem.require_states("A history").names
    for name, values in x.items():
        if name in states or not isinstance(problem.inputs[name].target, fem.Constant):
            continue
        jumps = rng.random((len(values), steps)) * _HOLD < 1
        jumps[::2] = False
        sources = rng.integers(len(values), size=(len(values), steps + 1))
        sources[:, 0] = np.arange(len(values))
        schedule[name] = values[np.take_along_axis(sources, jumps.cumsum(axis=1), axis=1)]
    return schedule
