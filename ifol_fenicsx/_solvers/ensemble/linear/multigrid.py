"""Smoothed-aggregation multigrid in lanes (Vanek, Mandel and Brezina, 1996).

PyAMG makes the prolongators once, from a typical matrix. They suit a sample less well the more its
coefficients vary against the typical ones, so a solve's error bound grows with that contrast.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind, indices
from ifol_fenicsx._assembly.layout import Sparsity
from ifol_fenicsx._solvers.ensemble.library import stored
from ifol_fenicsx._solvers.ensemble.linear.direct import Direct
from ifol_fenicsx._solvers.ensemble.linear.ordering import eliminate
from ifol_fenicsx._solvers.ensemble.linear.protocol import Accuracy, Solve

_COARSEST = 600
_RESTART = 8
# The contrast whose root is as much as is forgiven of any greater one.
_MODERATE = 30.0
# The coarse matrices are made anew once the state has changed by this fraction.
_DRIFT = 0.25


class _Level(NamedTuple):
    pattern: Sparsity
    prolongator: Any
    product: Any


class Multigrid:
    """A hierarchy of patterns and prolongators, which all groups share.

    Args:
        pattern: The finest pattern.
        matrix: A typical matrix of that pattern.
        nodes: The row of each node and component. A Dirichlet dof's is past the last row.
        modes: The constants and rigid motions, shape (rows and Dirichlet dofs, modes).
        symmetric: Whether every matrix is symmetric.

    Attributes:
        definite: Whether the typical matrix is known to be so, and all are symmetric.
        amplification: For the typical matrix, the error over the preconditioned residual.
    """

    exact = False

    def __init__(
        self, pattern: Sparsity, matrix: Any, nodes: np.ndarray, modes: np.ndarray, symmetric: bool
    ) -> None:
        self.diagonal, self.amplification = matrix.diagonal(), 1.0
        self.symmetric = symmetric
        self.definite = False
        self.levels: list[_Level] = []
        for prolongator in _prolongators(matrix, nodes, modes):
            ones = _ones(prolongator)
            product = csr_array(_ones(pattern.slots) @ ones)
            self.levels.append(_Level(pattern, prolongator, product))
            pattern = Sparsity(ones.T @ product)
        small = self.levels and pattern.order <= 10 * _COARSEST
        elimination = eliminate(pattern, pattern.order**2) if small else None
        if elimination is None:
            raise ValueError("The matrix cannot be coarsened.")
        self.coarsest = Direct(elimination, symmetric)
        self._rows: dict[np.dtype, list[list[Struct]]] = {}

    def __str__(self) -> str:
        return f"multigrid on {len(self.levels) + 1} levels"

    @property
    def vectors(self) -> int:
        """The memory of one group, in numbers for each lane."""
        own = sum(e.pattern.size + e.product.nnz + 7 * e.pattern.order for e in self.levels)
        first = self.levels[0].pattern
        return (
            own
            - first.size
            + (3 if self.definite else 2 * _RESTART) * first.order
            + self.coarsest.vectors
        )

    @property
    def cycles(self) -> tuple[float, float]:
        """Estimates of the processor cycles to coarsen, and of one iteration."""
        coarsen, iterate = self.coarsest.cycles
        for pattern, prolongator, product in self.levels:
            coarsen += 2.5 * prolongator.nnz * (pattern.size + product.nnz) / pattern.order
            iterate += (
                3.5 * pattern.size
                + 2 * prolongator.nnz
                + (30 if self.definite else 70) * pattern.order
            )
        return coarsen, iterate

    def solver(self, lanes: Lanes, values: np.ndarray) -> "MultigridSolver":
        """Return a solver for one group's matrix."""
        return MultigridSolver(self, lanes, values)

    def transfers(self, dtype: np.dtype) -> list[list[Struct]]:
        """Return each level's prolongator, its transpose and the pattern of A P, as C `Rows`."""

        def rows(matrix: Any, weighted: bool = True) -> Struct:
            weights = matrix.data.astype(dtype) if weighted else None
            return Struct(indices(matrix.indptr), indices(matrix.indices), weights)

        if dtype not in self._rows:
            self._rows[dtype] = [
                [
                    rows(each.prolongator),
                    rows(each.prolongator.T.tocsr()),
                    rows(each.product, False),
                ]
                for each in self.levels
            ]
        return self._rows[dtype]

    def calibrate(self, lanes: Lanes, matrix: Any) -> None:
        """Measure `amplification`, on a solve with the typical matrix whose answer is known."""
        pattern = self.levels[0].pattern
        values, (rhs, found) = lanes.zeros(pattern.size), lanes.zeros(2, pattern.order)
        values[:] = matrix[pattern.rows, pattern.columns][:, None]
        solver = self.solver(lanes, values)
        solver.prepare(np.inf)
        self.definite = self.symmetric and abs(np.sign(solver.pivots[:, 0]).mean()) == 1
        # Noise with a mean holds every mode, the smooth and slow ones above all.
        known = np.random.default_rng(0).uniform(-1, 2, pattern.order)
        rhs[:] = (matrix @ known)[:, None]
        bound = solver.bind(rhs, found)(Accuracy(1e-4), np.ones(lanes.count, bool))[0]
        measured = float(solver.amplification[0])
        ratio = np.linalg.norm(found[:, 0] - known) / np.ravel(bound)[0]
        self.amplification = max(1.0, 4 * float(ratio) * measured) if np.isfinite(ratio) else 1.0


class MultigridSolver:
    """One group's coarse matrices and Krylov basis.

    Attributes:
        pivots: Those of the coarsest matrix.
        amplification: That of the last solve, in each lane.
    """

    def __init__(self, method: Multigrid, lanes: Lanes, values: np.ndarray) -> None:
        self._method, self._library = method, stored(lanes)
        patterns = [each.pattern for each in method.levels] + [method.coarsest.elimination.pattern]
        matrices = [values, *(lanes.zeros(pattern.size) for pattern in patterns[1:])]
        coarsest = method.coarsest.solver(lanes, matrices[-1])
        self.pivots = coarsest.pivots
        self._inverse_pivots = coarsest.inverse
        links: list[Any] = [None, coarsest.factor, *[None] * 4]
        for i in reversed(range(len(patterns))):
            pattern = patterns[i]
            widest = np.diff(pattern.nodes).max()
            nodes = (
                len(pattern.nodes) - 1,
                widest,
                pattern.nodes,
                lanes.zeros(widest * pattern.order),
            )
            level = Struct(
                pattern.struct(matrices[i]), *nodes, *lanes.zeros(4, pattern.order), *links
            )
            if i:
                product = lanes.zeros(method.levels[i - 1].product.nnz)
                links = [level, None, *method.transfers(lanes.dtype)[i - 1], product]
        self._level = level
        self._room = lanes.zeros(3 if method.definite else 2 * _RESTART, patterns[0].order)
        self._rule, self._contrast, self._norm = lanes.zeros(6), lanes.zeros(), lanes.zeros()
        self.amplification = self._rule[2]
        self._invert = bind(self._library.invert_diagonal, level)
        self._coarsen = bind(self._library.coarsen, level)
        typical = method.diagonal.astype(lanes.dtype)
        self._find_contrast = bind(self._library.find_contrast, level, typical, self._contrast)
        self._costs = method.cycles
        self._drift = 0.0

    def prepare(self, drift: float) -> float:
        """Take in a new matrix, for a state that has moved by a relative `drift` since the last."""
        self._invert()
        self._find_contrast()
        self._drift += drift
        if self._drift < _DRIFT:
            return 0.0
        self._coarsen()
        if self._method.definite:
            # Conjugate gradients need a definite cycle, even where a Jacobian is not.
            np.copysign(self._inverse_pivots, self._method.diagonal[0], self._inverse_pivots)
        self._drift = 0.0
        return self._costs[0]

    def bind(self, rhs: np.ndarray, solution: np.ndarray) -> Solve:
        """Return the call that solves for these arrays."""
        method, given = self._method, (self._level, rhs, solution, self._room, self._rule)
        c = self._library
        krylov = bind(c.cg, *given) if method.definite else bind(c.gcr, *given, _RESTART)
        goal, forcing, amplification, alone, convex, bound = self._rule

        def solve(accuracy: Accuracy, wanted: np.ndarray) -> tuple[np.ndarray, float]:
            alone[:] = accuracy.goals is None
            goal[:] = np.where(wanted, 0.0 if accuracy.goals is None else accuracy.goals[0], np.inf)
            forcing[:] = accuracy.forcing
            convex[:] = accuracy.convex
            # The contrast bounds the loss, which short of extremes is nearer to its root.
            loss = np.maximum(np.sqrt(self._contrast), self._contrast / _MODERATE)
            amplification[:] = method.amplification * loss
            iterations = krylov()
            solution[:, np.isnan(bound)] = np.nan
            return bound.astype(np.float64), iterations * self._costs[1]

        return solve

    def bind_norm(self, residual: np.ndarray) -> Callable[[], np.ndarray]:
        """Return the call that gives a residual's norm, after division by the diagonal."""
        measure = bind(self._library.jacobi_norm, self._level, residual, self._norm)
        return lambda: (measure(), self._norm.astype(np.float64))[1]


def _ones(matrix: csr_array) -> csr_array:
    return csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _prolongators(matrix: Any, nodes: np.ndarray, modes: np.ndarray) -> list[Any]:
    """Return PyAMG's prolongators, without Dirichlet rows and without columns that are zero."""
    import pyamg  # It takes a while to load, and most problems need no multigrid.

    n, width = matrix.shape[0], nodes.shape[1]
    nodes = nodes[(nodes < n).any(axis=1)]
    rows = nodes[np.argsort(nodes.min(axis=1))].ravel()
    free = rows < n
    arrays = np.ones(n), (indices(np.flatnonzero(free)), indices(rows[free]))
    embed = csr_array(arrays, shape=(len(rows), n))
    mean = matrix.diagonal().mean()
    blocks = embed @ ((matrix + matrix.T) / (2 * mean)) @ embed.T
    blocks = (blocks + scipy.sparse.diags_array(1.0 * ~free)).tobsr((width, width))
    with warnings.catch_warnings(action="ignore"):
        hierarchy = pyamg.smoothed_aggregation_solver(
            blocks if width > 1 else blocks.tocsr(),
            modes[rows] * free[:, None],
            # The other weightings estimate an eigenvalue with NumPy's global random numbers.
            smooth=("jacobi", {"omega": 1.6, "weighting": "local"}),
            improve_candidates=None,
            max_coarse=min(_COARSEST, n // 2) // modes.shape[1],
        )
    found, kept = [], np.flatnonzero(free)[np.argsort(rows[free])]
    for level in hierarchy.levels[:-1]:
        # Zeros within a block are kept, so that a coarse node's rows have the same columns.
        prolongator = csr_array(level.P.tocsr())[kept]
        kept = np.unique(prolongator.indices[prolongator.data != 0])
        found.append(prolongator[:, kept].sorted_indices())
    return found
