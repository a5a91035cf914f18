"""Gradients of functionals of the solution, by their adjoints."""

from typing import Any

import numpy as np

from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.reference import sensitivity
from ifol_fenicsx._solvers.solution import bad_inputs, deliver

# A gradient multiplies derivatives of the state and of the adjoint, which are less accurate than
# their values, so both are solved this much more tightly than the gradient is asked for.
_MARGIN = 0.1


def gradients(corrector: Corrector, J: Any, x: Any) -> Any:
    """Check the arguments of a gradient, and compute it. Collective."""
    problem, equations = corrector.problem, corrector.equations
    batch, wanted = problem.check(x, eager=True), sensitivity.functionals(problem, J)
    rtol = corrector.rtol
    corrector.rtol = rtol = rtol and max(_MARGIN * rtol, min(rtol, 1e-11))
    found = corrector.solve_checked(batch, None, bad_inputs(equations, batch))
    found = deliver(found, batch.size is not None, throw=True)
    u = np.atleast_2d(found.u)
    if engine := corrector.engine(batch):
        results = engine.gradients(wanted, batch, u, rtol, True)
    else:
        pairs = zip(u, batch.samples(), strict=True)
        rows = [sensitivity.reference_gradients(equations, wanted, *pair) for pair in pairs]
        results = [
            {name: np.array([row[i][name] for row in rows]) for name in problem.inputs}
            for i in range(len(wanted))
        ]
    return sensitivity.as_given(problem, J, batch, results)
