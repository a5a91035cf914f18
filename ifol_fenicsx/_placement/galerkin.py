"""Projecting a problem's equations on a basis Z, over the whole mesh.

One field is tested with the basis itself (Galerkin's method). That fails for saddle points, and
depends on the units where there are several fields. Those get W = J^-T Z, with J the Jacobian of a
typical sample, so that W' r is about the error whatever the equations' units or order.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ifol_fenicsx._assembly.c.kernels import VALUE, CompiledForm
from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.interpolator import as_numbered
from ifol_fenicsx._placement.pod import Metric
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.collective import everywhere, largest
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.reference.equations import Equations

type Rows = Mapping[str, np.ndarray]

ROWS_AT_ONCE = 32
# The step of the Jacobian's difference quotient, beside the solution's size.
_DIFFERENCE = 1e-7
_TEST_RTOL = 1e-4


class MeshResidual:
    """The residual of each integral, tested with some vectors. `of` makes one.

    Attributes:
        count: The number of integrals. A form that only FFCx takes counts as one.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, layout = problem, as_numbered(len(problem.guess))
        self._forms = {
            kernel.number: CompiledForm([kernel], list(problem.inputs), layout)
            for kernel in problem.kernels or ()
            if kernel.fluxes
        }
        self.count = 1 + int(largest(problem.comm, max(self._forms, default=0)))

    @classmethod
    def of(cls, problem: DiscreteProblem) -> "MeshResidual":
        """Return the problem's own, which is made once. Collective."""
        return problem.cached(cls, lambda: cls(problem))

    def __call__(self, u: np.ndarray, x: Rows, test: np.ndarray) -> np.ndarray:
        """Return the products, shape (integrals, samples, vectors). Collective.

        Args:
            u: The states, shape (samples, dofs).
            x: The inputs, shape (samples or 1, entries).
            test: The vectors, shape (vectors, dofs), in float64.
        """
        x = {name: np.broadcast_to(rows, (len(u), rows.shape[1])) for name, rows in x.items()}
        found = np.zeros((self.count, len(u), len(test)))
        if self._problem.kernels is None:
            found[0] = self._by_ffcx(u, x) @ test.T
        for number, form in self._forms.items():
            found[number] = self._in_lanes(form, u, x) @ test.T
        return self._problem.ranks.add(found)

    def _in_lanes(self, form: CompiledForm, u: np.ndarray, x: Rows) -> np.ndarray:
        lanes, residuals = Lanes.filling(np.float64), np.empty(u.shape)
        state, result = lanes.zeros(2, u.shape[1])
        inputs = {name: lanes.zeros(x[name].shape[1]) for name in form.reads(VALUE) if name}
        assemble = form.bind(VALUE, lanes, state, inputs, result)
        for first in range(0, len(u), lanes.count):
            part, count = slice(first, first + lanes.count), min(lanes.count, len(u) - first)
            state[:, :count] = u[part].T
            for name, array in inputs.items():
                array[:, :count] = x[name][part].T
            assemble()
            residuals[part] = result[:, :count].T
        return residuals

    def _by_ffcx(self, u: np.ndarray, x: Rows) -> np.ndarray:
        equations, inputs = Equations.of(self._problem).plain, self._problem.inputs
        samples = ({n: x[n][i].reshape(inputs[n].shape) for n in x} for i in range(len(u)))
        return np.array(
            [equations.partial_residual(*pair) for pair in zip(u, samples, strict=True)]
        )


class Projection(NamedTuple):
    """The projected equations. Those of fewer modes are its leading rows and columns.

    Attributes:
        test: W, shape (modes, dofs), in float64.
        jacobian: W' J Z for a typical sample.
        forward: A lower triangular matrix that takes coefficients to the latent vector y. The norm
            of y is that of the Jacobian's energy, and about 1 for a typical solution.
    """

    test: np.ndarray
    jacobian: np.ndarray
    forward: np.ndarray

    def scaling(self, modes: int) -> np.ndarray:
        """Return the matrix that takes the first equations' residual to the error of y."""
        leading = slice(modes), slice(modes)
        return np.linalg.pinv(self.jacobian[leading], 1e-13).T @ self.forward[leading]


def project(
    problem: DiscreteProblem,
    modes: np.ndarray,
    deviations: np.ndarray,
    metric: Metric,
    u: np.ndarray,
    x: Rows,
) -> Projection:
    """Project the equations on some modes, which are zero on the Dirichlet dofs. Collective.

    Args:
        problem: The problem.
        modes: Shape (modes, dofs), orthonormal in the metric.
        deviations: The typical size of the first modes' coefficients.
        metric: The inner product in which a solution has about the size 1.
        u: A typical solution.
        x: Its inputs, shape (1, entries).
    """
    test = modes.astype(np.float64)
    if len(problem.fields) > 1:
        _solve_adjoints(problem, test, metric, u, x)
    residual = MeshResidual.of(problem)
    before = residual(u[None], x, test).sum(axis=0)
    # A large offset leaves fewer digits for the difference.
    step = _DIFFERENCE * max(1.0, float(np.sqrt(metric.squares(u[None])[0])))
    columns = []
    for first in range(0, len(modes), ROWS_AT_ONCE):
        moved = u + step * modes[first : first + ROWS_AT_ONCE].astype(np.float64)
        columns.append((residual(moved, x, test).sum(axis=0) - before) / step)
    jacobian = np.nan_to_num(np.concatenate(columns).T, posinf=0.0, neginf=0.0)

    values, vectors = np.linalg.eigh(jacobian + jacobian.T)
    values = np.abs(values) if values.any() else np.ones(len(values))
    energy = vectors * np.maximum(values, 1e-12 * values.max()) @ vectors.T
    typical = np.average(energy.diagonal()[: len(deviations)], weights=deviations**2.0)
    forward = problem.comm.bcast(np.linalg.cholesky(energy / typical))
    return Projection(test, jacobian, forward)


def _solve_adjoints(
    problem: DiscreteProblem, test: np.ndarray, metric: Metric, u: np.ndarray, x: Rows
) -> None:
    """Replace each row z by J^-T z, unless that solve fails."""
    corrector = Corrector(problem, "ensemble", StoppingRule(_TEST_RTOL), progress=False)
    shared = {name: x[name].reshape(each.shape) for name, each in problem.inputs.items()}
    for first in range(0, len(test), ROWS_AT_ONCE):
        rows = test[first : first + ROWS_AT_ONCE]
        batch, states = Batch(shared, frozenset(), len(rows)), np.broadcast_to(u, rows.shape)
        found = corrector.solve_linear(batch, states, rows * metric.counted, True)
        for row, solution in zip(rows, found, strict=True):
            if everywhere(problem.comm, np.isfinite(solution).all()):
                row[:] = solution
