"""ifol solve: solve with no training, by PETSc or by the ensemble engine."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ifol_fenicsx._cli.sample_set import SampleSet
from ifol_fenicsx._cli.setting import WORLD, Case, require_writable, say
from ifol_fenicsx._cli.spread import Spread
from ifol_fenicsx._io.fields import FIELD_SUFFIXES
from ifol_fenicsx._problem.inputs import USER
from ifol_fenicsx._runtime.progress import progress_bar
from ifol_fenicsx._solvers.solution import Solution, SolveError, one_of
from ifol_fenicsx._solvers.solve import rollout, solve

type _Solved = tuple[int, dict[str, np.ndarray], Solution]

# The engine gets this many samples at a time, and fewer if their solutions have many values.
_MOST_SAMPLES, _LEAST_SAMPLES, _VALUES = 128, 8, 2**19


def run(arguments: Namespace) -> None:
    """Solve given inputs on a mesh that is split over the ranks, or spread drawn ones over them."""
    many, to_set = arguments.samples is not None, arguments.output.lower().endswith(".h5")
    if many and arguments.input:
        raise ValueError("Give --input or --samples, not both.")
    if (arguments.resume or (many and arguments.steps)) and not (many and to_set):
        raise ValueError("--resume, and --samples with --steps, need a sample set: -o FILE.h5.")
    require_writable(arguments.output, (*FIELD_SUFFIXES, ".h5") if many else FIELD_SUFFIXES)
    case = Case.build(arguments, arguments.mesh, whole=many and not arguments.split)
    if many:
        _solve_samples(case, arguments, to_set)
        return
    x = case.inputs(arguments)
    options = _solver(arguments) | ({"states": True} if arguments.steps else {})
    conclude(case, arguments, x, reference(case, x, arguments.steps, **options))


def reference(case: Case, x: dict[str, np.ndarray], steps: int | None, **solver: Any) -> Solution:
    """Solve or roll out, without raising for a sample that fails."""
    if steps:
        return rollout(case.problem, x, steps, throw=False, **solver)
    return solve(case.problem, x, throw=False, **solver)


def conclude(case: Case, arguments: Namespace, x: dict[str, np.ndarray], found: Solution) -> None:
    """Write what was solved, report on it, and raise for what was not."""
    good, messages = np.atleast_1d(found.converged), np.atleast_1d(found.message)
    if np.isfinite(found.error_estimate).any() or arguments.steps:
        case.write(arguments.output, found.u, x, found.states)
        say(f"Wrote {arguments.output}.")
    if not good.all():
        which = f"Samples {np.flatnonzero(~good).tolist()} were" if len(good) > 1 else "It was"
        raise SolveError(f"{which} not solved: {messages[~good][0]}.", found)
    say(
        f"Estimated relative error: {found.error_estimate.max():.1e}, after "
        f"{found.iterations.sum()} Newton iterations."
    )
    for message in dict.fromkeys(messages[messages != ""]):
        say(f"Note: {message}.")


def _solver(arguments: Namespace) -> dict[str, Any]:
    return {"engine": arguments.engine, "rtol": arguments.rtol, "progress": WORLD.rank == 0}


def _solve_samples(case: Case, arguments: Namespace, to_set: bool) -> None:
    problem, path = case.discrete, arguments.output
    spread = Spread(problem)
    failed: dict[int, Solution] = {}

    def work(numbers: list[int]) -> list[_Solved]:
        x = problem.draw(numbers, arguments.seed, USER)
        found = reference(case, x, arguments.steps, **_solver(arguments) | {"progress": False})
        # A problem with no inputs has no batch axis.
        return [
            (number, {name: x[name][i] for name in x}, one_of(found, i) if x else found)
            for i, number in enumerate(numbers)
        ]

    def solved(numbers: list[int]) -> Iterator[_Solved]:
        most = 1
        if arguments.engine == "ensemble" and not problem.ranks.split:
            fitting = _VALUES // (len(problem.guess) * (arguments.steps or 1))
            most = min(_MOST_SAMPLES, max(_LEAST_SAMPLES, fitting - fitting % _LEAST_SAMPLES))
        with progress_bar(len(numbers), "solving", WORLD.rank == 0) as advance:
            for number, x, solution in spread.in_batches(work, numbers, most):
                if not solution.converged:
                    failed[number] = solution
                advance(1)
                yield number, x, solution

    if to_set:
        resume = arguments.resume and WORLD.bcast(Path(path).exists())
        with SampleSet(case, arguments, spread, resume) as file:
            if file.witness is not None:
                ((_, x, solution),) = work([file.witness])
                file.confirm(x, solution)
            if done := arguments.samples - len(file.pending):
                say(f"{done} samples are solved already.")
            for number, x, solution in solved(file.pending):
                file.store(number, x, solution)
    elif spread.collects:
        case.write_series(path, ((s.u, x) for _, x, s in solved(list(range(arguments.samples)))))
    else:
        for _ in solved(list(range(arguments.samples))):
            pass
    say(f"Wrote {path}: {arguments.samples - len(failed)} of {arguments.samples} samples solved.")
    if failure := WORLD.bcast((sorted(failed), next(iter(failed.values()))) if failed else None):
        numbers, first = failure
        raise SolveError(f"Samples {numbers} were not solved, and are NaN: {first.message}.", first)
