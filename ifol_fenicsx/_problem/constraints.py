"""Multi-point constraints and a null space, as a change of the unknown: u = P E z.

E gives the slave dofs their values, and P = I - N N' projects off the null space N. The solvers see
z, which is zero at the slaves and at one pinned dof for each null vector, and the equations

    E' P F(P E z) = 0    in the other free dofs.

J N = 0 and N' J = 0 make their Jacobian E' J E, which is sparse and regular. P removes the part of
the load that no solution can balance, so a solver must ask `imbalance` whether there was any. Where
only J N = 0 holds, as with advection, the first P is left out and the pins take that part.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ifol_fenicsx._forms.boundary import Boundary
from ifol_fenicsx._forms.fields import Field
from ifol_fenicsx._forms.ties import Ties
from ifol_fenicsx._runtime.pytree import Array, record, static
from ifol_fenicsx._runtime.ranks import Ranks

# How far a null vector may miss a condition, or be from the span of the others, beside its size.
_EXACT = 1e-9
# A residual this small beside the forces that the ties carry is their rounding error.
_ROUNDING = 1e-13
# The relative step of the difference quotient for J u, and the share of |J| |u| that is added.
_STEP, _TERMS = 1e-3, 1e-8


@record
class Prolongation:
    """The map P E of one vector, as a JAX function. Collective."""

    ties: Ties | None
    null: Array
    ranks: Ranks = static()

    def __call__(self, z: jax.Array) -> jax.Array:
        """Give the slaves their values, and project off the null space."""
        u = z if self.ties is None else self.ties.fill(z)
        if not self.null.shape[1]:
            return u
        basis = jnp.asarray(self.null, u.dtype)
        owned = slice(self.ranks.owned if self.ranks.split else None)
        return u - basis @ self.ranks.allreduce(u[owned] @ basis[owned])


class Constraints:
    """The map from z to u, and its transpose. False if it is the identity. Collective throughout.

    Vectors have the shape (dofs,) or (dofs, samples). With `transposed`, a method serves the
    adjoint equations.

    Args:
        ranks: The ranks that share the unknown.
        boundary: The Dirichlet conditions.
        fields: The unknown's fields.
        ties: The multi-point constraints.
        vectors: The user's null vectors.

    Attributes:
        free: For each dof, whether it is neither a Dirichlet dof, a slave nor a pin.
        null: An orthonormal basis N, as columns, each from the user's vectors up to its own.
        left: N while it is taken for the null space of J' too, and otherwise no columns.
        in_jax: `prolong` as a JAX function.
    """

    def __init__(
        self,
        ranks: Ranks,
        boundary: Boundary,
        fields: Sequence[Field],
        ties: Ties | None,
        vectors: Sequence[np.ndarray],
    ) -> None:
        self.ranks, self._boundary, self._fields, self.ties = ranks, boundary, fields, ties
        self.free, self._driven = boundary.free.copy(), False
        if ties is not None:
            self._take_ties(ties)
        self.null = self.left = self._orthonormal(vectors)
        self.in_jax = Prolongation(ties, self.null, ranks)
        self._pins, self._gauge = self._pin()
        self._dependent = np.flatnonzero(boundary.free & ~self.free)

    def __bool__(self) -> bool:
        return self.ties is not None or self.null.shape[1] > 0

    def prolong(self, z: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return P E z. The slaves' entries of z are ignored."""
        u, basis, owned = self.fill(z), self.left if transposed else self.null, self.ranks.owned
        return u - basis @ self.ranks.add(basis[:owned].T @ u[:owned]) if basis.shape[1] else u

    def reduce(self, u: np.ndarray) -> np.ndarray:
        """Return the z of a state: the inverse of `prolong`."""
        if not self:
            return u
        z = u - self._gauge @ self.ranks.add(self._pins @ u)
        z[self._dependent] = 0.0
        return z

    def restrict(self, partial: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Apply E' P to this rank's part of a residual. Dirichlet rows keep their reactions."""
        if not self:
            return partial
        basis, owned, rows = self.null if transposed else self.left, self.ranks.owned, +partial
        if basis.shape[1]:
            rows[:owned] -= basis[:owned] @ self.ranks.add(basis.T @ partial)
        rows = self.fold(rows)
        rows[self._dependent] = 0.0
        return rows

    def fold(self, partial: np.ndarray) -> np.ndarray:
        """Apply E' to this rank's part of a residual, in place."""
        if (ties := self.ties) is not None:
            shared = self.ranks.add(self._transposed_weights @ partial[ties.slaves])
            partial[ties.masters] += shared[ties.numbers]
            partial[ties.slaves] = 0.0
        return partial

    def residual(self, partial: np.ndarray) -> np.ndarray:
        """Return the equations' residual from this rank's part of F. Dirichlet rows are not set.

        A cell of one material has the solution zero, and loads that cancel across the ties. What
        rounding leaves of them is set to zero, as no solver could reduce it.
        """
        rows = self.ranks.add_copies(self.restrict(partial))
        if self.ties is not None:
            free, slaves = self._by_field
            squares = free @ np.square(rows), slaves @ np.square(partial[self.ties.slaves])
            left, carried = self.ranks.add(squares)
            if (rounding := left < _ROUNDING**2 * carried).any():
                rows[free.T @ rounding > 0] = 0.0
        return rows

    def imbalance(self, u: np.ndarray, assemble: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return the largest net load on a null vector, as a fraction of the loads that make it up.

        Args:
            u: A solution.
            assemble: Gives F at a state, summed over the ranks.
        """
        basis, owned = self.null[: self.ranks.owned].T, slice(self.ranks.owned)
        forces = assemble(u)[owned]
        net, gross = self.ranks.add([basis @ forces, np.abs(basis) @ np.abs(forces)])
        if (np.abs(net) > _ROUNDING * gross).any():
            # At a solution F no longer shows the loads, but J u is equal to them.
            loads = (assemble(u + (self._probe * u.T).T)[owned] - forces) / _STEP
            gross += self.ranks.add(np.abs(basis) @ np.abs(np.nan_to_num(loads)))
        return (np.abs(net) / np.where(gross > 0, gross, 1.0)).max(axis=0)

    def with_slaves(self, values: jax.Array) -> jax.Array:
        """Return `prolong` of Dirichlet values in JAX, wherever that depends on an input."""
        return self.in_jax(values) if self._driven else values

    def matrix(self, numbers: np.ndarray, size: int) -> Any:
        """Return the owned rows of E, with only the free dofs' columns, and a stored diagonal.

        Args:
            numbers: The global number of each owned dof.
            size: The number of dofs on all ranks.
        """
        owned = self.ranks.owned
        terms = [(np.arange(owned), numbers, 1.0 * self.free[:owned])]
        if (ties := self.ties) is not None:
            masters, free = (self._at_masters(a)[ties.columns] for a in (numbers, self.free))
            kept = (ties.slaves[ties.rows] < owned) & (free > 0)
            terms.append((ties.slaves[ties.rows][kept], masters[kept], ties.weights[kept]))
        rows, columns, weights = map(np.concatenate, zip(*terms, strict=True))
        return scipy.sparse.csr_array((weights, (rows, columns.astype(np.int64))), (owned, size))

    def _take_ties(self, ties: Ties) -> None:
        if self.ranks.add(np.count_nonzero(~self.free[ties.slaves])):
            raise ValueError(
                "A slave dof of mpc has a Dirichlet condition too. Pass the conditions to "
                "dolfinx_mpc when you create the constraint, so that it leaves those dofs out."
            )
        self.free[ties.slaves] = False
        terms, shape = (ties.weights, (ties.rows, ties.columns)), (len(ties.slaves), ties.count)
        self._weights = scipy.sparse.csr_array(terms, shape)
        self._transposed_weights = self._weights.T.tocsr()
        shared = (np.isin(dofs, ties.masters).sum() for dofs, _ in self._boundary.varying.values())
        # Whether an input sets the Dirichlet value of a master.
        self._driven = bool(self.ranks.add(sum(shared)))

    def _at_masters(self, u: np.ndarray) -> np.ndarray:
        assert self.ties is not None
        values = np.zeros((self.ties.count, *u.shape[1:]))
        values[self.ties.numbers] = u[self.ties.masters]
        return self.ranks.add(values)

    def fill(self, z: np.ndarray) -> np.ndarray:
        """Return E z: give the slaves their values."""
        if self.ties is None:
            return z
        u = np.array(z, np.float64)
        u[self.ties.slaves] = self._weights @ self._at_masters(z)
        return u

    def _orthonormal(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """Check the user's null vectors, and orthonormalise them by Gram-Schmidt, done twice."""
        owned, basis = self.ranks.owned, np.zeros((len(self.free), 0))

        def norm(vector: np.ndarray) -> float:
            return float(np.sqrt(self.ranks.add(vector[:owned] @ vector[:owned])))

        for number, given in enumerate(vectors):
            what, size = f"nullspace[{number}]", norm(given)
            if not size:
                raise ValueError(f"{what} is zero. Give it its values before making the Problem.")
            if norm(given * ~self._boundary.free) > _EXACT * size:
                raise ValueError(
                    f"{what} is not zero on the Dirichlet dofs, so it is not in the null space. "
                    "Drop the function or the condition."
                )
            vector = self.fill(given * self._boundary.free)
            if norm(vector - given) > _EXACT * size:
                raise ValueError(
                    f"{what} does not satisfy mpc, so it is not in the null space. A periodic cell "
                    "can be shifted, but not rotated. Give the slave dofs their values too."
                )
            for _ in range(2):
                vector = vector - basis @ self.ranks.add(basis[:owned].T @ vector[:owned])
            if norm(vector) < _EXACT * size:
                raise ValueError(f"{what} is a combination of the functions before it. Drop it.")
            basis = np.column_stack([basis, vector / norm(vector)])
        return basis

    def _pin(self) -> tuple[Any, np.ndarray]:
        """Hold the dofs that tell the null vectors apart best, by a QR factorisation with pivoting.

        Returns:
            The matrix that picks a vector's owned pins, and the null vectors that are 1 at one pin
            and 0 at the others.
        """
        (size, count), comm = self.null.shape, self.ranks.comm
        rows = (self.null * self.free[:, None])[: self.ranks.owned]
        pins = scipy.sparse.lil_array((count, size))
        for number in range(count):
            # With a last entry, for a rank that has no dofs.
            norms = np.append(np.linalg.norm(rows, axis=1), 0.0)
            winner, best = np.argmax(comm.allgather(norms.max())), norms.argmax()
            if mine := winner == comm.rank:
                pins[number, best] = 1.0
            unit = comm.bcast(rows[best] / norms[best] if mine else None, int(winner))
            rows = rows - np.outer(rows @ unit, unit)
        if not count:
            return pins.tocsr(), self.null
        self.free &= self.ranks.add_copies(pins.sum(axis=0)) == 0
        return pins.tocsr(), self.null @ np.linalg.inv(self.ranks.add(pins.tocsr() @ self.null))

    @cached_property
    def _by_field(self) -> tuple[np.ndarray, np.ndarray]:
        """For each field, a mask of its free dofs, and one of its slaves among all slaves."""
        assert self.ties is not None
        masks = np.zeros((len(self._fields), len(self.free)))
        for mask, field in zip(masks, self._fields, strict=True):
            mask[field.dofs] = 1.0
        return masks * self.free, masks[:, self.ties.slaves]

    @cached_property
    def _probe(self) -> np.ndarray:
        """The relative change of each dof. Its noise finds the size of terms that cancel in J u."""
        signs, owned = np.zeros(len(self.free)), self.ranks.owned
        signs[:owned] = np.random.default_rng(0).choice([-1.0, 1.0], owned)
        return _STEP * self._boundary.free * (1 + _TERMS * self.ranks.add_copies(signs))
