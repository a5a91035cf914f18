"""Gradients of functionals of the solution by their adjoints, to a tolerance of their own.

The error of the state says little about that of a gradient. The gradient takes derivatives of the
state, sees none of its offset, and near an optimum is what is left when large terms cancel. So the
engine refines the state and the adjoint until the gradient itself stops changing.
"""

from copy import copy
from typing import Any

import numpy as np

from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.ensemble.engine import Engine
from ifol_fenicsx._solvers.reference import sensitivity
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.sensitivity import Gradient
from ifol_fenicsx._solvers.solution import Solution, bad_inputs, deliver

# The first tolerance is this fraction of the gradient's, and each refinement's this of the last.
_FIRST, _NEXT = 0.1, 1e-3
# These reach the rounding error, where the gradient of an exact optimum would go on changing.
_REFINEMENTS = 4
# Rounding may keep a state from less. Each refinement corrects it further all the same.
_STATE_FLOOR = 1e-8
_ADJOINT_FLOOR = 1e-12


def gradients(corrector: Corrector, J: Any, x: Any) -> Any:
    """Check the arguments of a gradient, and compute it to the corrector's `rtol`. Collective."""
    problem = corrector.problem
    batch = problem.check(x, eager=True)
    wanted = sensitivity.functionals(problem, J)
    if engine := corrector.engine(batch):
        found = _by_engine(corrector, engine, wanted, batch)
    else:
        found = _by_petsc(corrector, wanted, batch)
    return sensitivity.as_given(problem, J, batch, found)


def _by_petsc(corrector: Corrector, wanted: list[Derivatives], batch: Batch) -> list[Gradient]:
    """Solve as far as rounding allows, which costs PETSc less than a second, looser pass would."""
    rows = [
        sensitivity.reference_gradients(corrector.equations, wanted, u, x)
        for u, x in zip(_states(corrector, None, batch), batch.samples(), strict=True)
    ]
    return [
        {name: np.array([row[i][name] for row in rows]) for name in corrector.problem.inputs}
        for i in range(len(wanted))
    ]


def _by_engine(
    corrector: Corrector, engine: Engine, wanted: list[Derivatives], batch: Batch
) -> list[Gradient]:
    """Refine each sample until its gradients change by less than `rtol`, and return the finest."""
    rtol = corrector.rtol
    first = max(_FIRST * rtol, _ADJOINT_FLOOR)
    u = _states(corrector, max(first, min(rtol, _STATE_FLOOR)), batch)
    found = engine.gradients(wanted, batch, u, first, True)
    pending = np.arange(len(u))
    tolerance = first
    for _ in range(_REFINEMENTS):
        if not len(pending):
            break
        some = _rows(batch, pending)
        goal = _NEXT * tolerance
        state = _solve(corrector, max(goal, _STATE_FLOOR), some, u[pending])
        u[pending[state.converged]] = state.u[state.converged]
        # Rounding stops an adjoint about where it has stopped the state.
        reached = 10 * float(largest(corrector.problem.comm, state.error_estimate.max()))
        tolerance = max(goal, min(reached, tolerance), _ADJOINT_FLOOR)
        finer = engine.gradients(wanted, some, u[pending], tolerance, True)
        moving = np.zeros(len(pending), bool)
        for old, new in zip(found, finer, strict=True):
            for name, rows in new.items():
                squares = np.square([rows - old[name][pending], rows]).sum(axis=2)
                change, size = np.sqrt(corrector.problem.ranks.add(squares))
                moving |= change > rtol * size
                old[name][pending] = rows
        pending = pending[moving]
    return found


def _states(corrector: Corrector, rtol: float | None, batch: Batch) -> np.ndarray:
    """Return the solutions, shape (samples, dofs), or raise."""
    found = _solve(corrector, rtol, batch, None)
    return np.atleast_2d(deliver(found, batch.size is not None, throw=True).u)


def _solve(
    corrector: Corrector, rtol: float | None, batch: Batch, guess: np.ndarray | None
) -> Solution:
    corrector = copy(corrector)
    corrector.rtol = rtol
    return corrector.solve_checked(batch, guess, bad_inputs(corrector.equations, batch))


def _rows(batch: Batch, numbers: np.ndarray) -> Batch:
    arrays = {n: a[numbers] if n in batch.batched else a for n, a in batch.arrays.items()}
    return Batch(arrays, batch.batched, len(numbers))
