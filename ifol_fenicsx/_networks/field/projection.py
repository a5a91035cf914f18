"""Galerkin projection: Newton's method in the span of the network's last layer.

With Z that basis, each step solves (Z' J Z) c = -Z' r and adds Z c. A few conjugate-residual sweeps
then damp the rough error that Z cannot span, as the smoother of a two-level method does (Saad,
Iterative Methods for Sparse Linear Systems, chapters 5, 6 and 13).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.damping import shorten
from ifol_fenicsx._networks.field.encoder import Encoded
from ifol_fenicsx._networks.field.saddle import Stabilisation, inverse
from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._runtime.pytree import Array

# The basis functions are nearly dependent, and float32 cannot tell them apart below this.
_SHIFT = 1e-6


class Projected(NamedTuple):
    """A state, its weighted residual, the way there in the basis, and the last step."""

    u: jax.Array
    residual: jax.Array
    coefficients: jax.Array
    step: jax.Array

    @classmethod
    def start(cls, ansatz: Ansatz, encoded: Encoded) -> "Projected":
        """Return the state before any step."""
        zero = jnp.zeros((ansatz.components, encoded.basis.shape[1]), encoded.u.dtype)
        return cls(encoded.u, encoded.residual, zero, jnp.zeros_like(encoded.u))


class CoarseSpace(NamedTuple):
    """What a solver on the host needs to apply Z (Z' T J Z)^-1 Z' T.

    Attributes:
        basis: The network's last layer.
        inverse: The inverse of the reduced matrix.
        stabiliser: For a saddle point, what T' adds to Z besides signs. Otherwise it is empty.
    """

    basis: Array
    inverse: Array
    stabiliser: Array


class Projection:
    """The Jacobian of one sample at one state, and its factorised restriction to the basis."""

    def __init__(self, ansatz: Ansatz, basis: Array, u: Array, x: dict[str, Array]) -> None:
        self.ansatz, self.basis, self.x = ansatz, basis, x
        self.ranks = ansatz.system.ranks
        self.matrix = ansatz.jacobian(u, x)
        self.stabilise = Stabilisation(ansatz, self.matrix)
        reduced, self.stabiliser = self.stabilise.galerkin(basis, self.matrix)
        reduced = self.ranks.allreduce(reduced)
        sizes = jnp.abs(jnp.diag(reduced)).reshape(ansatz.components, -1).mean(axis=1)
        # Scaled by component, so that one shift suits them all and pivoting is fair.
        self.scale = jnp.repeat(jnp.where(sizes > 0, sizes, 1) ** -0.5, basis.shape[1])
        reduced = self.scale[:, None] * reduced * self.scale
        shift = _SHIFT * jnp.eye(len(reduced), dtype=reduced.dtype)
        self.factors = jax.scipy.linalg.lu_factor(reduced + shift)
        diagonal = self.ranks.assembled(self.matrix.diagonal())
        self.jacobi = inverse(jnp.abs(diagonal))

    def steps(self, state: Projected, count: int, sweeps: int) -> Projected:
        """Take damped Newton steps, all with this Jacobian."""
        sweeps = 0 if self.ansatz.multipliers else sweeps
        return jax.lax.fori_loop(0, count, lambda _, each: self._step(each, sweeps), state)

    def adjoint(self, slope: Array) -> tuple[jax.Array, jax.Array]:
        """For a loss with this slope, return its part that a projection keeps, and the adjoint."""
        reduced = self.ranks.allreduce(self.ansatz.restrict(self.basis, slope))
        solved = jax.scipy.linalg.lu_solve(self.factors, self.scale * reduced.reshape(-1), trans=1)
        adjoint = (self.scale * solved).reshape(reduced.shape)
        return slope - self.matrix.T @ self.ansatz.prolong(self.basis, adjoint), adjoint

    def coarse_space(self) -> CoarseSpace:
        """Return this projection for use as a preconditioner."""
        inverse = self.scale[:, None] * jax.scipy.linalg.lu_solve(
            self.factors, jnp.diag(self.scale)
        )
        return CoarseSpace(self.basis, inverse, self.stabiliser)

    def _step(self, state: Projected, sweeps: int) -> Projected:
        ansatz, residual = self.ansatz, state.residual
        coefficients = self._coarse(residual)
        step = ansatz.prolong(self.basis, coefficients)
        before = None if ansatz.system.linear else self._error(residual, step)
        if sweeps:
            step = self._smooth(step, residual, sweeps)
        if before is None:
            u = state.u + step
            return Projected(u, ansatz.residual(u, self.x), state.coefficients + coefficients, step)

        def accept(residual: Array) -> jax.Array:
            step = ansatz.prolong(self.basis, self._coarse(residual))
            # The margin keeps rounding from passing for divergence once a sample has converged.
            return self._error(residual, step) <= before + 1e-9 * len(step)

        length, u, residual = shorten(ansatz, state.u, step, self.x, accept)
        return Projected(u, residual, state.coefficients + length * coefficients, step)

    def _coarse(self, residual: Array) -> jax.Array:
        """Return the c for which Z' (r + J Z c) = 0."""
        reduced = self.ranks.allreduce(self.ansatz.restrict(self.basis, self.stabilise(residual)))
        solved = jax.scipy.linalg.lu_solve(self.factors, self.scale * reduced.reshape(-1))
        return -(self.scale * solved).reshape(reduced.shape)

    def _error(self, residual: Array, step: Array) -> jax.Array:
        """Estimate the squared error from its part in the basis and its rough part."""
        rough = self.jacobi * self.ranks.assembled(residual)
        measure = self.ansatz.measure
        return self.ranks.allreduce(jnp.sum((measure * step) ** 2 + (measure * rough) ** 2))

    def _smooth(self, step: Array, residual: Array, sweeps: int) -> jax.Array:
        """Improve a step by Jacobi-scaled conjugate residuals, and project once more.

        Each sweep lowers the scaled residual whatever the matrix, so none can do harm.
        """
        ranks, jacobi = self.ranks, self.jacobi
        weights = jnp.where(self.ansatz.measure > 0, jacobi, 0)

        def sweep(state: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            step, residual, old, old_image = state
            direction = jacobi * residual
            image = ranks.assembled(self.matrix @ direction)
            vectors = jnp.stack([image, old_image, residual])
            products = ranks.allreduce((weights * vectors[:2]) @ vectors.T)
            overlap = products[0, 1] * inverse(products[1, 1])
            direction, image = direction - overlap * old, image - overlap * old_image
            size = products[0, 0] - overlap * products[0, 1]
            useful = size > 1e-5 * products[0, 0]
            length = (products[0, 2] - overlap * products[1, 2]) * inverse(
                jnp.where(useful, size, 0)
            )
            return (step - length * direction, residual - length * image, direction, image), None

        whole, zero = ranks.assembled(residual + self.matrix @ step), jnp.zeros_like(step)
        # A residual of size one keeps the products above within float32's range.
        size = jnp.sqrt(jax.lax.stop_gradient(ranks.allreduce(weights @ whole**2))) + 1e-15
        change, left = jax.lax.scan(sweep, (zero, whole / size, zero, zero), length=sweeps)[0][:2]
        owned = jnp.where(self.ansatz.measure > 0, size * left, 0)
        return step + size * change + self.ansatz.prolong(self.basis, self._coarse(owned))


def project(
    recipe: Recipe, ansatz: Ansatz, x: dict[str, Array], encoded: Encoded
) -> tuple[Projected, CoarseSpace]:
    """Improve an encoded sample by Newton steps in its basis."""
    system = ansatz.system
    passes = recipe.linear_passes if system.linear else recipe.passes

    def newton(state: Projected, *_: Any) -> tuple[Projected, Any]:
        projection = Projection(ansatz, encoded.basis, state.u, x)
        return projection.steps(state, passes, recipe.sweeps), projection.coarse_space()[1:]

    def if_unsettled(number: Array, last: tuple[Projected, Any]) -> tuple[Projected, Any]:
        step = jax.lax.stop_gradient(last[0].step)
        sums = system.ranks.allreduce(
            jnp.stack([(ansatz.measure * step) ** 2, ansatz.measure > 0]).sum(1)
        )
        needed = (number == 0) | (sums[0] > recipe.settled**2 * sums[1])
        return jax.lax.cond(needed, newton, lambda *same: same, *last)

    state = Projected.start(ansatz, encoded)
    if system.linear:
        state, space = newton(state)
    else:
        # The first round is in the loop too, so that it is compiled once.
        size = ansatz.components * encoded.basis.shape[1]
        shapes = (size, size), (len(state.u), size) if ansatz.multipliers else (0, 0)
        empty = tuple(jnp.zeros(shape, state.u.dtype) for shape in shapes)
        state, space = jax.lax.fori_loop(0, recipe.jacobians, if_unsettled, (state, empty))
    return state, CoarseSpace(encoded.basis, *space)
