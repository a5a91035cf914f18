"""A problem's discrete equations in float64, as NumPy vectors and PETSc matrices."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ifol_fenicsx._forms.weak_form import compile_form
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._solvers.reference.derivatives import Derivatives
from ifol_fenicsx._solvers.reference.lift import Lift
from ifol_fenicsx._solvers.reference.objects import empty_matrix, lasting

type Sample = Mapping[str, np.ndarray]

DIRICHLET_RTOL = 1e-5
"""A first guess that misses the Dirichlet values by less than this fraction just gets them."""


class Equations:
    """Assembles with DOLFINx. Vectors include ghosts, and every method is collective.

    Whoever uses its PETSc objects must be inside `petsc_work`.

    Attributes:
        comm: The communicator of those objects.
        free: For each dof, whether no Dirichlet condition holds it.
        owned: How many of this rank's dofs it owns; they come first.
        norms: The problem's `Norms`.
        field: For each dof, the number of its field.
        plain: The same equations with no constraints but the Dirichlet conditions.
        cycles: The processor cycles, by estimate, of all solves so far.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self.problem, self.weak, self.ranks = problem, problem.weak, problem.ranks
        self.comm = lasting(problem.comm)
        self.owned = problem.ranks.owned
        self.free = problem.boundary.free
        self.norms, self.field = problem.norms, problem.norms.field
        self.field_count = len(problem.fields)
        self.size = int(self.ranks.add(self.owned))
        self.plain = self
        self.cycles = 0.0

    @classmethod
    def of(cls, problem: DiscreteProblem) -> "Equations":
        """Return the problem's equations, which are made once."""
        kind = ConstrainedEquations if problem.constrained else Equations
        return problem.cached(Equations, lambda: kind(problem))

    @property
    def lift(self) -> Lift:
        """The harmonic extension of the Dirichlet values."""
        problem = self.problem
        return problem.cached(Lift, lambda: Lift(problem.fields, problem.boundary))

    def start(self, x: Sample) -> np.ndarray:
        """Return the first guess that needs no network: `plain_start`, or the unknown's values."""
        return self.plain_start(x) + (0.0 if self.departure is None else self.departure)

    def plain_start(self, x: Sample) -> np.ndarray:
        """Return the previous state, or the lift."""
        state = self.problem.state
        return self.with_boundary(x[state], x) if state else self.lift.start(x, self.problem.guess)

    @cached_property
    def departure(self) -> np.ndarray | None:
        """What the unknown's own values add to the lift of their boundary values, if that matters.

        It is what can choose among the solutions of a nonlinear problem, such as buckled states.
        """
        guess = np.where(self.lift.floating, 0.0, self.problem.guess)
        if self.problem.state or self.weak.linear or not self.finite(guess):
            return None
        departure = guess - self.lift.extend(guess[:, None])[:, 0]
        return departure if (self.norms(departure) > 1e-6 * self.norms(guess)).any() else None

    @cached_property
    def fixed_start(self) -> np.ndarray:
        """`start` for the Dirichlet values that no input changes."""
        lift = np.where(self.lift.floating & self.free, self.problem.guess, self.lift.fixed)
        return lift if self.departure is None else lift + self.departure

    def with_boundary(self, guess: np.ndarray, *samples: Sample) -> np.ndarray:
        """Give first guesses their Dirichlet values: smoothly, unless they nearly have them.

        Args:
            guess: One for each sample, or one for all, shape ([samples,] dofs).
            samples: The inputs. One may stand for all.
        """
        held = np.flatnonzero(~self.free)
        values = np.array([self.problem.boundary.on_host(x)[held] for x in samples])
        rows = np.array([self.ghosted(each) for each in np.atleast_2d(guess)])
        gaps = values - rows[:, held]
        rows = np.repeat(rows, len(gaps), axis=0) if len(rows) < len(gaps) else rows
        in_field = (self.field[held, None] == np.arange(self.field_count)) & (held < self.owned)[
            :, None
        ]
        gap, size = (self.ranks.add(each**2 @ in_field) for each in (gaps, values))
        finite = self.ranks.add(~np.isfinite(rows).all(axis=1)) == 0
        if (far := finite & (gap > DIRICHLET_RTOL**2 * size).any(axis=1)).any():
            changes = np.zeros((len(self.free), far.sum()))
            changes[held] = gaps[far].T
            rows[far] += self.lift.extend(changes).T
        rows[:, held] = values
        return rows[0] if guess.ndim == len(samples) == 1 else rows

    def residual(self, u: np.ndarray, x: Sample) -> np.ndarray:
        """Assemble the residual, with Dirichlet rows zero."""
        return np.where(self.free, self.ranks.add_copies(self.partial_residual(u, x)), 0.0)

    def partial_residual(self, u: np.ndarray, x: Sample) -> np.ndarray:
        """Assemble the residual over this rank's cells, with no regard to any condition."""
        partial = np.zeros(len(u))
        with self.weak.lock:
            self.weak.assign(x, u)
            fem.assemble_vector(partial, self._residual)
        return partial

    def jacobian(self, u: np.ndarray, x: Sample) -> PETSc.Mat:
        """Assemble into `matrix`. A Dirichlet row or column has only its diagonal entry."""
        matrix = self.matrix
        matrix.zeroEntries()
        with self.weak.lock:
            self.weak.assign(x, u)
            petsc.assemble_matrix(
                matrix, self.weak.compiled_jacobian, bcs=self.problem.bcs, diag=0.0
            )
        matrix.assemble()
        return self._fill_diagonal(matrix, self.free)

    def admissible(self, u: np.ndarray, x: Sample) -> bool:
        """Return whether the form's logarithms are defined at a state.

        The derivative of ln J is finite in an inverted cell, so the residual has false roots there.
        """
        if self._logarithms is None:
            return True
        with self.weak.lock:
            self.weak.assign(x, u)
            return not np.isnan(self.ranks.add(fem.assemble_scalar(self._logarithms)))

    def pull_back(
        self, u: np.ndarray, x: Sample, adjoint: np.ndarray
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Differentiate this rank's part of adjoint' residual, in the unknown and in the inputs."""
        function, derivatives = self._work
        with self.weak.lock:
            function.x.array[:] = adjoint
            return derivatives(u, x)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Jacobian's storage, which knows the modes that multigrid must keep."""
        return self._with_modes(empty_matrix(self.weak.compiled_jacobian))

    def modes(self) -> np.ndarray:
        """Return a constant for each component and a vector field's rotations, as columns."""
        columns = []
        for field in self.problem.fields:
            if not field.continuous and not (field.nodal and not field.element.is_quadrature):
                continue
            count, x = field.dofs.shape[1], field.space.tabulate_dof_coordinates()
            centre = self.ranks.add(x.sum(axis=0)) / self.ranks.add(len(x))
            for i in range(count):
                columns.append(np.zeros(len(self.free)))
                columns[-1][field.dofs[:, i]] = 1.0
                for j in range(i if count == self.weak.mesh.geometry.dim else 0):
                    columns.append(np.zeros(len(self.free)))
                    columns[-1][field.dofs[:, i]] = x[:, j] - centre[j]
                    columns[-1][field.dofs[:, j]] = centre[i] - x[:, i]
        return np.reshape(columns, (len(columns), len(self.free))).T

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """Return a PETSc vector that holds a copy of the owned values."""
        owned = np.array(values[: self.owned], np.float64)
        return PETSc.Vec().createWithArray(owned, (self.owned, self.size), comm=self.comm)

    def ghosted(self, owned: np.ndarray) -> np.ndarray:
        """Return a vector with ghosts from its owned values."""
        values = np.zeros(len(self.free))
        values[: self.owned] = owned[: self.owned]
        return self.ranks.add_copies(values)

    def finite(self, values: np.ndarray) -> bool:
        """Return whether a vector is finite on every rank."""
        return not self.ranks.add(not np.isfinite(values).all())

    def is_symmetric(self, matrix: PETSc.Mat) -> bool:
        """Return whether a matrix equals its transpose, to rounding in each row."""
        probe = self.vector(np.random.default_rng(0).standard_normal(self.owned))
        forward, backward = matrix.createVecs()
        matrix.mult(probe, forward)
        matrix.multTranspose(probe, backward)
        gap = self.norms(forward.array - backward.array)
        return bool((gap <= 1e-12 * self.norms(forward.array)).all())

    @cached_property
    def _work(self) -> tuple[fem.Function, Derivatives]:
        adjoint = fem.Function(self.weak.u.function_space)
        (test,) = self.weak.residual.arguments()
        return adjoint, Derivatives(self.weak, ufl.replace(self.weak.residual, {test: adjoint}))

    @cached_property
    def _logarithms(self) -> fem.Form | None:
        form = self.weak.logarithms(self.problem.written)
        return None if form.empty() else compile_form(form)

    @cached_property
    def _residual(self) -> fem.Form:
        return compile_form(self.weak.residual)

    def _with_modes(self, matrix: PETSc.Mat) -> PETSc.Mat:
        if self.field_count == 1 and self.problem.fields[0].dofs.shape[1] > 1:
            modes = self.modes()[: self.owned]
            if modes.shape[1]:
                modes = modes / np.sqrt(self.ranks.add(np.square(modes).sum(axis=0)))
                modes = modes @ np.linalg.inv(np.linalg.cholesky(self.ranks.add(modes.T @ modes))).T
                vectors = [self.vector(mode) for mode in modes.T]
                matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=self.comm))
        return matrix

    def _fill_diagonal(self, matrix: PETSc.Mat, free: np.ndarray) -> PETSc.Mat:
        """Give the other rows their field's mean diagonal, so that units do not show in it."""
        diagonal, free = matrix.getDiagonal(), free[: self.owned]
        field, count = self.field[: self.owned], self.field_count
        sums = self.ranks.add([np.bincount(field, w, count) for w in (diagonal.array, free)])
        means = np.where(sums[0] == 0, 1.0, sums[0] / np.maximum(sums[1], 1))
        diagonal.array[~free] = means[field[~free]]
        matrix.setDiagonal(diagonal)
        diagonal.destroy()
        return matrix


class ConstrainedEquations(Equations):
    """The equations in the z of `Constraints`. A state that is given may be a z or a whole u."""

    def __init__(self, problem: DiscreteProblem) -> None:
        super().__init__(problem)
        self.plain, self._constraints = Equations(problem), problem.constraints

    def residual(self, u: np.ndarray, x: Sample) -> np.ndarray:
        """Assemble E' P F, with the rows of Dirichlet dofs, slaves and pins zero."""
        partial = self.plain.partial_residual(self._constraints.prolong(u), x)
        return np.where(self.free, self._constraints.residual(partial), 0.0)

    def jacobian(self, u: np.ndarray, x: Sample) -> PETSc.Mat:
        """Assemble E' J E into `matrix`. Those rows and columns have only their diagonal entry."""
        whole = self.plain.jacobian(self._constraints.prolong(u), x)
        whole.ptap(self._prolongation, result=self.matrix)
        return self._fill_diagonal(self.matrix, self._constraints.free)

    def admissible(self, u: np.ndarray, x: Sample) -> bool:
        """Return whether the form's logarithms are defined at a state."""
        return self.plain.admissible(self._constraints.prolong(u), x)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """The Jacobian's storage. Its pattern is found when the first one has been assembled."""
        return self._with_modes(self.plain.matrix.ptap(self._prolongation))

    def modes(self) -> np.ndarray:
        """Return the constants and rotations, which are zero at the slaves."""
        modes = super().modes()
        if (ties := self._constraints.ties) is not None:
            modes[ties.slaves] = 0.0
        return modes

    @cached_property
    def _prolongation(self) -> PETSc.Mat:
        whole = self.plain.matrix
        rows = self._constraints.matrix(np.arange(*whole.getOwnershipRange()), self.size)
        arrays = *(each.astype(PETSc.IntType) for each in (rows.indptr, rows.indices)), rows.data
        return PETSc.Mat().createAIJ(
            whole.getSizes(), whole.getBlockSize(), csr=arrays, comm=self.comm
        )
