"""iFOL's encoder on a basis: a sample's latent vector, by steps on its own residual.

The residual g(y) comes preconditioned by the typical Jacobian, so that it is about the error of y.
A learned step is y <- y - P(x) g, where a small network makes P(x) for each sample. P is linear in
g, so that the solution stays a fixed point however the weights are trained. Earlier steps are mixed
in by Anderson's method, kept orthogonal so that no system need be solved. Newton steps may follow.

Arrays have a leading axis of samples. With arrays on the host all of this computes in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from ifol_fenicsx._models.draft import Weights, linear, silu
from ifol_fenicsx._models.points import namespace
from ifol_fenicsx._runtime.pytree import Array

NOISE = 1e-6
"""A residual under this is float32's rounding error. A typical solution has the size 1."""

_MEMORY = 8
_WIDTH = 64
_LEAST_RANK = 16


class Residual(Protocol):
    """The preconditioned residual of some samples."""

    def __call__(self, y: Array) -> Array:
        """Return it, in the shape of y."""

    def jacobian(self, y: Array) -> Array:
        """Return its derivative, shape (samples, modes, modes)."""


def initial_weights(features: int, modes: int, seed: int) -> Weights:
    """Return weights for which P is the identity."""
    rng, rank = np.random.default_rng(seed), max(modes, _LEAST_RANK)

    def layer(height: int, width: int, size: float, bias: float) -> dict[str, Array]:
        kernel = size * rng.standard_normal((height, width)) / np.sqrt(height)
        return {"kernel": kernel.astype(np.float32), "bias": np.full(width, bias, np.float32)}

    return {
        "hidden": layer(features, _WIDTH, 1.0, 0.0),
        "gates": layer(_WIDTH, rank + modes, 0.3, 0.0),
        "directions": {
            "in": layer(modes, rank, 1.0, 0.0)["kernel"],
            "out": np.zeros((rank, modes), np.float32),
            "diagonal": np.zeros(modes, np.float32),
        },
    }


def preconditioner(weights: Weights, features: Array) -> Callable[[Array], Array]:
    """Return each sample's P: a diagonal, and outer products that its features weight."""
    xp, directions = namespace(features), weights["directions"]
    gates = xp.tanh(linear(weights["gates"], silu(linear(weights["hidden"], features))))
    rank = len(directions["out"])
    diagonal = xp.exp(directions["diagonal"] * gates[:, rank:])
    return lambda g: diagonal * g + ((g @ directions["in"]) * gates[:, :rank]) @ directions["out"]


class Iterate(NamedTuple):
    """The state of the learned steps.

    Attributes:
        y: The last latent vector whose residual was finite.
        g: That residual.
        step: What is to be taken from y next.
        moves: Earlier changes of y, shape (samples, memory, modes).
        changes: The changes of g that they made, which are orthonormal.
    """

    y: Array
    g: Array
    step: Array
    moves: Array
    changes: Array


def learned_steps(
    residual: Callable[[Array], Array], precondition: Callable[[Array], Array], y: Array, count: int
) -> tuple[Array, Array]:
    """Take `count` steps, of one residual each.

    Returns:
        The last latent vectors, and the square of the residual before each step.
    """
    xp = namespace(y)
    history = xp.zeros((y.shape[0], min(max(count - 1, 1), _MEMORY), y.shape[1]), y.dtype)

    def advance(now: Iterate) -> tuple[Iterate, Array]:
        trial = now.y - now.step
        g = residual(trial)
        # A step that makes the residual NaN, as by inverting a cell, is shortened.
        finite = xp.isfinite(_dot(g, g))[:, None]
        g = xp.where(finite, g, now.g)
        move = xp.where(finite, -now.step, 0)
        moves, changes = _remember(now, move, xp.where(_dot(move, move)[:, None] > 0, g - now.g, 0))
        shares = _dot(changes, g[:, None])[..., None]
        step = (shares * moves).sum(axis=1) + precondition(g - (shares * changes).sum(axis=1))
        step = xp.where(finite, step, now.step / 4)
        return Iterate(now.y + move, g, step, moves, changes), _dot(g, g)

    zero = xp.zeros_like(y)
    last, squares = _repeat(advance, Iterate(y, zero, zero, history, history), count)
    return last.y - last.step, squares


def newton_steps(residual: Residual, y: Array, count: int) -> Array:
    """Take Newton steps. One that raises the residual is undone, and the next is shorter."""
    if not count:
        return y
    xp = namespace(y)

    def advance(now: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array, Array], Array]:
        y, g, length = now
        trial = y - length * _solve(residual.jacobian(y), g)
        found = residual(trial)
        better = (_dot(found, found) <= _dot(g, g) + NOISE**2)[:, None]
        length = xp.where(better, xp.minimum(2 * length, 1), length / 4)
        return (xp.where(better, trial, y), xp.where(better, found, g), length), length

    return _repeat(advance, (y, residual(y), xp.ones_like(y[:, :1])), count)[0][0]


def _remember(now: Iterate, move: Array, change: Array) -> tuple[Array, Array]:
    """Add a secant pair in the oldest one's place, by Gram-Schmidt."""
    xp = namespace(move)
    moves, changes = now.moves[:, 1:], now.changes[:, 1:]
    # A change that is mostly rounding error, or that repeats the others, gets little weight.
    floor = NOISE**2 + 1e-6 * _dot(change, change)
    overlaps = _dot(changes, change[:, None])[..., None]
    move = move - (overlaps * moves).sum(axis=1)
    change = change - (overlaps * changes).sum(axis=1)
    length = xp.sqrt(_dot(change, change) + floor)[:, None]
    pairs = (moves, move / length), (changes, change / length)
    moves, changes = (xp.concat([old, new[:, None]], axis=1) for old, new in pairs)
    return moves, changes


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)


def _solve(matrices: Array, rhs: Array) -> Array:
    xp = namespace(matrices)
    # The shift makes a mode of zeros harmless, and NumPy would raise for one.
    matrices = matrices + NOISE * xp.eye(rhs.shape[1], dtype=rhs.dtype)
    return xp.linalg.solve(matrices, rhs[..., None])[..., 0]


def _repeat[T](advance: Callable[[T], tuple[T, Array]], state: T, count: int) -> tuple[T, Array]:
    """Do as `jax.lax.scan`, or as a plain loop for arrays on the host."""
    if namespace(*jax.tree.leaves(state)) is not np:
        return jax.lax.scan(lambda now, _: advance(now), state, length=count)
    results = []
    with np.errstate(all="ignore"):
        for _ in range(count):
            state, result = advance(state)
            results.append(result)
    return state, np.array(results)
