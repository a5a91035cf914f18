"""Means, probabilities, Sobol indices and gradients of a function of the outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import jax
import jax.numpy as jnp
import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.functions import with_ghosts
from ifol_fenicsx._operator.expectation import Expectation, estimate, reshaped
from ifol_fenicsx._operator.means import MEAN_RTOL, solve_rtol
from ifol_fenicsx._operator.objective import Objective, is_of_outputs
from ifol_fenicsx._operator.sampler import Goal, Level, Sampler, chunk_size
from ifol_fenicsx._operator.screen import Route, Screen
from ifol_fenicsx._operator.sobol import Sobol, sobol
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.outputs.evaluation import Outputs
from ifol_fenicsx._runtime.arguments import check_count, check_positive
from ifol_fenicsx._runtime.collective import anywhere, total

if TYPE_CHECKING:
    from ifol_fenicsx._operator.operator import Operator

# The relative standard error of a probability for which none is asked.
_EVENT_RTOL = 0.05
# The most samples in a chunk of each guess, and of a screen, whose few solves should go together.
_DRAFTED, _PREDICTED, _SCREENED = 1024, 64, 8192
# The most values of the inputs in such a chunk.
_VALUES = 2**23
# A gradient's solves are this much more accurate than it is to be, as near an optimum it is a
# small difference.
_GRADIENT_MARGIN = 1e-4


class Study:
    """J over the problem's distributions. Every method is collective.

    Args:
        objective: J.
        routes: The answers, the cheapest first and the solves last.
        sampler: Draws the samples.
    """

    def __init__(self, objective: Objective, routes: Sequence[Route], sampler: Sampler) -> None:
        self._objective, self._routes, self._sampler = objective, routes, sampler
        problem = sampler.problem
        values = sum(int(np.prod(each.shape)) for each in problem.inputs.values())
        self._fitting = max(8, _VALUES // int(problem.ranks.add(max(values, 1))) // 8 * 8)
        solved = chunk_size(int(problem.ranks.add(problem.ranks.owned)))
        sizes = [_DRAFTED, _PREDICTED][: len(routes) - 1]
        self._levels = [
            Level(partial(self._values, number), min(size, self._fitting))
            for number, size in enumerate([*sizes, solved])
        ]
        self._screen = None
        if len(routes) > 1:
            screen = Screen(objective, routes, sampler, min(4 * _DRAFTED, self._fitting))
            self._screen = screen if screen.pays else None

    def mean(self, goal: Goal) -> Expectation:
        """Do as `Operator.expectation`."""
        found = estimate(self._sampler, self._screened(_SCREENED) or self._levels, goal)
        if self._screen is not None:
            drafts, *_, solves = total(self._sampler.comm, self._screen.counts).astype(int).tolist()
            found = replace(found, drafts=drafts - solves, solves=solves)
        shape = self._objective.shape
        return reshaped(found, lambda values: values.reshape(shape) if shape else values.item())

    def sobol(self, goal: Goal) -> Sobol:
        """Do as `Operator.sobol`. The second answer is as good as a solve for that."""
        return sobol(self._sampler, self._screened(_DRAFTED) or self._levels[:2], goal)

    def _screened(self, size: int) -> list[Level]:
        if self._screen is None:
            return []
        screen = self._screen
        return [Level(lambda batch: _finite(screen(batch)), min(size, self._fitting))]

    def _values(self, number: int, batch: Batch) -> np.ndarray:
        """Return J by one answer, and by the next where that gives none."""
        values = self._objective.rows(self._routes[number](batch))
        if number == len(self._routes) - 1:
            return _finite(values)
        rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if len(rows):
            values[rows] = self._values(number + 1, batch.part(rows))
        return values


def output_mean(
    op: "Operator",
    J: Any,
    rtol: float | None,
    minutes: float | None,
    seed: int,
    comm: MPI.Comm,
    progress: bool,
    steps: int | None,
) -> Expectation:
    """Do as `Operator.expectation`. Collective."""
    objective = _objective(op, J, steps)
    if rtol is None:
        rtol = _EVENT_RTOL if objective.event else MEAN_RTOL
    goal = Goal.of(check_positive(rtol, "rtol"), minutes, progress)
    # A threshold magnifies the errors of solves, so theirs do not grow with rtol.
    routes = op._outputs.routes(objective.names, solve_rtol(min(rtol, MEAN_RTOL)), steps)
    task = None
    if comm.size > 1:
        # Ranks may have other outputs under the same names, or other thresholds.
        first = routes[0](Sampler(op._discrete, seed).draw(0, range(8)))
        task = objective.text, rtol, len(routes), [each.tobytes() for each in first.values()]
    return Study(objective, routes, Sampler(op._discrete, seed, comm, task)).mean(goal)


def output_sobol(op: "Operator", J: Any, goal: Goal, seed: int, steps: int | None) -> Sobol:
    """Do as `Operator.sobol`. Collective."""
    if not is_of_outputs(J):
        raise TypeError("J must be an output's name or a function of the outputs. Name it there.")
    objective = _objective(op, J, steps)
    objective.require_number("sobol")
    routes = op._outputs.routes(objective.names, solve_rtol(MEAN_RTOL), steps)
    return Study(objective, routes, Sampler(op._discrete, seed)).sobol(goal)


def output_gradients(op: "Operator", J: Any, x: Mapping[str, Any], rtol: float) -> Any:
    """Do as `Operator.gradient`. Collective."""
    if isinstance(J, list | tuple):
        return [output_gradients(op, each, x, rtol) for each in J]
    problem, objective = op._discrete, _objective(op, J, None)
    objective.require_number("A gradient")
    if objective.event:
        raise ValueError("J is true or false, and has no gradient. Take that of the output itself.")
    batch = problem.check(x, eager=True)
    accuracy = max(_GRADIENT_MARGIN * rtol, 1e-11)

    def summed(rows: dict[str, jax.Array]) -> jax.Array:
        return jax.vmap(objective)(op.outputs(rows, rtol=accuracy)).sum()

    with jax.enable_x64(True):
        rows = jax.tree.map(jnp.asarray, batch.pick(range(1 if batch.size is None else batch.size)))
        found = jax.device_get(problem.ranks.run(jax.grad(summed), rows))
    if anywhere(problem.comm, not all(np.isfinite(each).all() for each in found.values())):
        # This raises, with the cause, if it is that a sample has no solution.
        op.solve(x, rtol=accuracy, progress=False)
    gradient = {}
    for name, each in problem.inputs.items():
        values = np.array(found[name])
        if isinstance(each.target, fem.Function):
            values = with_ghosts(each.target.function_space, values)
        gradient[name] = values[0] if batch.size is None else values
    return gradient


def _objective(op: "Operator", J: Any, steps: int | None) -> Objective:
    if steps is not None:
        op._discrete.require_states("steps=")
        steps = check_count(steps, "steps", 1)
    return Objective(J, Outputs.of(op._discrete), steps)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise ValueError("J is NaN or infinite for the solution of a random sample.")
    return values
