"""`op.estimate`: from the error indicator where that holds, and else from a loose solve."""

from dataclasses import replace

import numpy as np

from ifol_fenicsx._operator.answers import Answers
from ifol_fenicsx._operator.basis import PlacedBasis
from ifol_fenicsx._operator.pipeline import DOUBT, Pipeline
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.solution import bad_inputs

_RTOL = 1e-4
# An answer in float32 is no more accurate than this.
_ROUNDING = 5e-8


def estimate_errors(
    answers: Answers, pipeline: Pipeline, batch: Batch, basis: PlacedBasis | None
) -> np.ndarray:
    """Return the errors of a pipeline's answers. `basis` has the indicator, if one holds here."""
    problem, errors = answers.problem, np.full(1 if batch.size is None else batch.size, np.nan)
    if basis is not None and pipeline.corrects != "all":
        latent = basis.latent(batch, of_draft=pipeline.guess == "draft")
        found, novel = problem.comm.bcast((np.asarray(latent.error), np.asarray(latent.novel)))
        holds = ~novel & (found <= (DOUBT if pipeline.corrects == "doubtful" else 1.0))
        if problem.geometry:
            holds[list(problem.geometry.faults(batch))] = False
        errors[holds] = np.maximum(found[holds], _ROUNDING)
    left = np.flatnonzero(np.isnan(errors))
    if len(left):
        errors[left] = _distances(answers, pipeline, batch.part(left))
    return errors[0] if batch.size is None else errors


def _distances(answers: Answers, pipeline: Pipeline, batch: Batch) -> np.ndarray:
    """Return how far a solve moves each answer."""
    problem = answers.problem
    u = np.atleast_2d(np.array(answers(pipeline, batch).u, np.float64))
    rule = StoppingRule(_RTOL, centred=True)
    corrector = answers.corrector(replace(pipeline, guess=None, corrects="all", rule=rule))
    faults = bad_inputs(corrector.equations, batch)
    unusable = np.flatnonzero(problem.ranks.add(~np.isfinite(u).all(axis=1)))
    faults |= dict.fromkeys(unusable.tolist(), "it is not finite")
    solved = corrector.solve_checked(batch, np.nan_to_num(u), faults).u
    return problem.norms.errors(u, solved, centred=True).max(axis=1)
