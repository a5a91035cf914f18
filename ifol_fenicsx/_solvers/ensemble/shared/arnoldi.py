"""The small matrices of GMRES, one for each lane."""

import numpy as np

RESTART = 24
"""The iterations between two restarts."""


class Cycle:
    """The small matrices of the iterations between two restarts. Lanes are the last axis.

    Args:
        norm: That of the first basis vector. The basis is stored without being normalised.
        unit: What that vector is to be multiplied by to give z.

    Attributes:
        length: The iterations so far.
        norms: Those of the stored vectors.
        first: The norm of the first z.
        residual: That of the latest.
        y: The solution, in the normalised basis.
    """

    def __init__(self, norm: np.ndarray, unit: np.ndarray) -> None:
        lanes = len(norm)
        self.length = 0
        self.norms = np.ones((RESTART + 1, lanes))
        self.norms[0] = np.where(norm > 0, norm, 1.0)
        self._start = norm * unit
        self.first = self.residual = np.abs(self._start)
        self.y = np.zeros((RESTART, lanes))
        self._hessenberg = np.zeros((RESTART + 1, RESTART, lanes))
        self._skew = np.zeros((RESTART, RESTART, lanes))
        self._earlier: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def size(self) -> np.ndarray:
        """The norm of the solution."""
        return np.linalg.norm(self.y, axis=0)

    def take_z(self, lanes: np.ndarray) -> None:
        """Make the first z the solution of some lanes."""
        self.y[0, lanes] = self._start[lanes]

    def overlaps(self, sums: np.ndarray) -> np.ndarray:
        """Return a new vector's coordinates, from the results of gmres.c's `project`.

        They allow for the basis's loss of orthogonality, as modified Gram-Schmidt would, and need
        only one pass and one message (Swirydowicz et al., 2021).
        """
        k = self.length
        with_new, with_last = (sums / self.norms[: k + 1, None]).swapaxes(0, 1)
        self._skew[k, :k] = self._skew[:k, k] = with_last[:k] / self.norms[k]
        return with_new - (self._skew[: k + 1, : k + 1] * with_new).sum(axis=1)

    def extend(self, overlaps: np.ndarray, norm: np.ndarray, going: np.ndarray) -> None:
        """Add a column to the Hessenberg matrix, and solve some lanes' least-squares problems."""
        self._earlier.append((self.y.copy(), self.residual))
        self.length = k = self.length + 1
        self.norms[k] = np.where(norm > 0, norm, 1.0)
        self._hessenberg[: k + 1, k - 1] = np.vstack([overlaps, norm])
        matrices = self._hessenberg[: k + 1, :k, going].transpose(2, 0, 1)
        first = np.broadcast_to(np.eye(k + 1, 1), (len(matrices), k + 1, 1))
        triangles = np.linalg.qr(np.concatenate([matrices, first], axis=2), mode="r")
        # A Jacobian that is zero must give infinity, and not an exception.
        square = triangles[:, :k, :k] + np.finfo(float).tiny * np.eye(k)
        self.y[:k, going] = np.linalg.solve(square, triangles[:, :k, k:])[..., 0].T
        self.y[:, going] *= self._start[going]
        self.residual = self.residual.copy()
        self.residual[going] = np.abs(triangles[:, k, k]) * self.first[going]

    def measured(self) -> np.ndarray:
        """Return the amplification that the iterations so far show."""
        solutions, residuals = map(np.array, zip(*self._earlier, strict=True))
        return (np.linalg.norm(self.y - solutions, axis=1) / residuals).max(axis=0)

    def indefinite(self) -> np.ndarray:
        """Return the lanes in which an eigenvalue of the Hessenberg matrix has become negative."""
        square = self._hessenberg[: self.length, : self.length].transpose(2, 0, 1)
        return np.linalg.slogdet(square).sign < 0

    def go_back(self, lanes: np.ndarray) -> None:
        """Give some lanes the solution before the last iteration, or z if that was the first."""
        self.y[:, lanes] = self._earlier[-1][0][:, lanes]
        if self.length == 1:
            self.take_z(lanes)
