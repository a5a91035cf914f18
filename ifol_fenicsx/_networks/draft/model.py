"""The draft on one mesh: u = mean + perceptron(encode(x)) @ modes.

With its arrays on a device it is a JAX function. With them on the host it computes in NumPy, which
is how it starts the engine.
"""

import math

import jax
import numpy as np

from ifol_fenicsx._problem.constraints import Prolongation
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array, record, static

type Weights = dict[str, dict[str, Array]]

_WIDTH = 128
# The network's output is in this fraction of each coefficient's spread.
_GAIN = 0.3
# A sample whose codes are this many times as long as any in training is far from all of them.
_NOVEL = 2.0
# So is one for which a single input has codes this many times their usual length.
_UNUSUAL = 3.5


def initial_weights(codes: np.ndarray, modes: int, seed: int) -> Weights:
    """Return weights with which the output is zero, and the first layer's values are of size 1."""
    rng, length = np.random.default_rng(seed), np.sqrt(np.square(codes).sum(axis=1).mean()) or 1.0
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


def coefficients(weights: Weights, linear: Array | None, spreads: Array, codes: Array) -> Array:
    """Return the coefficients of the solution's modes, for codes along the last axis."""
    learned = _GAIN * spreads * _perceptron(weights, codes)
    return learned if linear is None else learned + codes @ linear


def _perceptron(weights: Weights, codes: Array) -> Array:
    """Apply `Perceptron`; to NumPy's codes without Flax or XLA, which take a second to start."""
    if not isinstance(codes, np.ndarray):
        from ifol_fenicsx._networks.draft import perceptron

        return perceptron.apply(weights, codes)
    for name in "first", "second", "third":
        half = (codes @ weights[name]["kernel"] + weights[name]["bias"]) / 2
        codes = half * (1 + np.tanh(half)) + (0 if name == "first" else codes)
    return codes @ weights["last"]["kernel"] + weights["last"]["bias"]


@record
class Encoder:
    """The codes of one input are (f(x) - mean) @ matrix; f is 1 or the logarithm of `Basis`.

    `usual` is the root mean square of their length in training.
    """

    mean: Array
    matrix: Array
    usual: Array
    floor: float = static()

    def __call__(self, values: Array) -> Array:
        """Encode flat values, in NumPy if they and the arrays are on the host."""
        xp = self.mean.__array_namespace__()
        values = xp.log(xp.maximum(values, self.floor)) if self.floor else values
        return (values - self.mean) @ self.matrix


@record
class PlacedDraft:
    """A draft on one mesh.

    Attributes:
        encoders: One for each input.
        weights: The perceptron's.
        linear: A linear map from codes to coefficients, if that explains most of them.
        spreads: The unit of each coefficient.
        reach: The length of the longest codes in training.
        mean: The mean solution, with the Dirichlet values that no input changes.
        modes: The solution's modes, which are zero on the Dirichlet dofs.
        varying: For each input that is a Dirichlet value, its dofs and their entries of it.
        carried: For each dof, 1 if the previous time step is added to it, and otherwise 0.
        state: The name of that step, if any dof has it added.
        constrain: Makes the answer satisfy the null space and the multi-point constraints, if any.
    """

    encoders: dict[str, Encoder]
    weights: Weights
    linear: Array | None
    spreads: Array
    reach: Array
    mean: Array
    modes: Array
    varying: dict[str, tuple[Array, Array]]
    carried: Array | None
    state: str | None = static()
    constrain: Prolongation | None = None

    def __call__(self, x: dict[str, Array], count: int, wary: bool) -> Array:
        """Answer for inputs of the shape (count or 1, entries). `wary` makes novel ones NaN."""
        xp, names = self.mean.__array_namespace__(), sorted(self.encoders)
        parts = [self.encoders[name](x[name]) for name in names] or [xp.zeros((1, 1), "float32")]
        codes = xp.concat([xp.broadcast_to(part, (count, part.shape[1])) for part in parts], axis=1)
        found = coefficients(self.weights, self.linear, self.spreads, codes)
        if wary:
            familiar = xp.linalg.norm(codes, axis=1) <= _NOVEL * self.reach
            for name, part in zip(names, parts, strict=False):
                familiar &= xp.linalg.norm(part, axis=1) <= _UNUSUAL * self.encoders[name].usual
            found = xp.where(familiar[:, None], found, np.nan)
        u = found @ self.modes
        u += self.mean
        if self.state is not None:
            u += self.carried * x[self.state]
        for name, (dofs, entries) in self.varying.items():
            if xp is np:
                u[:, dofs] = x[name][:, entries]
            else:
                u = u.at[:, dofs].set(x[name][:, entries], unique_indices=True)
        return u


@kept_jit("wary")
def evaluate(
    draft: PlacedDraft, batched: dict[str, Array], shared: dict[str, Array], wary: bool = False
) -> jax.Array:
    """Answer in JAX for a batch, or for one sample if no input is batched."""
    with jax.default_matmul_precision("highest"):
        u = draft(*as_rows(batched, shared), wary)
        u = u if draft.constrain is None else jax.vmap(draft.constrain)(u)
    return u if batched else u[0]


def as_rows(batched: dict[str, Array], shared: dict[str, Array]) -> tuple[dict[str, Array], int]:
    """Return inputs as a `PlacedDraft` takes them, and the number of samples."""
    rows = {name: a.reshape(len(a), math.prod(a.shape[1:])) for name, a in batched.items()}
    count = max(map(len, rows.values()), default=1)
    return rows | {name: a.reshape(1, -1) for name, a in shared.items()}, count
