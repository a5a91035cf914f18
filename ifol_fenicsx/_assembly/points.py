"""Taking a list of quadrature points out of a generated kernel."""

from collections.abc import Sequence

import numpy as np

from ifol_fenicsx._assembly.jax.basis import Basis
from ifol_fenicsx._assembly.jax.kernels import Kernel, Term
from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._models.points import Gather, Points


def count_points(kernel: Kernel) -> int:
    """Return the number of a kernel's points on this rank.

    Point q of the kernel's entity e has the number e * kernel.shape[0] + q.
    """
    return kernel.entities * kernel.shape[0]


def take_points(kernel: Kernel, numbers: np.ndarray) -> Points:
    """Return some points of a kernel, whose arrays must be on the host, in float64."""
    entity, point = np.divmod(np.asarray(numbers, np.int64), kernel.shape[0])
    chunk, cell = np.divmod(entity, kernel.shape[1])
    bases = dict(zip(kernel.sources, kernel.bases, strict=True))

    def gather(terms: Sequence[tuple[Basis, Term]]) -> Gather:
        parts = [_term(basis, term, chunk, cell, point, kernel.shape[1]) for basis, term in terms]
        nodes = max((len(dofs) for dofs, _ in parts), default=1)
        indices = np.zeros((nodes, len(parts), len(point)), np.int32)
        weights = np.zeros(indices.shape)
        for row, (dofs, factors) in enumerate(parts):
            indices[:, row] = dofs[0]
            indices[: len(dofs), row] = dofs
            weights[: len(dofs), row] = factors
        return Gather.of(indices, weights)

    terms: dict[str | None, list[tuple[Basis, Term]]] = {None: []}
    keys: dict[Term, tuple[str | None, int]] = {}
    for term in kernel.variables:
        if term.field is None:
            keys[term] = term.name, term.component
        else:
            mine = terms.setdefault(term.name, [])
            keys[term] = term.name, len(mine)
            mine.append((bases[term.name, term.field], term))
    steps = [(s[0], keys[s[1]]) if s[0] == "variable" else s for s in kernel.program.steps]

    fixed = np.zeros((len(kernel.fixed), len(point)))
    for row, array in zip(fixed, kernel.fixed, strict=True):
        row[:] = np.broadcast_to(array, (len(array), *kernel.shape))[chunk, point, cell]
    return Points(
        fixed,
        gather(terms.pop(None)),
        {str(name): gather(each) for name, each in terms.items()},
        gather([(kernel.tests[t.field], t) for t in kernel.fluxes if t and t.field]),
        Program(tuple(steps), kernel.program.outputs),
    )


def _term(
    basis: Basis, term: Term, chunk: np.ndarray, cell: np.ndarray, point: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dofs that a term reads at each point and their factors, shape (nodes, points)."""
    first = 0
    for derivative, count in basis.rows:
        if derivative == term.derivative:
            break
        first += count
    row, table = first + np.minimum(point, count - 1), basis.table
    if table.variants is None:
        factors = table.values[chunk, row]
    else:
        factors = table.values[chunk, row, :, table.variants[chunk, cell]]
    if basis.differences:
        factors[:, 0] -= factors[:, 1:].sum(axis=1)
    dofs = basis.dofs.reshape(len(basis.dofs), -1, basis.components, cells)
    return dofs[chunk, :, term.component, cell].T, factors.T
