"""Making the bases of the solution and of the inputs from samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from ifol_fenicsx._placement.basis import (
    Basis,
    field_numbers,
    input_metric,
    solution_metric,
    used_entries,
)
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.pod import Metric, decompose
from ifol_fenicsx._placement.transfer import Space
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.collective import largest, total
from ifol_fenicsx._training.examples import Solved

SMALLEST = 0.05
"""A solution under this fraction of the usual size is weighted as if it were that large."""

# The modes leave this much of a solution, and those of the error indicator a tenth of it.
_TOLERANCE = 1e-5
# Past this, solutions are too varied for a basis, and a time step learns its change instead.
_INCOMPRESSIBLE = 1e-3
_MOST_LIFTS = 64
# An input has up to this many modes, and fewer if they would have more entries than this in all.
_INPUT_MODES, _FEWEST_MODES, _INPUT_ENTRIES = 128, 16, 2**25
# A positive input whose greatest value over its least is in this range is taken in logarithms.
_CONTRASTS = 4.0, 1e5
# An input's mode is dropped if it is this small beside the first, or beside the input itself.
_NEGLIGIBLE, _ROUNDING = 1e-5, 1e-7
# A direction in which an input hardly varies counts as varying this much, beside the first.
_LEAST_DEVIATION = 1e-3
# Values this far beyond those seen, as a fraction of their range, are still familiar.
_CONSTANT_MARGIN, _FUNCTION_MARGIN = 0.1, 0.25
_NEAR_ZERO = 0.01


class SolutionBasis(NamedTuple):
    """The solution's basis.

    Attributes:
        basis: The basis.
        carried: As in `Draft`.
        spare: The next modes, which only the error indicator uses.
        error: About the relative error of a new solution's best approximation.
    """

    basis: Basis
    carried: list[bool]
    spare: np.ndarray
    error: float


def solution_basis(problem: DiscreteProblem, solved: Solved, most: int) -> SolutionBasis:
    """Return the basis of some solutions, with as many modes as they need. Collective."""
    sizes = problem.norms.sizes(solved.u, centred=True)
    scales = np.sqrt(np.mean(sizes**2, axis=0))
    scales[scales == 0] = 1.0
    weights = 1 / np.maximum((sizes / scales).max(axis=1, keepdims=True), SMALLEST)
    metric, carried = solution_metric(problem, scales), np.zeros(len(scales), bool)

    mean = solved.u.mean(axis=0)
    rows = solved.u - mean
    rows *= weights
    lift = _take_out_lift(problem, rows, metric)
    least = 0.1 * _TOLERANCE * np.sqrt(len(rows))
    found = decompose(rows, metric, least)
    if (
        problem.state
        and found.tails()[min(most, len(rows) // 2, len(found.sizes))] > _INCOMPRESSIBLE
    ):
        change = solved.u - solved.x[problem.state]
        spreads = (problem.norms(each - each.mean(axis=0)) for each in (change, solved.u))
        carried = np.less(*(np.square(each).sum(axis=0) for each in spreads))
    if carried.any():
        rows = np.where(carried[problem.norms.field], change, solved.u)
        mean, lift = rows.mean(axis=0), lift[:0]
        rows = weights * (rows - mean)
        found = decompose(rows, metric, least)

    # Some modes are left for the indicator, unless the solutions are known to need no more.
    tails, rank = found.tails(), len(found.sizes)
    usable = rank if rank < len(rows) - len(lift) - 2 else rank - rank // 8
    count = min(int(np.argmax(tails <= _TOLERANCE)), most, usable)
    modes = found.modes(rows, min(rank, count + max(count // 3, 4))).astype(np.float32)
    spread = found.mixtures[:count] * found.sizes[:count, None] / weights.T
    deviations = np.maximum.accumulate(np.sqrt(np.mean(spread**2, axis=1))[::-1])[::-1]
    if not count:
        count, modes, deviations = 1, np.zeros((1, len(mean)), np.float32), np.ones(1)
    vectors = np.vstack([mean, lift, modes[:count]], dtype=np.float32, casting="same_kind")
    space = problem.cached(Space, lambda: Space.of(problem.weak.u.function_space))
    basis = Basis(vectors, deviations.astype(np.float32), scales, space)
    # The tail of the snapshots themselves flatters, most where they are few for the modes.
    error = tails[min(count, len(rows) // 2, rank)]
    return SolutionBasis(basis, carried.tolist(), modes[count:].copy(), float(error))


def _take_out_lift(problem: DiscreteProblem, rows: np.ndarray, metric: Metric) -> np.ndarray:
    """Return the part of the solutions that is linear in their Dirichlet values, and subtract it.

    What is left vanishes on the boundary smoothly, so that no mode has a jump there.
    """
    dofs = [dofs for dofs, _ in problem.boundary.varying.values()]
    if not dofs:
        return rows[:0]
    held = np.sort(np.concatenate(dofs))
    on_boundary = Metric(metric.weights[held], int((held < metric.owned).sum()), metric.comm)
    found = decompose(rows[:, held], on_boundary, _ROUNDING * np.sqrt(len(rows)))
    count = min(len(found.sizes), len(rows) // 2, _MOST_LIFTS)
    lift = found.mixtures[:count] @ rows
    for row, mixture in zip(rows, found.mixtures[:count].T, strict=True):
        row -= mixture @ lift
    return lift / np.sqrt(len(rows))


def input_basis(
    problem: DiscreteProblem,
    name: str,
    cells: Cells,
    values: np.ndarray,
    gradients: np.ndarray | None,
) -> Basis:
    """Return an input's basis. Collective.

    Its modes span the input's own leading singular vectors and those of gradients in it, which are
    the directions that the solution is most sensitive to (an active subspace; O'Leary-Roseberry et
    al., arXiv:2011.15110).

    Args:
        problem: The problem.
        name: The input.
        cells: The problem's mesh.
        values: Samples of it.
        gradients: If not None, gradients of the solution in the first of those samples.
    """
    target, values = problem.inputs[name].target, values.reshape(len(values), -1)
    space = Space.of(target.function_space) if isinstance(target, fem.Function) else None
    on_boundary = space is not None and _is_only_on_boundary(problem, name)
    metric, field = input_metric(problem, name, cells, space, on_boundary), field_numbers(target)
    least, greatest = _extent(values, metric)
    floor = 0.0
    if least > 0 and _CONTRASTS[0] < greatest / least < _CONTRASTS[1]:
        floor = float(least / 10)
        gradients = None if gradients is None else gradients * values[: len(gradients)]
        values = np.log(values)
    mean = values.mean(axis=0, dtype=np.float64)
    rows = values - mean.astype(values.dtype)

    def by_field(squares: np.ndarray) -> np.ndarray:
        count = 1 + int(largest(metric.comm, field.max(initial=0)))
        return np.sqrt(total(metric.comm, np.bincount(field, squares * metric.counted, count)))

    spreads = by_field(np.einsum("ij,ij->j", rows, rows, dtype=np.float64) / len(rows))
    scales = np.maximum(spreads, 1e-6 * by_field(mean**2))
    scales[scales == 0] = 1.0
    metric = metric._replace(weights=metric.weights / scales[field] ** 2)
    entries = int(total(metric.comm, metric.owned))
    most = int(np.clip(_INPUT_ENTRIES // entries, _FEWEST_MODES, _INPUT_MODES))
    noise = _ROUNDING * np.sqrt(len(rows) * metric.squares(mean[None])[0])
    modes, deviations = _input_modes(rows, gradients, metric, most, noise)
    vectors = np.vstack([mean, modes], dtype=np.float32, casting="same_kind")
    return Basis(
        vectors, deviations.astype(np.float32), scales, space, floor, None, np.inf, on_boundary
    )


def with_limits(problem: DiscreteProblem, name: str, basis: Basis, seen: list[np.ndarray]) -> Basis:
    """Record the range that counts as familiar, from batches of an input. Collective."""
    field = field_numbers(problem.inputs[name].target)
    counted = used_entries(problem, name) if basis.on_boundary else np.ones(len(field), bool)
    ends = np.full((2, len(basis.scales)), -np.inf)
    for values in seen:
        np.maximum.at(ends[0], field[counted], -values.min(axis=0).ravel()[counted])
        np.maximum.at(ends[1], field[counted], values.max(axis=0).ravel()[counted])
    low, high = np.nan_to_num(largest(problem.comm, ends), neginf=0.0) * [[-1], [1]]
    margin = (_CONSTANT_MARGIN if basis.space is None else _FUNCTION_MARGIN) * (high - low)
    margin += 1e-6 * np.maximum(np.abs(low), np.abs(high))
    # A positive coefficient may matter through its inverse, unless its range starts at about zero.
    positive = (low > _NEAR_ZERO * high) | (bool(basis.floor) and basis.space is not None)
    least = np.where(positive & (low > 0), np.maximum(low - margin, low / 2), low - margin)
    return replace(basis, limits=np.array([least, high + margin]))


def _input_modes(
    rows: np.ndarray, gradients: np.ndarray | None, metric: Metric, most: int, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the modes of centred rows, and their deviations. Equal rows get a mode of zeros."""

    def leading(rows: np.ndarray, most: int, least: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        found = decompose(rows, metric, least)
        sizes = found.sizes[found.sizes > _NEGLIGIBLE * found.sizes.max(initial=0.0)][:most]
        return found.modes(rows, len(sizes)), sizes

    modes, sizes = leading(rows, most, noise)
    if not len(modes):
        return np.zeros((1, rows.shape[1])), np.ones(1)
    if gradients is not None and len(modes) == most:
        directions = gradients / metric.weights
        lengths = np.sqrt(metric.squares(directions))
        if lengths.any():
            directions = directions[lengths > 0] / lengths[lengths > 0, None]
            sensitive = leading(directions, most - most // 4)[0]
            modes = leading(np.vstack([sensitive, modes[: most - len(sensitive)]]), most, 1e-3)[0]
            coefficients = metric.gram(rows, modes)
            squares, rotation = metric.comm.bcast(np.linalg.eigh(coefficients.T @ coefficients))
            modes = rotation.T[::-1] @ modes
            sizes = np.sqrt(np.maximum(squares[::-1], _LEAST_DEVIATION**2 * squares[-1]))
    return modes, sizes / np.sqrt(len(rows))


def _extent(values: np.ndarray, metric: Metric) -> tuple[float, float]:
    low, high = largest(metric.comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)])
    return -low, high


def _is_only_on_boundary(problem: DiscreteProblem, name: str) -> bool:
    in_form = problem.inputs[name].target in problem.weak.residual.coefficients()
    return name in problem.boundary.varying and not in_form and problem.states is None
