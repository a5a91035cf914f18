"""Placing an operator on a mesh: the points, masks and lift that the learner works with."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.scales import Scales, components
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import PILOT
from ifol_fenicsx._runtime.pytree import to_device
from ifol_fenicsx._solvers.reference.equations import Equations

# The most patterns of Dirichlet values whose harmonic extensions are kept, and their most entries.
_MODES = 192
_MODE_ENTRIES = 2**26


def obstacle(problem: DiscreteProblem) -> str:
    """Say why a function of the coordinates cannot stand for the unknown, if it cannot."""
    for field in problem.fields:
        if not field.nodal or field.element.is_quadrature:
            return f"the dofs of the element {field.element.family_name} are not values at nodes"
    return "it has a null space or a multi-point constraint" * problem.constrained


def require_points(problem: DiscreteProblem) -> None:
    """Refuse a problem that has an `obstacle`."""
    if cause := obstacle(problem):
        raise ValueError(
            f"A neural field cannot represent this unknown, as {cause}. Train with the default "
            "preset and no network=, which gives it a basis instead."
        )


def make_ansatz(problem: DiscreteProblem, scales: Scales, lifted: bool) -> Ansatz:
    """Build the ansatz on the host. Collective.

    Args:
        problem: The problem on this mesh.
        scales: The operator's scales.
        lifted: False gives the paper's ansatz: raw coordinates, and overwritten boundary values.
    """
    require_points(problem)
    equations, fields = Equations.of(problem), problem.fields
    lift, number = equations.lift, components(equations)
    sizes, weights = (
        np.array(scales.sizes)[number],
        np.array(scales.equation_scales)[equations.field],
    )
    none = np.zeros(0, int), np.zeros((0, 0)), np.zeros((0, len(number)))
    if lifted:
        base = np.where(lift.floating, np.array(scales.offsets)[number], lift.fixed)
        mask, patterns = sizes * lift.mask, _patterns(equations) or none
    else:
        base, mask, patterns, weights = 0 * sizes, 1.0 * equations.free, none, np.sign(weights)

    dirichlet, modes, extensions = patterns
    starts: dict[Any, int] = {}
    blocks: list[np.ndarray] = []
    for field in fields:
        if field.element not in starts:
            starts[field.element] = sum(map(len, blocks))
            raw = np.pad(field.space.tabulate_dof_coordinates(), ((0, 0), (0, 2)))
            blocks.append(_points(equations, scales, field, raw) if lifted else raw)
    return Ansatz(
        None,  # type: ignore[arg-type]  # `on_device` gives it the problem's shared copy
        np.concatenate(blocks),
        tuple(mask[field.dofs] for field in fields),
        tuple(field.dofs for field in fields),
        np.argsort(np.concatenate([field.dofs.ravel() for field in fields])),
        base,
        dirichlet,
        modes,
        extensions,
        weights,
        (np.arange(len(number)) < equations.owned) / sizes,
        starts=tuple(starts[field.element] for field in fields),
        state=problem.state if lifted else None,
        multipliers=tuple(scales.multipliers),
    )


def on_device(ansatz: Ansatz, problem: DiscreteProblem, dtype: np.dtype) -> Ansatz:
    """Copy an ansatz to the device, in one precision."""
    return replace(to_device(ansatz, dtype), system=problem.system(dtype))


def _points(equations: Equations, scales: Scales, target: Field, points: np.ndarray) -> np.ndarray:
    """Scale the coordinates, and add the mask and the lift, which follow the shape of the part."""
    lift, fields = equations.lift, equations.problem.fields

    def at_nodes(field: Field, values: np.ndarray) -> np.ndarray:
        if field.element == target.element:
            return values
        source, result = fem.Function(field.space), fem.Function(target.space)
        source.x.array[:] = values
        result.interpolate(source)
        result.x.scatter_forward()
        return result.x.array.copy()

    points[:, :3] = (points[:, :3] - scales.centre) / scales.lengths
    for field in fields:
        bumps = np.where(lift.floating, 0.0, 2 * lift.mask - 1)[field.dofs].sum(axis=1)
        points[:, 3] += at_nodes(field, bumps) / len(scales.sizes)
    guide, low, high = scales.guide
    if high > low:
        field, dofs = [(field, dofs) for field in fields for dofs in field.dofs.T][int(guide)]
        points[:, 4] = 2 * (at_nodes(field, lift.fixed[dofs]) - low) / (high - low) - 1
    return points


def _patterns(equations: Equations) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the dofs whose Dirichlet mismatch varies, patterns on them, and their extensions.

    Few dofs get a pattern each. For many, the patterns are the principal ones among samples; what
    they miss is still exact on the boundary, only not smoothed inwards.
    """
    problem, boundary, size = equations.problem, equations.problem.boundary, len(equations.free)
    varying = np.zeros(size, bool)
    for dofs, _ in boundary.varying.values():
        varying[dofs] = True
    dirichlet = np.flatnonzero(~equations.free if problem.state else varying)
    mine = dirichlet < equations.owned
    counts = equations.comm.allgather(int(mine.sum()))
    if not sum(counts):
        return None

    def spread(values: np.ndarray) -> np.ndarray:
        full = np.zeros(size)
        full[dirichlet] = values
        return equations.ghosted(full)

    most = int(np.clip(_MODE_ENTRIES // equations.size, 16, _MODES))
    constants = [n for n in boundary.varying if isinstance(problem.inputs[n].target, fem.Constant)]
    if not problem.state and len(constants) == len(boundary.varying):
        rows = []
        for name in constants:
            dofs, entries = boundary.varying[name]
            count = int(np.prod(problem.inputs[name].shape))
            rows += [np.isin(dirichlet, dofs[entries == entry]) for entry in range(count)]
    elif sum(counts) <= most:
        rows = list(np.eye(sum(counts), len(dirichlet), -sum(counts[: equations.comm.rank])))
    else:
        rows = []
        for number in range(most):
            x = {n: a[0] for n, a in problem.draw([number], 0, PILOT).items()}
            rows.append(
                (boundary.on_host(x) - (x[problem.state] if problem.state else 0))[dirichlet]
            )
    samples = np.reshape(rows, (len(rows), len(dirichlet))).T * mine[:, None].astype(float)
    values, vectors = np.linalg.eigh(equations.ranks.add(samples.T @ samples))
    kept = values > 1e-12 * values.max()
    modes = samples @ (vectors[:, kept] / np.sqrt(values[kept]))
    columns = np.reshape([spread(mode) for mode in modes.T], (modes.shape[1], size)).T
    return dirichlet, modes, equations.lift.extend(columns).T
