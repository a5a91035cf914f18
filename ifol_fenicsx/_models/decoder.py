"""The basis decoder: u = mean + c @ modes, with the Dirichlet values written over it.

The first coefficients are those of the lift, which the varying Dirichlet values fix. The others are
the latent vector, whose modes are zero on the Dirichlet dofs.
"""

from collections.abc import Callable, Mapping

import jax
import numpy as np

from ifol_fenicsx._models.points import namespace
from ifol_fenicsx._runtime.pytree import Array, record, static


@record
class BasisDecoder:
    """A basis on one mesh. It computes in NumPy if its arrays are on the host.

    Attributes:
        mean: The mean solution, with the Dirichlet values that no input changes.
        modes: Shape (modes, dofs): the lift's, and then the latent vector's. All are zero on the
            Dirichlet dofs.
        varying: For each input that is a Dirichlet value, its dofs and their entries of it.
        carried: For each dof, 1 if the previous time step is added to it, and otherwise 0.
        constrain: Makes one vector satisfy the null space and the multi-point constraints, if any.
        state: The name of the previous step, if any dof has it added.
        lifted: The number of the lift's modes.
    """

    mean: Array
    modes: Array
    varying: dict[str, tuple[Array, Array]]
    carried: Array | None
    constrain: Callable[[jax.Array], jax.Array] | None
    state: str | None = static()
    lifted: int = static()

    def coefficients(self, lifts: Mapping[str, Array], latent: Array) -> Array:
        """Put the lift's coefficients, from a `Reading`, before some latent vectors."""
        if not self.lifted:
            return latent
        xp = namespace(latent)
        lift = xp.broadcast_to(sum(lifts.values()), (*latent.shape[:-1], self.lifted))
        return xp.concat([lift, latent], axis=-1)

    def __call__(self, coefficients: Array, x: Mapping[str, Array]) -> Array:
        """Decode coefficients of the shape (samples, modes), for flat inputs.

        In NumPy the constraints are left out: the modes keep to them on the training mesh, and a
        corrector sees to them on any other.
        """
        u = coefficients @ self.modes
        u += self.mean
        if self.state is not None:
            u += self.carried * x[self.state]
        on_host = isinstance(u, np.ndarray)
        for name, (dofs, entries) in self.varying.items():
            if on_host:
                u[:, dofs] = x[name][:, entries]
            else:
                u = u.at[:, dofs].set(x[name][:, entries], unique_indices=True)
        if self.constrain is None or on_host:
            return u
        return jax.vmap(self.constrain)(u)
