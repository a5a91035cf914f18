"""The draft: a perceptron from the codes of a sample's inputs to its first latent vector.

With a basis from proper orthogonal decomposition this is known as POD-NN (Hesthaven and Ubbiali,
2018). It computes in NumPy if its arrays are on the host, which is how it starts a corrector.
"""

import jax
import numpy as np

from ifol_fenicsx._models.points import namespace
from ifol_fenicsx._runtime.pytree import Array, record

type Weights = dict[str, dict[str, Array]]

_WIDTH = 128
GAIN = 0.3
"""The perceptron's output is in this fraction of each coefficient's spread."""


def initial_weights(codes: np.ndarray, modes: int, seed: int) -> Weights:
    """Return weights with which the output is zero, and the first layer's values are of size 1."""
    rng = np.random.default_rng(seed)
    length = np.sqrt(np.square(codes).sum(axis=1).mean()) or 1.0
    kernels = {
        "first": rng.standard_normal((codes.shape[1], _WIDTH)) / length,
        "second": rng.standard_normal((_WIDTH, _WIDTH)) / np.sqrt(_WIDTH),
        "third": rng.standard_normal((_WIDTH, _WIDTH)) / np.sqrt(_WIDTH),
        "last": np.zeros((_WIDTH, modes)),
    }
    return {
        name: {"bias": np.zeros(kernel.shape[1], np.float32), "kernel": kernel.astype(np.float32)}
        for name, kernel in kernels.items()
    }


def linear(layer: dict[str, Array], values: Array) -> Array:
    """Apply one layer's affine map."""
    return values @ layer["kernel"] + layer["bias"]


def silu(values: Array) -> Array:
    """Return x / (1 + exp(-x))."""
    if namespace(values) is not np:
        return jax.nn.silu(values)
    half = values / 2
    return half * (1 + np.tanh(half))


def last_hidden_layer(weights: Weights, codes: Array) -> Array:
    """Apply three SiLU layers, the last two with skip connections."""
    hidden = silu(linear(weights["first"], codes))
    for name in "second", "third":
        hidden = hidden + silu(linear(weights[name], hidden))
    return hidden


@record
class Perceptron:
    """The map from codes to the coefficients of the solution's modes, along the last axis.

    Attributes:
        weights: The layers.
        linear: A linear map that is added, if that explains most of the coefficients.
        spreads: The unit of each coefficient.
    """

    weights: Weights
    linear: Array | None
    spreads: Array

    def __call__(self, codes: Array) -> Array:
        """Return the coefficients."""
        hidden = last_hidden_layer(self.weights, codes)
        learned = GAIN * self.spreads * linear(self.weights["last"], hidden)
        return learned if self.linear is None else learned + codes @ self.linear
