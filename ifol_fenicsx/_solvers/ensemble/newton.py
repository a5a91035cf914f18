"""Damped Newton's method on a group of lanes, with a verdict for each lane.

All lanes take each step together. Residuals are float64, so a Jacobian in float32, or one from an
earlier step, slows the convergence but does not limit the accuracy. For a linear problem the same
loop is iterative refinement.

A stopping rule with a `last_step` ends after a correction of that relative size e, which leaves an
error of about e^2. Each Jacobian then serves a fixed number of corrections (Shamanskii's method),
and a lane that needs another waits for the rest, so its result does not depend on them.
"""

import threading

import numpy as np

from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.ensemble.group import Group, Residual
from ifol_fenicsx._solvers.ensemble.line_search import TINY, LineSearch, Step
from ifol_fenicsx._solvers.ensemble.linear.protocol import Accuracy
from ifol_fenicsx._solvers.ensemble.status import Status

_ITERATIONS = 30
# With a `last_step`, the corrections that one factorisation serves.
_CHORD_STEPS = 3
# The relative error of a correction by an iterative solver, far from the solution and near it.
_FORCING, _LEAST_FORCING = 0.1, 0.03
# Corrections that contract less than this are slow.
_SLOW = 0.1
# A state whose last correction was relatively this small has about the solution's Jacobian.
_NEAR = 0.02
# The step of the difference quotient that gives the Jacobian's Dirichlet columns.
_DIFFERENCE = 1e-6


class Newton:
    """One solve. It leaves each lane's result in the group's `iterate`.

    Args:
        group: The group, whose Jacobian is used to begin with if it has the right one.
        residual: The equations.
        rule: When to stop. It must have an `rtol`.
        active: The lanes that hold a sample.
        sign: As in `Damping`.
        undamped: The lanes that take any step at whose end the form is defined.

    Attributes:
        status: Each lane's `Status`.
        iterations: The corrections that each lane needed.
        error: Each lane's last relative correction, with the linear solver's error.
    """

    def __init__(
        self,
        group: Group,
        residual: Residual,
        rule: StoppingRule,
        active: np.ndarray,
        sign: int,
        undamped: np.ndarray,
    ) -> None:
        assert rule.rtol is not None
        self.status = np.where(active, Status.RUNNING, Status.PAUSED)
        self.iterations = np.zeros(len(active), int)
        self.error = np.full(len(active), np.inf)
        self._group = group
        self._residual = residual
        self._verified = rule.last_step is None
        self._tolerance = rule.rtol if rule.last_step is None else rule.last_step
        # A lane that is ready goes on with the others, unless that would cost it iterations.
        self._ends_alone = not self._verified or (residual.linear and not group.exact)
        self._centred = rule.centred
        self._sign = sign
        self._undamped = undamped
        self._running = active.copy()
        self._ready = np.zeros_like(active)
        self._waiting = np.zeros_like(active)
        self._stalls = np.zeros(len(active), int)
        # The corrections since the Jacobian was made, now and one step ago, and their relative sum.
        self._age = self._last_age = 1
        self._drift = 0.0
        # For each field: the norms of the correction and of the one before, a bound on its error,
        # the iterate's norms now and at first, and what errors are relative to.
        unknown = np.full((group.fields, len(active)), np.nan)
        self._steps = self._previous = self._bounds = unknown
        self._sizes = self._initial = self._scales = unknown
        # The correction's relative size, and its ratio to the one before.
        self._relative = self._ratio = unknown[0]

    def run(self, pause: bool, stop: threading.Event) -> None:
        """Iterate until every lane has a verdict, or `stop` is set.

        With `pause`, a few lanes that alone need another Jacobian are left for a later group.
        """
        group, residual = self._group, self._residual
        self._begin()
        for count in range(1, _ITERATIONS + 1):
            self._measure()
            if count == _ITERATIONS:
                # The lanes that are ready have only been waiting for these.
                self._end(~self._ready, Status.TOO_MANY)
            search = LineSearch(group, residual, self._sign, self._steps, self._scales)
            doubted = self._verify() if self._verified else self._finish_early()
            if not self._running.any() or stop.is_set():
                return
            last = self._ready & self._ends_alone
            step = search.run(self._running & ~self._waiting, self._undamped | last, self._age == 0)
            self._end(step.failed, Status.LINE_SEARCH)
            if self._verified and last.any():
                self._end(last & ~group.regular(last), Status.SINGULAR)
            self._end(last & (step.length == 1), Status.CONVERGED)
            step = self._note(step)
            if not residual.linear:
                self._renew_jacobian(step, doubted, pause)
            if not self._running.any():
                return
            if group.exact and self._age:
                group.adopt_merit()
                self._steps = step.merit
            else:
                self._correct()
        self._end(self._running, Status.TOO_MANY)

    def _begin(self) -> None:
        """Take the first guess, and find its correction."""
        group, residual = self._group, self._residual
        group.iterate[...] = residual.point
        residual.evaluate()
        if not residual.linear:
            self._end(~group.admissible(), Status.UNDEFINED)
        if group.jacobian != residual.transposed:
            group.linearise(transposed=residual.transposed)
            self._age = 0
        self._initial = self._sizes = self._steps = group.sizes()
        self._correct()
        if not np.isfinite(self._steps[:, self._running]).all():
            self._end(~group.defined(), Status.UNDEFINED)

    def _correct(self) -> None:
        """Solve for the next correction, no better than its use requires."""
        group, linear = self._group, self._residual.linear
        goals = None
        if self._verified and not group.exact:
            goals = self._tolerance * self._sizes * self._centring()
        if goals is None:
            accuracy = Accuracy(_FORCING, convex=bool(self._sign) and not linear, final=False)
        elif linear:
            # An estimate can confirm a true correction, but two of them need not contract.
            rough = (self.iterations == 1) | (self._relative > self._tolerance)
            accuracy = Accuracy(max(0.1 * self._tolerance, group.finest), goals, rough)
        else:
            forcing = np.fmin(np.maximum(np.sqrt(self._relative), _LEAST_FORCING), _FORCING)
            near = self._relative <= max(_NEAR, 100 * self._tolerance)
            accuracy = Accuracy(forcing, goals, convex=bool(self._sign), final=near)
        self._steps, self._bounds = group.correct(accuracy, self._running & ~self._waiting)

    def _measure(self) -> None:
        """Find how large each correction is, and the lanes for which it is small enough."""
        steps, sizes, moving = self._steps, self._sizes, self._running & ~self._waiting
        self._end(moving & ~np.isfinite(steps).all(axis=0), Status.NO_CORRECTION)
        self._scales = scales = self._field_scales()
        self._relative = convergence.relative_error(steps, scales)
        self._ratio = ratio = convergence.contraction(steps, self._previous, scales)
        strict = np.where(scales > sizes, scales, sizes * self._centring())
        if self._verified:
            error = convergence.relative_error(np.maximum(steps, self._bounds), strict)
            small = convergence.is_small(error, ratio, self._tolerance)
        else:
            error = convergence.relative_error(steps, strict)
            small = error <= self._tolerance
        self.iterations += moving & ~self._ready
        self.error[moving] = error[moving]
        self._ready = moving & self._running & small
        at_rounding = self._age == self._last_age == 0 and self._relative < TINY
        self._stalls += moving & (ratio > 0.5) & ~small & (self._residual.linear | at_rounding)
        self._end(self._stalls > 2, Status.STALLED)

    def _verify(self) -> np.ndarray:
        """Once all lanes are ready, accept those that pass the other tests. Return the rest."""
        group, residual, ready = self._group, self._residual, self._ready
        if not ready.any() or (ready != self._running).any():
            return np.zeros_like(ready)
        holds = ready
        if not residual.linear:
            tiny = self._relative <= convergence.NEGLIGIBLE * np.minimum(self._ratio, 1)
            certain = ready & tiny & (self._age == self._last_age == 0)
            holds = certain | group.model_holds(self._relative, ready & ~certain)
        group.advance(1.0 * holds, residual.point)
        group.iterate[...] = residual.point
        if not residual.linear:
            self._end(holds & ~group.admissible(), Status.UNDEFINED)
            if self._sign and group.exact:
                self._end(holds & (group.definite() != self._sign), Status.UNSTABLE)
        self._end(holds & ~group.regular(holds), Status.SINGULAR)
        self._end(holds, Status.CONVERGED)
        return ready & ~holds

    def _finish_early(self) -> np.ndarray:
        """Take the last step with no residual after it, if it is the last for all lanes."""
        group, residual, ready = self._group, self._residual, self._ready
        if (ready == self._running).all():
            group.advance(1.0 * ready, residual.point)
            if residual.linear or group.admissible()[ready].all():
                group.iterate[...] = residual.point
                self._end(ready, Status.CONVERGED)
        return np.zeros_like(ready)

    def _note(self, step: Step) -> Step:
        """Take note of a step, and set to zero the fields that are on their way there."""
        group, residual = self._group, self._residual
        moved = np.minimum(step.length * self._relative, 1)
        self._drift += float(moved[self._running & ~self._waiting].max(initial=0))
        self._previous = np.where(step.length > 0, self._steps, self._previous)
        self._last_age = self._age
        self._age += 1
        self._sizes = group.sizes()
        collapsed = convergence.has_collapsed(self._sizes, self._initial) & self._running
        if not collapsed.any():
            return step
        self._initial = np.where(collapsed, 0.0, self._initial)
        group.iterate[: group.free][collapsed[group.field[: group.free]]] = 0.0
        residual.point[...] = group.iterate
        residual.evaluate()
        self._sizes = group.sizes()
        return step._replace(merit=group.merit())

    def _renew_jacobian(self, step: Step, doubted: np.ndarray, pause: bool) -> None:
        """Make a new Jacobian if some lanes need one, unless they are paused."""
        group, running = self._group, self._running
        if self._verified:
            needy = running & (doubted | self._pays_to_renew(step))
            if not group.exact and self._last_age:
                # Multigrid's merit says little, so slow corrections ask for all levels anew.
                slow = running & ~self._ready & (self._ratio > _SLOW)
                needy |= slow
                self._drift = np.inf if slow.any() else self._drift
            pause = pause and self.iterations.max() > 1
        else:
            worn = self._age >= (_CHORD_STEPS if group.exact else 1)
            self._waiting |= worn | (step.length < 1) | ~(step.contraction <= 0.5)
            needy = running & self._waiting[running].all()
            self._drift = np.inf
        if pause and 2 * needy.sum() < len(needy):
            self._end(needy, Status.PAUSED)
        if (needy & running).any():
            group.linearise(self._drift)
            self._age = 0
            self._drift = 0.0
            self._waiting[:] = False

    def _pays_to_renew(self, step: Step) -> np.ndarray:
        """Return the lanes for which a new Jacobian costs less than the steps that it saves."""
        shrunk = step.contraction
        with_old, new = self._group.costs
        left = np.minimum(self._relative, 1) * shrunk / self._tolerance
        # With the old Jacobian the error shrinks by about twice the last ratio in each step.
        rate = 2 * (shrunk if self._group.exact else np.minimum(shrunk, 5 * self._drift))
        slow = np.log(left) / -np.log(np.minimum(rate, 0.999))
        saved = np.ceil(slow) - np.ceil(np.maximum(slow, 1) ** 0.5)
        return (step.length < 1) | ((left > 1) & (saved * with_old > new)) | (rate > 0.6)

    def _centring(self) -> np.ndarray | float:
        """Return the fraction of each field's norm that the stopping rule counts."""
        if not self._centred:
            return 1.0
        variations = self._group.variations()
        return convergence.centring(self._steps, self._sizes, variations, self._tolerance)

    def _field_scales(self) -> np.ndarray:
        """Return what each field's error is relative to."""
        steps, sizes = self._steps, self._sizes
        if len(sizes) == 1:
            return sizes
        suspects, scales = convergence.may_be_zero(steps, self._previous, sizes), sizes.copy()
        for lane in np.flatnonzero(suspects.any(axis=0) & self._running):
            each = steps[:, lane], sizes[:, lane], suspects[:, lane]
            scales[:, lane] = convergence.field_scales(*each, self._group.couplings(int(lane)))
        return scales

    def _end(self, lanes: np.ndarray, status: Status) -> None:
        lanes = lanes & self._running
        self.status[lanes] = status
        self._running[lanes] = False


def step_to_boundary(group: Group, change: np.ndarray, wanted: np.ndarray) -> None:
    """Take Newton's step for a change of the Dirichlet values, in the free dofs of `arrays.u`."""
    arrays = group.arrays
    group.iterate[...] = arrays.u
    group.linearise()
    group.residual()
    before = arrays.result.copy()
    arrays.u[group.free : group.layout.owned] += _DIFFERENCE * change
    group.residual()
    arrays.result[...] = before + (arrays.result - before) / _DIFFERENCE
    steps, _ = group.correct(
        Accuracy(0.02, np.zeros((group.fields, len(wanted))), final=False), wanted
    )
    group.advance(1.0 * (wanted & np.isfinite(steps).all(axis=0)), arrays.u)
    group.jacobian = None
