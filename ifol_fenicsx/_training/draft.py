"""Fitting the draft to the engine's solutions, and to their derivatives.

The loss is the relative error of the coefficients c, plus that of one random combination of their
gradients in the codes, which an adjoint solve gives (Sobolev training; Czarnecki et al.,
arXiv:1706.04859). The second term saves solutions, and makes the draft's own gradient right.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ifol_fenicsx._networks.draft import model
from ifol_fenicsx._networks.draft.draft import Draft, field_numbers
from ifol_fenicsx._networks.draft.pod import projector
from ifol_fenicsx._operator.drafter import Drafter
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._solvers.ensemble.engine import Engine
from ifol_fenicsx._training.examples import Examples, Solved, join

_OPTIMIZER = optax.adamw(1.0, b2=0.99, weight_decay=0.1)
_RATE, _WARM_UP, _DECAY = 1e-2, 30, 0.8
_BATCH, _SLOPE_BATCH = 128, 16
# The weight of the gradients' relative error, over the error of the mean solution.
_SLOPE_WEIGHT = 0.2
# The accuracy of an example, as `Corrector` takes it.
_RTOL, _TRUST = 1e-3, 0.02
# One batch in so many gets gradients. So do the first samples, which the inputs' bases need.
_SLOPES_EVERY, _FIRST_SLOPES = 3, 512
# The strongest of these is taken that does about as well as the best.
_RIDGES = 10.0 ** -np.arange(1, 8)
_MOST_EXAMPLES = 40_000
_VALIDATE_EVERY = 100


@dataclass
class DraftProgress:
    """The counters of a draft's training.

    Attributes:
        steps: The optimiser's steps.
        turns: The steps of the whole run that it has kept up with.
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
    """Gathers examples and takes optimiser steps. `begin` or a checkpoint gives it its state.

    Attributes:
        draft: The draft, with the best weights so far.
        current: The latest weights, and the optimiser's state.
        values: For each example: its codes, its coefficients, and one over its norm.
        slopes: For some: their codes, a random vector r, and the gradient of r'c in the codes.
    """

    draft: Draft
    current: Any
    values: list[np.ndarray]
    slopes: list[np.ndarray]

    def __init__(
        self, problem: DiscreteProblem, examples: Examples, validation: Solved, seed: int
    ) -> None:
        self._problem, self.examples, self.validation = problem, examples, validation
        self._seed, self._field = seed, field_numbers(problem.weak.u)
        self.progress = DraftProgress()
        self._pending: list[tuple[list[np.ndarray], list[np.ndarray]]] = []

    def begin(self, enough: Callable[[int], bool]) -> None:
        """Solve samples until `enough(count)`, and make the bases from them."""
        parts, problem = [self.examples.solve(_RTOL, _TRUST)], self._problem
        while not (self.examples.exhausted or enough(self.examples.drawn)):
            parts.append(self.examples.solve(_RTOL, _TRUST))
        first = join(parts) if any(len(part.u) for part in parts) else self.validation
        self.draft = draft = Draft.from_snapshots(problem, *first)
        self._prepare()
        count = min(_FIRST_SLOPES, max(len(first.u) // 2, self.examples.size))
        some = Solved({name: a[:count] for name, a in first.x.items()}, first.u[:count])
        mixtures, gradients = self._gradients(some)
        inputs = {
            name: draft.input_basis(problem.inputs[name].target, first.x[name], gradients[name])
            for name in sorted(first.x)
        }
        self.draft = replace(draft, inputs=inputs)
        self._prepare()
        self.values, self.slopes = self._values(first), self._slopes(some, mixtures, gradients)
        codes, targets, _ = self.values
        weights = model.initial_weights(codes, targets.shape[1], self._seed)
        self.draft = replace(self.draft, weights=weights, linear=_linear_part(codes, targets))
        self.draft = replace(self.draft, reach=float(np.linalg.norm(codes, axis=1).max()))
        self.resume(self.draft, None)
        self.progress.trivial = self._error(0.0)
        self._validate()

    def resume(self, draft: Draft, current: Any) -> None:
        """Take a draft whose bases are made, and its latest state if training has begun."""
        self.draft = draft
        self._prepare()
        self.current = jax.device_put(current or initial_state(draft.weights))
        self._held_out = self._values(self.validation)

    @property
    def count(self) -> int:
        """The number of examples."""
        return len(self.values[0]) + sum(len(values[0]) for values, _ in self._pending)

    @property
    def hungry(self) -> bool:
        """Whether more examples can be had and kept."""
        return self.count < _MOST_EXAMPLES and not self.examples.exhausted

    def gather(self) -> None:
        """Solve one more batch, starting from the draft if that is good."""
        good = self.progress.best < 0.7 * self.progress.trivial and not self._problem.state
        start = self._drafter.with_weights(self.draft.weights).start if good else None
        solved, slopes = self.examples.solve(_RTOL, _TRUST, start), [a[:0] for a in self.slopes]
        if len(solved.u):
            if self.examples.drawn // self.examples.size % _SLOPES_EVERY == 0:
                slopes = self._slopes(solved, *self._gradients(solved))
            self._pending.append((self._values(solved), slopes))

    def fit(self, fraction: float, steps: int) -> None:
        """Take some optimiser steps, `fraction` of the way through the run."""
        progress, draft = self.progress, self.draft
        self.settle()
        for _ in range(steps):
            rng = np.random.default_rng([self._seed, progress.steps])
            batches = [
                [column[rows] for column in table]
                for table, size in ((self.values, _BATCH), (self.slopes, _SLOPE_BATCH))
                for rows in [rng.integers(len(table[0]), size=size)]
            ]
            progress.steps += 1
            rate = np.float32(_RATE * min(1.0, progress.steps / _WARM_UP, (1 - fraction) / _DECAY))
            fixed = draft.linear, draft.output.spreads, self._slope_weights
            self.current = _step(self.current, fixed, *batches, rate)
            if progress.steps % _VALIDATE_EVERY == 0:
                self._validate()
        jax.block_until_ready(self.current)

    def finish(self) -> None:
        """Take the last weights unless earlier ones were clearly better."""
        self._validate(margin=1.2)

    def settle(self) -> None:
        """Move the latest examples into `values` and `slopes`."""
        if self._pending:
            for table, parts in zip(
                (self.values, self.slopes), zip(*self._pending, strict=True), strict=True
            ):
                table[:] = map(np.concatenate, zip(table, *parts, strict=True))
            self._pending.clear()

    def _prepare(self) -> None:
        draft, output = self.draft, self.draft.output
        self._drafter = Drafter(draft, self._problem)
        self._metric = output.scales[self._field] ** -2.0
        self._projector = projector(output.vectors[1:], self._metric).astype(np.float32)
        self._carried = np.array(draft.carried)[self._field]
        # A gradient's error counts by each input's greatest deviation, in all its directions.
        units = [basis.deviations[0] / basis.spreads for basis in draft.inputs.values()]
        self._slope_weights = np.concatenate(units or [np.ones(1, np.float32)])

    def _codes(self, solved: Solved) -> np.ndarray:
        encoders, count = self._drafter.placed.encoders, len(solved.u)
        parts = [encoders[n](solved.x[n].reshape(count, -1).astype(np.float32)) for n in encoders]
        return np.hstack(parts or [np.zeros((count, 1), np.float32)])

    def _values(self, solved: Solved) -> list[np.ndarray]:
        u, state = solved.u, self._problem.state
        norms = np.sqrt(np.square(u) @ self._metric)
        u = u - self._carried * solved.x[state] if state else u
        targets = (u - self.draft.output.vectors[0]).astype(np.float32) @ self._projector
        # A solution that is nearly zero must not outweigh all others.
        return [self._codes(solved), targets, (1 / np.maximum(norms, 0.05)).astype(np.float32)]

    def _gradients(self, solved: Solved) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return a random r for each sample, and the gradient of r'c in its inputs, or zeros."""
        output, problem = self.draft.output, self._problem
        rng = np.random.default_rng([self._seed, self.examples.drawn, 1])
        mixtures = rng.standard_normal((len(solved.u), len(output.spreads)), np.float32)
        mixtures *= output.spreads / output.spreads[0]
        vectors, engine = mixtures @ self._projector.T, Engine.of(problem, solved.batch)
        assert engine is not None
        gradients = engine.pull_back(solved.batch, solved.u, vectors)
        if problem.state:
            gradients[problem.state] -= self._carried * vectors
        for rows in gradients.values():
            failed = ~np.isfinite(rows).all(axis=1)
            rows[failed], mixtures[failed] = 0.0, 0.0
        return mixtures, gradients

    def _slopes(self, solved: Solved, mixtures: np.ndarray, gradients: Any) -> list[np.ndarray]:
        parts = []
        for name, basis in self.draft.inputs.items():
            rows = gradients[name]
            rows = rows * solved.x[name].reshape(rows.shape) if basis.floor else rows
            parts.append((rows @ basis.vectors[1:].T * basis.spreads).astype(np.float32))
        codes = self._codes(solved)
        return [codes, mixtures, np.hstack(parts) if parts else 0 * codes]

    def _validate(self, margin: float = 1.0) -> None:
        weights, draft = self.current[0], self.draft
        given = weights, draft.linear, draft.output.spreads, self._held_out[0]
        error = self._error(np.asarray(_coefficients(*given)))
        if error < margin * self.progress.best:
            self.progress.best = error
            self.draft = replace(draft, weights=jax.device_get(weights))

    def _error(self, found: Any) -> float:
        _, targets, weights = self._held_out
        return float(np.mean(weights * np.linalg.norm(found - targets, axis=1)))


def initial_state(weights: model.Weights) -> Any:
    """Return weights with an optimiser's state that has taken no step."""
    shapes = jax.eval_shape(_OPTIMIZER.init, weights)
    return weights, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _linear_part(codes: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """Return a linear map by ridge regression, if it explains most of the samples left out.

    Without the ridge, codes that hardly vary would get large factors, and so false gradients.
    """
    left = len(codes) // 4
    fitted = codes[left:].astype(float)
    gram, moments = fitted.T @ fitted, fitted.T @ targets[left:]
    unit = np.eye(len(gram)) * (gram.diagonal().max() or 1.0)
    maps = [np.linalg.solve(gram + ridge * unit, moments) for ridge in _RIDGES]
    missed = np.array([np.linalg.norm(codes[:left] @ each - targets[:left]) for each in maps])
    chosen = np.argmax(missed <= 1.05 * missed.min())
    explains = missed[chosen] < 0.3 * np.linalg.norm(targets[:left])
    return maps[chosen].astype(np.float32) if explains else None


_coefficients = jax.jit(model.coefficients)


@kept_jit()
def _step(current: Any, fixed: Any, values: Any, slopes: Any, rate: Any) -> Any:
    (weights, state), (linear, spreads, units) = current, fixed

    def norms(rows: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.square(rows).sum(axis=1) + 1e-20)

    def loss(weights: model.Weights) -> jax.Array:
        def network(codes: jax.Array) -> jax.Array:
            return model.coefficients(weights, linear, spreads, codes)

        (codes, targets, scales), (points, mixtures, wanted) = values, slopes
        (found,) = jax.vjp(network, points)[1](mixtures)
        relative = norms(units * (found - wanted)).sum() / (norms(units * wanted).sum() + 1e-6)
        trivial = jnp.mean(scales * norms(targets))
        return (
            jnp.mean(scales * norms(network(codes) - targets)) / trivial + _SLOPE_WEIGHT * relative
        )

    with jax.default_matmul_precision("highest"):
        gradient = jax.grad(loss)(weights)
    updates, state = _OPTIMIZER.update(gradient, state, weights)
    return optax.apply_updates(weights, optax.tree.scale(rate, updates)), state
