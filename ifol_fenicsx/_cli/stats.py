"""ifol stats: the mean and the standard deviation of the solution, over the distributions."""

from argparse import Namespace
from typing import Any

import numpy as np

from ifol_fenicsx import plot_fields, write_fields
from ifol_fenicsx._cli.guard import picture_path
from ifol_fenicsx._cli.setting import WORLD, Case, require_writable, say
from ifol_fenicsx._operator.operator import load
from ifol_fenicsx._runtime.collective import together


def run(arguments: Namespace) -> None:
    """Estimate both fields, write them and draw them. Ranks share out the samples."""
    picture = picture_path(arguments)
    require_writable(arguments.output, (".xdmf", ".csv"))
    require_writable(picture, (".png",))
    case = Case.build(arguments, arguments.mesh, whole=True)
    options = {"rtol": arguments.rtol, "minutes": arguments.minutes, "seed": arguments.seed}
    found = load(arguments.operator, case.problem).expectation(**options)
    spread, mean = map(case.discrete.in_solvers_order, (found.standard_error, found.value))
    error = case.discrete.norms.errors(mean + spread, mean, centred=False).max()
    summary = f"{found.drafts:,} drafts and {found.solves:,} solves"
    arrays = {"mean": found.value, "deviation": np.sqrt(found.variance)}
    fields = _functions(case, arrays)
    split = case.discrete.ranks.split
    with together(case.domain.mesh.comm if split else WORLD):
        if split or WORLD.rank == 0:
            more = _functions(case, {"standard error": found.standard_error})
            write_fields(arguments.output, fields | more, case.domain)
            plot_fields(picture, [fields], title=f"From {summary}")
    late = "" if found.converged else f" That is above --rtol {arguments.rtol:g}."
    where = " in the worst field" * (len(case.discrete.fields) > 1)
    say(f"The mean's standard error is {100 * error:.2g}%{where}, from {summary}.{late}")
    say(f"Wrote {arguments.output} and {picture}.")


def _functions(case: Case, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for label, values in arrays.items():
        found = case.problem.function(values)
        if isinstance(found, list):
            names = [each.name for each in found]
            if len(set(names)) < len(names):
                names = [f"block {i}" for i in range(len(names))]
            named |= {f"{label} of {name}": each for name, each in zip(names, found, strict=True)}
        else:
            named[label] = found
    return named
