"""The sizes that take a problem's units out of the learner's sight."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ifol_fenicsx._runtime.collective import extent
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.reference.objects import petsc_work


@dataclass(frozen=True)
class Scales:
    """A few numbers that hold on every mesh of the domain.

    Attributes:
        centre: The middle of the bounding box.
        lengths: What the three coordinates are divided by.
        offsets: For each component with no Dirichlet values, the constant that is its lift.
        sizes: For each component, the typical distance of the solution from the lift.
        equation_scales: For each field, what makes its equations positive and of unit energy.
        multipliers: The fields that enforce a constraint, as a pressure does.
        guide: The component whose lift the network sees, and the least and greatest value of it.
    """

    centre: list[float]
    lengths: list[float]
    offsets: list[float]
    sizes: list[float]
    equation_scales: list[float]
    multipliers: list[int]
    guide: list[float]


def components(equations: Equations) -> np.ndarray:
    """Return the number of each dof's component, counted through all fields."""
    numbers, first = np.zeros(len(equations.free), int), 0
    for field in equations.problem.fields:
        numbers[field.dofs] = first + np.arange(field.dofs.shape[1])
        first += field.dofs.shape[1]
    return numbers


def measure_scales(equations: Equations, pilots: Sequence[tuple[Sample, np.ndarray]]) -> Scales:
    """Measure the scales on a few solved samples. No solution is kept. Collective."""
    owned, lift, fields = equations.owned, equations.lift, equations.problem.fields
    number = components(equations)
    field_of = np.repeat(np.arange(len(fields)), [field.dofs.shape[1] for field in fields])

    def mean(values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(number[:owned], w, len(field_of)) for w in (values[:owned], None)]
        totals = equations.ranks.add(sums)
        return totals[0] / totals[1]

    solutions = [u for _, u in pilots]
    offsets = mean(np.where(lift.floating, np.mean(solutions, axis=0), 0.0))
    state = equations.problem.state
    lifts = [equations.start(x) if state else lift.start(x, offsets[number]) for x, _ in pilots]
    changes = np.subtract(solutions, lifts)
    sizes = np.sqrt(mean(np.mean(changes**2, axis=0)) / np.maximum(mean(lift.mask**2), 1e-6))
    # A component that the pilots happen to leave at its lift must still be able to move.
    sizes = np.maximum(sizes, 1e-5 * np.sqrt(mean(np.mean(np.square(solutions), axis=0))))
    largest = np.array([sizes[field_of == i].max() for i in range(len(fields))])[field_of]
    sizes = np.where(largest > 0, np.maximum(sizes, 0.03 * largest), 1.0)

    ranges = np.array([extent(equations.comm, lift.fixed[number == c]) for c in range(len(sizes))])
    spans = (ranges[:, 1] - ranges[:, 0]) / (sizes + 1e-3 * np.abs(ranges).max(axis=1))
    guide = int(spans.argmax())
    low, high = ranges[guide] if spans[guide] > 1e-2 else (0.0, 0.0)

    box = extent(equations.comm, equations.weak.mesh.geometry.x)
    half = (box[1] - box[0]) / 2
    # A thin part varies less across than along, but not in proportion to its thickness.
    lengths = np.where(half > 1e-9 * half.max(), np.sqrt(half * half.max()), 1.0)
    probe = np.sqrt(np.mean(changes**2, axis=0)) + 0.1 * sizes[number] * lift.mask
    with petsc_work(equations.comm):
        matrix = equations.jacobian(solutions[0], pilots[0][0])
        weights, multipliers = _weigh(equations, matrix, probe)
    return Scales(
        box.mean(axis=0).tolist(),
        lengths.tolist(),
        offsets.tolist(),
        sizes.tolist(),
        weights.tolist(),
        multipliers,
        [guide, float(low), float(high)],
    )


def _weigh(
    equations: Equations, matrix: PETSc.Mat, probe: np.ndarray
) -> tuple[np.ndarray, list[int]]:
    """Choose each field's weight from the Jacobian, and find the multipliers."""
    owned, count, add = equations.owned, equations.field_count, equations.ranks.add
    masks = [(equations.field[:owned] == i) & equations.free[:owned] for i in range(count)]

    def times(values: np.ndarray, transposed: bool = False) -> np.ndarray:
        result = matrix.createVecLeft()
        (matrix.multTranspose if transposed else matrix.mult)(equations.vector(values), result)
        return result.array.copy()

    diagonal = matrix.getDiagonal().array
    signs = np.where(add([diagonal[mask].sum() for mask in masks]) < 0, -1.0, 1.0)
    energies = np.abs(add([(probe[:owned] * m) @ times(probe[:owned] * m) for m in masks]))
    weights = signs / np.where(energies > 0, energies, 1.0)
    if count == 1:
        return weights, []

    # With random signs z, J[i, j] z and J[j, i]' z are equal where the coupling is symmetric.
    noise = np.random.default_rng(0).choice([-1.0, 1.0], owned)
    forward = [times(noise * mask) for mask in masks]
    backward = [times(noise * mask, transposed=True) for mask in masks]
    ratios = np.zeros((count, count))
    for i, j in np.ndindex(count, count):
        a, b = forward[j][masks[i]], backward[j][masks[i]]
        own, other, both = add([a @ a, b @ b, a @ b])
        if i != j and own > 0 and other > 0:
            ratios[i, j] = np.copysign(np.sqrt(own / other), both)

    multipliers = []
    for j in range(count):
        # The diagonal of the Schur complement, against the field's own.
        regular = (equations.field[:owned] != j) & equations.free[:owned] & (diagonal != 0)
        schur = add(np.sum(np.abs(forward[j] * backward[j] / np.where(regular, diagonal, np.inf))))
        own = add(np.abs(diagonal[masks[j]]).sum())
        if ratios[:, j].any() and own < schur:
            multipliers.append((own / schur, j))
    # In a nearly singular pair each field looks like the other's multiplier; the weaker one is.
    chosen: list[int] = []
    for _, j in sorted(multipliers):
        if not ratios[chosen, j].any():
            chosen.append(j)

    # Fields that act on each other share one energy, or the weighted Jacobian would be indefinite.
    tied: set[int] = set()
    for root in sorted(range(count), key=lambda i: (i in chosen, -energies[i])):
        pending = [] if root in tied else [root]
        tied.add(root)
        while pending:
            i = pending.pop()
            for j in set(np.flatnonzero(ratios[i]).tolist()) - tied:
                weight = weights[i] * ratios[i, j]
                weights[j] = weight if j in chosen else signs[j] * abs(weight)
                tied.add(j)
                pending.append(j)
    return weights, sorted(chosen)
