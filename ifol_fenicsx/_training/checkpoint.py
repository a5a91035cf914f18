"""Whether a run can go on from a checkpoint.

Samples depend on the seed and the counters alone, so those are the whole random state.
"""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ifol_fenicsx._operator.archive import Archive, PathLike
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.fingerprint.comparison import Comparison


def check_resumable(stored: Archive, path: PathLike, wanted: dict[str, Any]) -> None:
    """Refuse a file that is not a checkpoint of the run that is asked for."""
    if stored.run is None:
        raise ValueError(
            f"Cannot resume from {path}: it holds an operator, but no optimiser state. Only a file "
            "written as a checkpoint does. Pass the loaded operator as init=, or train anew to "
            "another path."
        )
    found = asdict(stored.recipe) | {"seed": stored.run["seed"]}
    meshes = len(stored.run.get("progress", {"level": [0]})["level"])
    found["number of meshes"] = stored.run.get("meshes", meshes)
    for key, value in wanted.items():
        if found[key] != value and key != "fixed_steps":
            raise ValueError(
                f"Cannot resume from {path}: its run has the {key.replace('_', ' ')} {found[key]}, "
                f"not {value}. Give the same settings, or train anew to another path."
            )


def resumable_draft(stored: Archive | None, problem: DiscreteProblem) -> Draft | None:
    """Return a checkpoint's basis model if it can go on. On another mesh it starts afresh."""
    if stored is None or stored.draft is None or "draft" not in (stored.run or {}):
        return None
    if stored.draft.encoder is None:
        # It has no cubature that a changed equation would outdate.
        return stored.draft if stored.draft.output.is_on(problem.weak.u) else None
    return stored.draft if Comparison(stored.signature, problem).exact else None


def with_state(stored: Archive, run: dict[str, Any], arrays: dict[str, np.ndarray]) -> Archive:
    """Add a learner's counters and arrays to a checkpoint."""
    return replace(stored, run=(stored.run or {}) | run, run_arrays=stored.run_arrays | arrays)
