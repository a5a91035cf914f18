"""The norm of each field of the unknown, and the one relative error that the package uses."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._runtime.ranks import Ranks

LEAST_VARIATION = 1e-4
"""A centred size is at least this fraction of the norm, as float32 resolves little more."""

UNIFORM = 1e-6
"""A field that varies by less than this fraction of its norm is a constant, which is all of it."""

# A field that is this small beside another is rounding error.
_ZERO = 1e-14


class Norms:
    """Euclidean norms over the dofs, Dirichlet ones included. Every method is collective.

    Vectors have the shape (..., dofs), in the solvers' order, and results (..., fields). A field is
    *centred* by taking from each component its mean, so that a temperature has the same size in
    kelvin as in degrees Celsius. A field whose dofs are not values at points stays as it is.

    Attributes:
        field: For each dof, the number of its field.
        component: For each dof, the number of its component, counted through all fields.
        nodal: For each component, whether it can be centred.
        field_of_component: For each component, the number of its field.
    """

    def __init__(self, fields: Sequence[Field], ranks: Ranks, size: int) -> None:
        self._ranks = ranks
        self.field = np.zeros(size, int)
        self.component = np.zeros(size, int)
        nodal: list[bool] = []
        for number, field in enumerate(fields):
            self.field[field.dofs] = number
            self.component[field.dofs] = len(nodal) + np.arange(field.dofs.shape[1])
            nodal += [field.nodal] * field.dofs.shape[1]
        self.nodal = np.array(nodal)
        widths = [field.dofs.shape[1] for field in fields]
        self.field_of_component = np.arange(len(fields)).repeat(widths)
        self._by_field = self._indicator(self.field, len(fields))
        self._by_component = self._indicator(self.component, len(nodal))
        self._counts = ranks.add(self._by_component.sum(axis=1))

    def __call__(self, values: ArrayLike) -> np.ndarray:
        """Return the norm of each field."""
        owned = np.asarray(values)[..., : self._ranks.owned]
        return np.sqrt(self._sum(self._by_field, np.square(owned, dtype=np.float64)))

    def centred(self, u: ArrayLike) -> np.ndarray:
        """Return vectors less their constant offsets."""
        u = np.asarray(u, np.float64)
        means = self._sum(self._by_component, u[..., : self._ranks.owned]) / self._counts
        return u - np.where(self.nodal, means, 0.0)[..., self.component]

    def sizes(self, u: ArrayLike, centred: bool) -> np.ndarray:
        """Return what an error in each field of a solution is relative to."""
        sizes = self(u)
        if centred:
            variation = self(self.centred(u))
            least = LEAST_VARIATION * sizes
            sizes = np.where(variation > UNIFORM * sizes, np.maximum(variation, least), sizes)
        largest = sizes.max(axis=-1, keepdims=True)
        return np.where(sizes > _ZERO * largest, sizes, largest)

    def errors(self, found: ArrayLike, exact: ArrayLike, centred: bool) -> np.ndarray:
        """Return the relative error of each field. NaN counts as infinite."""
        gaps = self(np.subtract(found, exact))
        with np.errstate(all="ignore"):
            errors = np.where(gaps == 0, 0.0, gaps / self.sizes(exact, centred))
        return np.nan_to_num(errors, nan=np.inf, posinf=np.inf)

    def _indicator(self, labels: np.ndarray, count: int) -> scipy.sparse.csr_array:
        owned = self._ranks.owned
        entries = np.ones(owned), (labels[:owned], np.arange(owned))
        return scipy.sparse.csr_array(entries, shape=(count, owned))

    def _sum(self, indicator: scipy.sparse.csr_array, owned: np.ndarray) -> np.ndarray:
        sums = np.zeros((*owned.shape[:-1], indicator.shape[0]))
        for index in np.ndindex(owned.shape[:-1]):
            sums[index] = indicator @ owned[index]
        return self._ranks.add(sums)
