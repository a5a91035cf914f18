"""Newton's method for predictions, which trusts a small correction and does not verify it.

After a correction of relative size e, the error is about e^2 with a fresh Jacobian. Training
measures how large an e may be trusted. Each Jacobian serves a fixed number of corrections
(Shamanskii's method), so a lane's result does not depend on the other lanes.
"""

import threading

import numpy as np

from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.ensemble.newton import Newton, Status

_JACOBIANS = 12
# The corrections with each Jacobian: in a linear problem, and with a factorisation otherwise.
_REFINEMENTS, _CHORD_STEPS = 8, 3
# The relative error of a multigrid solve.
_FORCING = 0.1


class TrustingNewton(Newton):
    """One solve, whose `rtol` is the e to stop at."""

    def run(self, pause: bool, stop: threading.Event) -> None:
        """Iterate until every lane has a verdict. With `pause`, leave a few for a later group."""
        group, system = self._group, self._system
        self._begin()
        for _ in range(1 if system.linear else _JACOBIANS):
            if not system.linear or group.jacobian != system.transposed:
                group.linearise(transposed=system.transposed)
            going = self._running.copy()
            for number in range(_REFINEMENTS if system.linear else _CHORD_STEPS**group.exact):
                if not (going := self._step(going, fresh=number == 0)).any():
                    break
            if pause and not system.linear and 2 * self._running.sum() <= len(going):
                self._end(self._running, Status.PAUSED)
            if not self._running.any() or stop.is_set():
                break
        self._end(self._running, Status.STALLED if system.linear else Status.TOO_MANY)

    def _step(self, going: np.ndarray, fresh: bool) -> np.ndarray:
        """Correct some lanes, and return those that may go on with the same Jacobian."""
        group, system = self._group, self._system
        steps, sizes = group.correct(None, _FORCING, going)[0], group.sizes()
        self._end(going & ~np.isfinite(steps).all(axis=0), Status.NO_CORRECTION)
        error = convergence.relative_error(steps, self._centre(steps, sizes))
        going = going & self._running & (fresh | (error <= 0.5 * self.error))
        self.iterations += going
        self.error[going], ready = error[going], going & (error <= self._rtol)
        if (ready == self._running).all():
            # No residual is needed after the last step.
            group.advance(1.0 * ready, system.point)
            if system.linear or group.assembly.admissible()[ready].all():
                group.iterate[...] = system.point
                self._end(ready, Status.CONVERGED)
                return self._running.copy()
        slope = group.slope() if group.sign and not system.linear else None
        before = steps if group.exact else group.merit()
        length = self._line_search(going, ready, error, fresh, slope, before, sizes)[0]
        self._end(ready & (length == 1), Status.CONVERGED)
        return going & self._running & (length == 1)
