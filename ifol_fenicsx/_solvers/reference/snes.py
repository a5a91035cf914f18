"""Newton's method by PETSc's SNES, and the choice of its linear solver."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.reference import options
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.singular import singularity
from ifol_fenicsx._solvers.reference.verdict import Judge

# Above this many nodes multigrid is quicker than a factorisation, by the mesh's dimension.
_DIRECT_NODES = {1: np.inf, 2: 50_000, 3: 5_000}
# Past this many dofs a factorisation is not even tried when multigrid fails.
_DIRECT_LIMIT = {1: np.inf, 2: 2_000_000, 3: 300_000}
# The processor cycles of a Newton step, for each entry of the cells' matrices.
_ENTRY_CYCLES = 300
_RTOL = 1e-11
_ITERATIONS = 40
# How often SNES is started again from a state that it wrongly took for converged.
_RESTARTS = 30
_SINGULAR = "this sample is singular"
LIMIT = "max it"
"""The `cause` of a solve that has run out of iterations."""

_TOLERANCES = "snes_rtol", "snes_atol", "snes_stol", "snes_type", "snes_convergence_test"
_REASONS = {
    code: name.removeprefix("DIVERGED_").replace("_", " ").lower()
    for name, code in vars(PETSc.SNES.ConvergedReason).items()
    if name.startswith("DIVERGED_")
}


def suits_multigrid(equations: Equations) -> bool:
    """Return whether the problem is large, and of a kind for which multigrid works."""
    field, *others = equations.problem.fields
    nodes = equations.size / field.dofs.shape[1]
    large = nodes > _DIRECT_NODES[equations.weak.mesh.topology.dim]
    return large and field.continuous and not others


def fits_factorisation(equations: Equations) -> bool:
    """Return whether a sparse factorisation is worth trying when nothing else works."""
    small = equations.size <= _DIRECT_LIMIT[equations.weak.mesh.topology.dim]
    return small or not suits_multigrid(equations)


def step_cycles(equations: Equations) -> float:
    """Estimate the processor cycles of one assembly and linear solve, on each rank."""
    V = equations.problem.unknown.function_space
    cells = V.mesh.topology.index_map(V.mesh.topology.dim).size_global
    return _ENTRY_CYCLES * cells * V.element.space_dimension**2 / equations.comm.size


def linear_solvers(equations: Equations, matrix: PETSc.Mat, rtol: float) -> list[dict[str, Any]]:
    """Return the options of the linear solvers to try, best first."""
    direct = options.direct(equations.comm.size, symmetric=equations.is_symmetric(matrix))
    if not suits_multigrid(equations):
        return [direct]
    dim = None if equations.problem.unknown.ufl_shape else equations.weak.mesh.topology.dim
    best, gamg = options.multigrid(rtol, scalar_dim=dim), options.multigrid(rtol)
    return [best, *[gamg] * (gamg != best), *[direct] * fits_factorisation(equations)]


class Newton:
    """Newton's method for F(u) = offset, from starts that have the right Dirichlet values."""

    def __init__(
        self,
        equations: Equations,
        x: Sample,
        chosen: options.Options,
        rtol: float | None,
        centred: bool,
    ) -> None:
        self.centred = centred
        self.equations, self.x, self.chosen = equations, x, chosen
        self.rtol = _RTOL if rtol is None else rtol
        self.own_tolerance = rtol is None and any(key in chosen for key in _TOLERANCES)
        self.iterations = 0
        self.estimate, self.cause = np.inf, ""

    @property
    def may_retry(self) -> bool:
        """Whether other steps may mend the last failure. A limit that the user set is kept to."""
        limited = self.cause == LIMIT and "snes_max_it" in self.chosen
        return not (limited or self.equations.weak.linear)

    def solve(
        self, start: np.ndarray, search: options.Options, offset: Any = 0.0, rough: bool = False
    ) -> np.ndarray | None:
        """Return the solution by one line search, or None with the reason in `cause`."""
        equations = self.equations
        if not equations.finite(equations.residual(start, self.x)):
            self.cause = "the residual is NaN at the first guess"
            return None
        matrix, tight = equations.jacobian(start, self.x), max(_RTOL, self.rtol / 10)
        if "pc_type" in self.chosen:
            solvers = [{"ksp_rtol": 1e-8}]
        else:
            solvers = linear_solvers(equations, matrix, tight if equations.weak.linear else 1e-4)
        newton = {"snes_rtol": tight, "snes_stol": tight, "snes_max_it": _ITERATIONS, **search}
        newton |= {"snes_rtol": 1e-4, "snes_max_it": 12} if rough else {}
        if equations.weak.linear:
            newton |= {"snes_linesearch_type": "basic", "snes_lag_jacobian": -2}
        for number, solver in enumerate(solvers):
            snes = PETSc.SNES().create(equations.comm)
            with options.configured(snes, {**newton, **solver}, chosen=self.chosen):
                u = self._run(snes, start, offset, rough, assembled=number == 0)
            if u is not None or self.cause != "linear solve":
                break
        if u is not None and not equations.admissible(u, self.x):
            self.cause = "it reached a state where the form is undefined, as with inverted cells"
            return None
        return u

    def _run(
        self, snes: PETSc.SNES, start: np.ndarray, offset: Any, rough: bool, assembled: bool
    ) -> np.ndarray | None:
        equations, x = self.equations, self.x
        weights = self._weights(snes.getKSP(), start, offset)
        fresh = [assembled and weights is None]

        def state(vector: PETSc.Vec) -> np.ndarray:
            return np.where(equations.free, equations.ghosted(vector.array_r), start)

        def residual(vector: PETSc.Vec, result: PETSc.Vec) -> None:
            result.array[:] = (equations.residual(state(vector), x) - offset)[: equations.owned]
            if weights is not None:
                result.array[:] *= weights
            # PETSc's line search backs away from infinity, but gives up at NaN.
            if not equations.finite(result.array):
                result.set(np.inf)

        def jacobian(_: Any, vector: PETSc.Vec, matrix: PETSc.Mat, __: Any) -> None:
            if not (fresh and fresh.pop()):
                equations.jacobian(state(vector), x)
                if weights is not None:
                    matrix.diagonalScale(equations.vector(weights))

        vector, work = equations.vector(start), equations.vector(start)
        snes.setFunction(lambda _, *vectors: residual(*vectors), work)
        snes.setJacobian(jacobian, equations.matrix)
        ksp, before = snes.getKSP(), np.inf
        for _ in range(_RESTARTS):
            self._iterate(snes, vector)
            if self.cause not in ("", "line search") or rough:
                return None if self.cause else state(vector)
            if not snes.getIterationNumber():
                jacobian(None, vector, equations.matrix, None)
                ksp.setOperators(equations.matrix)
            # A small residual can hide a large error, and rounding can keep a small error from
            # lowering the residual. Further corrections measure the error itself.
            judge, tolerance = Judge(equations, ksp, residual, self.centred), ksp.getTolerances()[0]
            ksp.setTolerances(rtol=1e-2)
            trusted = self.own_tolerance and not self.cause
            self.estimate, settled, linear = judge.polish(vector, self.rtol, once=trusted)
            negligible = max(before, self.estimate) <= convergence.NEGLIGIBLE
            if (settled and (linear or negligible)) or (trusted and not np.isnan(self.estimate)):
                self.cause = self._singularity(judge, ksp, state(vector))
                return None if self.cause else state(vector)
            if linear or (self.cause and not settled):
                break
            before = self.estimate
            ksp.setTolerances(rtol=tolerance)
        self.cause = self.cause or "the Jacobian is too ill-conditioned"
        return None

    def _iterate(self, snes: PETSc.SNES, vector: PETSc.Vec) -> None:
        try:
            snes.solve(None, vector)
            reason = snes.getConvergedReason()
        except PETSc.Error:
            # Options such as snes_error_if_not_converged must not lose the rest of the batch.
            reason = snes.getConvergedReason()
            if reason >= 0 and snes.getKSP().getConvergedReason() >= 0:
                raise
            reason = min(reason, PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE)
        self.iterations += snes.getIterationNumber()
        self.equations.cycles += step_cycles(self.equations) * (1 + snes.getIterationNumber())
        self.cause = _REASONS.get(reason, "")

    def _singularity(self, judge: Judge, ksp: PETSc.KSP, u: np.ndarray) -> str:
        """Say why a solution is one of many, if it is. A cheap test comes before the sure one."""
        equations, direct = self.equations, ksp.getType() == "preonly"
        suspect = (
            not judge.is_regular() if direct else equations.ranks.add(equations.lift.floating.any())
        )
        cause = singularity(equations, self.x, direct, u) if suspect else ""
        return f"{_SINGULAR}: {cause}" if cause else ""

    def _weights(self, ksp: PETSc.KSP, start: np.ndarray, offset: Any) -> np.ndarray | None:
        """Return row weights with which the line search sees each field, whatever its units."""
        equations = self.equations
        if equations.field_count == 1 or equations.weak.linear:
            return None
        if ksp.getPC().getType() == "cholesky":
            return None
        matrix = equations.jacobian(start, self.x)
        step = matrix.createVecRight()
        ksp.setOperators(matrix)
        ksp.solve(equations.vector(equations.residual(start, self.x) - offset), step)
        sizes = equations.norms(step.array) + 1e-6 * equations.norms(start)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], equations.owned)
        matrix.mult(equations.vector(signs * sizes[equations.field[: equations.owned]]), step)
        terms = equations.norms(step.array)
        usable = np.isfinite(terms).all() and terms.all()
        return 1 / terms[equations.field[: equations.owned]] if usable else np.ones(equations.owned)
