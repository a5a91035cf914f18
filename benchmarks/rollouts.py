"""Time stepping: the engine against PETSc at its best, and the drift of a free rollout."""

import time
from typing import Any

import cases
import harness
import numpy as np
import rival
import ufl
from dolfinx import fem

import ifol_fenicsx as ifol

BATCH, STEPS = 64, 50


def engine(options: Any) -> None:
    """Time 50 steps of Allen-Cahn. The error that PETSc must reach is the mean over the steps."""
    problem, rows = harness.build("allen_cahn", "Li_battery_particle_bumps_fine.med"), {}
    x = problem.sample(BATCH, options.seed + 1)
    exact = ifol.rollout(problem, harness.pick(x, 0), STEPS).u
    points = list(rival.Rival(problem).rollouts(harness.pick(x, 0), exact, {}))
    ifol.rollout(problem, x, 1, engine="ensemble")
    for rtol in 1e-3, 1e-6:
        start = time.perf_counter()
        u = ifol.rollout(problem, x, STEPS, engine="ensemble", rtol=rtol, progress=False).u
        seconds, best = (time.perf_counter() - start) / BATCH, rival.fastest(points, rtol)
        times = 1e3 * seconds, 1e3 * best.seconds, best.seconds / seconds
        rows[f"{rtol:.0e}"] = [*times, harness.errors(u[0], exact).max() / rtol, best.setting]
    columns = ["engine, ms", "PETSc, ms", "times as fast", "worst error / rtol", "PETSc's setting"]
    harness.table(f"Allen-Cahn, {STEPS} steps", columns, rows)


def free(options: Any) -> None:
    """Print the error of `op.rollout` with no `rtol`, and the mass that Cahn-Hilliard loses."""
    rows = {}
    for name, steps in ("cahn_hilliard", 30), ("newmark", 40):
        op = cases.operator(name)
        problem, x = op.problem, op.problem.sample(options.samples, options.seed + 1)
        u = np.asarray(op.rollout(x, steps))
        errors = harness.relative(problem, u[:, -1], ifol.rollout(problem, x, steps).u[:, -1])
        rows[f"{name}, step {steps}"] = row = [100 * errors.mean(0).max(), 100 * errors.max(), ""]
        if name == "cahn_hilliard":
            mass = ufl.derivative(problem.unknown[0] * ufl.dx, problem.unknown)
            weights = fem.assemble_vector(fem.form(mass)).array
            row[2] = 100 * np.abs(u[:, -1] @ weights / (x["old"] @ weights) - 1).max()
    harness.table("Free rollouts, in percent", ["mean error", "worst error", "mass lost"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (engine, free)}
    options = harness.arguments(__doc__, minutes=0, samples=8, parts=parts)
    harness.use_one_core()
    for name in options.parts:
        parts[name](options)
