"""The engine against PETSc at its best on large problems, at an `rtol` of 1e-6.

Each case runs in a process of its own, on one core unless it is split over ranks. PETSc's tuning
takes most of the time, so its result is kept, and `--reuse` takes it from there.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import harness
import large_problems
import numpy as np
import rival

import ifol_fenicsx as ifol
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector

COLUMNS = [
    "dofs",
    "engine, ms",
    "PETSc, ms",
    "times as fast",
    "worst error / rtol",
    "one alone, s",
    "the reference, s",
    "set-up, s",
    "GB",
    "PETSc's setting",
]
# Past so many dofs, PETSc is measured on two samples only.
_LARGE = 100_000


class Case(NamedTuple):
    """A problem, and how it is measured.

    Attributes:
        build: Makes the problem.
        steps: The time steps of a rollout, whose times are for each step; or 0.
        ranks: The ranks that its mesh is split over.
        guessed: Whether the engine predicts to 0.1%, from a first guess that is 0.5% wrong.
    """

    build: Callable[[], ifol.Problem]
    steps: int = 0
    ranks: int = 1
    guessed: bool = False


CASES = {
    "lug-16k": Case(partial(large_problems.lug, 0.0065)),
    "lug-50k": Case(partial(large_problems.lug, 0.004)),
    "lug-240k": Case(partial(large_problems.lug, 0.0022)),
    "bracket-15k": Case(partial(large_problems.bracket, 0.0068)),
    "bracket-30k": Case(partial(large_problems.bracket, 0.0046)),
    "bracket-230k": Case(partial(large_problems.bracket, 0.002)),
    "bush": Case(large_problems.bush),
    "hyperelastic-101": Case(partial(harness.build, "hyperelasticity", "square:101")),
    "brake": Case(large_problems.brake, steps=20),
    "allen-cahn": Case(
        partial(harness.build, "allen_cahn", "Li_battery_particle_bumps_fine.med"), 50
    ),
    "letters-260k": Case(
        partial(harness.build, "diffusion", "letters, refined twice"), guessed=True
    ),
    "million": Case(partial(harness.build, "diffusion", "cube:100"), ranks=2),
}


class Bench:
    """One case's unseen samples. Every method is collective."""

    def __init__(self, case: Case, count: int, seed: int) -> None:
        self.case = case
        self.count = count
        self.problem = case.build()
        ranks = self.problem._discrete.ranks
        self.dofs = int(ranks.add(ranks.owned))
        self.rtol = 1e-3 if case.guessed else 1e-6
        self.x = self.problem.sample(count, seed)
        self.schedule: rival.Sample = {}
        if "flux" in self.x:
            # It changes every fifth step.
            fluxes = self.problem.sample(case.steps // 5, seed + 1)["flux"]
            self.schedule["flux"] = fluxes.repeat(5)

    def solve(self, x: rival.Sample, engine: str, rtol: float) -> np.ndarray:
        """Solve or roll out, with no training."""
        options: dict = {"engine": engine, "rtol": rtol, "progress": False}
        if not self.case.steps:
            return ifol.solve(self.problem, x, **options).u
        return ifol.rollout(self.problem, x, self.case.steps, schedule=self.schedule, **options).u

    def engine(self) -> dict[str, float]:
        """Time the engine, and check its first sample against the reference."""
        problem, one = self.problem._discrete, harness.pick(self.x, 0)
        call = partial(self.solve, self.x, "ensemble", self.rtol)
        first, _ = _timed(call)
        usual, u = _timed(call)
        exact = self.solve(self.x, "ensemble", 1e-9)
        seconds = usual
        if self.case.guessed:
            # The error has the shape of the difference from another sample.
            errors = np.roll(exact, 1, axis=0) - exact
            starts = exact + 5e-3 * errors / harness.errors(exact + errors, exact)[:, None]
            corrector = Corrector(problem, "ensemble", StoppingRule(1e-3, last_step=0.01))
            seconds, u = _timed(
                lambda: corrector.solve_checked(problem.check(self.x), None, {}, starts).u
            )
        gigabytes = MPI.COMM_WORLD.allreduce(harness.peak_gigabytes())
        self.solve(one, "ensemble", self.rtol)
        alone, _ = _timed(partial(self.solve, one, "ensemble", self.rtol))
        exact[0] = self.solve(one, "petsc", 1e-9)
        return {
            "dofs": self.dofs,
            "seconds": seconds / self.count / max(self.case.steps, 1),
            "worst": problem.norms.errors(u, exact, centred=False).max() / self.rtol,
            "alone": alone,
            "reference": _timed(partial(self.solve, one, "petsc", self.rtol))[0],
            "set-up": first - usual,
            "GB": gigabytes,
        }

    def petsc(self) -> rival.Point:
        """Return PETSc's quickest way to a mean error of `rtol`."""
        x = harness.pick(self.x, slice(1 if self.case.steps else 2 if self.dofs > _LARGE else None))
        exact = self.solve(x, "ensemble", 1e-9)
        if not self.case.steps:
            return rival.in_turn(self.problem, x, exact, self.rtol)
        tuned = rival.Rival(self.problem, np.array([self.rtol]))
        points = list(tuned.rollouts(harness.pick(x, 0), exact[0], self.schedule))
        best = rival.fastest(points, self.rtol)
        return best._replace(seconds=best.seconds / self.case.steps)


def _timed(call: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _run(name: str, part: str, reuse: bool) -> dict:
    """Return one part of a case's results, from a process of its own."""
    path, ranks = harness.RESULTS / f"large-{name}-{part}.json", CASES[name].ranks
    if not (reuse and path.exists()):
        core = str(min(os.sched_getaffinity(0)))
        start = ["mpiexec", "-n", str(ranks)] if ranks > 1 else ["taskset", "-c", core]
        environment = os.environ | {"IFOL_CASE": f"{name} {part}"}
        subprocess.run([*start, sys.executable, *sys.argv], env=environment, check=True)
    return json.loads(path.read_text())


if __name__ == "__main__":
    options = harness.arguments(__doc__, minutes=0, samples=8, cases=CASES)
    if task := os.environ.get("IFOL_CASE"):
        name, part = task.split()
        bench = Bench(CASES[name], options.samples, options.seed + 1)
        result = bench.engine() if part == "engine" else bench.petsc()._asdict()
        if MPI.COMM_WORLD.rank == 0:
            (harness.RESULTS / f"large-{name}-{part}.json").write_text(json.dumps(result))
        sys.exit()
    rows = {}
    for name in options.cases:
        ours, petsc = _run(name, "engine", False), _run(name, "petsc", options.reuse)
        times = 1e3 * ours["seconds"], 1e3 * petsc["seconds"], petsc["seconds"] / ours["seconds"]
        rest = (ours[key] for key in ("worst", "alone", "reference", "set-up", "GB"))
        rows[name] = [ours["dofs"], *times, *rest, petsc["setting"]]
    harness.table("Large problems", COLUMNS, rows)
