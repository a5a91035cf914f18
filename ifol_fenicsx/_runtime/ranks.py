"""Sums over MPI ranks, as JAX functions. In serial they are the identity, with no callback.

Each rank assembles its own cells only, so its residual and Jacobian are partial sums. Products
with a field that all ranks agree on, such as the network's basis, then need only `allreduce`.

Inside the package, each rank's copy of a value is a variable of its own, so a cotangent is a
partial sum too. For users, a value that all ranks hold is one variable. `shared` and
`Ranks.ghosted` convert their arguments, and `counted_once` those results that are the same on all
ranks. Each must be applied once, where the value enters or leaves a public call.
"""

from collections.abc import Callable

from mpi4py import MPI

import jax
import jax.numpy as jnp
import numpy as np
from dolfinx import fem, la
from jax.flatten_util import ravel_pytree

from ifol_fenicsx._runtime.callback import HostFunction
from ifol_fenicsx._runtime.collective import total
from ifol_fenicsx._runtime.funnel import serving
from ifol_fenicsx._runtime.pytree import Array, is_traced

type _Map = Callable[[np.ndarray], np.ndarray]


class _Linear(HostFunction):
    """A linear map of its last argument, given with its transpose."""

    collective = True

    def __init__(self, size: int, apply: _Map, transposed: _Map) -> None:
        self.size, self._apply, self._transposed = size, apply, transposed

    def compute(self, *arrays: np.ndarray) -> np.ndarray:
        return self._apply(arrays[-1].astype(np.float64))

    def tangent(self, position: int) -> "_Linear":
        return self

    def transpose(self, position: int) -> "_Linear":
        return _Linear(self.size, self._transposed, self._apply)

    def __call__(self, *arrays: Array) -> jax.Array:
        return super().__call__(arrays[-1])


def shared(comm: MPI.Comm, value: Array) -> Array:
    """Take in a value that is the same on all ranks. Each gets its whole gradient. Collective."""
    return _with_transpose(comm, value, lambda partial: total(comm, partial))


def counted_once(comm: MPI.Comm, value: Array) -> Array:
    """Hand out a value that is the same on all ranks, to count once in a gradient. Collective."""
    return _with_transpose(comm, value, lambda whole: whole / comm.size)


def _with_transpose(comm: MPI.Comm, value: Array, transposed: _Map) -> Array:
    if comm.size == 1 or not is_traced(value) or not value.size:
        return value
    return _Linear(value.size, lambda same: same, transposed)(value.ravel()).reshape(value.shape)


class Ranks:
    """The ranks that share a function space."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.comm = V.mesh.comm
        self.split = self.comm.size > 1
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        self.owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs

    def __hash__(self) -> int:
        return hash(self.split)

    def __eq__(self, other: object) -> bool:
        """Let serial problems of one shape share their compiled code."""
        return self is other or (isinstance(other, Ranks) and not (self.split or other.split))

    def run[T](self, function: Callable[..., T], *arguments: object) -> T:
        """Call a JAX function that sums over the ranks, within MPI's thread level. Collective."""
        if is_traced(arguments) or not self.split:
            return function(*arguments)
        return serving(lambda: function(*arguments))

    def add_copies(self, partial: np.ndarray) -> np.ndarray:
        """Sum each dof's copies and give the sum to all of them, in NumPy. Collective."""
        if not self.split:
            return partial
        if partial.ndim > 1:
            return np.stack([self.add_copies(column) for column in partial.T], axis=1)
        self._vector.array[:] = partial
        self._vector.scatter_reverse(la.InsertMode.add)
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def add(self, values: object) -> np.ndarray:
        """Sum an array over the ranks, in NumPy. Collective."""
        return total(self.comm, values)

    def assembled(self, partial: Array) -> jax.Array:
        """Sum each dof's copies, along the last axis, and give the sum to all. Collective."""
        if not self.split:
            return partial
        return _Linear(self._vector.array.size, self.add_copies, self.add_copies)(partial)

    def ghosted(self, values: Array) -> jax.Array:
        """Give the ghosts their owners' values, along the last axis. Collective."""
        if not self.split:
            return values
        return self.assembled(jnp.where(jnp.arange(values.shape[-1]) < self.owned, values, 0))

    def allreduce[T](self, tree: T) -> T:
        """Sum arrays over the ranks, in one message. Collective."""
        if not self.split:
            return tree
        flat, unravel = ravel_pytree(tree)
        return unravel(_Linear(flat.size, self.add, self.add)(jnp.asarray(flat)))

    def depend(self, value: Array, tree: object) -> jax.Array:
        """Return a value unchanged, but with derivatives of all orders in every array of a tree.

        JAX leaves out a derivative that it can see to be zero, and the messages that follow from
        it. That must not happen on only some ranks, such as those with no facet of a load.
        """
        if not self.split:
            return value
        zero = jnp.where(False, sum(jnp.sum(leaf) for leaf in jax.tree.leaves(tree)), 0)
        return value + jnp.sin(zero).astype(value.dtype)
