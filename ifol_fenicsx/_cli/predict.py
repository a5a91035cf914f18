"""ifol predict: answer with a trained operator, roughly or to a tolerance."""

from argparse import Namespace

import numpy as np

from ifol_fenicsx._cli.setting import Case, require_writable, say
from ifol_fenicsx._cli.solve import conclude
from ifol_fenicsx._io.fields import FIELD_SUFFIXES
from ifol_fenicsx._operator.operator import load


def run(arguments: Namespace) -> None:
    """Predict, and write the result with its inputs and derived fields."""
    if arguments.draft and (arguments.rtol or arguments.steps):
        raise ValueError("--draft gives one quick answer. Drop it, or --rtol and --steps.")
    require_writable(arguments.output, FIELD_SUFFIXES)
    case = Case.build(arguments, arguments.mesh)
    x, steps, rtol = case.inputs(arguments), arguments.steps, arguments.rtol
    operator = load(arguments.operator, case.problem)
    if rtol is not None:
        if steps:
            solution = operator._corrector(rtol).rollout(x, steps, None, throw=False, states=True)
        else:
            solution = operator.solve(x, rtol=rtol, throw=False)
        conclude(case, arguments, x, solution)
        return
    answer = operator.draft if arguments.draft else operator.predict
    u, states = operator.rollout(x, steps, states=True) if steps else (answer(x), {})
    if case.discrete.ranks.add(not np.isfinite(u).all()):
        raise ValueError("The prediction is not finite for these inputs. Add --rtol to solve them.")
    case.write(arguments.output, u, x, states)
    say(f"Wrote {arguments.output}.")
