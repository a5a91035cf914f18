"""ifol check: compare an operator with PETSc on unseen samples."""

import json
import time
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ifol_fenicsx._cli.setting import WORLD, Case, require_writable, say
from ifol_fenicsx._cli.solve import reference
from ifol_fenicsx._cli.spread import Spread, draw
from ifol_fenicsx._io.pictures import plot_comparison
from ifol_fenicsx._operator.operator import load
from ifol_fenicsx._runtime.collective import largest, together
from ifol_fenicsx._runtime.paths import replacing
from ifol_fenicsx._solvers.reference.equations import Equations


class _Row(NamedTuple):
    number: int
    error: float
    lift_error: float
    mean_absolute: float
    max_absolute: float
    operator_seconds: float
    reference_seconds: float


def run(arguments: Namespace) -> None:
    """Measure errors and times. However large the error, this succeeds."""
    require_writable(arguments.json)
    require_writable(arguments.plot, (".png",))
    case = Case.build(arguments, arguments.mesh, whole=not arguments.split)
    problem, steps, spread = case.problem, arguments.steps, Spread(case.discrete)
    discrete = case.discrete
    operator, equations = load(arguments.operator, problem), Equations.of(discrete)

    def both(number: int) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray, list[float]]:
        x, clock = draw(discrete, number, arguments.seed), [time.perf_counter()]
        u = np.asarray(operator.rollout(x, steps)[-1] if steps else operator.predict(x), np.float64)
        clock.append(time.perf_counter())
        exact = np.atleast_2d(reference(case, x, steps).u)[-1]
        return x, u, exact, np.diff([*clock, time.perf_counter()]).tolist()

    def measure(number: int) -> _Row | None:
        x, u, exact, seconds = both(number)
        if not equations.finite(exact):
            return None
        u, exact = (discrete.in_solvers_order(each) for each in (u, exact))
        gaps = np.abs(u - exact)[: equations.owned]
        mean = float(equations.ranks.add(gaps.sum())) / equations.size
        worst = float(largest(equations.comm, gaps.max(initial=0.0)))
        errors = discrete.norms.errors([u, equations.start(x)], exact, centred=True).max(axis=1)
        return _Row(number, errors[0], errors[1], mean, worst, *seconds)

    both(0)  # compiles both sides, so that the times are warm
    found = [row for row in spread.map(measure, list(range(arguments.samples))) if row]
    rows: list[_Row] = WORLD.bcast(found)
    if not rows:
        raise ValueError("PETSc solved none of the samples. `ifol solve` shows why.")
    figures = _figures(rows, arguments.samples, equations.size)
    _print(figures, "no change" if discrete.state else "the lift")
    with together(WORLD):
        if arguments.json and WORLD.rank == 0:
            with replacing(Path(arguments.json)) as draft:
                # JSON lacks NaN and infinity, so they become null.
                plain = json.loads(json.dumps(figures), parse_constant=lambda _: None)
                draft.write_text(json.dumps(plain, indent=2) + "\n")
    if arguments.plot and spread.collects:
        median = sorted(rows, key=lambda row: row.error)[len(rows) // 2]
        x, u, exact, _ = both(median.number)
        title = f"Sample {median.number}, of median error: {100 * median.error:.3g}%"
        fields = case.input_fields(x), problem.function(u, x), problem.function(exact, x)
        plot_comparison(arguments.plot, *fields, title=title)


def _figures(rows: list[_Row], samples: int, dofs: int) -> dict[str, Any]:
    columns = _Row(*np.array(rows).T)
    return {
        "samples": samples,
        "unsolved_samples": sorted(set(range(samples)) - {row.number for row in rows}),
        "dofs": dofs,
        "mean_relative_error": float(np.mean(columns.error)),
        "max_relative_error": float(np.max(columns.error)),
        "trivial_relative_error": float(np.mean(columns.lift_error)),
        "mean_absolute_error": float(np.mean(columns.mean_absolute)),
        "mean_max_absolute_error": float(np.mean(columns.max_absolute)),
        "operator_seconds": float(np.median(columns.operator_seconds)),
        "reference_seconds": float(np.median(columns.reference_seconds)),
        "relative_errors": [row.error for row in rows],
    }


def _print(figures: dict[str, Any], trivial: str) -> None:
    mean, worst, lift = (100 * figures[f"{k}_relative_error"] for k in ("mean", "max", "trivial"))
    say(f"{len(figures['relative_errors'])} unseen samples, {figures['dofs']:,} dofs")
    say(f"relative error   mean {mean:.3g}%, worst {worst:.3g}% ({trivial}: {lift:.3g}%)")
    absolute = figures["mean_absolute_error"], figures["mean_max_absolute_error"]
    say("absolute error   mean {:.3g}, largest in a sample {:.3g}".format(*absolute))
    times = 1e3 * figures["operator_seconds"], 1e3 * figures["reference_seconds"]
    say("time per sample  operator {:.1f} ms, PETSc to full accuracy {:.1f} ms".format(*times))
    if figures["unsolved_samples"]:
        say(f"PETSc did not solve samples {figures['unsolved_samples']}, which are left out.")
