"""The gradient that trains the iFOL network, with no solutions as labels.

The loss L of a sample is defined by dL/du = r(u), the assembled residual. For an energy, it is the
energy. It is taken after the latent steps.
"""

import jax
import jax.numpy as jnp

from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.encoder import Encoded, encode
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._networks.field.saddle import Stabilisation
from ifol_fenicsx._runtime.pytree import Array


def loss_gradient(
    model: Model, weights: Weights, ansatz: Ansatz, x: dict[str, Array]
) -> tuple[Weights, jax.Array, jax.Array]:
    """Return the gradient of a sample's loss, through the latent steps to second order.

    Returns:
        The gradient, the norm of the residual, and the field.
    """

    def forward(weights: Weights) -> tuple[jax.Array, Encoded]:
        encoded = encode(model, weights, ansatz, x)
        return encoded.u, encoded

    u, backward, encoded = jax.vjp(forward, weights, has_aux=True)
    residual = encoded.residual
    (gradient,) = backward(Stabilisation.at(ansatz, u, x)(residual))

    ranks = ansatz.system.ranks
    whole = ranks.assembled(residual)
    gradient, square = ranks.allreduce(
        (gradient, jnp.sum(jnp.where(ansatz.measure > 0, whole, 0) ** 2))
    )
    return gradient, jnp.sqrt(square), u
