"""Turning solved samples into what the draft and the latent steps are trained on."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.functions import with_ghosts
from ifol_fenicsx._models.basis import BasisModel
from ifol_fenicsx._models.reader import Reading, side_by_side
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._problem.inputs import PILOT
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._training.bases import input_basis, with_limits
from ifol_fenicsx._training.draft import Slopes, Values
from ifol_fenicsx._training.examples import Samples, Solved, flat
from ifol_fenicsx._training.meta import Tasks
from ifol_fenicsx._training.reduction import Projector
from ifol_fenicsx._training.request import Request

type Gradients = tuple[np.ndarray, dict[str, np.ndarray]]
"""A random vector r for each sample, and the gradient of r'c in each input."""

# An input's basis is made from this many samples if solutions are fewer, of up to so many values.
_INPUT_SAMPLES, _INPUT_VALUES = 512, 2**27
# So many draws of a Constant show its range.
_CONSTANT_DRAWS = 1000
# What the modes leave of a familiar input: a multiple of the most seen, or a share of the input.
_UNEXPLAINED, _ROUNDING = 1.5, 0.02
_AT_ONCE = 32


def gradients(projector: Projector, solved: Solved, seed: list[int]) -> Gradients:
    """Differentiate a random combination of each sample's coefficients. A failure is zero."""
    problem, spreads = projector.problem, projector.found.basis.spreads
    mixtures = np.random.default_rng(seed).standard_normal(
        (len(solved.u), len(spreads)), np.float32
    )
    mixtures *= spreads / spreads[0]
    vectors = mixtures @ projector.matrix.T
    corrector = Corrector(problem, "ensemble", StoppingRule(None), progress=False)
    found = corrector.pull_back(solved.batch, solved.u, vectors)
    for name, slope in projector.known_slopes(mixtures).items():
        found[name] -= slope
        if isinstance(target := problem.inputs[name].target, fem.Function):
            found[name] = with_ghosts(target.function_space, found[name])
    for rows in found.values():
        failed = problem.ranks.add(~np.isfinite(rows).all(axis=1)) > 0
        rows[failed], mixtures[failed] = 0.0, 0.0
    return mixtures, found


def first_draft(
    request: Request,
    projector: Projector,
    snapshots: Solved,
    held_out: Solved,
    slopes: Gradients | None,
) -> Draft:
    """Return a draft that has all its bases, and knows which inputs are familiar. Collective."""
    problem, found = projector.problem, projector.found
    cells, inputs, unseen = Cells.of(problem.weak.mesh), {}, {}
    for name in sorted(problem.inputs):
        values = _samples_of(request, name, snapshots.x[name])
        basis = input_basis(problem, name, cells, values, slopes and slopes[1][name])
        unseen[name] = held_out.x[name]
        if request.given is None and not (problem.states and name in problem.states.names):
            unseen[name] = request.draw(problem, PILOT, [name])(range(_AT_ONCE))[name]
        seen = [values, snapshots.x[name]]
        if basis.space is None and request.limit is None:
            seen.append(request.draw(problem, names=[name])(range(_CONSTANT_DRAWS))[name])
        inputs[name] = with_limits(problem, name, basis, seen)
    draft = Draft(cells, inputs, found.basis, found.carried, {})

    reader = draft.place(problem, same_mesh=True).reader
    for name in reader.bases:
        squares = [
            reader.unexplained(name, rows.astype(np.float32))
            for rows in _parts(name, unseen, snapshots.x)
        ]
        size = _ROUNDING * np.linalg.norm(inputs[name].deviations)
        most = max(_UNEXPLAINED * np.sqrt(max(np.concatenate(squares).max(), 0)), size)
        inputs[name] = replace(inputs[name], unexplained=float(most))
    return draft


class Teacher:
    """Reads samples with a model on the host. Every method is collective."""

    def __init__(self, projector: Projector, draft: Draft, model: BasisModel) -> None:
        self._projector, self._draft, self._model = projector, draft, model

    @property
    def units(self) -> np.ndarray:
        """The weight of each code in a gradient's error: its input's greatest deviation."""
        bases = self._draft.inputs
        units = [bases[name].deviations[0] / bases[name].spreads for name in sorted(bases)]
        return np.concatenate(units or [np.ones(1, np.float32)])

    def read(self, x: Samples) -> Reading:
        """Read a batch, a few samples at a time."""
        return read(self._model, x)

    def values(self, solved: Solved, reading: Reading) -> Values:
        """Return examples for the draft."""
        codes = side_by_side(reading.codes, len(solved.u), self._model.perceptron.spreads)
        projector = self._projector
        return Values(codes, projector.coefficients(solved), projector.weights(solved.u))

    def slopes(self, solved: Solved, values: Values, found: Gradients | None) -> Slopes:
        """Return the gradients of the first examples in their codes."""
        if found is None:
            return Slopes(values.codes[:0], values.coefficients[:0], values.codes[:0])
        (mixtures, in_inputs), parts = found, {}
        count = len(mixtures)
        for name, basis in self._draft.inputs.items():
            rows = (
                in_inputs[name] * flat(solved.x)[name][:count] if basis.floor else in_inputs[name]
            )
            counted = self._model.reader.bases[name].metric > 0
            part = (rows * counted) @ basis.modes.T * basis.spreads
            if basis.space is not None:
                part = self._projector.problem.ranks.add(part)
            parts[name] = part.astype(np.float32)
        return Slopes(values.codes[:count], mixtures, side_by_side(parts, count, mixtures))

    def tasks(self, solved: Solved, reading: Reading) -> Tasks:
        """Return samples for the latent steps."""
        projector, encoder, count = self._projector, self._model.encoder, len(solved.u)
        assert encoder is not None
        state = projector.problem.state
        before = np.full((count, len(encoder.coordinates.forward)), np.nan, np.float32)
        if state is not None and not any(self._draft.carried):
            before = projector.coefficients(Solved(solved.x, solved.x[state]))
            before = before @ encoder.coordinates.forward
        lift = projector.lift(flat(solved.x), count)
        return Tasks(Reading(reading.codes, {}, reading.values, {}), lift, before)


def read(model: BasisModel, x: Samples) -> Reading:
    """Read a batch on the host, a few samples at a time. Collective."""
    x, parts = flat(x), []
    for first in range(0, max(map(len, x.values()), default=1), _AT_ONCE):
        some = {name: rows[first : first + _AT_ONCE].astype(np.float32) for name, rows in x.items()}
        parts.append(model.reader(some))
    return Reading(
        *(
            {n: np.concatenate([p[n] for p in each]) for n in each[0]}
            for each in zip(*parts, strict=True)
        )
    )


def _samples_of(request: Request, name: str, solved: np.ndarray) -> np.ndarray:
    """Return samples of an input: the solved ones, or more if those are few. They cost no solve."""
    problem = request.problems[0]
    if problem.states and name in problem.states.names:
        return solved
    entries = max(int(problem.ranks.add(solved[0].size)), 1)
    count = min(_INPUT_SAMPLES, _INPUT_VALUES // entries, request.limit or _INPUT_SAMPLES)
    if count <= len(solved):
        return solved
    draw = request.draw(problem, names=[name])
    parts = (draw(range(i, min(i + _AT_ONCE, count)))[name] for i in range(0, count, _AT_ONCE))
    values = np.empty((count, *solved.shape[1:]), np.float32 if entries > _AT_ONCE else np.float64)
    for number, part in enumerate(parts):
        values[number * _AT_ONCE : (number + 1) * _AT_ONCE] = part
    return values


def _parts(name: str, *batches: Samples) -> list[np.ndarray]:
    rows = [flat({name: x[name]})[name] for x in batches]
    return [
        each[first : first + _AT_ONCE] for each in rows for first in range(0, len(each), _AT_ONCE)
    ]
