"""A scalar program at a list of quadrature points, with no mesh behind it.

A cubature and an output are both such lists. With its arrays on the host a list computes in NumPy,
and with them on a device in JAX. Any leading axes of the values are a batch.
"""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._runtime.pytree import Array, record, static


def namespace(*arrays: Array) -> ModuleType:
    """Return NumPy if all arrays are on the host, and otherwise JAX's version of it."""
    return np if all(isinstance(each, np.ndarray | np.generic) for each in arrays) else jnp


@record
class Gather:
    """A sparse linear map from a Function's dofs to some of its terms at each point.

    A term is one component of the Function, or of a derivative of it on the reference cell.

    Attributes:
        indices: The dofs that each term reads, shape (nodes, terms, points).
        weights: Their factors, of the same shape.
        totals: The sum of those over the nodes, taken in float64.
    """

    indices: Array
    weights: Array
    totals: Array

    @classmethod
    def of(cls, indices: np.ndarray, weights: np.ndarray) -> "Gather":
        """Return the map with these factors."""
        totals = weights.sum(axis=0)
        rounding = 1e-13 * np.abs(weights).sum(axis=0)
        return cls(indices, weights, np.where(np.abs(totals) > rounding, totals, 0.0))

    def __call__(self, dofs: Array) -> Array:
        """Map dofs of the shape (..., size) to the shape (..., terms, points)."""
        xp = namespace(dofs, self.indices)
        nodal = xp.take(dofs, self.indices, axis=-1, mode="clip")
        first = nodal[..., :1, :, :]
        # Differences keep a gradient's digits in float32 where the field has a large mean.
        return (self.weights * (nodal - first)).sum(axis=-3) + self.totals * first[..., 0, :, :]

    def matrix(self, size: int) -> scipy.sparse.csr_array:
        """Return the map as a matrix, with a row for each term and then each point."""
        nodes, rows = len(self.indices), self.totals.size
        weights, indices = (each.reshape(nodes, rows).T for each in (self.weights, self.indices))
        arrays = weights.flatten(), indices.flatten(), nodes * np.arange(rows + 1)
        matrix = scipy.sparse.csr_array(arrays, shape=(rows, size))
        matrix.eliminate_zeros()
        return matrix

    def select(self, points: np.ndarray) -> "Gather":
        """Keep some of the points."""
        arrays = self.indices, self.weights, self.totals
        return Gather(*(each[..., points] for each in arrays))


@record
class Points:
    """A program, and what it reads at each point.

    The program's variables are pairs of a name and a row. The name is an input's, or None for the
    unknown. The row is a term of its `Gather`, or an entry of a Constant.

    Attributes:
        fixed: The geometry and the fixed coefficients, shape (arrays, points).
        unknown: The unknown's terms.
        inputs: The terms of each input that is a Function.
        tests: In a residual, the test function's term that each of the program's outputs meets.
    """

    fixed: Array
    unknown: Gather
    inputs: dict[str, Gather]
    tests: Gather
    program: Program = static()

    @property
    def count(self) -> int:
        """The number of points."""
        return self.fixed.shape[1]

    def read(self, x: Mapping[str, Array]) -> dict[str | None, Array]:
        """Return the `terms` of the inputs that the program uses, given as flat arrays."""
        names = sorted({name for name, _ in self.program.variables if name is not None})
        return {n: self.inputs[n](x[n]) if n in self.inputs else x[n][..., None] for n in names}

    def __call__(self, terms: Mapping[str | None, Array], program: Program | None = None) -> Array:
        """Evaluate the program, or another one of the same variables.

        Args:
            terms: For each name, its terms, shape (..., rows, points), or for a Constant
                (..., entries, 1).
            program: The other program.

        Returns:
            Shape (..., outputs, points).
        """
        program = program or self.program
        xp = namespace(self.fixed, *terms.values())
        variables = {(name, row): terms[name][..., row, :] for name, row in program.variables}
        if xp is np:
            outputs = program.on_host(variables, tuple(self.fixed))
        else:
            outputs = program(tuple(self.fixed), variables)
        batch = jnp.broadcast_shapes(*(each.shape[:-2] for each in terms.values()))
        shape, dtype = (*batch, self.count), self.fixed.dtype
        return xp.stack([xp.broadcast_to(xp.asarray(e, dtype), shape) for e in outputs], axis=-2)

    def select(self, points: np.ndarray) -> "Points":
        """Keep some of the points."""
        return replace(
            self,
            fixed=self.fixed[:, points],
            unknown=self.unknown.select(points),
            inputs={name: each.select(points) for name, each in self.inputs.items()},
            tests=self.tests.select(points),
        )
