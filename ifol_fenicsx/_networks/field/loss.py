"""The gradient that trains the iFOL network, with no solutions as labels.

The loss L of a sample is defined by dL/du = r(u), the assembled residual. For an energy, it is the
energy. It is taken after the latent steps and, unless the recipe has none, after the projection.
"""

import jax
import jax.numpy as jnp

from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.encoder import Encoded, encode
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._networks.field.projection import Projected, Projection
from ifol_fenicsx._networks.field.saddle import Stabilisation
from ifol_fenicsx._runtime.pytree import Array

# The weight of the loss before the projection, against 1 for the loss after it.
_FIRST_LOSS = 0.05


def loss_gradient(
    model: Model, weights: Weights, ansatz: Ansatz, x: dict[str, Array]
) -> tuple[Weights, jax.Array, jax.Array]:
    """Return the gradient of a sample's loss, through the latent steps to second order.

    Returns:
        The gradient, the norm of the residual before the projection, and the best field.
    """

    def forward(weights: Weights) -> tuple[tuple[jax.Array, jax.Array], Encoded]:
        encoded = encode(model, weights, ansatz, x)
        return (encoded.u, encoded.basis), encoded

    _, backward, encoded = jax.vjp(forward, weights, has_aux=True)
    u, residual, basis = encoded
    if not model.recipe.project:
        (gradient,) = backward((Stabilisation.at(ansatz, u, x)(residual), jnp.zeros_like(basis)))
    else:
        projection = Projection(ansatz, basis, u, x)
        state = projection.steps(Projected.start(ansatz, encoded), 2, sweeps=0)
        if ansatz.state is not None or ansatz.advective:
            u = projection.steps(state, 2 + ansatz.advective, model.recipe.sweeps).u

        def turn(coefficients: Array, slope: Array) -> jax.Array:
            return jax.linear_transpose(lambda b: ansatz.prolong(b, coefficients), basis)(slope)[0]

        if ansatz.advective:
            # Here the residual points mostly across the error, so the loss is the distance from
            # the smoothed field, and its gradient goes through the projection.
            before = ansatz.measure**2 * (encoded.u - u)
            after, adjoint = projection.adjoint(ansatz.measure**2 * (state.u - u))
            in_basis = turn(state.coefficients, after) - turn(adjoint, state.residual)
        else:
            # The projected residual is nearly orthogonal to the basis, so the coefficients
            # count as constants.
            before = projection.stabilise(residual)
            after = projection.stabilise(state.residual)
            in_basis = turn(state.coefficients, after)
        (gradient,) = backward((_FIRST_LOSS * before + after, in_basis))
        # The second loss must not train the readout, which the projection would undo.
        gradient["readout"] -= ansatz.restrict(basis, after)
    ranks = ansatz.system.ranks
    whole = ranks.assembled(residual)
    gradient, square = ranks.allreduce(
        (gradient, jnp.sum(jnp.where(ansatz.measure > 0, whole, 0) ** 2))
    )
    return gradient, jnp.sqrt(square), u
