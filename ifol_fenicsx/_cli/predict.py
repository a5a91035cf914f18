"""ifol predict: answer with a trained operator, roughly or to a tolerance."""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np

from ifol_fenicsx._cli.cases import CaseTable, Results, Rows, check_destinations
from ifol_fenicsx._cli.setting import WORLD, Case, say
from ifol_fenicsx._cli.solve import conclude
from ifol_fenicsx._io.fields import FIELD_SUFFIXES
from ifol_fenicsx._operator.operator import Operator, load
from ifol_fenicsx._runtime.progress import progress_bar
from ifol_fenicsx._solvers.solution import Solution

# The most cases that are answered at once, and the most values of their fields.
_MOST_CASES, _VALUES = 1024, 2**25


def run(arguments: Namespace) -> None:
    """Predict, and write the result with its inputs and derived fields, or its outputs."""
    if arguments.draft and (arguments.rtol or arguments.steps):
        raise ValueError("--draft gives one quick answer. Drop it, or --rtol and --steps.")
    check_destinations(arguments, FIELD_SUFFIXES)
    if arguments.cases and arguments.steps and arguments.output:
        raise ValueError(
            "--cases with --steps writes outputs only. Give --outputs FILE.csv, not -o."
        )
    case = Case.build(arguments, arguments.mesh)
    if arguments.cases:
        _predict_cases(case, arguments)
        return
    x, steps, rtol = case.inputs(arguments), arguments.steps, arguments.rtol
    results, operator = Results(case, arguments), load(arguments.operator, case.problem)
    if rtol is not None:
        conclude(case, arguments, x, _solved(operator, arguments, x, states=True), results)
        return
    if arguments.output:
        answer = operator.draft if arguments.draft else operator.predict
        u, states = operator.rollout(x, steps, states=True) if steps else (answer(x), {})
        if case.discrete.ranks.add(not np.isfinite(u).all()):
            raise ValueError(_not_finite("The prediction is not finite for these inputs"))
        case.write(arguments.output, u, x, states)
        say(f"Wrote {arguments.output}.")
    if results.wanted:
        outputs = _outputs(operator, arguments, x)
        results.add_all(x, outputs)
        results.write()
        if not all(np.isfinite(values).all() for values in outputs.values()):
            raise ValueError(_not_finite("An output is not finite for these inputs"))


def _predict_cases(case: Case, arguments: Namespace) -> None:
    table = CaseTable(case, arguments)
    results, operator = Results(case, arguments, table), load(arguments.operator, case.problem)
    dofs = case.discrete.ranks.add(len(case.discrete.guess)) * (arguments.steps or 1)
    size = int(np.clip(_VALUES // dofs, 1, _MOST_CASES))
    failed: list[int] = []

    def answers() -> Iterator[tuple[np.ndarray, Rows]]:
        with progress_bar(table.count, "predicting", WORLD.rank == 0) as advance:
            for first in range(0, table.count, size):
                cases = range(first, min(first + size, table.count))
                x = table(cases)
                u, outputs = _answers(operator, arguments, x, results)
                lost = np.zeros(len(cases), bool)
                for values in [*outputs.values(), *([u] if arguments.output else [])]:
                    lost |= ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
                lost = case.discrete.ranks.add(lost) > 0
                failed.extend((first + np.flatnonzero(lost)).tolist())
                for row in range(len(cases)):
                    sample = {name: values[row] for name, values in x.items()}
                    results.add(sample, {name: values[row] for name, values in outputs.items()})
                    yield u[row] if arguments.output else u, sample
                advance(len(cases))

    if arguments.output:
        case.write_series(arguments.output, answers())
        say(f"Wrote {arguments.output}.")
    else:
        for _ in answers():
            pass
    results.write()
    if failed:
        raise ValueError(_not_finite(f"Cases {failed}, counted from 0, are not finite"))


def _answers(
    operator: Operator, arguments: Namespace, x: Rows, results: Results
) -> tuple[np.ndarray, Rows]:
    """Return the fields and the outputs of a batch. Those that are not wanted may be empty."""
    if arguments.rtol is not None:
        u = _solved(operator, arguments, x, states=False).u
        return u, results.of_solutions(u, x) if results.wanted else {}
    answer = operator.draft if arguments.draft else operator.predict
    u = np.asarray(answer(x) if arguments.output else [], np.float64)
    return u, _outputs(operator, arguments, x) if results.wanted else {}


def _solved(operator: Operator, arguments: Namespace, x: Rows, states: bool) -> Solution:
    corrector = operator._corrector(arguments.rtol, progress=not arguments.cases)
    if arguments.steps:
        return corrector.rollout(x, arguments.steps, None, throw=False, states=states)
    return corrector.solve(x, None, throw=False)


def _outputs(operator: Operator, arguments: Namespace, x: Rows) -> Rows:
    found = operator.outputs(x, draft=arguments.draft, steps=arguments.steps)
    return {name: np.asarray(values) for name, values in found.items()}


def _not_finite(what: str) -> str:
    return f"{what}. `ifol solve` tries every solver on such inputs, and says why if they all fail."
