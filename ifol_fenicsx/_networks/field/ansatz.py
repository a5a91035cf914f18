"""The ansatz of the iFOL network: u = lift + Z c, with Z the masked last layer of the network.

The lift has the Dirichlet values and the mask is zero there, so they are exact for any c (Sukumar
and Srivastava, arXiv:2104.08426). `prolong` multiplies by Z.
"""

import jax
import jax.numpy as jnp

from ifol_fenicsx._assembly.jax.sparse import SparseMatrix
from ifol_fenicsx._assembly.jax.system import System
from ifol_fenicsx._runtime.pytree import Array, record, static, take

COLUMNS = 5
"""A point is its three coordinates, the mask and the lift, each scaled to about [-1, 1]."""


@record
class Ansatz:
    """What the learner knows of one mesh.

    A basis has shape (points, width) and serves every component. Coefficients have the shape
    (components, width). Z is the matrix that `prolong` multiplies them by.

    Attributes:
        points: Where the network is evaluated, shape (points, 5).
        masks: For each field, shape (nodes, components): zero on the Dirichlet dofs, and scaled to
            the size of the solution.
        dofs: For each field, the dof of each node and component.
        order: For each dof, its place when the fields are laid end to end.
        base: The lift of the Dirichlet values that no input changes.
        dirichlet_dofs: The Dirichlet dofs whose distance from `base` varies.
        modes: Orthonormal patterns on those dofs, shape (dirichlet_dofs, modes); zero on ghosts.
        extensions: The harmonic extension of each pattern, shape (modes, dofs).
        equation_scales: For each dof, the factor that makes its equation positive and unitless.
        measure: For each dof, one over its component's size; zero on ghosts.
        starts: For each field, its first row in `points`.
        state: The name of the input that takes the place of `base` in a time step.
        multipliers: The fields that enforce a constraint, as a pressure does.
    """

    system: System
    points: Array
    masks: tuple[Array, ...]
    dofs: tuple[Array, ...]
    order: Array
    base: Array
    dirichlet_dofs: Array
    modes: Array
    extensions: Array
    equation_scales: Array
    measure: Array
    starts: tuple[int, ...] = static()
    state: str | None = static()
    multipliers: tuple[int, ...] = static()

    @property
    def components(self) -> int:
        """The number of scalar components of the unknown."""
        return sum(mask.shape[1] for mask in self.masks)

    def lift(self, x: dict[str, Array]) -> jax.Array:
        """Return a smooth field that has the sample's Dirichlet values exactly."""
        boundary = self.system.boundary
        values, lift = boundary.at(x), self.base if self.state is None else x[self.state]
        if len(self.extensions):
            amounts = self.system.ranks.allreduce(
                take(values - lift, self.dirichlet_dofs) @ self.modes
            )
            lift = lift + amounts @ self.extensions
        return jnp.where(boundary.free, lift, values)

    def prolong(self, basis: Array, coefficients: Array) -> jax.Array:
        """Return Z c."""
        parts, first = [], 0
        for field, mask in enumerate(self.masks):
            mine = coefficients[first : first + mask.shape[1]]
            parts.append((mask * (self._rows(basis, field) @ mine.T)).reshape(-1))
            first += mask.shape[1]
        return take(jnp.concatenate(parts), self.order)

    def residual(self, u: Array, x: dict[str, Array]) -> jax.Array:
        """Return this rank's part of the weighted residual, W r."""
        return self.equation_scales * self.system.residual(u, x)

    def jacobian(self, u: Array, x: dict[str, Array]) -> SparseMatrix:
        """Return this rank's part of W J. Dirichlet columns are left in, as Z is zero there."""
        matrix = self.system.assembler.jacobian(u, x)
        return matrix.scaled(jnp.where(self.system.boundary.free, self.equation_scales, 0))

    def _rows(self, basis: Array, field: int) -> jax.Array:
        return basis[self.starts[field] : self.starts[field] + len(self.masks[field])]
