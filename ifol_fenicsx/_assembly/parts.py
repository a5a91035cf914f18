"""The parts of an output, from a linear form and a sparse matrix that is applied to its vector."""

from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ifol_fenicsx._assembly.ffcx import host_vector
from ifol_fenicsx._assembly.jax.generate import generate_kernels
from ifol_fenicsx._assembly.jax.kernels import Kernel
from ifol_fenicsx._assembly.points import count_points, take_points
from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._forms.region import Scattered
from ifol_fenicsx._forms.weak_form import WeakForm
from ifol_fenicsx._models.outputs import PointPart
from ifol_fenicsx._models.points import Points
from ifol_fenicsx._models.pruning import compact
from ifol_fenicsx._runtime.callback import HostFunction
from ifol_fenicsx._runtime.pytree import Array, record, static

# A weight this far below the largest is what rounding has left of zero.
_ROUNDING = 1e-13
_POINTS_AT_ONCE = 2**13


@record
class AssembledPart:
    """A part that FFCx assembles on the host, with derivatives of any order.

    Attributes:
        indices: The entries of the vector that each value sums, shape (terms, entries, places).
        weights: Their factors.
        names: Those of all inputs.
    """

    indices: Array
    weights: Array
    vector: HostFunction = static()
    names: tuple[str, ...] = static()

    @classmethod
    def of(
        cls, form: ufl.Form, weak: WeakForm, matrix: scipy.sparse.sparray, largest: bool
    ) -> "AssembledPart":
        """Make each row of a matrix a place if `largest`, and otherwise an entry. Collective."""
        arrays = (np.expand_dims(each, 1 if largest else 2) for each in _padded(matrix))
        return cls(next(arrays), next(arrays), host_vector(form, weak), tuple(weak.inputs))

    @property
    def inputs(self) -> set[str]:
        """The names of those that it reads."""
        return set(self.names)

    def __call__(self, u: Array, x: Mapping[str, Array]) -> jax.Array:
        """Return the values, shape (entries, places)."""
        vector = self.vector(u, *(x[name] for name in self.names))
        return (self.weights * vector[self.indices]).sum(axis=0)

    def greatest(self, u: Array, x: Mapping[str, Array]) -> jax.Array:
        """Return the greatest value of the only entry."""
        return self(u, x).max(initial=-np.inf)


def integral_part(kernel: Kernel) -> PointPart:
    """Return the part that a functional's kernel gives: a place for each point."""
    count = count_points(kernel)
    points, numbers = take_points(kernel, np.arange(count)), np.arange(count)[None, None]
    return compact(PointPart(points, np.zeros_like(numbers), numbers, np.ones(numbers.shape)))


def tested_part(kernel: Kernel, tests: scipy.sparse.csr_array) -> PointPart | None:
    """Test a residual's kernel with each row of a matrix. There is a place for each point."""

    def weighed(numbers: np.ndarray) -> tuple[Points, np.ndarray]:
        points = take_points(kernel, numbers)
        weights = (tests @ points.tests.matrix(tests.shape[1]).T).toarray()
        weights = weights.reshape(tests.shape[0], len(kernel.fluxes), points.count).swapaxes(0, 1)
        weights[np.abs(weights) < _ROUNDING * np.abs(points.tests.weights).max(initial=0.0)] = 0.0
        return points, weights

    # Where a test is constant, its gradient leaves most points no weight.
    near = _points_at(kernel, tests.indices, tests.shape[1])
    chunks = np.array_split(near, 1 + len(near) // _POINTS_AT_ONCE)
    kept = np.concatenate([each[weighed(each)[1].any(axis=(0, 1))] for each in chunks])
    if not len(kept):
        return None
    points, weights = weighed(kept)
    results, _, numbers = np.indices(list(weights.shape))
    used = weights.any(axis=(1, 2))
    return compact(PointPart(points, results[used], numbers[used], weights[used]))


def interpolated_parts(
    form: ufl.Form, like: fem.Function, weak: WeakForm, matrix: scipy.sparse.csr_array
) -> list[PointPart]:
    """Return a place for each row of a matrix, from one of `interpolation_forms`. Collective."""
    parts = []
    for kernel in _generate(form, like, weak):
        points = _take(kernel, _points_at(kernel, matrix.indices, matrix.shape[1]), weak)
        if points.count:
            columns, weights = _padded(matrix @ points.tests.matrix(matrix.shape[1]).T)
            part = PointPart(points, *np.divmod(columns[:, None], points.count), weights[:, None])
            parts.append(compact(part.select(np.arange(matrix.shape[0]))))
    return parts


def pointwise_parts(
    form: ufl.Form, like: fem.Function, weak: WeakForm, region: Scattered, mine: np.ndarray
) -> list[PointPart]:
    """Return an entry for each point and each component of a form's test function. Collective.

    Args:
        form: One integral over cells.
        like: A Function in the space of its test function.
        weak: The problem's form.
        region: The points that this rank answers for.
        mine: Which of all the points those are, as a mask.
    """
    parts = []
    for kernel in _generate(form, like, weak, region):
        points = _take(kernel, np.arange(mine.sum()), weak)
        results, numbers, weights = np.zeros((3, len(mine), like.function_space.value_size), int)
        numbers[mine] = np.arange(points.count)[:, None]
        for result, term in enumerate(kernel.fluxes):
            results[:, term.component], weights[mine, term.component] = result, 1
        arrays = (each.reshape(1, -1, 1) for each in (results, numbers, 1.0 * weights))
        parts.append(compact(PointPart(points, *arrays)))
    return parts


def _name_of_unknown(weak: WeakForm) -> str:
    return "_" * (1 + max(map(len, weak.inputs), default=0))


def _generate(
    form: ufl.Form, like: fem.Function, weak: WeakForm, region: Scattered | None = None
) -> list[Kernel]:
    """Generate the kernels of a form that is not tested in the unknown's space."""
    inputs = {_name_of_unknown(weak): weak.u, **weak.inputs}
    return [kernel for kernel in generate_kernels(form, like, inputs, region) if kernel.fluxes]


def _take(kernel: Kernel, numbers: np.ndarray, weak: WeakForm) -> Points:
    """Take points from a kernel of `_generate`, to which the unknown is one more input."""
    points, name = take_points(kernel, numbers), _name_of_unknown(weak)
    steps = tuple(
        (step[0], (None, step[1][1])) if step[0] == "variable" and step[1][0] == name else step
        for step in points.program.steps
    )
    inputs = dict(points.inputs)
    unknown = inputs.pop(name, points.unknown)
    program = Program(steps, points.program.outputs)
    return replace(points, unknown=unknown, inputs=inputs, program=program)


def _points_at(kernel: Kernel, dofs: np.ndarray, size: int) -> np.ndarray:
    """Return the points of the entities whose test functions have any of some dofs."""
    wanted, (per_entity, per_chunk) = np.zeros(size, bool), kernel.shape
    wanted[dofs] = True
    meets = np.zeros(kernel.entities, bool)
    for basis in kernel.tests.values():
        in_chunks = wanted[basis.dofs].reshape(len(basis.dofs), -1, per_chunk).any(axis=1)
        meets |= in_chunks.ravel()[: kernel.entities]
    return (per_entity * np.flatnonzero(meets)[:, None] + np.arange(per_entity)).ravel()


def _padded(matrix: scipy.sparse.sparray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's columns and values, shape (most in a row, rows), filled with zeros."""
    matrix = scipy.sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    within = np.arange(lengths.max(initial=1))[:, None]
    # The filling repeats a row's first column, so that a NaN elsewhere cannot reach it.
    places = matrix.indptr[:-1] + np.where(within < lengths, within, 0)
    columns, values = (np.append(each, 0)[places] for each in (matrix.indices, matrix.data))
    return columns, np.where(within < lengths, values, 0.0)
