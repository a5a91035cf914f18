"""Multi-point constraints: each slave dof is a weighted sum of masters, so that u = E u.

They are read from dolfinx_mpc's objects, which is all that the package does with that library.
Every rank knows all masters, and gets their values by one sum over the ranks.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from dolfinx import fem

from ifol_fenicsx._forms.functions import same_mesh
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.pytree import Array, record, static
from ifol_fenicsx._runtime.ranks import Ranks

# Weights come from evaluating basis functions, so on matching faces they miss 0 and 1 by rounding.
_WHOLE = 1e-11
_LONGEST_CHAIN = 64


@record
class Ties:
    """The map E. No master is a slave. The methods are JAX functions, and collective.

    Attributes:
        slaves: This rank's slave dofs, ghosts included.
        rows: For each term of a sum, its slave's place in `slaves`.
        columns: For each term, its master's number among the masters of all ranks.
        weights: For each term, its weight.
        masters: The masters that this rank owns.
        numbers: Their numbers among all.
        count: How many masters there are on all ranks.
    """

    slaves: Array
    rows: Array
    columns: Array
    weights: Array
    masters: Array
    numbers: Array
    count: int = static()
    ranks: Ranks = static()

    def fill(self, u: jax.Array) -> jax.Array:
        """Return E u: give the slaves their values."""
        shared = jnp.zeros(self.count, u.dtype).at[self.numbers].set(u[self.masters])
        shared, u = self._total(shared, u)
        terms = shared[self.columns] * jnp.asarray(self.weights, u.dtype)
        return u.at[self.slaves].set(0).at[self.slaves[self.rows]].add(terms)

    def fold(self, partial: jax.Array) -> jax.Array:
        """Return E' r: move the slaves' rows of this rank's part of a residual to their masters."""
        terms = partial[self.slaves[self.rows]] * jnp.asarray(self.weights, partial.dtype)
        shared = jnp.zeros(self.count, partial.dtype).at[self.columns].add(terms)
        shared, partial = self._total(shared, partial)
        return partial.at[self.slaves].set(0).at[self.masters].add(shared[self.numbers])

    def _total(self, shared: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Sum `shared` over the ranks, and make the sum and the vector depend on each other.

        On a rank with no masters or no slaves they otherwise would not.
        """
        shared = self.ranks.allreduce(self.ranks.depend(shared, vector))
        return shared, self.ranks.depend(vector, shared)


def read_ties(
    mpc: Any, spaces: Sequence[fem.FunctionSpace], places: Sequence[np.ndarray], ranks: Ranks
) -> Ties | None:
    """Read the user's constraints. None if they tie nothing. Collective.

    Args:
        mpc: A finalised `MultiPointConstraint`, or a list with one or None for each space.
        spaces: The space of each unknown.
        places: Where each one's array lies in the whole array.
        ranks: The ranks that share the whole array.
    """
    if mpc is None:
        return None
    # Each dof gets a label that all ranks agree on: its global number, block after block.
    labels, first = np.zeros(sum(map(len, places)), np.int64), 0
    mine: list[tuple[np.ndarray, ...]] = [(labels[:0], labels[:0], labels[:0], np.zeros(0))]
    with together(ranks.comm):
        for each, V, place in zip(_as_list(mpc, len(spaces)), spaces, places, strict=True):
            labels[place] = first + _global_numbers(V, np.arange(len(place)))
            if each is not None:
                _check(each, V)
                mine.append(_owned_terms(each, first))
            first += V.dofmap.index_map.size_global * V.dofmap.index_map_bs
    parts = (part for each in ranks.comm.allgather(mine) for part in each)
    slaves, rows, columns, weights = map(np.concatenate, zip(*parts, strict=True))
    if not len(slaves):
        return None
    slaves = np.sort(slaves)
    masters, table = _resolved(slaves, rows, columns, weights)
    local = np.flatnonzero(np.isin(labels, slaves))
    terms = table[np.searchsorted(slaves, labels[local])].tocoo()
    owned = np.flatnonzero(np.isin(labels[: ranks.owned], masters))
    numbers = np.searchsorted(masters, labels[owned])
    return Ties(local, terms.row, terms.col, terms.data, owned, numbers, len(masters), ranks)


def _as_list(mpc: Any, count: int) -> list[Any]:
    given = list(mpc) if isinstance(mpc, list | tuple) else [mpc]
    if len(given) != count:
        raise ValueError(
            f"mpc has {len(given)} constraint(s) for {count} unknown(s). Give one "
            "MultiPointConstraint, or None, for each unknown. One can hold many conditions."
        )
    return given


def _check(mpc: Any, V: fem.FunctionSpace) -> None:
    if not any(kind.__name__ == "MultiPointConstraint" for kind in type(mpc).__mro__):
        raise TypeError(
            f"mpc must be a dolfinx_mpc.MultiPointConstraint, not {type(mpc).__name__}."
        )
    if not mpc.finalized:
        raise ValueError("mpc is not finalised. Call mpc.finalize() after its last condition.")
    W = mpc.function_space
    same = same_mesh(W.mesh, V.mesh) and W.ufl_element() == V.ufl_element()
    if not (same and np.array_equal(W.dofmap.list, V.dofmap.list)):
        raise ValueError("mpc is on another function space. Make it on that of the unknown.")
    if len(mpc.slaves) != np.count_nonzero(mpc.is_slave):
        raise ValueError(
            "mpc makes a dof a slave twice, as two periodic conditions do at a corner. Leave such "
            "dofs out of all conditions but one."
        )
    if not np.isfinite(mpc.coefficients()[0]).all():
        raise ValueError("A coefficient of mpc is NaN or infinity. Give finite ones.")


def _global_numbers(V: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    nodes, components = np.divmod(dofs, V.dofmap.index_map_bs)
    nodes = V.dofmap.index_map.local_to_global(nodes.astype(np.int32))
    return V.dofmap.index_map_bs * nodes + components


def _owned_terms(mpc: Any, first: int) -> tuple[np.ndarray, ...]:
    """Return the labels of the owned slaves, and their terms' slaves, masters and weights."""
    W, (weights, offsets) = mpc.function_space, mpc.coefficients()
    rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    owned = rows < W.dofmap.index_map.size_local * W.dofmap.index_map_bs
    dofs = mpc.slaves[: mpc.num_local_slaves], rows[owned], mpc.masters.array[owned]
    weights = np.where(np.abs(weights - weights.round()) < _WHOLE, weights.round(), weights)
    return *(first + _global_numbers(W, each) for each in dofs), weights[owned]


def _resolved(
    slaves: np.ndarray, rows: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, Any]:
    """Replace masters that are slaves by their own masters. Return the rest, and their weights."""
    masters = np.setdiff1d(columns[weights != 0], slaves)

    def table(labels: np.ndarray) -> Any:
        kept = np.isin(columns, labels) & (weights != 0)
        places = np.searchsorted(slaves, rows[kept]), np.searchsorted(labels, columns[kept])
        return scipy.sparse.csr_array((weights[kept], places), shape=(len(slaves), len(labels)))

    direct, links = table(masters), table(slaves)
    total, chains = direct, links
    for _ in range(_LONGEST_CHAIN):
        if not chains.nnz:
            return masters, total
        total, chains = total + chains @ direct, chains @ links
    raise ValueError(
        "mpc is circular: following a slave's masters leads back to it. Make the dofs of only one "
        "side slaves, and map each of them to another point."
    )
