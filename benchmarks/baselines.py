"""The paper's FNO (physics-informed) and DeepONet (data-driven), given the same time as ours.

Each gets its learning rate from short trials, which are not charged. Nor are the DeepONet's labels.
"""

import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

import ifol_fenicsx as ifol

NODES, MODES, CHANNELS = 41, 12, 32
RATES = 1e-2, 3e-3, 1e-3, 3e-4


class Fno(nnx.Module):
    """Four Fourier layers of 32 channels and 12 modes: 2,368,130 parameters."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.lift = nnx.Linear(3, CHANNELS, rngs=rngs)
        shape = 2, 2 * MODES, MODES, CHANNELS, CHANNELS
        self.spectral = nnx.List(
            [nnx.Param(jax.random.uniform(rngs(), shape) / CHANNELS**2) for _ in range(4)]
        )
        self.local = nnx.List([nnx.Linear(CHANNELS, CHANNELS, rngs=rngs) for _ in range(4)])
        self.hidden = nnx.Linear(CHANNELS, 128, rngs=rngs)
        self.out = nnx.Linear(128, 2, kernel_init=nnx.initializers.normal(1e-3), rngs=rngs)

    def __call__(self, E: jax.Array, points: jax.Array) -> jax.Array:
        """Map moduli, shape (batch, nodes), to displacements, shape (batch, nodes, 2)."""
        given = jnp.concatenate([2 * E[..., None] - 1, jnp.tile(points, (len(E), 1, 1))], axis=-1)
        values = self.lift(given).reshape(-1, NODES, NODES, CHANNELS)
        # The transform as products with its few kept rows, which on a CPU beats an FFT of size 41.
        waves = 2 * np.pi * np.outer(np.r_[:MODES, -MODES:0], np.arange(NODES)) / (NODES + 8)
        rows = np.exp(-1j * waves) / np.sqrt(NODES + 8)
        half = np.stack([rows[:MODES].real, rows[:MODES].imag])
        turn = np.array([[rows.real, -rows.imag], [rows.imag, rows.real]])
        for number, (weights, local) in enumerate(zip(self.spectral, self.local, strict=True)):
            z = jnp.einsum("pqkx,bxqlc->pklbc", turn, jnp.einsum("qly,bxyc->bxqlc", half, values))
            w = weights[...]
            z = jnp.stack([z[0] @ w[0] - z[1] @ w[1], z[0] @ w[1] + z[1] @ w[0]])
            z = jnp.einsum("qly,bxqlc->bxyc", 2 * half, jnp.einsum("pqkx,pklbc->bxqlc", turn, z))
            values = z + local(values)
            values = jax.nn.gelu(values) if number < 3 else values
        return self.out(jax.nn.gelu(self.hidden(values))).reshape(len(E), -1, 2)


class DeepOnet(nnx.Module):
    """A branch and a trunk of 4 x 64, each with 128 outputs split in two: 149,506 parameters."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        def stack(inputs: int) -> nnx.Sequential:
            layers = [nnx.Linear(a, b, rngs=rngs) for a, b in pairwise([inputs, *[64] * 4, 128])]
            return nnx.Sequential(*[each for layer in layers for each in (layer, jax.nn.relu)][:-1])

        self.branch, self.trunk, self.bias = stack(NODES**2), stack(3), nnx.Param(jnp.zeros(2))

    def __call__(self, E: jax.Array, points: jax.Array) -> jax.Array:
        """Map moduli, shape (batch, nodes), to displacements, shape (batch, nodes, 2)."""
        trunk = self.trunk(jnp.pad(4 * points - 2, ((0, 0), (0, 1)))).reshape(-1, 2, 64)
        branch = self.branch(2 * E - 1).reshape(-1, 2, 64)
        return jnp.einsum("bck,nck->bnc", branch, trunk) / 64 + self.bias[...]


def fit(
    problem: ifol.Problem, kind: type, data: Any, rate: float, seconds: float, seed: int
) -> Callable[[Any], np.ndarray]:
    """Train with Adam for a time, compilation apart, and return the predicting function."""
    points = problem.unknown.function_space.tabulate_dof_coordinates()[:, :2]
    order = np.lexsort(points.round(9).T)
    graph, weights = nnx.split(kind(nnx.Rngs(seed)))
    # Both get our lift and mask: with the boundary overwritten, the FNO's cells invert at once.
    lift, mask = 0.5 * points[:, :1], 4 * points[:, :1] * (1 - points[:, :1])

    @jax.jit
    def predict(weights: Any, E: jax.Array) -> jax.Array:
        u = nnx.merge(graph, weights)(E[:, order], points[order])[:, np.argsort(order)]
        return (lift + mask * u).reshape(len(E), -1)

    optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam())

    @jax.jit
    def step(weights: Any, state: Any, E: jax.Array, labels: Any, rate: float) -> Any:
        u, backward = jax.vjp(lambda weights: predict(weights, E), weights)
        slope = problem.residual(u, {"E": E}) if labels is None else u - labels
        slope = jnp.where(jnp.isfinite(slope).all(axis=1, keepdims=True), slope, 0)
        slope /= jnp.linalg.norm(slope, axis=1, keepdims=True) + 1e-30
        updates, state = optimizer.update(backward(slope)[0], state)
        return optax.apply_updates(weights, optax.tree.scale(-rate, updates)), state

    E, labels = data
    rng, state, count, start = np.random.default_rng(seed), optimizer.init(weights), 0, 0.0
    while not count or (spent := (time.perf_counter() - start) / seconds) < 1:
        rows = rng.integers(len(E), size=8 if labels is None else 32)
        now = rate * min(1, count / 30) * min(1, (1 - spent) / 0.7) if count else 0.0
        given = E[rows], None if labels is None else labels[rows]
        weights, state = jax.block_until_ready(step(weights, state, *given, now))
        count, start = count + 1, start or time.perf_counter()
    size = sum(leaf.size for leaf in jax.tree.leaves(weights))
    print(f"{kind.__name__}: {size:,} parameters, rate {rate:g}, {count} steps in {seconds:.0f} s")
    return lambda x: np.asarray(predict(weights, x["E"]))


if __name__ == "__main__":
    options = harness.arguments(__doc__, minutes=2, samples=40)
    problem, seed = harness.build("hyperelasticity"), options.seed
    tests = [problem.sample(options.samples, seed + 1)]
    tests.append(
        harness.build("hyperelasticity", field="voronoi").sample(options.samples, seed + 1)
    )
    exact = [ifol.solve(problem, x).u for x in tests]

    ours = harness.train(
        problem, "hyperelasticity-short", options.minutes, preset=harness.NETWORK, seed=seed
    )
    pool = problem.sample(8000, seed + 2)
    labelled = harness.pick(pool, slice(1000))
    labels = ours.solve(labelled, rtol=1e-3).u
    trial = harness.pick(labelled, slice(-20, None)), labels[-20:]
    methods: dict[str, Any] = {"mean solution": lambda _: labels.mean(axis=0)}
    for name, kind, data in (
        ("FNO, physics-informed", Fno, (pool["E"][1000:], None)),
        ("DeepONet, 980 labels", DeepOnet, (labelled["E"][:-20], labels[:-20])),
    ):
        trials = [fit(problem, kind, data, rate, 6 * options.minutes, seed) for rate in RATES]
        scores = [harness.absolute(each(trial[0]), trial[1])[0] for each in trials]
        methods[name] = fit(
            problem, kind, data, RATES[np.nanargmin(scores)], 60 * options.minutes, seed
        )
    methods["the same with smoothing"] = ours.predict

    rows = {
        name: [e for x, u in zip(tests, exact, strict=True) for e in harness.absolute(method(x), u)]
        for name, method in methods.items()
    }
    columns = [f"{case} {kind}" for case in ("Fourier", "Voronoi") for kind in ("MAE", "max")]
    harness.table(f"Baselines, {options.minutes:g} minutes each", columns, rows)
