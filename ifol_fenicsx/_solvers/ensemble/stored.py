"""The engine's method for smaller meshes: a matrix in each lane, with a solver of its own."""

import math
from functools import partial

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes, bind
from ifol_fenicsx._assembly.protocol import Assembler
from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.ensemble import library
from ifol_fenicsx._solvers.ensemble.group import Group
from ifol_fenicsx._solvers.ensemble.linear.protocol import Accuracy, LinearSolver
from ifol_fenicsx._solvers.reference.equations import Equations

# The iterations that a multigrid solve is taken to need.
_ITERATIONS = 4


class Stored:
    """A linear solver, and the precision of the Jacobians. `Method` describes the rest.

    Args:
        equations: The equations.
        assembler: Their back end.
        solver: The solver.
        dtype: The precision.
        memory: The bytes that a group may take.
    """

    least_lanes = 1

    def __init__(
        self,
        equations: Equations,
        assembler: Assembler,
        solver: LinearSolver,
        dtype: np.dtype,
        memory: int,
    ) -> None:
        self.solver = solver
        self.dtype = dtype
        self.exact = solver.exact
        self.symmetric = solver.symmetric
        self.concurrent = assembler.concurrent
        self._equations = equations
        self._assembler = assembler
        self.lanes = Lanes.filling(dtype).count
        while self.lanes > 1 and self.bytes(self.lanes) > memory:
            self.lanes //= 2

    def __str__(self) -> str:
        return f"{self.solver} in {self.dtype}"

    def bytes(self, lanes: int) -> int:
        """Return the memory of one group."""
        inputs = sum(math.prod(each.shape) for each in self._equations.problem.inputs.values())
        size = self._equations.size
        narrow = self._assembler.layout.pattern.size + self.solver.vectors + 4 * size + inputs
        return lanes * (self.dtype.itemsize * narrow + 8 * (5 * size + inputs))

    def group(self, lanes: int) -> "StoredGroup":
        """Return a new group."""
        compile_for(self._assembler, Lanes(lanes, self.dtype))
        return StoredGroup(self._equations, self._assembler, self.solver, Lanes(lanes, self.dtype))


def compile_for(assembler: Assembler, lanes: Lanes) -> None:
    """Compile all that a group needs."""
    kernels = assembler.compilations(lanes, None)
    library.compile_all([partial(library.stored, lanes), *kernels, library.symbolic])


class StoredGroup(Group):
    """A group that assembles its Jacobians. `Group` describes the methods.

    Attributes:
        solver: The linear solver, with its memory.
    """

    # float32 limits what one multigrid solve can reach.
    finest = 1e-3

    def __init__(
        self, equations: Equations, assembler: Assembler, solver: LinearSolver, lanes: Lanes
    ) -> None:
        c = library.stored(lanes)
        super().__init__(equations, assembler, lanes, c)
        n, arrays = self.free, self.arrays
        self.exact = solver.exact
        self.solver = solver.solver(lanes, arrays.values)
        prepare, solve = solver.cycles
        self._jacobian_cycles = assembler.jacobian_cycles(lanes)
        if self.exact:
            self.costs = self._residual_cycles + solve, self._jacobian_cycles + prepare
        else:
            self.costs = self._residual_cycles + _ITERATIONS * solve, self._jacobian_cycles
        self._regular: np.ndarray | None = None
        self._definite: np.ndarray | None = None
        # Multigrid's test is dear, and a Dirichlet condition on every component makes it needless.
        self._check_regular = self.exact or bool(equations.lift.floating.any())

        self._before = lanes.double.zeros(n)
        self._rhs, self._spare = lanes.zeros(2, n)
        self._rhs_scale, diagonal = np.ones((2, lanes.count))
        matrix = self.layout.pattern.struct(arrays.values)
        self._sum_diagonal = bind(c.diagonal_sum, matrix, diagonal)
        scaling = diagonal, self._rhs, self._rhs_scale
        self._scale_residual = bind(c.scale_residual, n, arrays.result, *scaling)
        self._spare_norms = self.bind_norms(self._spare)
        self._solve = self.solver.bind(self._rhs, self._step)
        self._solve_spare = self.solver.bind(self._rhs, self._spare)
        if not self.exact:
            self._jacobi_norm = self.solver.bind_norm(self._rhs)  # type: ignore[attr-defined]
        noise = np.random.default_rng(0).random(n).astype(lanes.dtype)
        self._absolute_product = bind(c.absolute_product, matrix, self._spare, noise, self._rhs)
        rule = np.array([convergence.REACH, convergence.SLACK, convergence.ROUNDING])
        model = matrix, self._step, self._scale, self._spare, self._before, arrays.result
        self._count_defects = bind(c.count_defects, *model, rule, self._sum)

    def linearise(self, drift: float = np.inf, transposed: bool = False) -> None:
        self.assembly.jacobian(transposed)
        self._sum_diagonal()
        self.cycles += self._jacobian_cycles + self.solver.prepare(drift)
        self.jacobian = transposed
        self._regular = self._definite = None

    def correct(self, accuracy: Accuracy, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._scale_residual()
        self._scale[:] = self._rhs_scale
        if accuracy.goals is not None:
            accuracy = accuracy._replace(goals=accuracy.goals / self._scale)
        bound, cycles = self._solve(accuracy, wanted)
        self.cycles += cycles
        return self._step_norms() * self._scale, bound * self._scale

    def merit(self) -> np.ndarray:
        self._scale_residual()
        if not self.exact:
            return self._jacobi_norm()[None] * self._rhs_scale
        return self._solved_norms() * self._rhs_scale

    def adopt_merit(self) -> None:
        self._step[...] = self._spare
        self._scale[:] = self._rhs_scale

    def model_holds(self, error: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        self._before[...] = self.arrays.result[: self.free]
        self._spare[...] = self.iterate[: self.free]
        scale = self._scale.copy()
        self._scale *= convergence.stretch(error)
        self.advance(convergence.REACH * wanted, self.arrays.u)
        self.residual()
        self._count_defects()
        self._scale[:] = scale
        return wanted & (self._sum == 0)

    def regular(self, wanted: np.ndarray) -> np.ndarray:
        """Estimate Skeel's condition number, which no unit changes, by the power method."""
        if self._regular is None and self._check_regular:
            self._spare[...] = 1.0
            norms = np.full((self.fields, self.lanes.count), np.sqrt(self.free))
            for _ in range(min(self.fields, 2)):
                self._absolute_product()
                before, norms = norms, self._solved_norms()
            growth = convergence.relative_error(norms, before)
            self._regular = growth * np.finfo(self.lanes.dtype).eps < convergence.SINGULAR
        return wanted if self._regular is None else self._regular & wanted

    def definite(self) -> np.ndarray:
        if self._definite is None:
            pivots = np.ascontiguousarray(self.solver.pivots.T)
            self._definite = (pivots.min(axis=1) > 0).astype(int) - (pivots.max(axis=1) < 0)
        return self._definite

    def couplings(self, lane: int) -> np.ndarray:
        matrix = abs(self.layout.pattern.matrix(self.arrays.values[:, lane]))
        masks = self.field[: self.free, None] == np.arange(self.fields)
        images = matrix @ (masks / np.sqrt(np.bincount(self.field, minlength=self.fields)))
        return np.sqrt(masks.T @ images**2)

    def _solved_norms(self) -> np.ndarray:
        """Solve roughly for `_rhs`, into `_spare`."""
        self.cycles += self._solve_spare(Accuracy(0.1), np.ones(self.lanes.count, bool))[1]
        return self._spare_norms()
