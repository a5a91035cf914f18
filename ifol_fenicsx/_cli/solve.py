"""ifol solve: solve with no training, by PETSc or by the ensemble engine."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ifol_fenicsx._cli.cases import CaseTable, Results, Rows, check_destinations
from ifol_fenicsx._cli.sample_set import SampleSet
from ifol_fenicsx._cli.setting import WORLD, Case, say
from ifol_fenicsx._cli.spread import Spread
from ifol_fenicsx._io.fields import FIELD_SUFFIXES
from ifol_fenicsx._problem.inputs import USER
from ifol_fenicsx._runtime.progress import progress_bar
from ifol_fenicsx._solvers.solution import Solution, SolveError, one_of
from ifol_fenicsx._solvers.solve import rollout, solve

type _Solved = tuple[int, Rows, Solution, Rows]
"""A sample's number, its inputs, its solution and its outputs."""

# The engine gets this many samples at a time, and fewer if their solutions have many values.
_MOST_SAMPLES, _LEAST_SAMPLES, _VALUES = 128, 8, 2**19


def run(arguments: Namespace) -> None:
    """Solve given inputs on a mesh that is split over the ranks, or spread drawn ones over them."""
    check_destinations(arguments, (*FIELD_SUFFIXES, ".h5") if arguments.samples else FIELD_SUFFIXES)
    to_set = (arguments.output or "").lower().endswith(".h5")
    many = bool(arguments.samples or arguments.cases)
    if arguments.samples and (arguments.input or arguments.cases):
        raise ValueError(
            f"Give {'--input' if arguments.input else '--cases'} or --samples, not both."
        )
    if arguments.resume and (arguments.outputs or not to_set):
        raise ValueError("--resume needs a sample set, -o FILE.h5, and takes no --outputs.")
    if many and arguments.steps and arguments.output and not to_set:
        raise ValueError(
            "Many cases with --steps need a sample set, as --samples N -o FILE.h5, or --outputs "
            "FILE.csv with no -o."
        )
    case = Case.build(arguments, arguments.mesh, whole=many and not arguments.split)
    if many:
        _solve_many(case, arguments, to_set)
        return
    x, results = case.inputs(arguments), Results(case, arguments)
    options = _solver(arguments) | ({"states": True} if arguments.steps else {})
    conclude(case, arguments, x, reference(case, x, arguments.steps, **options), results)


def reference(case: Case, x: dict[str, np.ndarray], steps: int | None, **solver: Any) -> Solution:
    """Solve or roll out, without raising for a sample that fails."""
    if steps:
        return rollout(case.problem, x, steps, throw=False, **solver)
    return solve(case.problem, x, throw=False, **solver)


def conclude(case: Case, arguments: Namespace, x: Rows, found: Solution, results: Results) -> None:
    """Write what was solved, report on it, and raise for what was not."""
    good, messages = np.atleast_1d(found.converged), np.atleast_1d(found.message)
    if np.isfinite(found.error_estimate).any() or arguments.steps:
        if arguments.output:
            case.write(arguments.output, found.u, x, found.states)
            say(f"Wrote {arguments.output}.")
        if results.wanted:
            results.add_all(x, results.of_solutions(found.u, x))
            results.write()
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


def _solve_many(case: Case, arguments: Namespace, to_set: bool) -> None:
    problem, path = case.discrete, arguments.output
    table = CaseTable(case, arguments) if arguments.cases else None
    count = table.count if table else arguments.samples
    spread, results = Spread(problem), Results(case, arguments, table)
    failed: dict[int, Solution] = {}

    def work(numbers: list[int]) -> list[_Solved]:
        x = table(numbers) if table else problem.draw(numbers, arguments.seed, USER)
        found = reference(case, x, arguments.steps, **_solver(arguments) | {"progress": False})
        outputs = results.of_solutions(found.u, x) if results.wanted else {}
        if not x:
            # A problem with no inputs has no batch axis.
            return [(number, x, found, outputs) for number in numbers]
        return [
            (number, _row(x, i), one_of(found, i), _row(outputs, i))
            for i, number in enumerate(numbers)
        ]

    def solved(numbers: list[int]) -> Iterator[tuple[int, Rows, Solution]]:
        most = 1
        if arguments.engine == "ensemble" and not problem.ranks.split:
            fitting = _VALUES // (len(problem.guess) * (arguments.steps or 1))
            most = min(_MOST_SAMPLES, max(_LEAST_SAMPLES, fitting - fitting % _LEAST_SAMPLES))
        with progress_bar(len(numbers), "solving", WORLD.rank == 0) as advance:
            for number, x, solution, outputs in spread.in_batches(work, numbers, most):
                if not solution.converged:
                    failed[number] = solution
                results.add(x, outputs)
                advance(1)
                yield number, x, solution

    if to_set:
        resume = arguments.resume and WORLD.bcast(Path(path).exists())
        with SampleSet(case, arguments, spread, resume) as file:
            if file.witness is not None:
                ((_, x, solution, _),) = work([file.witness])
                file.confirm(x, solution)
            if done := count - len(file.pending):
                say(f"{done} samples are solved already.")
            for number, x, solution in solved(file.pending):
                file.store(number, x, solution)
    elif path and spread.collects:
        case.write_series(path, ((s.u, x) for _, x, s in solved(list(range(count)))))
    else:
        for _ in solved(list(range(count))):
            pass
    tally = f"{count - len(failed)} of {count} {'cases' if table else 'samples'} solved."
    say(f"Wrote {path}: {tally}" if path else tally)
    results.write()
    if failure := WORLD.bcast((sorted(failed), next(iter(failed.values()))) if failed else None):
        numbers, first = failure
        which = f"Cases {numbers}, counted from 0," if table else f"Samples {numbers}"
        raise SolveError(f"{which} were not solved, and are NaN: {first.message}.", first)


def _row(rows: Rows, number: int) -> Rows:
    return {name: values[number] for name, values in rows.items()}
