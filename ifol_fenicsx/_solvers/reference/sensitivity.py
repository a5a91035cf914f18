"""The gradient of a functional in the inputs, given the adjoint, and the PETSc adjoint solve."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ifol_fenicsx._forms.weak_form import compile_form
from ifol_fenicsx._problem.checks import check_functional
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch, Input
from ifol_fenicsx._runtime.ranks import Ranks
from ifol_fenicsx._solvers.reference import options
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.nullspace import null_space_fault
from ifol_fenicsx._solvers.reference.objects import petsc_work
from ifol_fenicsx._solvers.reference.snes import linear_solvers, step_cycles

type Gradient = dict[str, np.ndarray]
type Integrator = Callable[[np.ndarray, dict[str, np.ndarray]], np.ndarray]

_KEPT_FUNCTIONALS = 64


def functionals(problem: DiscreteProblem, J: Any) -> list[Derivatives]:
    """Check one functional or several, and return their compiled derivatives. Collective."""
    kept: dict[Any, tuple[ufl.Form, Derivatives]] = problem.cached(functionals, dict)
    found = []
    for form in J if isinstance(J, Sequence) else [J]:
        check_functional(form, problem.weak.mesh)
        used = *form.coefficients(), *form.constants()
        if not (problem.geometry or any(map(problem.weak.varies, used))):
            raise ValueError(
                "J depends on neither the problem's unknown nor its inputs. Use those."
            )
        tags = (each.subdomain_data() for each in form.integrals())
        key = form.signature(), *map(id, used), *map(id, tags)
        with problem.weak.lock:
            if key not in kept:
                if len(kept) == _KEPT_FUNCTIONALS:
                    del kept[next(iter(kept))]
                # The form is kept too, so that no other object can take the ids in its key.
                kept[key] = form, Derivatives(problem.weak, problem.weak.adopt(form))
            found.append(kept[key][1])
    return found


def gradient(
    equations: Equations,
    functional: Callable[[np.ndarray, Sample], tuple[np.ndarray, Gradient]],
    u: np.ndarray,
    x: Sample,
    solve_transposed: Callable[[np.ndarray], np.ndarray],
) -> Gradient:
    """Return dJ/dx = J_x - adjoint' F_x, plus the reactions on Dirichlet inputs. Collective."""
    problem = equations.problem
    in_u, in_x = functional(u, x)
    adjoint = solve_transposed(np.where(equations.free, equations.ranks.add_copies(in_u), 0.0))
    through_u, through_x = equations.pull_back(u, x, adjoint)
    reactions, result = problem.constraints.restrict(in_u - through_u, transposed=True), {}
    for name, each in problem.inputs.items():
        partial = np.ravel(in_x[name]) - np.ravel(through_x[name])
        if name in problem.boundary.varying:
            dofs, entries = problem.boundary.varying[name]
            np.add.at(partial, entries, reactions[dofs])
        result[name] = summed(problem, each, partial).reshape(each.shape)
    return result


def summed(problem: DiscreteProblem, each: Input, partial: np.ndarray) -> np.ndarray:
    """Sum the ranks' parts of the flat gradient in an input. Collective."""
    if not problem.ranks.split:
        return partial
    if isinstance(each.target, fem.Constant):
        return problem.ranks.add(partial)
    return problem.cached(each, lambda: Ranks(each.target.function_space)).add_copies(partial)


def as_given(problem: DiscreteProblem, J: Any, batch: Batch, gradients: list[Gradient]) -> Any:
    """Arrange each functional's gradients, which have a sample axis, as the caller gave J and x."""
    size = () if batch.size is None else (batch.size,)
    results = [
        {name: np.reshape(found[name], (*size, *x.shape)) for name, x in problem.inputs.items()}
        for found in gradients
    ]
    return results if isinstance(J, Sequence) else results[0]


def reference_gradients(
    equations: Equations, wanted: list[Derivatives], u: np.ndarray, x: Sample
) -> list[Gradient]:
    """Return the gradients at a solution, by one PETSc solver for all adjoints. Collective."""
    with petsc_work(equations.comm), closing(_solvers(equations, u, x, transposed=True)) as solvers:
        for solve in solvers:
            found = [gradient(equations, each, u, x, solve) for each in wanted]
            if all(equations.finite(value) for each in found for value in each.values()):
                return found
    raise RuntimeError(
        "The adjoint solve failed: the Jacobian is singular at the solution, or J has no finite "
        "derivative there."
    )


def pull_back(equations: Equations, u: np.ndarray, x: Sample, c: np.ndarray) -> Gradient:
    """Return the gradient of c' u in the inputs. A failure is NaN. Collective."""
    explicit = {name: np.zeros(np.size(values)) for name, values in x.items()}
    solve_transposed = partial(solve_linear, equations, u, x, transposed=True)
    return gradient(equations, lambda *_: (c, explicit), u, x, solve_transposed)


def integrator(problem: DiscreteProblem, functional: Derivatives) -> Integrator:
    """Return what assembles a functional with DOLFINx, for each row of u and of x. Collective."""
    weak = problem.weak
    compiled = compile_form(functional.form)

    def assemble(u: np.ndarray, x: dict[str, np.ndarray]) -> np.ndarray:
        values = np.empty(len(u))
        with weak.lock:
            for row, state in enumerate(u):
                weak.assign({name: rows[row] for name, rows in x.items()}, state)
                values[row] = fem.assemble_scalar(compiled)
        return problem.ranks.add(values)

    return assemble


def solve_linear(
    equations: Equations, u: np.ndarray, x: Sample, rhs: np.ndarray, transposed: bool
) -> np.ndarray:
    """Solve with the Jacobian at u, or its transpose, by PETSc. A failure is NaN. Collective."""
    with petsc_work(equations.comm), closing(_solvers(equations, u, x, transposed)) as solvers:
        for solve in solvers:
            if equations.finite(found := solve(rhs)):
                return found
    return np.full(len(rhs), np.nan)


def _solvers(
    equations: Equations, u: np.ndarray, x: Sample, transposed: bool
) -> Generator[Callable[[np.ndarray], np.ndarray]]:
    """Yield a function that solves with the Jacobian for each linear solver, the best first."""
    jacobian, constraints = equations.jacobian(u, x), equations.problem.constraints
    equations.cycles += step_cycles(equations)
    if null_space_fault(equations):
        return
    matrix = jacobian.transpose(PETSc.Mat()) if transposed else jacobian.copy()
    if jacobian.getNearNullSpace():
        matrix.setNearNullSpace(jacobian.getNearNullSpace())
    try:
        for choice in linear_solvers(equations, jacobian, 1e-12):
            with options.configured(PETSc.KSP().create(equations.comm), choice) as ksp:
                ksp.setOperators(matrix)

                def solve(rhs: np.ndarray, ksp: PETSc.KSP = ksp) -> np.ndarray:
                    found = matrix.createVecLeft()
                    if constraints:
                        owned = np.where(np.arange(len(rhs)) < equations.owned, rhs, 0.0)
                        rhs = constraints.restrict(owned, transposed) * equations.free
                    ksp.solve(equations.vector(rhs), found)
                    z = equations.ghosted(found.array + (0 if ksp.is_converged else np.nan))
                    return constraints.prolong(z, transposed)

                yield solve
    finally:
        matrix.destroy()
