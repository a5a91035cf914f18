"""PETSc at its best: a user's own NonlinearProblem, tuned for each accuracy.

One traced solve gives the time and error after every Newton step, and so every stopping rule.
Times are the processor's, so that other work on the machine is not charged.
"""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import harness
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import NonlinearProblem
from petsc4py import PETSc
from rival_options import Matrix, Options, linear_solvers, variations

import ifol_fenicsx as ifol
from ifol_fenicsx._forms.weak_form import values_of
from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._solvers.reference.equations import Equations

type Sample = dict[str, np.ndarray]
type Judge = Callable[[np.ndarray], float]

JIT = {"cffi_extra_compile_args": ["-O3", "-march=native"], "timeout": 120}
_STEPS = 30
_LEVELS = np.array([1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
_prefixes = itertools.count()


class Point(NamedTuple):
    """A method's mean error and mean time for one sample."""

    error: float
    seconds: float
    setting: str


class Rival:
    """Solves a problem from the solution for the mean input, or from the previous time step.

    It is tuned for some `errors`. On a split mesh every method is collective.
    """

    def __init__(self, problem: ifol.Problem, errors: np.ndarray = _LEVELS) -> None:
        self._errors = errors
        self._last: tuple[Options, NonlinearProblem] | None = None
        self.problem, self.u, self.linear = problem, problem.unknown, problem._discrete.weak.linear
        self.F = (
            ufl.derivative(problem.form, self.u) if problem._discrete.is_energy else problem.form
        )
        self.mean = {name: values.mean(axis=0) for name, values in problem.sample(32, 99).items()}
        self.start = ifol.solve(problem, self.mean, engine="ensemble").u
        equations = Equations.of(problem._discrete)
        matrix = equations.jacobian(self.start, harness.pick(problem.sample(1), 0))
        dim, split = problem._discrete.weak.mesh.topology.dim, equations.ranks.split
        kind = Matrix(equations.is_symmetric(matrix), equations.size, dim, split)
        self.options = linear_solvers(kind, self.linear, errors)

    def solver(self, name: str, **more: Any) -> NonlinearProblem:
        """Make a solver, and use it once: whatever it keeps is then the mean input's.

        The last one serves again if only the linear solver's tolerance differs.
        """
        options = self.options[name] | more
        rtol = options.pop("ksp_rtol", None)
        if self._last is None or self._last[0] != options or more:
            self._last = None
            loose = {} if rtol is None else {"ksp_rtol": 0.1}
            self._last = options, self._new_solver(options | loose)
        self._last[1].solver.getKSP().setTolerances(rtol=rtol)
        return self._last[1]

    def _new_solver(self, options: Options) -> NonlinearProblem:
        newton: Options = {"snes_rtol": 1e-13, "snes_stol": 0, "snes_max_it": _STEPS}
        solver = NonlinearProblem(
            self.F,
            self.u,
            bcs=list(self.problem.bcs),
            petsc_options_prefix=f"rival{next(_prefixes)}_",
            petsc_options=({"snes_type": "ksponly"} if self.linear else newton) | options,
            jit_options=JIT,
        )
        Equations.of(self.problem._discrete)._with_modes(solver.A)
        self.trace(solver, {n: 1.001 * values for n, values in self.mean.items()}, None, 1)
        return solver

    def trace(
        self, solver: Any, x: Sample, judge: Judge | None, steps: int = _STEPS, limit: float = 1e9
    ) -> np.ndarray:
        """Return the time, residual norm and error of each iterate. Judging is not timed."""
        rows, clock = [], [0.0]

        def test(snes: Any, step: int, norms: Any) -> Any:
            now = time.process_time()
            error = judge(snes.getSolution().array_r) if judge else 1.0
            seconds = float(largest(self.problem._discrete.comm, now - clock[0]))
            rows.append((seconds, norms[2], np.nan_to_num(error, nan=np.inf)))
            clock[0] += time.process_time() - now
            done = step == steps or error < self._errors.min() / 10 or rows[-1][0] > limit
            return PETSc.SNES.ConvergedReason.CONVERGED_ITS if done else 0

        if not self.linear:
            solver.solver.setConvergenceTest(test)
        clock[0] = time.process_time()
        self.load(x)
        solver.solve()
        if self.linear or not rows:
            test(solver.solver, 1, (0, 0, 0.0))
        return np.array(rows)

    def shortlist(self, x: Sample, judge: Judge) -> list[str]:
        """Return the settings that are near the best for some accuracy, on one sample."""
        times: dict[str, np.ndarray] = {}

        def run(names: list[str]) -> list[str]:
            slow, hopeless = "", False
            for name in names:
                # In a linear problem, a tighter tolerance only takes longer. In any, it does not
                # save a preconditioner whose first step is too slow.
                if (self.linear or hopeless) and name.split(" to ")[0] == slow:
                    continue
                limit = 2 * min((each[-1] for each in times.values()), default=np.inf)
                trace = self.trace(self.solver(name), x, judge, limit=limit)
                times[name] = np.array(
                    [min(trace[trace[:, 2] <= e, 0], default=1e9) for e in levels]
                )
                slow = name.split(" to ")[0] if trace[-1, 0] > limit else ""
                hopeless = len(trace) <= 2
            table = np.array(list(times.values()))
            near = (table <= 1.25 * table.min(axis=0)) & (table < 1e9)
            best = np.argsort(table, axis=0)[:3]
            return [n for i, n in enumerate(times) if near[i][(best == i).any(axis=0)].any()]

        # On a coarser mesh, the error of that mesh is the least that can be reached.
        floor = 1.1 * judge(ifol.solve(self.problem, x, engine="ensemble").u)
        levels = np.unique(np.maximum(self._errors, floor))[::-1]
        more = {
            f"{name}, {label}": self.options[name] | options
            for name in run(list(self.options))
            for label, options in variations(
                self.options[name], self.linear, self.problem._discrete.is_energy
            ).items()
        }
        self.options |= more
        direct = [name for name in times if self.options[name].get("ksp_type") == "preonly"]
        # The quickest factorisation always stays, as the others may fail on another sample.
        safe = sorted(direct, key=lambda name: times[name][-1])[:1]
        return list(dict.fromkeys(run(list(more)) + safe))

    def tune(self, x: Sample, judges: list[Judge]) -> list[Point]:
        """Measure each setting that is near the best on the first sample, on all samples."""
        points = []
        for name in self.shortlist(harness.pick(x, 0), judges[0]):
            solver = self.solver(name)
            traces = [self.trace(solver, harness.pick(x, i), j) for i, j in enumerate(judges)]
            points += _rules(name, traces)
        return points

    def rollouts(self, x: Sample, exact: np.ndarray, schedule: Sample) -> Iterator[Point]:
        """Measure whole rollouts of one sample, with each number of Newton steps in a time step."""
        state = str(self.problem.state)
        names = self.shortlist(
            x | harness.pick(schedule, 0), lambda u: float(harness.errors(u, exact[0]))
        )
        lags = [
            {},
            *({"snes_lag_jacobian": n, "snes_lag_jacobian_persists": True} for n in (5, 25)),
        ]
        for name, lag in itertools.product(names, lags):
            for steps in range(1, 6):
                fixed = {"snes_max_it": steps, "snes_norm_schedule": "none"}
                solver = self.solver(name, snes_linesearch_type="basic", **lag, **fixed)
                solver.solver.setConvergenceTest("skip")
                states, start = [x[state]], time.process_time()
                for step in range(len(exact)):
                    self.load(x | harness.pick(schedule, step) | {state: states[-1]})
                    states.append(solver.solve().x.array.copy())
                seconds, error = (
                    time.process_time() - start,
                    harness.errors(states[1:], exact).mean(),
                )
                yield Point(error, seconds, f"{name}, {lag or 'no lag'}; {steps} steps")
                if not error > 1e-6:
                    break

    def gradient(self, point: Point, J: ufl.Form, x: Sample) -> tuple[Any, float]:
        """Return adjoint gradients in the only input, and the mean time that the adjoint adds."""
        name, rule = point.setting.split("; ")
        ((key, (target, _)),) = self.problem.inputs.items()
        solver, adjoint = self.solver(name), self.u.copy()
        load = fem.form(ufl.derivative(J, self.u), jit_options=JIT)
        pull = fem.form(ufl.derivative(-ufl.action(self.F, adjoint), target), jit_options=JIT)
        ksp, found, spent = solver.solver.getKSP(), [], 0.0
        newton = ksp.getTolerances()[0]
        for given in x[key]:
            ksp.setTolerances(rtol=newton)
            self.trace(solver, {key: given}, None, int(rule.split()[0]))
            ksp.setTolerances(rtol=max(point.error, 1e-10))
            start = time.process_time()
            right = fem.assemble_vector(load)
            right.array[~self.problem._discrete.boundary.free] = 0
            solver.solver.computeJacobian(solver.x, solver.A)
            ksp.solveTranspose(right.petsc_vec, adjoint.x.petsc_vec)
            found.append(fem.assemble_vector(pull).array.copy())
            spent += time.process_time() - start
        return np.array(found), spent / len(found)

    def load(self, x: Sample) -> None:
        """Give the problem's objects one sample, and the first guess."""
        for name, (target, _) in self.problem.inputs.items():
            values_of(target)[...] = x[name]
        self.u.x.array[:] = x[self.problem.state] if self.problem.state else self.start


def in_turn(problem: ifol.Problem, x: Sample, exact: np.ndarray, error: float) -> Point:
    """Return the quickest way to an error. Blocks that are coupled one way are solved in turn.

    Each of those is given the exact solutions of the blocks before it.
    """
    if isinstance(problem.unknown, fem.Function):
        parts = [(problem, x, exact)]
    else:
        parts = list(_blocks(problem, x, exact))
    points = []
    for each, inputs, u in parts:
        tuned = Rival(each, np.array([error])).tune(inputs, judges(each, each, u))
        points.append(fastest(tuned, error))
    errors, seconds, settings = zip(*points, strict=True)
    return Point(max(errors), sum(seconds), ", then ".join(settings))


def _blocks(
    problem: ifol.Problem, x: Sample, exact: np.ndarray
) -> Iterator[tuple[ifol.Problem, Sample, np.ndarray]]:
    """Yield each block as a problem, with its inputs and solutions. It may read those before."""
    inputs, x = dict(problem.inputs), dict(x)
    ends = np.cumsum([u.x.array.size for u in problem.unknown])[:-1]
    for F, u, rows in zip(
        problem.form, problem.unknown, np.split(exact, ends, axis=1), strict=True
    ):
        used = {*F.coefficients(), *F.constants()}
        own = {name: pair for name, pair in inputs.items() if pair[0] in used}
        bcs = [bc for bc in problem.bcs if u.function_space._cpp_object.contains(bc.function_space)]
        yield ifol.Problem(F, u, bcs=bcs, inputs=own), {name: x[name] for name in own}, rows
        inputs[u.name] = u, ifol.samples(rows)
        x[u.name] = rows


def _rules(name: str, traces: list[np.ndarray]) -> list[Point]:
    """Return what each number of Newton steps, and each `snes_rtol`, would have given."""
    stops = {f"{n} steps": [min(n, len(t) - 1) for t in traces] for n in range(1, _STEPS + 1)}
    for rtol in 10.0 ** -np.arange(0.25, 11, 0.25):
        met = [np.append(t[:-1, 1] <= rtol * t[0, 1], True) for t in traces]
        stops[f"snes_rtol {rtol:.1e}"] = [int(each.argmax()) for each in met]
    points = []
    for rule, rows in stops.items():
        seconds, _, error = np.mean([t[row] for t, row in zip(traces, rows, strict=True)], axis=0)
        points.append(Point(error, seconds, f"{name}; {rule}"))
    return points


def fastest(points: list[Point], error: float) -> Point:
    """Return the quickest point that is at least as accurate."""
    enough = [point for point in points if point.error <= error]
    return min(enough, key=lambda point: point.seconds, default=Point(error, np.inf, "none"))


def judges(coarse: ifol.Problem, fine: ifol.Problem, exact: np.ndarray) -> list[Any]:
    """Return each sample's measure of error on the fine mesh. Interpolating is not charged."""
    source, target = coarse.unknown.copy(), fine.unknown.copy()
    cells = np.arange(target.function_space.dofmap.list.shape[0], dtype=np.int32)
    spaces = target.function_space, source.function_space
    data = None if coarse is fine else fem.create_interpolation_data(*spaces, cells, padding=0.05)

    def moved(u: np.ndarray) -> np.ndarray:
        if data is None:
            return u
        source.x.array[:] = u
        target.interpolate_nonmatching(source, cells, data)
        return target.x.array

    errors, owned = fine._discrete.norms.errors, fine._discrete.ranks.owned
    return [
        lambda u, each=each: errors(moved(u)[:owned], each[:owned], centred=False).max()
        for each in exact
    ]
