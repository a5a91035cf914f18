"""Damped Newton's method on a group of lanes, with a line search and a verdict for each lane.

All lanes take each step together. Residuals are float64, so a Jacobian in float32, or one from an
earlier step, slows the convergence but does not limit the accuracy. For a linear problem the same
loop is iterative refinement.

An energy's step ends at or before its minimum along the line, found by the secant of its slope:
going past it leads a soft solid towards inverted cells and false roots. Other equations get
Deuflhard's natural monotonicity test, which no scaling of the equations changes.
"""

import threading
from enum import IntEnum

import numpy as np

from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.ensemble.group import Group, System

_ITERATIONS, _TRIALS = 30, 9
_SLOW = 0.1
# A relative correction this small is near the rounding error, and is taken whole.
_TINY = 1e-7
# A relative step this small is not tested for inverted cells. The final state always is.
_HARMLESS = 1e-3
# How far an energy's slope may have turned, as a fraction of the slope at the start.
_OVERSHOOT = 0.05


class Status(IntEnum):
    """How a lane stands."""

    RUNNING = 0
    CONVERGED = 1
    PAUSED = 2
    UNDEFINED = 3
    NO_CORRECTION = 4
    LINE_SEARCH = 5
    STALLED = 6
    SINGULAR = 7
    TOO_MANY = 8
    UNSTABLE = 9
    UNBALANCED = 10


REASONS = {
    Status.UNDEFINED: "the form is undefined at the first guess, as when a cell is inverted",
    Status.NO_CORRECTION: "the linear solver failed",
    Status.LINE_SEARCH: "the line search failed",
    Status.STALLED: "the corrections stopped shrinking",
    Status.SINGULAR: "the Jacobian is singular or nearly so",
    Status.TOO_MANY: f"{_ITERATIONS} Newton steps did not converge",
    Status.UNSTABLE: "Newton's method reached an unstable equilibrium",
    Status.UNBALANCED: "a net load is left on the null space",
}


class Newton:
    """One solve. It leaves each lane's result in the group's `iterate`.

    Args:
        group: The group, whose Jacobian is used to begin with if it has the right one.
        system: The equations.
        rtol: The relative error allowed.
        centred: As in `StoppingRule`.
        active: The lanes that hold a sample.
        undamped: The lanes that take any step at whose end the form is defined.

    Attributes:
        status: Each lane's `Status`.
        iterations: The corrections that each lane needed.
        error: Each lane's last relative correction, with the linear solver's error.
    """

    def __init__(
        self,
        group: Group,
        system: System,
        rtol: float,
        centred: bool,
        active: np.ndarray,
        undamped: np.ndarray,
    ) -> None:
        self._centred = centred
        self._group, self._system, self._rtol, self._undamped = group, system, rtol, undamped
        self.status = np.where(active, Status.RUNNING, Status.PAUSED)
        self.iterations, self.error = np.zeros(len(active), int), np.full(len(active), np.inf)
        self._running = active.copy()

    def run(self, pause: bool, stop: threading.Event) -> None:
        """Iterate until every lane has a verdict, or `stop` is set.

        With `pause`, a few lanes that alone need another Jacobian are left for a later group.
        """
        group, system, running = self._group, self._system, self._running
        self._begin()
        fresh, drift = group.jacobian != system.transposed, 0.0
        if fresh:
            group.linearise(transposed=system.transposed)
        initial = sizes = group.sizes()
        steps, inexact = group.correct(self._goal(sizes, sizes), 0.05, running)
        if not np.isfinite(steps[:, running]).all():
            self._end(~np.isfinite(group.arrays.result[: group.free]).all(0), Status.UNDEFINED)
        previous, stalls = np.full_like(steps, np.nan), np.zeros(len(running), int)
        was_fresh, ready = False, np.zeros_like(running)
        for _ in range(_ITERATIONS):
            self.iterations += running & ~ready
            self._end(~np.isfinite(steps).all(axis=0), Status.NO_CORRECTION)
            scales = self._scales(steps, previous, sizes)
            error = convergence.relative_error(steps, scales)
            ratio = convergence.contraction(steps, previous, scales)
            strict = np.where(scales > sizes, scales, self._centre(steps, sizes))
            bound = convergence.relative_error(np.maximum(steps, inexact), strict)
            self.error[running] = bound[running]
            ready = running & convergence.is_small(bound, ratio, self._rtol)
            stalls += (
                (ratio > 0.5) & ~ready & (system.linear | (fresh & was_fresh & (error < _TINY)))
            )
            self._end(stalls > 2, Status.STALLED)
            doubted = np.zeros_like(running)
            # The residual is about to be overwritten.
            slope = group.slope() if group.sign and not system.linear else None
            before = steps if group.exact else group.merit()
            if running.any() and (ready == running).all():
                tiny = error <= convergence.NEGLIGIBLE * np.minimum(ratio, 1)
                doubted = self._judge(ready, error, tiny & fresh & was_fresh)
            if not running.any() or stop.is_set():
                return

            length, merit = self._line_search(running, False, error, fresh, slope, before, scales)
            merit = merit if slope is None else group.merit()
            shrunk = convergence.contraction(merit, before, scales if group.exact else before)
            drift += float(np.minimum(length * error, 1)[running].max(initial=0))
            previous, was_fresh = np.where(length > 0, steps, previous), fresh
            sizes = group.sizes()
            if (collapsed := convergence.has_collapsed(sizes, initial) & running).any():
                initial = np.where(collapsed, 0.0, initial)
                sizes, merit = self._set_to_zero(collapsed), group.merit()
            fresh = False
            if not system.linear:
                needy = running & (doubted | self._needs_jacobian(length, error, shrunk, drift))
                # Multigrid's merit says little, so slow corrections ask for all levels anew.
                slow = running & ~ready & (ratio > _SLOW) & (not (group.exact or was_fresh))
                needy, drift = needy | slow, np.inf if slow.any() else drift
                if pause and 0 < 3 * needy.sum() < len(needy) and self.iterations.max() > 1:
                    self._end(needy, Status.PAUSED)
                if fresh := bool((needy & running).any()):
                    group.linearise(drift)
                    drift = 0.0
            if group.exact and not fresh:
                group.adopt_merit()
                steps = merit
            else:
                forcing = 1e-3 if system.linear else np.clip(error, 0.01, 0.05)
                steps, inexact = group.correct(self._goal(steps, sizes), forcing, running)
        self._end(running, Status.TOO_MANY)

    def _begin(self) -> None:
        """Take the first guess, and assemble its residual."""
        self._group.iterate[...] = self._system.point
        self._system.evaluate()
        if not self._system.linear:
            self._end(~self._group.assembly.admissible(), Status.UNDEFINED)

    def _line_search(
        self,
        running: np.ndarray,
        whole: np.ndarray | bool,
        error: np.ndarray,
        fresh: bool,
        slope: np.ndarray | None,
        before: np.ndarray,
        scales: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move each lane's iterate along its correction, and leave its residual assembled.

        Args:
            running: The lanes to move.
            whole: Further lanes that count as undamped.
            error: The relative size of each correction.
            fresh: Whether the Jacobian is that of the iterate.
            slope: For an energy, `group.slope` at the iterate. Otherwise None.
            before: The merit at the iterate.
            scales: What each field's norm is relative to.

        Returns:
            The lengths; and without a `slope`, the merit at the new iterate.
        """
        group, system = self._group, self._system
        length, easy = 1.0 * running, self._undamped | whole | (error < _TINY)
        if slope is not None:
            # Where the Jacobian is indefinite, downhill may be against the correction.
            length[(group.sign * slope < 0) & ~easy] *= -1
        merit = before
        for trial in range(_TRIALS + 1):
            group.advance(length, system.point)
            system.evaluate()
            if slope is None:
                merit = group.merit()
                if system.linear:
                    break
                measure = convergence.contraction(merit, before, scales if group.exact else before)
                good, factor = measure <= (1 - length / 4 if group.exact else 2.0), 0.5
            else:
                measure = group.slope()
                turned = -measure / slope
                # Close to the solution, passing the minimum by a little does no harm.
                good = turned <= np.where(error < 10 * _HARMLESS, 0.5, _OVERSHOOT)
                factor = np.fmax(0.95 / (1 + np.abs(turned)), 0.4)
            defined = np.isfinite(measure)
            if (np.abs(length) * error > _HARMLESS).any():
                defined &= group.assembly.admissible()
            refused = ~(defined & (good | easy)) & (length != 0)
            if not refused.any():
                break
            length = np.where(refused, length * np.where(defined, factor, 0.5), length)
            if trial + 1 == _TRIALS or not (fresh or slope is not None):
                # An old Jacobian is replaced rather than blamed.
                length[refused] = 0.0
                self._end(refused & fresh, Status.LINE_SEARCH)
        group.iterate[...] = system.point
        return np.abs(length), merit

    def _judge(self, ready: np.ndarray, error: np.ndarray, certain: np.ndarray) -> np.ndarray:
        """Accept the lanes that pass the remaining tests, and return those that must go on."""
        group, system = self._group, self._system
        holds = ready if system.linear else ready & (certain | group.model_holds(error))
        group.advance(1.0 * holds, system.point)
        group.iterate[...] = system.point
        if not system.linear:
            self._end(holds & ~group.assembly.admissible(), Status.UNDEFINED)
            if group.sign and group.exact:
                self._end(holds & (group.definite() != group.sign), Status.UNSTABLE)
        self._end(holds & ~group.regular(holds), Status.SINGULAR)
        self._end(holds, Status.CONVERGED)
        return ready & ~holds

    def _needs_jacobian(
        self, length: np.ndarray, error: np.ndarray, shrunk: np.ndarray, drift: float
    ) -> np.ndarray:
        """Return the lanes for which a new Jacobian costs less than the steps that it saves."""
        step, jacobian = self._group.costs
        left = np.minimum(error, 1) * shrunk / self._rtol
        # With the old Jacobian the error shrinks by about twice the last ratio in each step.
        rate = 2 * (shrunk if self._group.exact else np.minimum(shrunk, 5 * drift))
        slow = np.log(left) / -np.log(np.minimum(rate, 0.999))
        saved = np.ceil(slow) - np.ceil(np.maximum(slow, 1) ** 0.5)
        return (length < 1) | ((left > 1) & (saved * step > jacobian)) | (rate > 0.6)

    def _centre(self, steps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the fields' sizes as the stopping rule counts them."""
        if not self._centred:
            return sizes
        return sizes * convergence.centring(steps, sizes, self._group.variations(), self._rtol)

    def _goal(self, steps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the error that each lane may keep."""
        return self._rtol * self._centre(steps, sizes).min(axis=0)

    def _scales(self, steps: np.ndarray, previous: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return what each field's error is relative to."""
        if len(sizes) == 1:
            return sizes
        suspects, scales = convergence.may_be_zero(steps, previous, sizes), sizes.copy()
        for lane in np.flatnonzero(suspects.any(axis=0) & self._running):
            each = (
                steps[:, lane],
                sizes[:, lane],
                suspects[:, lane],
                self._group.couplings(int(lane)),
            )
            scales[:, lane] = convergence.field_scales(*each)
        return scales

    def _set_to_zero(self, fields: np.ndarray) -> np.ndarray:
        group = self._group
        group.iterate[: group.free][fields[group.field[: group.free]]] = 0.0
        self._system.point[...] = group.iterate
        self._system.evaluate()
        return group.sizes()

    def _end(self, lanes: np.ndarray, status: Status) -> None:
        lanes = lanes & self._running
        self.status[lanes] = status
        self._running[lanes] = False
