"""The rule of `convergence`, applied to a state that PETSc's Newton solver has stopped at."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.reference.equations import Equations

_CORRECTIONS = 8
# Corrections that stall above this relative size show a Jacobian that is too ill-conditioned.
_SETTLED = 1e-6


class Verdict(NamedTuple):
    """The last correction's relative size, and whether it may be believed.

    Attributes:
        error: That size.
        settled: Whether it is under the tolerance, or has stalled at a small rounding error.
        linear: Whether the linear model holds along it.
    """

    error: float
    settled: bool
    linear: bool


class Judge:
    """Corrects a state with the Jacobian that a linear solver holds. Every method is collective.

    Args:
        equations: The equations.
        ksp: The linear solver, with its matrix.
        residual: Writes the residual of a state to a vector, scaled as the matrix is.
        centred: As in `StoppingRule`.
    """

    def __init__(
        self,
        equations: Equations,
        ksp: PETSc.KSP,
        residual: Callable[[PETSc.Vec, PETSc.Vec], None],
        centred: bool,
    ) -> None:
        self._centred = centred
        self._equations, self._ksp, self._residual = equations, ksp, residual
        self._matrix = ksp.getOperators()[0]

    def polish(self, u: PETSc.Vec, rtol: float, once: bool) -> Verdict:
        """Correct while the steps contract and exceed `rtol`; with `once`, only measure one."""
        equations, (residual, step) = self._equations, self._matrix.createVecs()
        previous = np.full(equations.field_count, np.inf)
        initial = equations.norms(u.array_r)
        for number in range(_CORRECTIONS):
            self._residual(u, residual)
            self._ksp.solve(residual, step)
            steps, sizes = equations.norms(step.array_r), equations.norms(u.array_r)
            suspects = convergence.may_be_zero(steps, 0 * steps if once else previous, sizes)
            fraction = self._centring(u, steps, sizes, rtol)
            if suspects.any():
                scales = convergence.field_scales(steps, sizes, suspects, self._couplings())
                fraction = np.where(scales > sizes, 1.0, fraction)
                sizes = scales
            error = float(convergence.relative_error(steps, fraction * sizes))
            if once or not np.isfinite(steps).all():
                return Verdict(error, False, True)
            stalled = number > 0 and convergence.contraction(steps, previous, sizes) > 0.5
            # A zero field is told by its stalling, which takes a second correction to see.
            if error <= rtol or (stalled and number > 1) or number + 1 == _CORRECTIONS:
                break
            if number == 0 and error > _SETTLED and not self._model_holds(u, step, residual):
                return Verdict(error, False, False)
            u.axpy(-1.0, step)
            collapsed = convergence.has_collapsed(equations.norms(u.array_r), initial)
            u.array[(collapsed[equations.field] & equations.free)[: equations.owned]] = 0.0
            previous, initial = steps, np.where(collapsed, 0.0, initial)
        linear = self._model_holds(u, float(convergence.stretch(np.array(error))) * step, residual)
        u.axpy(-1.0, step)
        return Verdict(error, bool(error <= max(rtol, _SETTLED * stalled)), linear)

    def is_regular(self) -> bool:
        """Return whether Skeel's condition number is within reach of float64."""
        equations = self._equations
        noise = np.random.default_rng(0).random(equations.owned)
        vector = equations.vector(np.ones(equations.owned))
        for _ in range(min(equations.field_count, 2)):
            before = equations.norms(vector.array_r)
            self._ksp.solve(equations.vector(noise * self._bound(vector.array_r)), vector)
        growth = convergence.relative_error(equations.norms(vector.array_r), before)
        return bool(growth * np.finfo(np.float64).eps < convergence.SINGULAR)

    def _centring(
        self, u: PETSc.Vec, steps: np.ndarray, sizes: np.ndarray, rtol: float
    ) -> np.ndarray:
        """Return the fraction of each field's norm that its error is relative to."""
        if not self._centred:
            return np.ones_like(sizes)
        equations = self._equations
        state = equations.problem.constraints.prolong(equations.ghosted(u.array_r))
        variations = equations.norms(equations.norms.centred(state))
        return convergence.centring(steps, sizes, variations, rtol)

    def _model_holds(self, u: PETSc.Vec, step: PETSc.Vec, residual: PETSc.Vec) -> bool:
        if self._equations.weak.linear:
            return True
        probed, image = self._matrix.createVecs()
        self._residual(u - convergence.REACH * step, probed)
        self._matrix.mult(step, image)
        defect = np.abs(probed.array_r - residual.array_r + convergence.REACH * image.array_r)
        slack = convergence.SLACK * convergence.REACH * np.abs(step.array_r)
        allowed = self._bound(slack + convergence.ROUNDING * np.abs(u.array_r))
        return not self._equations.ranks.add(not (defect <= allowed).all())

    def _couplings(self) -> np.ndarray:
        equations = self._equations
        masks = equations.field == np.arange(equations.field_count)[:, None]
        units = masks * equations.free / equations.norms(np.ones(masks.shape[1]))[:, None]
        return np.array([equations.norms(self._bound(unit)) for unit in units]).T

    def _bound(self, values: np.ndarray) -> np.ndarray:
        """Return |J| |values|, on the owned dofs."""
        result = self._magnitudes.createVecLeft()
        self._magnitudes.mult(self._equations.vector(np.abs(values)), result)
        return result.array.copy()

    @cached_property
    def _magnitudes(self) -> PETSc.Mat:
        starts, columns, values = self._matrix.getValuesCSR()
        arrays = starts, columns, np.abs(values)
        return PETSc.Mat().createAIJ(self._matrix.getSizes(), csr=arrays, comm=self._equations.comm)
