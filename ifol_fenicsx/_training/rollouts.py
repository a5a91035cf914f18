"""Taking the rollouts that a neural field trains on a time step further."""

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.stepping import next_inputs
from ifol_fenicsx._training.examples import Samples, by_corrector, usable
from ifol_fenicsx._training.feed import Follow
from ifol_fenicsx._training.histories import RTOL


def follower(problem: DiscreteProblem, fed_back: str | None) -> Follow | None:
    """Return what takes the network's rollouts a step on.

    A previous solution alone is the network's own prediction, if the ansatz has it `fed_back`.
    Other states would keep and amplify an untrained network's errors, so their steps are solved.
    """

    def solved(x: Samples, fields: np.ndarray) -> tuple[Samples, np.ndarray]:
        u = by_corrector(problem, StoppingRule(RTOL))(Batch(x, frozenset(x), len(fields)))
        following = next_inputs(problem, x, u)
        return following, usable(problem, following)

    if problem.states is not None and not problem.states.plain:
        return solved
    return (lambda x, u: ({fed_back: u}, np.ones(len(u), bool))) if fed_back else None
