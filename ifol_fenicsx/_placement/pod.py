"""Proper orthogonal decomposition (POD): the leading singular vectors of some snapshots.

Modes are orthonormal in a diagonal metric, which takes out the units of each field. On a split mesh
each rank holds its part of every vector, and only Gram matrices are summed.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.linalg

from ifol_fenicsx._runtime.collective import total

# A Gram matrix resolves no singular value that is smaller than this beside the first.
_RESOLVED = 1e-7
_COLUMNS_AT_ONCE = 2**14


class Metric(NamedTuple):
    """A diagonal inner product.

    Attributes:
        weights: For each entry, its weight; a ghost has its owner's.
        owned: The number of entries that this rank counts. They come first.
        comm: The ranks that share the entries.
    """

    weights: np.ndarray
    owned: int
    comm: MPI.Comm = MPI.COMM_SELF

    @property
    def counted(self) -> np.ndarray:
        """The weights, with zero for the ghosts."""
        return np.where(np.arange(len(self.weights)) < self.owned, self.weights, 0.0)

    def squares(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's square norm. Collective."""
        return total(self.comm, np.einsum("ij,ij,j->i", rows, rows, self.counted))

    def gram(self, rows: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the inner products of some rows with others, or among themselves. Collective."""
        gram = np.zeros((len(rows), len(rows if others is None else others)))
        for first in range(0, self.owned, _COLUMNS_AT_ONCE):
            part = slice(first, min(first + _COLUMNS_AT_ONCE, self.owned))
            root = np.sqrt(self.weights[part])
            left = rows[:, part] * root
            gram += left @ (left if others is None else others[:, part] * root).T
        return total(self.comm, gram)

    def projector(self, modes: np.ndarray) -> np.ndarray:
        """Return the matrix that takes vectors to their least-squares coefficients, in float32.

        Modes that were interpolated to another mesh are only nearly orthogonal, and a coarse mesh
        cannot tell all of them apart. On a split mesh a product with it is a partial sum.
        """
        inverse = np.linalg.pinv(self.gram(modes), 1e-2, hermitian=True).astype(modes.dtype)
        return ((inverse @ modes) * self.counted.astype(modes.dtype)).T.astype(np.float32, "C")


class Decomposition(NamedTuple):
    """Some rows' singular values, the greatest first, and their left singular vectors as rows."""

    sizes: np.ndarray
    mixtures: np.ndarray

    def modes(self, rows: np.ndarray, count: int) -> np.ndarray:
        """Return the first right singular vectors."""
        return (self.mixtures[:count] / self.sizes[:count, None]).astype(rows.dtype) @ rows

    def tails(self) -> np.ndarray:
        """Return the root mean square of what 0, 1, ... and all modes leave of a row."""
        squares = np.append(self.sizes**2, 0.0)
        return np.sqrt(np.cumsum(squares[::-1])[::-1] / self.mixtures.shape[1])


def decompose(rows: np.ndarray, metric: Metric, least: float = 0.0) -> Decomposition:
    """Return the singular values above `least`, by the method of snapshots. Collective."""
    if metric.comm.size == 1 and 2 * rows.shape[1] < len(rows):
        vectors, sizes, _ = scipy.linalg.svd(rows * np.sqrt(metric.weights), full_matrices=False)
    else:
        squares, vectors = scipy.linalg.eigh(metric.gram(rows), driver="evd")
        sizes, vectors = np.sqrt(np.maximum(squares[::-1], 0)), vectors[:, ::-1]
    if metric.comm.size > 1:
        # Ranks on unlike processors could round differently, and so disagree on signs.
        sizes, vectors = metric.comm.bcast((sizes, vectors))
    kept = sizes > max(_RESOLVED * sizes.max(initial=0.0), least)
    return Decomposition(sizes[kept], vectors.T[kept])
