"""One sample's reference solve: Newton's method, and other ways when that fails."""

from collections.abc import Iterator

import numpy as np

from ifol_fenicsx._solvers.reference import options
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.nullspace import load_fault, null_space_fault
from ifol_fenicsx._solvers.reference.objects import petsc_work
from ifol_fenicsx._solvers.reference.singular import perturbed, refuse_singular
from ifol_fenicsx._solvers.reference.snes import LIMIT, Newton, suits_multigrid
from ifol_fenicsx._solvers.solution import Outcome, failure

_BACKTRACKING = {"snes_linesearch_type": "bt"}
# Turning a slender part raises the residual a thousandfold on the way, which backtracking forbids.
_FULL_STEPS = {"snes_linesearch_type": "basic", "snes_divergence_tolerance": 1e30}
# A nearly non-smooth energy, such as total variation, takes many short steps.
_PATIENT = {"snes_linesearch_type": "bt", "snes_max_it": 400}
_USUAL, _RETRY, _LONGER = "the usual first guess", "full steps or continuation", "a longer search"


def solve_sample(
    equations: Equations,
    x: Sample,
    chosen: options.Options,
    rtol: float | None = None,
    guess: np.ndarray | None = None,
    centred: bool = False,
) -> Outcome:
    """Solve one sample. Collective.

    Args:
        equations: The equations.
        x: The sample.
        chosen: The user's PETSc options, which override the defaults.
        rtol: The relative error allowed. By default, as little as rounding leaves.
        guess: A first guess. If Newton's method fails from it, the usual one is tried.
        centred: As in `StoppingRule`.
    """
    if (geometry := equations.problem.geometry) and (fault := geometry.fault(x)):
        return failure(len(equations.free), fault)
    refuse_singular(equations, x, factorise=not suits_multigrid(equations))
    with petsc_work(equations.comm), np.errstate(all="ignore"):
        return _solve(Newton(equations, x, chosen, rtol, centred), guess, rtol)


def _solve(newton: Newton, guess: np.ndarray | None, rtol: float | None) -> Outcome:
    """Make one attempt after another, and say what came of them."""
    equations, x = newton.equations, newton.x
    constraints, size = equations.problem.constraints, len(equations.free)
    cause = ""
    for method, u in _attempts(newton, guess):
        if u is not None:
            break
        if method != _RETRY:
            cause = newton.cause
    if u is None and constraints:
        equations.jacobian(constraints.reduce(equations.plain_start(x)), x)
    fault = null_space_fault(equations)
    if u is not None:
        u = constraints.prolong(u)
        fault = fault or load_fault(equations, u, x, rtol)
    if fault:
        return failure(size, fault, newton.iterations)
    if u is None:
        message = f"PETSc's Newton solver failed ({cause})"
        retried = method != _USUAL
        if retried:
            message += ", and so did continuation"
        if cause == LIMIT:
            message += "; to allow more iterations, raise snes_max_it in ifol.solve's petsc_options"
        elif retried:
            message += "; check that the inputs are in a physical range"
        return failure(size, message, newton.iterations, retried)
    if rtol is not None and newton.estimate > rtol:
        message = f"rounding leaves an error of {newton.estimate:.1e}; raise rtol"
        return Outcome(u, False, newton.iterations, newton.estimate, bool(cause), message)
    message = f"{method} took over from the line search ({cause})" if cause else ""
    return Outcome(u, True, newton.iterations, newton.estimate, bool(cause), message)


def _attempts(newton: Newton, guess: np.ndarray | None) -> Iterator[tuple[str, np.ndarray | None]]:
    """Try one way to a solution after another, and yield each one's name and result."""
    equations, x = newton.equations, newton.x
    reduce = equations.problem.constraints.reduce
    guesses = [] if guess is None else [equations.with_boundary(guess, x)]
    if equations.departure is not None:
        guesses.append(equations.start(x))
    slow = []
    for start in map(reduce, guesses):
        yield _USUAL, newton.solve(start, _BACKTRACKING)
        if newton.cause == LIMIT:
            slow.append(start)
        # A guess chooses among the solutions, so it is not given up at once.
        if newton.may_retry:
            yield _RETRY, newton.solve(start, _FULL_STEPS)
            yield _RETRY, _continuation(newton, _FULL_STEPS, start, start)
    start = reduce(equations.plain_start(x))
    yield _USUAL, newton.solve(start, _BACKTRACKING)
    if newton.cause == LIMIT:
        slow.append(start)
    if not newton.may_retry:
        return
    yield _RETRY, newton.solve(start, _FULL_STEPS)
    # Continuation starts undeformed first, as loading would.
    undeformed = equations.problem.guess
    yield _RETRY, _continuation(newton, _FULL_STEPS, undeformed, start)
    yield _RETRY, _continuation(newton, _BACKTRACKING, undeformed, start)
    if equations.norms(undeformed - start).any():
        yield _RETRY, _continuation(newton, _BACKTRACKING, start, start)
    yield _RETRY, _continuation(newton, _BACKTRACKING, perturbed(equations, start, x), start)
    if slow:
        yield _LONGER, newton.solve(slow[0], _PATIENT)


def _continuation(
    newton: Newton, search: options.Options, origin: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    """Follow F(u) = (1 - t) F(origin) to t = 1, moving the Dirichlet values along."""
    equations = newton.equations
    initial = equations.residual(origin, newton.x)
    if not equations.finite(initial):
        return None
    u, t, length = origin, 0.0, 0.25
    slope = equations.with_boundary(origin, newton.x) - origin
    for _ in range(60):
        end = min(1.0, t + length)
        guess = np.where(equations.free, u + (end - t) * slope, origin + end * (start - origin))
        found = newton.solve(guess, search, (1 - end) * initial, rough=end < 1)
        if found is not None and end == 1:
            return np.where(equations.free, found, start)
        if found is not None:
            u, t, slope, length = found, end, (found - u) / (end - t), 1.5 * length
        elif (length := (end - t) / 3) < 1e-3:
            break
    return None
