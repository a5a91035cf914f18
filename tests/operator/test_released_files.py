"""Operators of both earlier releases answer at least as accurately as they did.

`data/released` has their files, and their answers for `sample(4, seed=5)` when they were saved.
"""

import warnings

import numpy as np
import pytest
from support import ROOT, build, errors

import ifol_fenicsx as ifol

DATA = ROOT / "tests" / "data" / "released"
NODES = {"stokes": 6, "advection_diffusion": 9, "hyperelasticity": 8, "heat": 9}


@pytest.mark.parametrize("form", NODES)
def test_predictions_are_no_worse(form):
    problem = build(form, f"square:{NODES[form]}")
    x = problem.sample(4, seed=5)
    exact = ifol.solve(problem, x).u
    for version in (1, 2):
        with warnings.catch_warnings(action="error"):
            op = ifol.load(DATA / f"{form}-v{version}.ifol", problem)
        then = np.load(DATA / f"answers-v{version}.npz")
        for field in problem._discrete.fields:
            dofs = field.dofs.ravel()
            old, new = (errors(u[:, dofs], exact[:, dofs]) for u in (then[form], op.predict(x)))
            assert new.max() < 1.01 * old.max() + 2e-7
        if version == 2:
            assert errors(op.draft(x), then[f"{form} draft"]).max() < 1e-4
        else:
            assert errors(op.predict(x, project=False), then[f"{form} project=False"]).max() < 1e-3
        if form == "heat":
            last = ifol.rollout(problem, x, 10).u[:, -1]
            old, new = (errors(u, last) for u in (then["heat rollout"], op.rollout(x, 10)[:, -1]))
            assert new.max() < 1.01 * old.max() + 2e-7
