"""Smoothed-aggregation multigrid in lanes (Vanek, Mandel and Brezina, 1996).

PyAMG makes the prolongators once, from a typical matrix. They suit a sample less well the more its
coefficients vary against the typical ones, so a solve's error bound grows with that contrast.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind, indices
from ifol_fenicsx._assembly.layout import Sparsity
from ifol_fenicsx._solvers.ensemble.library import stored
from ifol_fenicsx._solvers.ensemble.linear.direct import Direct
from ifol_fenicsx._solvers.ensemble.linear.ordering import eliminate
from ifol_fenicsx._solvers.ensemble.linear.protocol import ByLane, Solve

_COARSEST = 600
_RESTART, _ITERATIONS = 8, 60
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
        amplification: For the typical matrix, the error over the preconditioned residual.
    """

    exact = False

    def __init__(
        self, pattern: Sparsity, matrix: Any, nodes: np.ndarray, modes: np.ndarray, symmetric: bool
    ) -> None:
        self.diagonal, self.amplification = matrix.diagonal(), 1.0
        self.symmetric = symmetric
        self.levels: list[_Level] = []
        for prolongator in _prolongators(matrix, nodes, modes):
            shape, ones = pattern.slots.copy(), prolongator.astype(bool)
            shape.data = np.ones(shape.nnz, bool)
            product = scipy.sparse.csr_array(shape @ ones)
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
        own = sum(e.pattern.size + e.product.nnz + 4 * e.pattern.order for e in self.levels)
        first = self.levels[0].pattern
        return own - first.size + 2 * _RESTART * first.order + self.coarsest.vectors

    @property
    def cycles(self) -> tuple[float, float]:
        """Estimates of the processor cycles to coarsen, and of one iteration."""
        coarsen, iterate = self.coarsest.cycles
        for pattern, prolongator, product in self.levels:
            coarsen += 2.5 * prolongator.nnz * (pattern.size + product.nnz) / pattern.order
            iterate += 3.5 * pattern.size + 2 * prolongator.nnz + 70 * pattern.order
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
        # Noise with a mean holds every mode, the smooth and slow ones above all.
        known = np.random.default_rng(0).uniform(-1, 2, pattern.order)
        rhs[:] = (matrix @ known)[:, None]
        bound = solver.bind(rhs, found)(0.0, 1e-4, True)[0]
        ratio = np.linalg.norm(found[:, 0] - known) / np.ravel(bound)[0]
        self.amplification = max(1.0, 4 * float(ratio)) if np.isfinite(ratio) else 1.0


class MultigridSolver:
    """One group's coarse matrices and Krylov basis.

    Attributes:
        pivots: Those of the coarsest matrix.
    """

    def __init__(self, method: Multigrid, lanes: Lanes, values: np.ndarray) -> None:
        self._method, self._library = method, stored(lanes)
        patterns = [each.pattern for each in method.levels] + [method.coarsest.elimination.pattern]
        matrices = [values, *(lanes.zeros(pattern.size) for pattern in patterns[1:])]
        coarsest = method.coarsest.solver(lanes, matrices[-1])
        self.pivots = coarsest.pivots
        links: list[Any] = [None, coarsest.factor, *[None] * 4]
        for i in reversed(range(len(patterns))):
            level = Struct(
                patterns[i].struct(matrices[i]), *lanes.zeros(4, patterns[i].order), *links
            )
            if i:
                product = lanes.zeros(method.levels[i - 1].product.nnz)
                links = [level, None, *method.transfers(lanes.dtype)[i - 1], product]
        self._level, self._basis = level, lanes.zeros(2 * _RESTART, patterns[0].order)
        self._rule, self._contrast, self._norm = lanes.zeros(6), lanes.zeros(), lanes.zeros()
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
        self._drift = 0.0
        return self._costs[0]

    def bind(self, rhs: np.ndarray, solution: np.ndarray) -> Solve:
        """Return the call that solves for these arrays."""
        rule, room = self._rule, (self._basis, _RESTART, _ITERATIONS)
        gcr = bind(self._library.gcr, self._level, rhs, solution, *room, rule)

        def solve(
            goal: ByLane | None, forcing: ByLane, wanted: np.ndarray | bool
        ) -> tuple[np.ndarray, float]:
            rule[0] = np.where(wanted, 0.0 if goal is None else goal, np.inf)
            rule[1] = forcing
            rule[4] = goal is None
            rule[3] = self._method.amplification * self._contrast
            rule[2] = 0.5 * rule[0] / np.sqrt(rule[3])
            iterations = gcr()
            if iterations == _ITERATIONS:
                # The lanes that have stalled have no solution to show.
                size = np.linalg.norm(solution, axis=0)
                final, rough = rule[3] * rule[5] > rule[0], rule[5] > rule[1] * size
                solution[:, np.where(size < rule[0], final, rough)] = np.nan
            return rule[3] * rule[5], iterations * self._costs[1]

        return solve

    def bind_norm(self, residual: np.ndarray) -> Callable[[], np.ndarray]:
        """Return the call that gives a residual's norm, after division by the diagonal."""
        measure = bind(self._library.jacobi_norm, self._level, residual, self._norm)
        return lambda: (measure(), self._norm.astype(np.float64))[1]


def _prolongators(matrix: Any, nodes: np.ndarray, modes: np.ndarray) -> list[Any]:
    """Return PyAMG's prolongators, without Dirichlet rows and without columns that are zero."""
    import pyamg  # It takes a while to load, and most problems need no multigrid.

    n, width = matrix.shape[0], nodes.shape[1]
    nodes = nodes[(nodes < n).any(axis=1)]
    rows = nodes[np.argsort(nodes.min(axis=1))].ravel()
    free = rows < n
    arrays = np.ones(n), (indices(np.flatnonzero(free)), indices(rows[free]))
    embed = scipy.sparse.csr_array(arrays, shape=(len(rows), n))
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
    found, keep = [], embed.T
    for level in hierarchy.levels[:-1]:
        prolongator = scipy.sparse.csr_array(keep @ level.P.tocsr())
        prolongator.eliminate_zeros()
        used = np.unique(prolongator.indices)
        keep = scipy.sparse.eye_array(prolongator.shape[1], format="csr")[used]
        found.append(prolongator[:, used].sorted_indices())
    return found
