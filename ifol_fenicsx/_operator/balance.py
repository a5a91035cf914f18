"""A reaction from the balance of the whole body, which forgives the errors of a basis.

A solution's residual is zero in its free rows. So its product with any vector that is one at a
condition's dofs, and zero at those of the others, is that condition's reaction. The plain sum takes
the roughest such vector, and magnifies the errors beside the support. A smooth one does not, and a
constant one leaves nothing but the loads.
"""

import numpy as np

from ifol_fenicsx._assembly.points import count_points
from ifol_fenicsx._models.outputs import Output
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.outputs.kinds import Reaction
from ifol_fenicsx._problem.outputs.parts import reaction_tests, tested
from ifol_fenicsx._runtime.collective import anywhere
from ifol_fenicsx._solvers.reference.equations import Equations

# A vector that is not constant needs all of a rank's points, at some kilobytes each.
_MOST_POINTS = 2**19


def balanced(problem: DiscreteProblem, reaction: Reaction) -> Output | None:
    """Return a reaction in this form, or None if it has none. Collective."""
    comm, free = problem.comm, problem.boundary.free
    if problem.kernels is None:
        return None
    tests = np.where(free, 0.0, reaction_tests(problem, reaction, "A reaction"))
    components = [(field, dofs) for field in problem.fields for dofs in field.dofs.T]
    for test in tests:
        field, dofs = next(each for each in components if anywhere(comm, test[each[1]].any()))
        if not field.continuous:
            return None
        if not anywhere(comm, (~free[dofs] & (test[dofs] == 0)).any()):
            test[dofs] = 1.0
        elif anywhere(comm, sum(map(count_points, problem.kernels)) > _MOST_POINTS):
            return None
        else:
            test[:] = Equations.of(problem).lift.extend(test[:, None])[:, 0]
    return tested(problem, np.array([problem.constraints.fill(test) for test in tests]))
