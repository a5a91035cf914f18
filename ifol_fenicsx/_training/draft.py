"""Fitting the draft to solutions, and to their derivatives.

The loss is the relative error of the coefficients c, plus that of one random combination of their
gradients in the codes, which an adjoint solve gives (Sobolev training; Czarnecki et al.,
arXiv:1706.04859). The second term saves solutions, and makes the draft's own gradient right.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ifol_fenicsx._models.draft import GAIN, Perceptron, Weights, initial_weights, last_hidden_layer
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array

_OPTIMIZER = optax.adamw(1.0, b2=0.99, weight_decay=0.1)
_RATE, _WARM_UP, _DECAY = 1e-2, 30, 0.8
_BATCH, _SLOPE_BATCH = 128, 16
# The weight of the gradients' relative error, over the error of the mean solution.
_SLOPE_WEIGHT = 0.2
# The strongest of these is taken that does about as well as the best.
_RIDGES = 10.0 ** -np.arange(1, 8)
_VALIDATE_EVERY = 100


class Values(NamedTuple):
    """For each example: its codes, its coefficients, and one over its size."""

    codes: np.ndarray
    coefficients: np.ndarray
    weights: np.ndarray


class Slopes(NamedTuple):
    """For some examples: their codes, a random vector r, and the gradient of r'c in the codes."""

    codes: np.ndarray
    mixtures: np.ndarray
    gradients: np.ndarray


@dataclass
class DraftProgress:
    """The counters of a draft's training.

    Attributes:
        steps: The optimiser's steps.
        turns: The steps of the whole run.
        solving: The seconds spent on making examples.
        fitting: The seconds spent on the optimiser's steps.
        trivial: The error of the mean solution, on samples that training does not use.
        best: The draft's least error so far, on the same.
    """

    steps: int = 0
    turns: int = 0
    solving: float = 0.0
    fitting: float = 0.0
    trivial: float = 1.0
    best: float = np.inf


class DraftTrainer:
    """Keeps the examples, and takes the optimiser's steps.

    Args:
        perceptron: The draft as it is to begin with.
        values: The first examples.
        slopes: Some of their gradients.
        held_out: Examples to judge it by.
        units: The weight of each code in the error of a gradient.
        seed: Sets the batches.

    Attributes:
        perceptron: The draft, with the best weights so far.
        current: The latest weights, and the optimiser's state.
    """

    def __init__(
        self,
        perceptron: Perceptron,
        values: Values,
        slopes: Slopes,
        held_out: Values,
        units: np.ndarray,
        seed: int,
    ) -> None:
        self.perceptron, self._held_out, self._units, self._seed = perceptron, held_out, units, seed
        self._values, self._slopes = [values], [slopes]
        self.current = jax.device_put(initial_state(perceptron.weights))
        self.progress = DraftProgress(trivial=self._error(0.0))
        self._validate()

    @property
    def count(self) -> int:
        """The number of examples."""
        return sum(len(part.codes) for part in self._values)

    @property
    def examples(self) -> tuple[Values, Slopes]:
        """All examples."""
        if len(self._values) > 1:
            self._values = [Values(*map(np.concatenate, zip(*self._values, strict=True)))]
            self._slopes = [Slopes(*map(np.concatenate, zip(*self._slopes, strict=True)))]
        return self._values[0], self._slopes[0]

    def add(self, values: Values, slopes: Slopes | None) -> None:
        """Take more examples."""
        self._values.append(values)
        if slopes is not None:
            self._slopes.append(slopes)

    def fit(self, fraction: float, steps: int) -> None:
        """Take some optimiser steps, `fraction` of the way through the run."""
        progress, (values, slopes) = self.progress, self.examples
        fixed = jax.device_put((self.perceptron.linear, self.perceptron.spreads, self._units))
        for _ in range(steps):
            rng = np.random.default_rng([self._seed, progress.steps])
            rows = rng.integers(len(values.codes), size=_BATCH)
            some, sloped = Values(*(column[rows] for column in values)), None
            if len(slopes.codes):
                rows = rng.integers(len(slopes.codes), size=_SLOPE_BATCH)
                sloped = Slopes(*(column[rows] for column in slopes))
            progress.steps += 1
            rate = np.float32(_RATE * min(1.0, progress.steps / _WARM_UP, (1 - fraction) / _DECAY))
            self.current = _step(self.current, fixed, some, sloped, rate)
            if progress.steps % _VALIDATE_EVERY == 0:
                self._validate()
        jax.block_until_ready(self.current)

    def finish(self) -> None:
        """Take the last weights unless earlier ones were clearly better."""
        self._validate(margin=1.2)

    def _validate(self, margin: float = 1.0) -> None:
        latest = replace(self.perceptron, weights=jax.device_get(self.current[0]))
        with np.errstate(all="ignore"):
            error = self._error(latest(self._held_out.codes))
        if error < margin * self.progress.best:
            self.progress.best, self.perceptron = error, latest

    def _error(self, found: np.ndarray | float) -> float:
        _, coefficients, weights = self._held_out
        return float(np.mean(weights * np.linalg.norm(found - coefficients, axis=1)))


def initial_state(weights: Weights) -> tuple[Weights, optax.OptState]:
    """Return weights with an optimiser's state that has taken no step."""
    shapes = jax.eval_shape(_OPTIMIZER.init, weights)
    return weights, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def first_perceptron(values: Values, spreads: np.ndarray, seed: int) -> Perceptron:
    """Return one that has only an affine part, if that explains most of the samples left out.

    That is a ridge regression. Without the ridge, codes that hardly vary would get large factors,
    and so false gradients.
    """
    weights = initial_weights(values.codes, values.coefficients.shape[1], seed)
    layer, missed = _regression(values.codes, values.coefficients)
    if not missed < 0.3 * np.linalg.norm(values.coefficients[: len(values.codes) // 4]):
        return Perceptron(weights, None, spreads)
    weights["last"]["bias"] = layer["bias"] / (GAIN * spreads)
    return Perceptron(weights, layer["kernel"], spreads)


def transferred(
    new: Perceptron, old: Perceptron, values: Values, old_codes: np.ndarray
) -> Perceptron:
    """Give a draft the hidden layers of one that has other bases.

    Its first layer is fitted to act as the old one does, and its last one to the examples.
    """
    first = old.weights["first"]
    wanted = old_codes @ first["kernel"] + first["bias"]
    weights = old.weights | {"first": _regression(values.codes, wanted)[0]}
    rest = values.coefficients - (0 if new.linear is None else values.codes @ new.linear)
    hidden = last_hidden_layer(weights, values.codes)
    last = _regression(hidden, rest / (GAIN * new.spreads))[0]
    return replace(new, weights=weights | {"last": last})


def _regression(given: Array, wanted: Array) -> tuple[dict[str, Array], float]:
    """Return an affine layer, and what it misses of the first quarter, which is left out."""
    left = len(given) // 4
    centre, mean = given[left:].mean(axis=0, dtype=float), wanted[left:].mean(axis=0, dtype=float)
    given, wanted = given - centre, wanted - mean
    gram, moments = given[left:].T @ given[left:], given[left:].T @ wanted[left:]
    unit = np.eye(len(gram)) * (gram.diagonal().max() or 1.0)
    maps = [np.linalg.solve(gram + ridge * unit, moments) for ridge in _RIDGES]
    missed = np.array([np.linalg.norm(given[:left] @ each - wanted[:left]) for each in maps])
    chosen = np.argmax(missed <= 1.05 * missed.min())
    layer = {"bias": mean - centre @ maps[chosen], "kernel": maps[chosen]}
    return {name: each.astype(np.float32) for name, each in layer.items()}, float(missed[chosen])


@kept_jit()
def _step(current: Any, fixed: Any, values: Values, slopes: Slopes | None, rate: jax.Array) -> Any:
    (weights, state), (linear, spreads, units) = current, fixed

    def norms(rows: jax.Array | np.ndarray) -> jax.Array:
        return jnp.sqrt(jnp.square(rows).sum(axis=1) + 1e-20)

    def loss(weights: Weights) -> jax.Array:
        network = Perceptron(weights, linear, spreads)
        trivial = jnp.mean(values.weights * norms(values.coefficients))
        error = jnp.mean(values.weights * norms(network(values.codes) - values.coefficients))
        if slopes is None:
            return error / trivial
        (found,) = jax.vjp(network, slopes.codes)[1](slopes.mixtures)
        gap, size = (
            norms(units * each).sum() for each in (found - slopes.gradients, slopes.gradients)
        )
        return error / trivial + _SLOPE_WEIGHT * gap / (size + 1e-6)

    with jax.default_matmul_precision("highest"):
        gradient = jax.grad(loss)(weights)
    updates, state = _OPTIMIZER.update(gradient, state, weights)
    return optax.apply_updates(weights, optax.tree.scale(rate, updates)), state
