"""The check that ends a run: every answer's error and time, on samples that it has not seen."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from ifol_fenicsx._models.basis import BasisModel
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.pipeline import Pipeline
from ifol_fenicsx._operator.report import Report
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._training.examples import flat, join
from ifol_fenicsx._training.strategy import history_errors
from ifol_fenicsx._training.survey import Survey
from ifol_fenicsx._training.teacher import read

_SOLVE_RTOL = 1e-6


def check(operator: Operator, survey: Survey, model: BasisModel | None, solves: bool) -> Report:
    """Return the operator's report with the check's result in it. Collective.

    Args:
        operator: The operator.
        survey: The held-out samples.
        model: Its basis model on the host, if it has one.
        solves: Whether there is time to measure `solve` too.
    """
    problem, unseen = survey.problem, survey.unseen.solved
    count, answers = len(unseen.u), operator._answers
    # The unseen samples lead a batch of the usual size, so one call gives error and time.
    whole = join([unseen, survey.validation.solved]) if survey.cheap else unseen
    batch = whole.part(slice(max(count, len(survey.validation.solved.u)))).batch

    pipelines = {}
    if model is not None:
        pipelines["draft"] = operator._pipeline("draft")
    if operator._pipeline("steps").guess == "network":
        pipelines["network"] = operator._pipeline("steps")
    pipelines["predict"] = operator._pipeline("predict")
    if solves:
        pipelines["solve"] = operator._pipeline("solve", _SOLVE_RTOL)

    found, times = _trivial_answers(survey), {}
    trivial = min(
        problem.norms.errors(u, unseen.u, True).max(axis=1).mean() for u in found.values()
    )
    del found["lift"]
    for name, pipeline in pipelines.items():
        u, times[name] = _timed(partial(_answer, operator, pipeline, batch), pipeline)
        found[name], times[name] = u[:count], times[name] / len(u)
        if name == "draft" and model is not None and model.encoder is not None:
            with np.errstate(all="ignore"):
                latent = model.encode(read(model, unseen.x), count)
                found["latent steps"] = model.decoder(latent.coefficients, flat(unseen.x))
    errors = {name: problem.norms.errors(u, unseen.u, centred=True) for name, u in found.items()}

    histories, pipeline = survey.unseen.histories, operator._pipeline("rollout")
    if histories is not None and pipeline.corrects != "all":
        u, seconds = _timed(lambda: answers.history(pipeline, histories.timeline).u, pipeline)
        errors["rollout"] = history_errors(problem, u, histories)
        times["rollout"] = seconds / len(u) / histories.timeline.steps
    return replace(
        operator._archive.report,
        samples=count,
        error=float(errors["predict"].max(axis=1).mean()),
        trivial_error=float(trivial),
        errors={name: each.mean(axis=0).tolist() for name, each in errors.items()},
        worst={name: float(each.max()) for name, each in errors.items()},
        times=times | {"PETSc": survey.petsc_seconds},
    )


def _trivial_answers(survey: Survey) -> dict[str, np.ndarray]:
    """Return the answers that need no training: a smooth field, and the mean of other solutions."""
    problem, unseen = survey.problem, survey.unseen.solved
    samples = list(unseen.batch.samples())
    values = np.array([problem.boundary.on_host(x) for x in samples])
    mean = np.where(problem.boundary.free, survey.validation.solved.u.mean(axis=0), values)
    if problem.state or not survey.cheap:
        lift = np.where(
            problem.boundary.free, unseen.x.get(problem.state or "", problem.guess), values
        )
    else:
        lift = np.array([Equations.of(problem).start(x) for x in samples])
    if not survey.independent:
        return {"lift": lift}
    return {"lift": lift, "mean solution": mean}


def _answer(operator: Operator, pipeline: Pipeline, batch: Batch) -> jax.Array | np.ndarray:
    if pipeline.corrects == "all":
        # In float64, which a JAX array would round.
        corrector = operator._answers.corrector(pipeline, progress=False)
        return corrector.solve_checked(batch, None, {}).u
    if batch.arrays:
        return operator._answers(pipeline, batch).u
    return operator._answers(pipeline, replace(batch, size=None)).u[None]


def _timed(
    answer: Callable[[], jax.Array | np.ndarray], pipeline: Pipeline
) -> tuple[np.ndarray, float]:
    """Return an answer and its seconds. One that JAX compiles is timed on a second call."""
    for _ in range(1 if pipeline.corrects == "all" and pipeline.guess in (None, "draft") else 2):
        start = time.perf_counter()
        u = np.asarray(answer())
    return u, time.perf_counter() - start
