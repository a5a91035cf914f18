"""Recognising a problem that has no unique solution, before time is spent on it."""

from contextlib import suppress

import numpy as np
import scipy
from petsc4py import PETSc

from ifol_fenicsx._forms.weak_form import values_of
from ifol_fenicsx._problem.inputs import PILOT
from ifol_fenicsx._solvers.reference import options
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.nullspace import first_not_null
from ifol_fenicsx._solvers.reference.objects import petsc_work

# The scaled Jacobian has entries up to 1, so a singular value below this is rounding.
_ZERO = 2e-14
_PILOTS = 8

_LOOSE = (
    "a constant or a rigid motion can be added to {what} without changing the residual, so nothing "
    "holds it. {remedy}"
)
_HOLD = (
    "Give every such motion as Problem(..., nullspace=[...]), or remove them with a Dirichlet "
    "condition, a Robin or mass term, or a multi-point constraint, mpc=constraint"
)
_INCOMPLETE = "nullspace is incomplete: add a Function for each such motion that it lacks"
_OTHER = (
    "its Jacobian has no inverse. Look for a piece of the mesh that nothing holds, cells that no "
    "integral covers, a coefficient that is zero, too few quadrature points, or an unstable pair "
    "of elements. If the null space is meant, give all of it as Problem(..., nullspace=[...])"
)


def refuse_singular(equations: Equations, x: Sample, *, factorise: bool) -> None:
    """Raise if the Jacobian is singular for `x` and for typical samples too. Collective.

    Args:
        equations: The problem's equations. The answer is remembered if it is favourable.
        x: A sample.
        factorise: Whether the problem is small enough to look for any null vector. Otherwise only
            constants and rigid motions are tried.
    """

    def check() -> bool:
        if not (cause := singularity(equations, x, factorise)):
            return True
        try:
            drawn = equations.problem.draw(range(_PILOTS), 0, PILOT)
        except (TypeError, ValueError):
            drawn = {name: value[None] for name, value in x.items()}
        first, mean = {n: a[0] for n, a in drawn.items()}, {n: a.mean(0) for n, a in drawn.items()}
        if all(cause := singularity(equations, each, factorise) for each in (mean, first)):
            raise ValueError(f"The problem is singular: {cause}.")
        return True

    check_null_space(equations)
    equations.problem.cached(refuse_singular, check)


def check_null_space(equations: Equations) -> None:
    """Raise unless the user's null space is one for typical samples. Collective.

    This also finds out whether it is the null space of the Jacobian's transpose.
    """
    problem, constraints = equations.problem, equations.problem.constraints

    def check() -> bool:
        pilots = [{name: values_of(each).copy() for name, each in problem.weak.inputs.items()}]
        # A distribution is the user's code, which a solve of given inputs must not depend on.
        with suppress(Exception):
            drawn = problem.draw(range(2), 0, PILOT)
            pilots = [{name: values[i] for name, values in drawn.items()} for i in range(2)]
        with petsc_work(equations.comm):
            for x in pilots:
                _check_at(equations, x)
        return True

    if constraints.null.shape[1]:
        with np.errstate(all="ignore"):
            problem.cached(check_null_space, check)


def _check_at(equations: Equations, x: Sample) -> None:
    start, constraints = equations.start(x), equations.problem.constraints
    equations.jacobian(start if equations.weak.linear else perturbed(equations, start, x), x)
    if (number := first_not_null(equations, constraints.null, False)) is not None:
        raise ValueError(
            f"nullspace[{number}] is not in the Jacobian's null space: adding it to the "
            "unknown changes the residual. Give only functions that leave it as it is, for "
            "every state and input. A rotation does so only at small strain."
        )
    if first_not_null(equations, constraints.left, True) is not None:
        constraints.left = constraints.null[:, :0]


def perturbed(equations: Equations, u: np.ndarray, x: Sample) -> np.ndarray:
    """Move off a state where a nonlinear Jacobian may vanish, as a p-Laplacian's does at zero."""
    rng = np.random.default_rng(0)
    sizes = equations.norms(u) / equations.norms(np.ones(len(u)))
    noise = equations.ghosted(rng.uniform(0.9, 1.0, equations.owned)) * equations.lift.mask
    change = np.where(sizes > 0, sizes, 1.0)[equations.field] * noise
    for fraction in 10.0 ** -np.arange(1, 13):
        if equations.finite(equations.residual(u + fraction * change, x)):
            return u + fraction * change
    return u


def singularity(
    equations: Equations, x: Sample, factorise: bool, u: np.ndarray | None = None
) -> str:
    """Say why a sample's Jacobian is singular at and near a state, if it is. Collective."""
    start = equations.start(x) if u is None else u
    with petsc_work(equations.comm):
        cause = _cause_at(equations, start, x, factorise)
        if cause and not equations.weak.linear:
            return _cause_at(equations, perturbed(equations, start, x), x, factorise)
    return cause


def _cause_at(equations: Equations, u: np.ndarray, x: Sample, factorise: bool) -> str:
    matrix = equations.jacobian(u, x)
    if not np.isfinite(matrix.norm()):
        return ""
    scale = _equilibrate(equations, matrix)
    field = _loose_field(equations, matrix, scale)
    if field is not None:
        what = f"field {field} of the unknown" if equations.field_count > 1 else "the unknown"
        given = equations.problem.constraints.null.shape[1]
        return _LOOSE.format(what=what, remedy=_INCOMPLETE if given else _HOLD)
    if not factorise:
        return ""
    choice = options.direct(equations.comm.size, symmetric=False)
    with options.configured(PETSc.KSP().create(equations.comm), choice) as ksp:
        ksp.setOperators(matrix)
        vector = equations.vector(np.random.default_rng(0).standard_normal(equations.owned))
        for _ in range(2):
            vector.normalize()
            ksp.solve(vector.copy(), vector)
            if ksp.getConvergedReason() < 0 or not vector.norm() < 1 / _ZERO:
                return _OTHER
    return ""


def _equilibrate(equations: Equations, matrix: PETSc.Mat) -> np.ndarray:
    """Scale the matrix in place to entries of size one, and return the scale of its columns."""
    indptr, _, _ = matrix.getValuesCSR()
    filled = np.diff(indptr) > 0

    def row_sizes(each: PETSc.Mat) -> np.ndarray:
        starts, _, values = each.getValuesCSR()
        sizes = np.zeros(equations.owned)
        sizes[filled] = np.maximum.reduceat(np.abs(values), starts[:-1][filled])
        return np.where(sizes > 0, sizes, 1.0)

    diagonal = np.abs(matrix.getDiagonal().array)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    matrix.diagonalScale(equations.vector(scale), equations.vector(scale))
    # Multipliers have no diagonal, and fields in other units couple with entries of any size.
    for _ in range(8 if equations.field_count > 1 else 0):
        transpose = matrix.transpose(PETSc.Mat())
        rows, columns = row_sizes(matrix) ** -0.5, row_sizes(transpose) ** -0.5
        transpose.destroy()
        matrix.diagonalScale(equations.vector(rows), equations.vector(columns))
        scale *= columns
    return scale


def _loose_field(equations: Equations, matrix: PETSc.Mat, scale: np.ndarray) -> int | None:
    """Return a field in which some mix of constants and rotations costs nothing."""
    owned = equations.owned
    modes = equations.modes()[:owned] / scale[:, None]
    for field in range(equations.field_count):
        mine = equations.ranks.add(np.abs(modes[equations.field[:owned] == field]).sum(axis=0)) > 0
        if not mine.any():
            continue
        basis = modes[:, mine] / np.sqrt(equations.ranks.add(np.square(modes[:, mine]).sum(axis=0)))
        image, column = np.zeros_like(basis), matrix.createVecLeft()
        for i, mode in enumerate(basis.T):
            matrix.mult(equations.vector(mode), column)
            image[:, i] = column.array
        # Squaring, as in a Gram matrix, would hide what lies below the root of the precision.
        triangles = equations.comm.allgather(np.linalg.qr(image, mode="r"))
        if scipy.linalg.svdvals(np.vstack(triangles)).min() < _ZERO:
            return field
    return None
