"""How far each lane goes along its Newton correction.

An energy's step ends at or before its minimum along the line, found by the secant of its slope:
going past it leads a soft solid towards inverted cells and false roots. Other equations get
Deuflhard's natural monotonicity test, which no scaling of the equations changes.
"""

from typing import NamedTuple

import numpy as np

from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.ensemble.group import Group, Residual

TINY = 1e-7
"""A relative correction this small is near the rounding error, and is taken whole."""

_TRIALS = 9
# A relative step this small is not tested for inverted cells. The final state always is.
_HARMLESS = 1e-3
# How far an energy's slope may have turned, as a fraction of the slope at the start.
_OVERSHOOT = 0.05


class Damping(NamedTuple):
    """How a problem's steps are shortened.

    Attributes:
        sign: 1 if the solution minimises an energy, -1 if it maximises one, and otherwise 0.
        undamped: Whether any step is taken at whose end the form is defined.
    """

    sign: int = 0
    undamped: bool = False


class Step(NamedTuple):
    """What a line search has done in each lane.

    Attributes:
        length: The fraction of the correction that was taken.
        failed: Whether every length was refused.
        merit: The group's `merit` at the new iterate. A linear problem needs it only if exact.
        contraction: That over the merit before.
    """

    length: np.ndarray
    failed: np.ndarray
    merit: np.ndarray
    contraction: np.ndarray


class LineSearch:
    """One search. It must be made while the iterate's residual is still assembled.

    Args:
        group: The group, with its correction.
        residual: The equations.
        sign: As in `Damping`.
        steps: The norm of each field's correction.
        scales: What each is relative to.
    """

    def __init__(
        self, group: Group, residual: Residual, sign: int, steps: np.ndarray, scales: np.ndarray
    ) -> None:
        self._group = group
        self._residual = residual
        self._sign = sign
        self._scales = scales
        self._error = convergence.relative_error(steps, scales)
        self._slope = group.slope() if sign and not residual.linear else None
        self._before = steps if group.exact or residual.linear else group.merit()

    def run(self, moving: np.ndarray, whole: np.ndarray, fresh: bool) -> Step:
        """Move some lanes' iterates, and leave their residuals assembled.

        Args:
            moving: The lanes to move.
            whole: Those that take any step at whose end the form is defined.
            fresh: Whether the Jacobian is that of the iterate.
        """
        group, residual = self._group, self._residual
        length, failed, merit = 1.0 * moving, np.zeros_like(moving), None
        whole = whole | (self._error < TINY)
        if self._slope is not None:
            # Where the Jacobian is indefinite, downhill may be against the correction.
            length[(self._sign * self._slope < 0) & ~whole] *= -1
        for trial in range(1, _TRIALS + 2):
            group.advance(length, residual.point)
            residual.evaluate()
            if residual.linear:
                break
            if self._slope is None:
                merit = group.merit()
                defined, good, factor = self._by_merit(merit, length)
            else:
                defined, good, factor = self._by_slope(self._slope)
            if (np.abs(length) * self._error > _HARMLESS).any():
                defined &= group.admissible()
            refused = ~(defined & (good | whole)) & (length != 0)
            if not refused.any():
                break
            length = np.where(refused, length * np.where(defined, factor, 0.5), length)
            # An old Jacobian is replaced rather than blamed.
            if trial == _TRIALS or (not fresh and self._slope is None):
                length[refused] = 0.0
                failed |= refused & fresh
        group.iterate[...] = residual.point
        if merit is None:
            merit = self._before if residual.linear and not group.exact else group.merit()
        return Step(np.abs(length), failed, merit, self._contraction(merit))

    def _by_merit(self, merit: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return where the form is defined, where the step is good, and how to shorten it."""
        ratio = self._contraction(merit)
        most = 1 - length / 4 if self._group.exact else 2.0
        return np.isfinite(ratio), ratio <= most, np.full(len(length), 0.5)

    def _by_slope(self, before: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the same as `_by_merit`, for an energy."""
        slope = self._group.slope()
        turned = -slope / before
        # Close to the solution, passing the minimum by a little does no harm.
        good = turned <= np.where(self._error < 10 * _HARMLESS, 0.5, _OVERSHOOT)
        return np.isfinite(slope), good, np.fmax(0.95 / (1 + np.abs(turned)), 0.4)

    def _contraction(self, merit: np.ndarray) -> np.ndarray:
        return convergence.contraction(merit, self._before, self._scales)
