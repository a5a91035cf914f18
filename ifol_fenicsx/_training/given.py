"""Checking what a user brings to training: an earlier operator, and solutions."""

from typing import Any

import numpy as np

from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.report import percent
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.problem import Problem
from ifol_fenicsx._runtime.warn import warn
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._training.examples import Solved, by_corrector

# A solution that a solve moves further than this does not satisfy the equations.
_ALLOWED, _RTOL = 5e-3, 1e-5
_NAMED = 10


def checked_init(init: object, problem: Problem, recipe: Recipe) -> Operator:
    """Return the earlier operator on the problem's mesh. Collective."""
    if not isinstance(init, Operator):
        raise TypeError(
            f"init must be an Operator, as ifol.load returns, not {type(init).__name__}."
        )
    if recipe.field and init._archive.learned is None:
        raise ValueError("init has no neural field to go on from. Use the default preset.")
    return init if init.problem is problem else init.on(problem)


def checked_data(data: Any, problem: DiscreteProblem, recipe: Recipe) -> Solved | None:
    """Return the user's solutions that satisfy the equations, refined by a solve. Collective."""
    if not recipe.draft:
        raise ValueError(
            "A neural field learns from the residual alone. Drop data=, or the preset."
        )
    if not (isinstance(data, tuple | list) and len(data) == 2):
        raise TypeError("data must be a pair: the inputs as a dict, and their solutions.")
    batch = problem.check(data[0], eager=True)
    u = np.atleast_2d(
        np.asarray(problem.check_unknown(data[1], "The solutions in data"), np.float64)
    )
    if len(u) != (1 if batch.size is None else batch.size) or not len(u):
        raise ValueError(
            f"data has {len(u)} solution(s) for {batch.size or 1} sample(s) of the inputs."
        )
    given = Solved(batch.pick(range(len(u))), u)
    solved = by_corrector(problem, StoppingRule(_RTOL, centred=True), starts=u)(given.batch)
    errors = problem.norms.errors(u, solved, centred=True).max(axis=1)
    wrong = np.flatnonzero(errors > _ALLOWED)
    if len(wrong) and problem.comm.rank == 0:
        rows = ", ".join(map(str, wrong[:_NAMED])) + (", ..." if len(wrong) > _NAMED else "")
        warn(
            f"{len(wrong)} of the {len(u)} solutions in data do not satisfy the equations, and are "
            f"left out: rows {rows}. Row {wrong[0]} is {percent(errors[wrong[0]])} from the "
            "solution. Check their dof order, units and mesh, and that each row has its own inputs."
        )
    return Solved(given.x, solved).part(errors <= _ALLOWED) if len(wrong) < len(u) else None
