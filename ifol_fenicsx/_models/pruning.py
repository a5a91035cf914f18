"""Dropping what a part of an output does not need. Arrays must be on the host."""

from dataclasses import replace

import numpy as np

from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._models.outputs import PointPart
from ifol_fenicsx._models.points import Gather, Points


def compact(part: PointPart) -> PointPart:
    """Drop the test functions, the program's unused steps, and the dofs that have no weight."""
    points, old = part.points, part.points.program
    used, results = np.unique(part.results, return_inverse=True)
    outputs = [old.outputs[number] for number in used]
    needed = set(outputs)
    for number, (op, *args) in reversed(list(enumerate(old.steps))):
        if number in needed and op not in ("number", "fixed", "variable"):
            needed.update(args)

    position = {number: place for place, number in enumerate(sorted(needed))}
    gathers = {None: points.unknown} | points.inputs
    rows: dict[str | None, list[int]] = {name: [] for name in gathers}
    steps, arrays = [], []
    for op, *args in (old.steps[number] for number in position):
        if op == "fixed":
            arrays.append(args[0])
            args = [len(arrays) - 1]
        elif op == "variable" and args[0][0] in rows:
            name, row = args[0]
            rows[name].append(row)
            args = [(name, len(rows[name]) - 1)]
        elif op not in ("number", "variable"):
            args = [position[each] for each in args]
        steps.append((op, *args))

    points = Points(
        points.fixed[arrays],
        _rows(points.unknown, rows[None]),
        {name: _rows(each, rows[name]) for name, each in points.inputs.items() if rows[name]},
        _rows(points.tests, []),
        Program(tuple(steps), tuple(position[number] for number in outputs)),
    )
    return replace(part, points=points, results=results.reshape(part.results.shape))


def _rows(gather: Gather, rows: list[int]) -> Gather:
    """Keep some terms, with as few nodes as the longest sum needs."""
    indices, weights = gather.indices[:, rows], gather.weights[:, rows]
    longest = np.count_nonzero(weights, axis=0).max(initial=1)
    if longest < len(weights):
        order = np.argsort(weights == 0, axis=0, kind="stable")[:longest]
        indices, weights = (np.take_along_axis(each, order, 0) for each in (indices, weights))
    return Gather(np.where(weights != 0, indices, indices[:1]), weights, gather.totals[rows])
