"""Solves, time steps and adjoint gradients with no training: by PETSc or the ensemble engine."""

from collections.abc import Mapping
from typing import Any, Literal

from ifol_fenicsx._problem.problem import Problem, discretisation
from ifol_fenicsx._problem.timeline import check_timeline
from ifol_fenicsx._runtime.pytree import is_traced
from ifol_fenicsx._solvers import traced
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.gradient import gradients
from ifol_fenicsx._solvers.solution import Solution


def solve(
    problem: Problem,
    x: Mapping[str, Any],
    *,
    engine: Literal["petsc", "ensemble"] = "petsc",
    rtol: float | None = None,
    guess: Any = None,
    petsc_options: Mapping[str, Any] | None = None,
    throw: bool = True,
    progress: bool = True,
) -> Solution:
    """Solve one sample or a batch by Newton's method, in float64. Collective.

    This is also a JAX function of `x`, with the derivatives of the discrete solution to any order.
    Traced, its result is in JAX's precision and has no `message`.

    Args:
        problem: The problem.
        x: One sample of the inputs, or a batch.
        engine: "petsc" is the reference: SNES with a line search, and continuation where that
            fails. "ensemble" solves many samples at once, and hands the reference only those that
            it cannot solve. Its set-up is shared by all calls on one problem.
        rtol: The relative error allowed against the discrete solution, in the worst field. By
            default it is 1e-8 for "ensemble", and the reference goes as far as rounding lets it.
        guess: A first guess, shape ([batch,] dofs). It is given the Dirichlet values.
        petsc_options: Options for the reference's SNES, without a prefix. They override the
            defaults.
        throw: Whether a sample that cannot be solved raises, after the others are finished.
        progress: Whether the ensemble engine shows a progress bar after a few seconds.

    Raises:
        SolveError: If a sample cannot be solved. It carries the `Solution`.
        ValueError: If the problem is singular.
    """
    corrector = Corrector(
        discretisation(problem), engine, StoppingRule(rtol), petsc_options, progress=progress
    )
    if _is_traced(x, guess):
        batch = corrector.problem.check(x, finite=False)
        if guess is not None:
            batch, guess = corrector.check_guess(batch, guess)
        return traced.solve(corrector, batch, guess, throw)
    return corrector.solve(x, guess, throw)


def rollout(
    problem: Problem,
    x: Mapping[str, Any],
    steps: int,
    *,
    schedule: Mapping[str, Any] | None = None,
    states: bool = False,
    engine: Literal["petsc", "ensemble"] = "petsc",
    rtol: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    throw: bool = True,
    progress: bool = True,
) -> Solution:
    """Step through time with `solve`. Collective.

    Like `solve` this is also a JAX function, of `x` and `schedule`.

    Args:
        problem: A problem with a `state`.
        x: The inputs, the initial states among them. One with no distribution may be left out.
        steps: The number of time steps.
        schedule: Inputs that change in time, each of shape ([batch,] steps, ...).
        states: Whether the result's `states` are to hold each state's values after each step.
        engine: As for `solve`.
        rtol: As for `solve`. It holds for each step, given the step before.
        petsc_options: As for `solve`.
        throw: As for `solve`.
        progress: As for `solve`.

    Returns:
        A solution whose `u` holds steps 1 to `steps`, shape ([batch,] steps, dofs). Its
        iterations are the sum over the steps, and its error estimate the worst step's.
    """
    corrector = Corrector(
        discretisation(problem), engine, StoppingRule(rtol), petsc_options, progress=progress
    )
    if _is_traced(x, schedule):
        timeline = check_timeline(corrector.problem, x, steps, schedule)
        return traced.rollout(corrector, timeline, throw, bool(states))
    return corrector.rollout(x, steps, schedule, throw, bool(states))


def adjoint_gradient(
    problem: Problem,
    J: Any,
    x: Mapping[str, Any],
    *,
    engine: Literal["petsc", "ensemble"] = "petsc",
    rtol: float | None = None,
) -> Any:
    """Differentiate a functional of the solution in every input, by its adjoint. Collective.

    Args:
        problem: The problem.
        J: A UFL functional of the unknown and the inputs, or a list of them.
        x: One sample of the inputs, or a batch.
        engine: As for `solve`.
        rtol: The relative error allowed in each input's gradient. By default it is 1e-8 for
            "ensemble". The reference always goes as far as rounding lets it.

    Returns:
        `{name: dJ/dx[name]}`, each shaped as a sample of that input after any batch axis; for a
        list of functionals, a list of those. A Function's is the derivative in its dof values.
    """
    return gradients(Corrector(discretisation(problem), engine, StoppingRule(rtol)), J, x)


def _is_traced(*arguments: object) -> bool:
    """Return whether JAX traces any argument. It would not look into other mappings than dicts."""
    return is_traced([list(a.values()) if isinstance(a, Mapping) else a for a in arguments])
