"""The compiled answer of a neural field for one sample."""

from typing import NamedTuple

import jax

from ifol_fenicsx._networks.field import encoder
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array


class Arrays(NamedTuple):
    """All that a model needs to predict on one mesh, in one precision."""

    weights: Weights
    ansatz: Ansatz
    linearisation: encoder.Linearisation | None


@kept_jit("model")
def linearise(model: Model, weights: Weights, ansatz: Ansatz) -> encoder.Linearisation | None:
    """Compute what the first latent step shares among all samples."""
    with jax.default_matmul_precision("highest"):
        return encoder.linearise(model, weights, ansatz)


@kept_jit("model")
def encode(model: Model, arrays: Arrays, x: dict[str, Array]) -> jax.Array:
    """Return one sample's field after the latent steps."""
    # TF32, a GPU's default, has three digits; a residual is a small difference of large terms.
    with jax.default_matmul_precision("highest"):
        return encoder.encode(model, arrays.weights, arrays.ansatz, x, arrays.linearisation).u


@kept_jit("model")
def coarse_space(model: Model, arrays: Arrays, x: dict[str, Array]) -> jax.Array:
    """Return the network's last layer for one sample, in each component, shape (vectors, dofs)."""
    ansatz = arrays.ansatz
    with jax.default_matmul_precision("highest"):
        basis = encoder.encode(model, arrays.weights, ansatz, x, arrays.linearisation).basis
        units = jax.numpy.eye(ansatz.components * basis.shape[1], dtype=basis.dtype)
        return jax.lax.map(lambda c: ansatz.prolong(basis, c.reshape(ansatz.components, -1)), units)
