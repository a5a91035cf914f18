"""One group of lanes: its arrays, and the operations that Newton's method does on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes, bind, indices
from ifol_fenicsx._assembly.protocol import Arrays, Assembler
from ifol_fenicsx._solvers import convergence
from ifol_fenicsx._solvers.ensemble.library import numeric
from ifol_fenicsx._solvers.ensemble.linear.protocol import LinearSolver
from ifol_fenicsx._solvers.reference.equations import Equations


class Method(NamedTuple):
    """A linear solver, and the precision of the Jacobian and the corrections."""

    solver: LinearSolver
    dtype: np.dtype

    def __str__(self) -> str:
        return f"{self.solver} in {self.dtype}"


class System(NamedTuple):
    """Equations for Newton's method.

    Attributes:
        point: The array that holds the first guess, and each state to evaluate.
        evaluate: Assembles their residual at that state, into the group's `arrays.result`.
        linear: Whether their Jacobian is the same at every state.
        transposed: Whether it is the transpose of the form's.
    """

    point: np.ndarray
    evaluate: Callable[[], None]
    linear: bool
    transposed: bool = False


class Group:
    """The memory in which some samples are solved together. One thread uses it at a time.

    Attributes:
        arrays: What the back end reads and writes.
        assembly: The back end.
        iterate: Newton's iterate.
        costs: The processor cycles, by estimate, of a step with the old Jacobian and of a new one.
        sign: 1 if the solution minimises an energy, -1 if it maximises one, and otherwise 0.
        cycles: Those of all assembly so far.
        jacobian: What the matrix is: False for the Jacobian, True for its transpose, None if unset.
    """

    def __init__(
        self, equations: Equations, assembler: Assembler, method: Method, count: int
    ) -> None:
        self.lanes = lanes = Lanes(count, method.dtype)
        self.layout = layout = assembler.layout
        self.exact, self._library = method.solver.exact, numeric(lanes)
        self.free, self.fields = layout.pattern.order, equations.field_count
        self.field = indices(equations.field[layout.dofs])
        sizes = {n: int(np.prod(each.shape)) for n, each in equations.problem.inputs.items()}
        self.arrays = arrays = Arrays(layout, sizes, lanes)
        self.assembly, self._constraints = assembler.assembly(arrays), equations.problem.constraints
        self.solver = method.solver.solver(lanes, arrays.values)
        self.iterate, self._residual = (lanes.double.zeros(n) for n in (len(arrays.u), self.free))
        self._rhs, self._step, self._spare = lanes.zeros(3, self.free)
        self._scale, self._rhs_scale, self._diagonal, self._length, self._count = np.ones(
            (5, count)
        )
        self._norms = np.zeros((self.fields, count))
        self._matrix = layout.pattern.struct(arrays.values)
        self._assembly_costs, costs = assembler.cycles(lanes), method.solver.cycles
        step = self._assembly_costs[0] + costs[1] * (1 if self.exact else 4)
        self.costs = step, self._assembly_costs[1] + costs[0] * self.exact
        self.cycles, self.sign = 0.0, 0
        self.jacobian: bool | None = None
        self._regular: np.ndarray | None = None
        self._definite: np.ndarray | None = None
        # Multigrid's test is dear, and a Dirichlet condition on every component makes it needless.
        self._check_regular = self.exact or bool(equations.lift.floating.any())
        self._problem_norms = equations.norms
        self._components: np.ndarray | None = None
        self._bind()

    def pack(self, rows: np.ndarray, lanes: np.ndarray, dofs: bool = True) -> None:
        """Fill an array in lanes from one row for each lane; with `dofs`, in the layout's order."""
        rows = np.ascontiguousarray(rows, np.float64)
        assert rows.size == lanes.size
        bind(self._library.pack, len(lanes), self.layout.dofs if dofs else None, rows, lanes)()

    def unpack(self, lanes: np.ndarray, dofs: bool = True) -> np.ndarray:
        """Return one row for each lane: the inverse of `pack`."""
        rows, source = np.empty(lanes.shape[::-1]), self.layout.positions if dofs else None
        bind(self._library.unpack, len(lanes), source, np.ascontiguousarray(lanes), rows)()
        return rows

    def restrict(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        """Return `Constraints.restrict` of a vector in lanes."""
        if not self._constraints:
            return vector
        return self._constraints.restrict(vector[self.layout.positions], transposed)[
            self.layout.dofs
        ]

    def residual(self) -> None:
        """Assemble the residual at `arrays.u`."""
        self.assembly.residual()
        self.cycles += self._assembly_costs[0]

    def linearise(self, drift: float = np.inf, transposed: bool = False) -> None:
        """Assemble the Jacobian at `arrays.u`, which has moved by `drift`; prepare the solver."""
        self.assembly.jacobian(transposed)
        self._sum_diagonal()
        self.solver.prepare(drift)
        self.cycles += self._assembly_costs[1]
        self.jacobian, self._regular, self._definite = transposed, None, None

    def sizes(self) -> np.ndarray:
        """Return the norm of each field of the iterate, shape (fields, lanes)."""
        self._iterate_norms()
        return self._norms.copy()

    def variations(self) -> np.ndarray:
        """Return the norm of each field of the iterate, less each component's mean."""
        norms, dofs = self._problem_norms, self.layout.dofs
        count = len(norms.nodal)
        if self._components is None:
            # Slaves are zero here, whatever their values, so they get a label of their own.
            ties = self._constraints.ties
            labels = norms.component.copy()
            labels[[] if ties is None else ties.slaves] = count
            self._components = indices(labels[dofs])
        moments = np.empty((count + 1, 2, self.lanes.count))
        bind(self._library.moments, len(dofs), count + 1, self._components, self.iterate, moments)()
        counts = np.bincount(self._components, minlength=count)[:count, None]
        offsets = norms.nodal[:, None] * moments[:count, 0] ** 2 / np.maximum(counts, 1)
        squares = np.zeros_like(self._norms)
        np.add.at(squares, norms.field_of_component, moments[:count, 1] - offsets)
        return np.sqrt(np.maximum(squares, 0.0))

    def correct(self, goal: Any, forcing: Any, wanted: np.ndarray) -> tuple[np.ndarray, Any]:
        """Solve J d = `arrays.result`, and return the fields' norms of d and a bound on its error.

        Args:
            goal: The error allowed if d is smaller than this. With None, `forcing` alone counts,
                and a lane that has met it gains nothing from the iterations that others need.
            forcing: The relative error allowed otherwise.
            wanted: The lanes that matter.
        """
        self._scale_residual()
        self._scale[:] = self._rhs_scale
        bound = self._solve(None if goal is None else goal / self._scale, forcing, wanted)
        self._step_norms()
        return self._norms * self._scale, bound * self._scale

    def merit(self) -> np.ndarray:
        """Return the norms of an estimate of J^-1 r, for r in `arrays.result`.

        A factorisation gives the simplified Newton correction itself, and multigrid r / diag J.
        """
        self._scale_residual()
        if not self.exact:
            return self._jacobi_norm()[None] * self._rhs_scale
        self._solve_spare()
        self._spare_norms()
        return self._norms * self._rhs_scale

    def slope(self) -> np.ndarray:
        """Return the correction times `arrays.result`, in a unit that each correction sets."""
        self._slope()
        return self._count.copy()

    def adopt_merit(self) -> None:
        """Take the simplified Newton correction of the last `merit` as the correction."""
        self._step[...], self._scale[:] = self._spare, self._rhs_scale

    def advance(self, length: np.ndarray, point: np.ndarray) -> None:
        """Write iterate - length d to `arrays.u` or to `arrays.direction`."""
        self._length[:] = np.where(length == 0, 0.0, length * self._scale)
        self._advance[point is self.arrays.u]()

    def model_holds(self, error: np.ndarray) -> np.ndarray:
        """Test the linear model at the iterate, whose residual is in `arrays.result`."""
        self._residual[...] = self.arrays.result[: self.free]
        self._spare[...] = self.iterate[: self.free]
        scale = self._scale.copy()
        self._scale *= convergence.stretch(error)
        self.advance(np.full(self.lanes.count, convergence.REACH), self.arrays.u)
        self.residual()
        self._count_defects()
        self._scale[:] = scale
        return self._count == 0

    def regular(self, wanted: np.ndarray) -> np.ndarray:
        """Return whether each Jacobian's condition number is within reach of the precision.

        The number is Skeel's, from the power method on J^-1 |J|, so no field's unit changes it.
        """
        if self._regular is None and self._check_regular:
            self._spare[...], self._norms[...] = 1.0, np.sqrt(self.free)
            for _ in range(min(self.fields, 2)):
                before = self._norms.copy()
                self._absolute_product()
                self._solve_spare(0.0, 0.1, True)
                self._spare_norms()
            growth = convergence.relative_error(self._norms, before)
            self._regular = growth * np.finfo(self.lanes.dtype).eps < convergence.SINGULAR
        return wanted if self._regular is None else self._regular & wanted

    def definite(self) -> np.ndarray:
        """Return 1 for each lane whose pivots are all positive, -1 if all negative, or else 0."""
        if self._definite is None:
            pivots = np.ascontiguousarray(self.solver.pivots.T)
            self._definite = (pivots.min(axis=1) > 0).astype(int) - (pivots.max(axis=1) < 0)
        return self._definite

    def couplings(self, lane: int) -> np.ndarray:
        """Return the `couplings` of `convergence.field_scales` for one lane."""
        matrix = abs(self.layout.pattern.matrix(self.arrays.values[:, lane]))
        masks = self.field[: self.free, None] == np.arange(self.fields)
        images = matrix @ (masks / np.sqrt(np.bincount(self.field, minlength=self.fields)))
        return np.sqrt(masks.T @ images**2)

    def _bind(self) -> None:
        c, arrays, n, matrix = self._library, self.arrays, self.free, self._matrix
        fields = self.fields, self.field
        self._iterate_norms = bind(c.wide_norms, len(arrays.u), *fields, self.iterate, self._norms)
        self._step_norms = bind(c.narrow_norms, n, *fields, self._step, self._norms)
        self._spare_norms = bind(c.narrow_norms, n, *fields, self._spare, self._norms)
        self._slope = bind(c.slope, n, self._step, arrays.result, self._count)
        self._sum_diagonal = bind(c.diagonal_sum, matrix, self._diagonal)
        scaling = self._diagonal, self._rhs, self._rhs_scale
        self._scale_residual = bind(c.scale_residual, n, arrays.result, *scaling)
        self._solve = self.solver.bind(self._rhs, self._step)
        self._solve_spare = self.solver.bind(self._rhs, self._spare)
        if not self.exact:
            self._jacobi_norm = self.solver.bind_norm(self._rhs)  # type: ignore[attr-defined]
        self._advance = [
            bind(c.advance, n, self.iterate, self._step, self._length, point)
            for point in (arrays.direction, arrays.u)
        ]
        noise = np.random.default_rng(0).random(n).astype(self.lanes.dtype)
        self._absolute_product = bind(c.absolute_product, matrix, self._spare, noise, self._rhs)
        rule = np.array([convergence.REACH, convergence.SLACK, convergence.ROUNDING])
        model = matrix, self._step, self._scale, self._spare, self._residual, arrays.result
        self._count_defects = bind(c.count_defects, *model, rule, self._count)
