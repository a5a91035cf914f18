"""Making a saddle-point problem one in which the residual points downhill.

For weighted equations [[A, B'], [B, 0]], the residual r is replaced by T r, with

    (T r)_u = r_u + gamma B' S^-1 r_p        (T r)_p = -r_p + alpha B D^-1 r_u,

D being the diagonal of A and S that of B D^-1 B'. These are grad-div and pressure stabilisation in
algebraic form. T r is zero at the same solution, but T J has a positive symmetric part, so gradient
steps descend.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp

from ifol_fenicsx._assembly.jax.sparse import SparseMatrix
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._runtime.pytree import Array

_GAMMA = 2.0
_ALPHA = 0.5


class Stabilisation:
    """The map T of one sample. For a problem without multipliers it is the identity."""

    def __init__(self, ansatz: Ansatz, matrix: SparseMatrix | None) -> None:
        self._ansatz = ansatz
        if not ansatz.multipliers or matrix is None:
            return
        chosen, assembled = ansatz.multipliers, ansatz.system.ranks.assembled
        self._signs = jnp.ones_like(ansatz.equation_scales)
        for field in chosen:
            self._signs = self._signs.at[ansatz.dofs[field]].set(-1)
        pairs = [(i, j) for i, j in matrix.values if (i in chosen) != (j in chosen)]
        self._coupling = coupling = matrix.select(pairs)
        diagonal = jnp.abs(assembled(matrix.diagonal()))
        primal = inverse(jnp.where(self._signs > 0, diagonal, 0))
        squares = replace(coupling, values={p: v**2 for p, v in coupling.values.items()})
        schur = jnp.where(self._signs < 0, assembled(squares @ primal) + diagonal, 0)
        self._factors = _ALPHA * primal + _GAMMA * inverse(schur)

    @classmethod
    def at(cls, ansatz: Ansatz, u: Array, x: dict[str, Array]) -> "Stabilisation":
        """Return the map at a state, assembling the Jacobian only if it is needed."""
        return cls(ansatz, ansatz.jacobian(u, x) if ansatz.multipliers else None)

    def __call__(self, residual: Array) -> jax.Array:
        """Return this rank's part of T r, from its part of r."""
        if not self._ansatz.multipliers:
            return residual
        ranks = self._ansatz.system.ranks
        whole = ranks.assembled(residual)
        return self._signs * residual + self._coupling @ (self._factors * whole)


def inverse(values: Array) -> jax.Array:
    """Return one over each value, and zero for zero, with finite derivatives."""
    return jnp.where(values == 0, 0, 1 / jnp.where(values == 0, 1, values))
