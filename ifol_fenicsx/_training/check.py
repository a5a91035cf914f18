"""The few reference solves of a run: pilots that set its scales, and the check at its end."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.report import Report
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.newton import solve_sample
from ifol_fenicsx._training.examples import Solved, join

type Pairs = list[tuple[Sample, np.ndarray]]

_SOLVE_RTOL = 1e-6


def solve_some(
    equations: Equations, samples: Iterable[Sample], enough: Callable[[int], bool]
) -> Pairs:
    """Solve samples until `enough(count)`, passing over those that fail. Collective."""
    solved: Pairs = []
    failures = []
    for x in samples:
        outcome = solve_sample(equations, x, {"snes_rtol": 1e-8})
        if outcome.converged:
            solved.append((x, outcome.u))
        else:
            failures.append(outcome.message)
        if len(failures) >= 3 + len(solved) or (solved and enough(len(solved))):
            break
    if not solved:
        raise ValueError(
            f"None of {len(failures)} samples of the inputs has a solution: {failures[0]}. Try "
            "ifol.solve(problem, problem.sample(1)), and mend the form or the distributions."
        )
    return solved


class Check:
    """Compares an operator with PETSc's solutions of samples that training never sees.

    Args:
        equations: The equations.
        unseen: Those samples, with their solutions.
        mean: The mean of other solutions.
        seconds: What PETSc took for one of them.
    """

    def __init__(
        self, equations: Equations, unseen: Pairs, mean: np.ndarray | None, seconds: float
    ) -> None:
        self._equations, self._seconds, self._unseen = equations, seconds, stacked(unseen)
        starts = np.array([equations.start(x) for x, _ in unseen])
        self._trivial = field_errors(equations, starts, self._unseen.u).max(axis=1).mean()
        self._errors: dict[str, np.ndarray] = {}
        if mean is not None:
            means = np.where(equations.free, mean, starts)
            self._errors["mean solution"] = errors = field_errors(equations, means, self._unseen.u)
            self._trivial = min(self._trivial, errors.max(axis=1).mean())

    def run(self, operator: Operator, timed: Solved | None) -> Report:
        """Return the operator's report with the check's result in it. Collective.

        Args:
            operator: The operator.
            timed: A full batch to time the engine and the draft on, if there is a draft.
        """
        answers: dict[str, Callable[[Batch], Any]] = {}
        if not operator._archive.recipe.project:
            answers["network"] = partial(operator._predict, project=False)
        if timed is not None:
            answers["draft"] = operator._drafter
        answers["predict"] = partial(operator._predict, project=True)
        if timed is not None:
            route = operator._corrector(_SOLVE_RTOL, progress=False)
            answers["solve"] = lambda batch: route.solve_checked(batch, None, {}).u
        errors, times, unseen = dict(self._errors), {}, self._unseen
        # The unseen samples fill the first rows of the batch, so one call gives error and time.
        rows = np.arange(len(unseen.u) if timed is None else max(len(timed.u), len(unseen.u)))
        x = unseen.x if timed is None else join([unseen, timed]).x
        batch = Batch({name: values[rows] for name, values in x.items()}, frozenset(x), len(rows))
        for name, answer in answers.items():
            for _ in range(1 + (name == "draft" or not operator._strategy.engine)):
                start = time.perf_counter()
                u = np.atleast_2d(answer(batch if x else Batch({}, frozenset(), None)))
                times[name] = (time.perf_counter() - start) / len(u)
            errors[name] = field_errors(self._equations, u[: len(unseen.u)], unseen.u)
        return replace(
            operator.report,
            samples=len(unseen.u),
            error=float(errors["predict"].max(axis=1).mean()),
            trivial_error=float(self._trivial),
            errors={name: each.mean(axis=0).tolist() for name, each in errors.items()},
            times=times | {"PETSc": self._seconds},
            route=str(operator._strategy),
        )


def stacked(pairs: Pairs) -> Solved:
    """Return samples and their solutions as a batch."""
    x = {name: np.array([sample[name] for sample, _ in pairs]) for name in pairs[0][0]}
    return Solved(x, np.array([u for _, u in pairs]))


def field_errors(equations: Equations, found: Any, exact: np.ndarray) -> np.ndarray:
    """Return the relative errors, shape (samples, fields). NaN counts as infinite. Collective."""
    return equations.norms.errors(found, exact, centred=False)
