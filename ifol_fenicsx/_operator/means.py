"""Means of the unknown and of UFL functionals."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import jax
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type

from ifol_fenicsx._forms.weak_form import compile_form
from ifol_fenicsx._operator.expectation import Expectation, estimate, reshaped
from ifol_fenicsx._operator.sampler import Goal, Level, Sampler, chunk_size
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.reference import sensitivity
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.solution import SolveError, bad_inputs

type Functional = Callable[[np.ndarray, dict[str, np.ndarray]], np.ndarray]


MEAN_RTOL = 1e-3
"""The relative standard error of a mean for which none is asked."""


def solve_rtol(standard_error: float) -> float:
    """Return the accuracy of the solves behind a mean, whose bias is then too small to matter."""
    return float(np.clip(0.01 * standard_error, 1e-9, 1e-4))


def solutions(corrector: Corrector, batch: Batch) -> np.ndarray:
    """Solve random samples, in the solvers' order, and raise if one fails. Collective."""
    found = corrector.solve_checked(batch, None, bad_inputs(corrector.equations, batch))
    if not found.converged.all():
        raise SolveError(
            f"A random sample was not solved: {found.message[~found.converged][0]}. Leaving it out "
            "would bias the mean. Narrow the distributions to inputs that have a solution.",
            found,
        )
    return found.u


def require_finite(corrector: Corrector, values: np.ndarray) -> np.ndarray:
    """Return the quantities of solutions, if they are finite. Collective."""
    with together(corrector.problem.comm):
        if not np.isfinite(values).all():
            raise ValueError("J is NaN or infinite for the solution of a random sample.")
    return values


def mean_of_solutions(
    corrector: Corrector,
    guesses: Sequence[Callable[[Batch], jax.Array]],
    J: Any,
    seed: int,
    comm: MPI.Comm,
    goal: Goal,
) -> Expectation:
    """Do as `Operator.expectation`, with some learned answers, the cheapest first. Collective."""
    problem = corrector.problem
    problem.weak.refresh()
    wanted = [] if J is None else sensitivity.functionals(problem, J)
    if J is not None and not wanted:
        raise ValueError("J is an empty list. Give a functional, or None for the unknown.")
    task = [each.form.signature() for each in wanted], corrector.rtol, len(guesses)
    sampler = Sampler(problem, seed, comm, task)
    functionals = [_compile(corrector, each, sampler.draw(0, range(8))) for each in wanted]

    def quantities(u: np.ndarray, batch: Batch) -> np.ndarray:
        return np.column_stack([each(u, batch.arrays) for each in functionals]) if wanted else u

    def guessed(guess: Callable[[Batch], jax.Array], batch: Batch) -> np.ndarray:
        with jax.enable_x64(False), np.errstate(all="ignore"):
            u = np.asarray(guess(batch))
            return quantities(np.broadcast_to(u, (batch.size or 1, u.shape[-1])), batch)

    def solved(batch: Batch) -> np.ndarray:
        return require_finite(corrector, quantities(solutions(corrector, batch), batch))

    size = chunk_size(corrector.equations.size)
    levels = [*(Level(partial(guessed, guess), size) for guess in guesses), Level(solved, size)]
    found = estimate(sampler, levels, goal, fields=J is None)
    if J is None:
        return reshaped(found, problem.in_users_order)
    return found if isinstance(J, Sequence) else reshaped(found, np.ndarray.item)


def _compile(corrector: Corrector, functional: Derivatives, some: Batch) -> Functional:
    """Return the quickest way to a functional's values: a dot product, C lanes, or FFCx."""
    problem, form = corrector.problem, functional.form
    weak = problem.weak
    slope = expand_derivatives(ufl.derivative(form, weak.u))
    used = {*form.coefficients(), *form.constants()} - {weak.u} | {*slope.coefficients()}
    # A step function has no slope, and is not linear for all that.
    smooth = not has_type(form, ufl.classes.Condition)
    linear = smooth and not slope.empty() and used.isdisjoint([weak.u, *weak.inputs.values()])
    if not linear:
        return corrector.integrator(functional, some)
    weights = fem.assemble_vector(compile_form(slope)).array.copy()
    offset = sensitivity.integrator(problem, functional)(np.zeros((1, len(weights))), {})
    return lambda u, x: offset + problem.ranks.add(u @ weights.astype(u.dtype))
