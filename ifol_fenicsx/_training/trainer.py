"""The state of a training run, and how one step changes it."""

import warnings
from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

from ifol_fenicsx._networks.field.model import Weights
from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._training.batch import BatchGradient
from ifol_fenicsx._training.examples import Samples
from ifol_fenicsx._training.feed import Feed
from ifol_fenicsx._training.soap import soap

# A run has diverged when its smoothed residual is this many times its best, or when every
# sample of this many steps in a row is dropped.
_DIVERGED = 30.0
_BLIND_STEPS = 10
_SNAPSHOT_STEPS = 25
MOST_RESTARTS = 12


@dataclass
class Progress:
    """The counters of a run.

    Attributes:
        steps: The optimiser's steps so far.
        dropped: The samples left out for a non-finite gradient.
        restarts: How often the run went back to its last good state.
        blind: The number of latest steps in which every sample was dropped.
        level: For each mesh, the smoothed logarithm of the residual.
        best: For each mesh, the lowest level so far.
        first: The first mesh's level at the first step.
        least_error: The error of `Trainer.best`, if there is one.
    """

    steps: int = 0
    dropped: int = 0
    restarts: int = 0
    blind: int = 0
    level: list[float | None] = field(default_factory=list)
    best: list[float | None] = field(default_factory=list)
    first: float | None = None
    least_error: float | None = None


class Trainer:
    """Takes optimiser steps, on each mesh in turn, and undoes them if the run diverges.

    Attributes:
        current: The weights and the optimiser's state.
        good: The same at two earlier moments at which the run was healthy, the older first.
        best: The weights with the least error so far, where that is measured.
    """

    def __init__(
        self,
        recipe: Recipe,
        weights: Weights,
        optimizer: optax.GradientTransformation | None,
        meshes: list[tuple[BatchGradient, Feed]],
        pool: Executor,
    ) -> None:
        self._schedule = recipe.schedule if optimizer is None else lambda step, progress: 1.0
        if optimizer is None:
            optimizer = soap(recipe.rate) if recipe.soap else optax.adam(recipe.rate)
        self.meshes, self._pool = meshes, pool
        self.current = jax.device_put(weights), jax.jit(optimizer.init)(weights)
        self.good = self.current, self.current
        self.best: Weights | None = None
        self.progress = Progress(level=[None] * len(meshes), best=[None] * len(meshes))
        self._ahead: tuple[int, Samples] | None = None

        self._update = partial(_update, optimizer, not recipe.soap)

    @property
    def weights(self) -> Weights:
        """The weights, on the host: the latest, or the last good ones if those are in doubt."""
        latest = jax.device_get(self.current[0])
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(latest))
        return latest if finite and not self.progress.blind else jax.device_get(self.good[0][0])

    def compile(self) -> list[Future[Any]]:
        """Start compiling a step, on another thread."""
        weights = self.current[0]
        futures = [
            gradient.compile(weights, feed.batch(0, feed.fresh(0)), feed.size, self._pool)
            for gradient, feed in self.meshes
        ]
        self._update(self.current, self.weights, np.float32(0), np.float32(1))
        return futures

    def step(self, fraction: float) -> None:
        """Take one step, `fraction` of the way through the run."""
        progress = self.progress
        step = progress.steps
        turn, mesh = divmod(step, len(self.meshes))
        gradient, feed = self.meshes[mesh]
        fresh = self._ahead[1] if self._ahead and self._ahead[0] == step else feed.fresh(turn)
        x = feed.batch(turn, fresh)
        wait = gradient.start(self.current[0], x, feed.size, self._pool)
        # Drawn while the device works, unless drawing would talk to other ranks meanwhile.
        if gradient.independent:
            later, following = divmod(step + 1, len(self.meshes))
            self._ahead = step + 1, self.meshes[following][1].fresh(later)
        result = wait()
        good = np.isfinite(result.residuals)
        feed.advance(turn, x, result.fields, good)
        progress.steps += 1
        progress.dropped += int((~good).sum())
        progress.blind = 0 if good.any() else progress.blind + 1
        if self._diverged(mesh, result.residuals[good]):
            self._restart()
        elif good.any():
            if step % _SNAPSHOT_STEPS == 0 and self._excess(mesh) < np.log(3):
                self.good = self.good[1], self.current
            rate = np.float32(self._schedule(step, fraction) * 0.3**progress.restarts)
            self.current = self._update(self.current, result.gradient, rate, np.float32(feed.size))

    def _diverged(self, mesh: int, residuals: np.ndarray) -> bool:
        progress = self.progress
        if len(residuals):
            now, level = float(np.log(residuals + 1e-30).mean()), progress.level[mesh]
            progress.level[mesh] = level = now if level is None else 0.9 * level + 0.1 * now
            progress.first = now if progress.first is None else progress.first
            best = progress.best[mesh]
            progress.best[mesh] = level if best is None else min(best, level)
        return progress.blind >= _BLIND_STEPS or self._excess(mesh) > np.log(_DIVERGED)

    def _excess(self, mesh: int) -> float:
        return (self.progress.level[mesh] or 0.0) - (self.progress.best[mesh] or 0.0)

    def _restart(self) -> None:
        progress = self.progress
        self.current = self.good[0]
        self.good = self.current, self.current
        progress.restarts += 1
        progress.blind, progress.level = 0, list(progress.best)
        warnings.warn(
            f"Training diverged at step {progress.steps}. It goes back to its last good state, at "
            f"{0.3**progress.restarts:.2g} of the learning rate.",
            stacklevel=1,
        )


@kept_jit("optimizer", "normalise")
def _update(optimizer: Any, normalise: bool, current: Any, total: Any, rate: Any, size: Any) -> Any:
    weights, state = current
    gradient = optax.tree.scale(1 / (optax.tree.norm(total) + 1e-30 if normalise else size), total)
    # In TF32, a GPU's default, SOAP's rotations would be orthogonal to three digits only.
    with jax.default_matmul_precision("highest"):
        updates, state = optimizer.update(gradient, state, weights)
    return optax.apply_updates(weights, optax.tree.scale(rate, updates)), state
