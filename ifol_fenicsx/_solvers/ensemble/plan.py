"""Choosing a problem's method, its first guess and how its steps are damped."""

import logging
from functools import cached_property

import numpy as np

from ifol_fenicsx._assembly.protocol import Assembler
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.ensemble import pilots
from ifol_fenicsx._solvers.ensemble.candidates import Candidates
from ifol_fenicsx._solvers.ensemble.group import Group, Method
from ifol_fenicsx._solvers.ensemble.line_search import Damping
from ifol_fenicsx._solvers.ensemble.pilots import Pilots, Trial
from ifol_fenicsx._solvers.ensemble.shared.method import Shared
from ifol_fenicsx._solvers.ensemble.sizing import Sizing
from ifol_fenicsx._solvers.ensemble.stored import Stored
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.newton import solve_sample

# Past this many damped Newton steps, full ones are tried.
_SLOW = 12

_log = logging.getLogger("ifol_fenicsx")


class Plan:
    """How the engine solves one problem. Collective.

    Args:
        equations: The problem's equations.
        assembler: Their back end.
        sizing: What the problem's size allows.
        given: Inputs that serve as pilots if the distributions cannot be drawn from.

    Attributes:
        quick: The method of the first attempt, or None if there is none that fits and works.
        mean_solution: The solution for the mean input, if that is the first guess.
        damping: How Newton's steps are shortened.
        watched: The inputs that the Jacobian depends on.
    """

    def __init__(
        self, equations: Equations, assembler: Assembler, sizing: Sizing, given: Batch
    ) -> None:
        self._equations = equations
        self._assembler = assembler
        self._sizing = sizing
        self._linear = equations.weak.linear
        self._candidates: Candidates | None = None
        self.mean_solution: np.ndarray | None = None
        self.damping = Damping()
        self.watched = set().union(*equations.comm.allgather(assembler.jacobian_inputs()))
        self._pilots = Pilots(equations, given, self.watched)
        with np.errstate(all="ignore"):
            self.quick = self._choose(self._typical_state())
            if self.quick is None and not self._linear:
                # A Jacobian may vanish at the first guess, as a p-Laplacian's does.
                u = solve_sample(equations, self._pilots.mean, {}).u
                self.quick = self._choose(u) if equations.finite(u) else None
        _log.info("The ensemble engine takes %s.", self.quick or "PETSc, as nothing else serves")

    @cached_property
    def careful(self) -> Method | None:
        """The method of a second attempt, if the first had a matrix in each lane."""
        if isinstance(self.quick, Stored) and self._candidates is not None:
            return self._candidates.careful(self.quick)
        return None

    def shared(self, u: np.ndarray, x: Sample) -> Shared | None:
        """Return the preconditioner of one sample's Jacobian, or None if that has no inverse."""
        with np.errstate(all="ignore"):
            try:
                method = Shared(self._equations, self._assembler, u, x)
            except np.linalg.LinAlgError:
                return None
            if method.calibrate(self._pilots.samples if x is self._pilots.mean else []):
                return method
        method.destroy()
        return None

    def _typical_state(self) -> np.ndarray:
        if self._linear:
            return np.zeros(len(self._equations.free))
        return self._equations.start(self._pilots.mean)

    def _choose(self, u: np.ndarray) -> Method | None:
        sizing = self._sizing
        if not sizing.shared_first:
            return self._choose_stored(u)
        shared = self.shared(u, self._pilots.mean)
        outdone = shared is None or shared.is_outdone(sizing.higher_order)
        other: Method | None = self._choose_stored(u) if outdone and sizing.stored_fits else None
        if other is None and shared is not None and not self._linear:
            trial = self._tune_newton(shared, shared.group(shared.lanes), u, quick=True)
            if trial.imprecise and self._starts_from_mean:
                # The Jacobian changes too much on the way, as from Stokes flow to a fast one.
                found = solve_sample(self._equations, self._pilots.mean, {}, pilots.RTOL)
                self.mean_solution = found.u if found.converged else None
            if self.mean_solution is not None and not shared.suits(self.mean_solution):
                other = self.shared(self.mean_solution, self._pilots.mean)
        if other is not None and shared is not None:
            shared.destroy()
        return other or shared

    def _choose_stored(self, u: np.ndarray) -> Method | None:
        sizing = self._sizing
        candidates = Candidates(
            self._equations, self._assembler, self._pilots, u, sizing.group_bytes
        )
        if not candidates.usable:
            return None
        self._candidates = candidates
        trials: dict[Stored, Trial] = {}

        def all_imprecise() -> bool:
            return all(trial.imprecise for trial in trials.values())

        def need_more() -> bool:
            """Return whether no sound trial is within reach of the quickest of all."""
            least = min((trial.cycles for trial in trials.values()), default=0.0)
            return all(trial.imprecise or trial.cycles > 2 * least for trial in trials.values())

        for method in candidates.methods(need_more):
            if self._cannot_win(method, list(trials.values())):
                continue
            group = method.group(method.lanes)
            if not self._linear and all_imprecise():
                trials[method] = self._tune_newton(method, group, u, sizing.large)
            else:
                trials[method] = self._try(group, sizing.large)
            _log.debug("%s: %.3g cycles, failures %s", method, *trials[method][:2])
        return min(trials, key=lambda method: trials[method].cost, default=None)

    def _cannot_win(self, method: Stored, trials: list[Trial]) -> bool:
        """Return whether a method's factorisations alone cost about as much as a sound trial."""
        least = method.solver.cycles[0] * (2 if self._seeks_root else 1)
        return method.exact and any(not e.failures and least > 0.8 * e.cycles for e in trials)

    @property
    def _seeks_root(self) -> bool:
        """Whether the first guess is the engine's to choose, and matters."""
        return not (self._linear or self._equations.problem.state)

    @property
    def _starts_from_mean(self) -> bool:
        """Whether the mean input's solution may be that guess: not if the unknown has values."""
        return self._seeks_root and self._equations.departure is None

    def _tune_newton(self, method: Method, group: Group, u: np.ndarray, quick: bool) -> Trial:
        """Choose the line search and the first guess, and return the trial with them."""
        sign = 0
        if self._equations.field_count == 1 and method.symmetric:
            group.load(u, [self._pilots.mean])
            group.linearise()
            sign = int(group.definite()[0])
        self.mean_solution = None
        self.damping = Damping(sign)
        plain = self._try(group, quick)
        if not self._equations.finite(plain.u[0]) or plain.iterations > _SLOW:
            # A slender part turns in a few full steps, each of which a line search would refuse.
            self.damping = Damping(sign, undamped=True)
            second = self._try(group, quick)
            if second._replace(cycles=1.5 * second.cycles).cost < plain.cost:
                plain = second
            else:
                self.damping = Damping(sign)
        if not (self._starts_from_mean and self._equations.finite(plain.u[0])):
            return plain
        self.mean_solution = plain.u[0]
        if quick:
            return plain
        trial = self._try(group, quick)
        gaps = np.linalg.norm(trial.u - plain.u, axis=1) / np.linalg.norm(plain.u, axis=1)
        # If there are several roots, the engine should find the reference's.
        if (gaps[1:] > 100 * pilots.RTOL).sum() > 1 or plain.cost < trial.cost:
            self.mean_solution = None
            return plain
        return trial

    def _try(self, group: Group, quick: bool) -> Trial:
        return self._pilots.solve(group, self.damping, self.mean_solution, quick)
