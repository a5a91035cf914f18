"""A prediction and a learned coarse space inside a user's own DOLFINx solver."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._solvers.reference.equations import Equations, Sample


class _Balanced:
    """A PETSc preconditioner: Q + (1 - Q J) S (1 - J Q), for the user's own preconditioner S.

    Q = Z (Z' J Z)^-1 Z' solves in the coarse space Z. The whole is symmetric if J and S are, so
    conjugate gradients can use it.

    Attributes:
        vectors: Z on the owned dofs, shape (vectors, dofs).
    """

    def __init__(self, smoother: PETSc.PC, vectors: np.ndarray, add: Callable) -> None:
        self.smoother, self.vectors, self._add = smoother, vectors, add
        self._inverse: np.ndarray | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self.smoother.setOperators(*pc.getOperators())
        self.smoother.setUp()
        self.smoother.setUpOnBlocks()
        self._inverse = None

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        matrix, work = pc.getOperators()[0], rhs.duplicate()
        if self._inverse is None:
            self._inverse = self._invert(matrix, result, work)
        result.array[:] = first = self._coarse(rhs.array_r)
        matrix.mult(result, work)
        work.aypx(-1.0, rhs)
        self.smoother.apply(work, result)
        matrix.mult(result, work)
        result.array[:] += first - self._coarse(work.array_r)
        work.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.smoother.view(viewer)

    def replace(self, vectors: np.ndarray) -> None:
        """Take another coarse space."""
        self.vectors, self._inverse = vectors, None

    def _coarse(self, residual: np.ndarray) -> np.ndarray:
        return self._inverse @ self._add(self.vectors @ residual) @ self.vectors

    def _invert(self, matrix: PETSc.Mat, given: PETSc.Vec, image: PETSc.Vec) -> np.ndarray:
        images = np.empty_like(self.vectors)
        for vector, row in zip(self.vectors, images, strict=True):
            given.array[:] = vector
            matrix.mult(given, image)
            row[:] = image.array_r
        reduced = np.nan_to_num(self._add(self.vectors @ images.T))
        # The vectors may be nearly dependent, and a saddle point makes the matrix nearly singular.
        scale = np.abs(reduced.diagonal())
        scale = np.divide(1, np.sqrt(scale), out=np.zeros(len(scale)), where=scale > 0)
        return scale[:, None] * np.linalg.pinv(scale[:, None] * reduced * scale, 1e-9) * scale


def check_solver(problem: DiscreteProblem, target: object) -> None:
    """Refuse what is no solver for the problem's unknown."""
    if not isinstance(target, petsc.NonlinearProblem | petsc.LinearProblem):
        raise TypeError(
            "accelerate takes a NonlinearProblem or LinearProblem of dolfinx.fem.petsc, not "
            f"{type(target).__name__}."
        )
    V = problem.unknown.function_space
    theirs = target.u.function_space if isinstance(target.u, fem.Function) else None
    if (
        theirs is None
        or theirs.ufl_domain() != V.ufl_domain()
        or theirs.ufl_element() != V.ufl_element()
    ):
        raise ValueError(
            "The solver's unknown is not in the operator's function space. Make a Problem on the "
            "solver's mesh, and use op.on(problem)."
        )


def attach(
    problem: DiscreteProblem,
    target: petsc.NonlinearProblem | petsc.LinearProblem,
    x: Sample,
    prediction: np.ndarray,
    coarse_space: Callable[[], np.ndarray],
) -> None:
    """Write a prediction to a solver's unknown, and wrap its preconditioner. Collective."""
    equations = Equations.of(problem)
    guess = equations.with_boundary(prediction, x)
    target.u.x.array[:] = guess if equations.finite(guess) else equations.start(x)

    linear = isinstance(target, petsc.LinearProblem)
    ksp = target.solver if linear else target.solver.getKSP()
    if ksp.getType() == "preonly":
        # A direct solver takes no first guess and has nothing to gain from a coarse space.
        return
    if linear:
        target.x.array[:] = target.u.x.array[: equations.owned]
        ksp.setInitialGuessNonzero(True)
    vectors = np.nan_to_num(coarse_space()[:, : equations.owned].astype(np.float64))
    pc = ksp.getPC()
    if pc.getType() == "python" and isinstance(pc.getPythonContext(), _Balanced):
        pc.getPythonContext().replace(vectors)
        return
    if pc.getType() is None:
        # PETSc picks its default only when it reads options, which it has not if none were given.
        pc.setType("ilu" if equations.comm.size == 1 else "bjacobi")
    context = _Balanced(pc, vectors, equations.ranks.add)
    wrapper = PETSc.PC().createPython(context, comm=equations.comm)
    wrapper.setOperators(target.A, target.P_mat or target.A)
    ksp.setPC(wrapper)
