"""Meta-learning the latent steps of a basis, with no solutions as labels.

The loss is the logarithm of the residual that each step leaves. It is differentiated through the
steps before, and so through the form's Jacobian: that is iFOL's second-order meta-learning.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ifol_fenicsx._models import steps
from ifol_fenicsx._models.cubature import Cubature
from ifol_fenicsx._models.draft import Perceptron, Weights
from ifol_fenicsx._models.encoder import Encoder
from ifol_fenicsx._models.reader import Reading, side_by_side
from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array
from ifol_fenicsx._training.reduction import converge

# The most samples that are kept to train on, and the most values of those.
_POOL, _POOL_VALUES = 2048, 2**23
_HELD_OUT, _VALIDATE_EVERY, _WARM_UP = 32, 50, 20
# A residual below this is as good as none.
_FLOOR = 10 * steps.NOISE
# The steps have converged once they are this near their limit, or this fraction of its own error.
_NEAR, _SHARE = 3e-5, 0.15
# The worst sample may be this many times further.
_WORST = 8
_LEARNED, _BEFORE_NEWTON, _NEWTON = (1, 2, 3, 4, 5, 6, 8, 10, 13, 16), (3, 6), (1, 2, 3, 5)


class Tasks(NamedTuple):
    """Samples as the latent steps see them.

    Attributes:
        reading: Their codes and sampled values.
        lift: The coefficients of their lifts.
        before: In a time step, the latent vector of the step before. Otherwise NaN.
    """

    reading: Reading
    lift: np.ndarray
    before: np.ndarray

    def part(self, rows: slice | np.ndarray) -> "Tasks":
        """Return some of the samples."""
        return jax.tree.map(lambda leaf: leaf[rows], self)

    def first(self, encoder: Encoder, draft: Perceptron) -> np.ndarray:
        """Return the first latent vectors: the draft's, or for every other time step the last."""
        codes = side_by_side(self.reading.codes, len(self.lift), self.lift)
        y = draft(codes) @ encoder.coordinates.forward
        y[::2] = np.where(np.isnan(self.before[::2]), y[::2], self.before[::2])
        return y


@dataclass
class MetaProgress:
    """The counters of the latent steps' training.

    Attributes:
        steps: The optimiser's steps.
        dropped: The samples of those that were not taken, as the gradient was not finite.
        seconds: The time that they took.
        seen: The samples that have come into the pool.
    """

    steps: int = 0
    dropped: int = 0
    seconds: float = 0.0
    seen: int = 0


class MetaTrainer:
    """Trains the steps on a pool of the latest samples.

    Attributes:
        encoder: The encoder, with the best weights so far.
        current: The latest weights, and the optimiser's state.
        pool: The samples, of which the first few are held out.
    """

    def __init__(
        self,
        encoder: Encoder,
        tasks: Tasks,
        recipe: Recipe,
        optimizer: optax.GradientTransformation | None,
        seed: int,
    ) -> None:
        self._recipe, self._seed, self._scheduled = recipe, seed, optimizer is None
        self._optimizer = _adam(recipe.rate) if optimizer is None else optimizer
        self._on_device = jax.device_put(replace(encoder, weights={}, check=Cubature([])))
        width = sum(leaf[0].size for leaf in jax.tree.leaves(tasks))
        self._room = int(np.clip(_POOL_VALUES // width, 4 * _HELD_OUT, _POOL))
        self.pool, self.progress = tasks.part(slice(self._room)), MetaProgress()
        if not encoder.weights:
            features = encoder.features(tasks.reading, tasks.before).shape[1]
            weights = steps.initial_weights(features, tasks.before.shape[1], seed)
            encoder = replace(encoder, weights=weights, learned=recipe.latent_steps)
        self.encoder = encoder
        shapes = jax.eval_shape(self._optimizer.init, encoder.weights)
        state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        if optimizer is not None:
            state = optimizer.init(encoder.weights)
        self.current = jax.device_put((encoder.weights, state))

    def add(self, tasks: Tasks) -> None:
        """Take more samples, in the place of the oldest once the pool is full."""
        count, size = len(tasks.lift), len(self.pool.lift)
        if size < self._room:
            both = jax.tree.map(lambda *leaves: np.concatenate(leaves), self.pool, tasks)
            self.pool = both.part(slice(self._room))
            return
        rows = _HELD_OUT + (self.progress.seen + np.arange(count)) % (size - _HELD_OUT)
        for kept, new in zip(jax.tree.leaves(self.pool), jax.tree.leaves(tasks), strict=True):
            kept[rows] = new
        self.progress.seen += count

    def step(self, draft: Perceptron, fraction: float) -> None:
        """Take one step of the optimiser, `fraction` of the way through the run."""
        progress, size, recipe = self.progress, len(self.pool.lift), self._recipe
        rng = np.random.default_rng([self._seed, progress.steps, 4])
        tasks = self.pool.part(
            rng.integers(_HELD_OUT * (size > 2 * _HELD_OUT), size, recipe.batch_size)
        )
        progress.steps += 1
        rate = min(1.0, progress.steps / _WARM_UP, (1 - fraction) / 0.7) if self._scheduled else 1.0
        given = tasks.reading, tasks.lift, tasks.first(self.encoder, draft), np.float32(rate)
        static = self._optimizer, recipe.latent_steps
        self.current, finite = _step(*static, self.current, self._on_device, *given)
        progress.dropped += 0 if finite else recipe.batch_size
        if progress.steps % _VALIDATE_EVERY == 0:
            self.validate(draft)

    def validate(self, draft: Perceptron) -> None:
        """Keep the latest weights if they beat the best so far, from the draft as it is now."""
        tasks, count = self.pool.part(slice(_HELD_OUT)), self._recipe.latent_steps
        latest = replace(self.encoder, weights=jax.device_get(self.current[0]))
        given = tasks.reading, tasks.lift, tasks.first(latest, draft), count
        with np.errstate(all="ignore"):
            if _loss(latest, *given) < _loss(self.encoder, *given):
                self.encoder = latest

    def chosen(self, draft: Perceptron) -> Encoder:
        """Return the encoder with the cheapest numbers of steps that converge, or come nearest."""
        encoder, tasks = self.encoder, self.pool.part(slice(_HELD_OUT))
        given, first = (tasks.reading, tasks.lift), tasks.first(encoder, draft)
        learned, before = list(_LEARNED), list(_BEFORE_NEWTON)
        if self._recipe.fixed_steps:
            learned = before = [self._recipe.latent_steps]
        counts = [(k, 0) for k in learned] + [(k, n) for k in before for n in _NEWTON]
        options = [replace(encoder, learned=k, newton=n) for k, n in counts]
        with np.errstate(all="ignore"):
            limit = converge(encoder.cubature.at(tasks.reading.values, tasks.lift), first)
            left = np.linalg.norm(encoder.check.at(tasks.reading.values, tasks.lift)(limit), axis=1)
            allowed, excesses = max(_NEAR, _SHARE * np.median(np.nan_to_num(left))), []
            for option in sorted(options, key=lambda each: each.operations):
                gaps = np.nan_to_num(np.linalg.norm(option(*given, first) - limit, axis=1), nan=1e9)
                excess = max(gaps.mean(), gaps.max() / _WORST) / allowed
                if excess <= 1:
                    return option
                excesses.append((excess, option))
        least = min(excess for excess, _ in excesses)
        return next(option for excess, option in excesses if excess <= 1.5 * least)


@cache  # so that a second run finds its step compiled
def _adam(rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate, b2=0.99))


def _loss(encoder: Encoder, reading: Reading, lift: Array, first: Array, count: int) -> jax.Array:
    residual = encoder.cubature.at(reading.values, lift)
    precondition = steps.preconditioner(encoder.weights, encoder.features(reading, first))
    if isinstance(first, np.ndarray):
        squares = steps.learned_steps(residual, precondition, first, count + 1)[1]
        return np.log(squares[1:] + _FLOOR**2).mean()
    squares = steps.learned_steps(lambda y: residual(_guard(y)), precondition, first, count + 1)[1]
    return jnp.log(squares[1:] + _FLOOR**2).mean()


@jax.custom_vjp
def _guard(y: jax.Array) -> jax.Array:
    """Keep the NaN of a step that was undone out of the other samples' gradient."""
    return y


_guard.defvjp(lambda y: (y, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0),))


@kept_jit("optimizer", "count")
def _step(
    optimizer: optax.GradientTransformation,
    count: int,
    current: tuple[Weights, optax.OptState],
    encoder: Encoder,
    reading: Reading,
    lift: jax.Array,
    first: jax.Array,
    rate: jax.Array,
) -> tuple[tuple[Weights, optax.OptState], jax.Array]:
    weights, state = current
    with jax.default_matmul_precision("highest"):
        gradient = jax.grad(
            lambda w: _loss(replace(encoder, weights=w), reading, lift, first, count)
        )(weights)
        updates, state = optimizer.update(gradient, state, weights)
    weights = optax.apply_updates(weights, optax.tree.scale(rate, updates))
    finite = jnp.isfinite(optax.tree.norm(weights))
    return optax.tree.where(finite, (weights, state), current), finite
