"""One training step over a batch: on threads, on several devices, or on a mesh split over ranks."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from operator import itemgetter
from queue import SimpleQueue
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ifol_fenicsx._assembly.jax.system import map_samples
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.loss import loss_gradient
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array


class Result(NamedTuple):
    """A batch's summed gradient, and each sample's residual norm (NaN if dropped) and field."""

    gradient: Weights
    residuals: np.ndarray
    fields: np.ndarray


def batch_gradient(
    model: Model, weights: Weights, ansatz: Ansatz, x: dict[str, Array], counts: Array
) -> tuple[Weights, jax.Array, jax.Array]:
    """Sum the gradients of the samples whose `counts` is true, dropping non-finite ones."""

    def one(sample: tuple[dict[str, Array], Array]) -> tuple[Weights, jax.Array, jax.Array]:
        # TF32, a GPU's default, has three digits; a residual is a small difference of large terms.
        with jax.default_matmul_precision("highest"):
            gradient, residual, u = loss_gradient(model, weights, ansatz, sample[0])
        norm = optax.tree.norm(gradient)
        good = jnp.isfinite(norm) & jnp.isfinite(residual) & sample[1]
        # One hard sample must not drown the others.
        scale = 1 / (norm + 1e-30) if model.recipe.soap else 1
        gradient = jax.tree.map(lambda leaf: jnp.where(good, scale * leaf, 0), gradient)
        return gradient, jnp.where(good, residual, jnp.nan), u if ansatz.state else u[:0]

    gradients, residuals, fields = map_samples(one, (x, counts))
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), gradients), residuals, fields


class BatchGradient:
    """Compiles `batch_gradient` for one mesh, and spreads each batch over what there is.

    On one CPU device single samples go to threads: XLA's own parallelism gains little on arrays so
    small, and the result does not depend on the number of cores. Several devices, of one process or
    of many, each take a share through `shard_map`.
    """

    def __init__(self, model: Model, ansatz: Ansatz, devices: list[Any], threads: int) -> None:
        several = len(devices) > 1
        self._mesh: Any = jax.sharding.Mesh(np.array(devices), "batch") if several else None
        self._devices, self._threads = devices, threads
        self._ansatz = self._everywhere(ansatz)
        self._ranks = ansatz.system.ranks
        self.independent = not self._ranks.split
        self._model = model
        self._compiled: Any = None

    def compile(
        self, weights: Weights, x: dict[str, np.ndarray], size: int, pool: Executor
    ) -> Future[Any]:
        """Start compiling for batches like this one."""
        arrays = self._everywhere(weights), self._ansatz, *self._split(x, size)[0]
        self._compiled = pool.submit(_over_devices.compiler(self._model, self._mesh, *arrays))
        return self._compiled

    def start(
        self, weights: Weights, x: dict[str, np.ndarray], size: int, pool: Executor
    ) -> Callable[[], Result]:
        """Start on a batch, and return the function that waits for the result."""
        weights = self._everywhere(weights)

        pending, parts = SimpleQueue[Any](), {}
        for item in (*enumerate(self._split(x, size)), *[None] * self._threads):
            pending.put(item)

        def work() -> None:
            for number, share in iter(pending.get, None):
                found = self._compiled.result()(weights, self._ansatz, *share)
                parts[number] = jax.tree.map(lambda a: np.asarray(a.addressable_data(0)), found)

        futures = [pool.submit(work) for _ in range(self._threads if self.independent else 0)]

        def wait() -> Result:
            if not self.independent:
                self._ranks.run(work)
            for future in futures:
                future.result()
            gradients, residuals, fields = zip(*map(parts.get, sorted(parts)), strict=True)
            gradient = jax.tree.map(lambda *leaves: sum(leaves), *gradients)
            return Result(gradient, *(np.concatenate(a)[:size] for a in (residuals, fields)))

        return wait

    def _split(self, x: dict[str, np.ndarray], size: int) -> list[Any]:
        """Return the parts of a batch. For devices it is padded, with copies that do not count."""
        rows = np.arange(-(-size // len(self._devices)) * len(self._devices))
        padded = {n: a[rows % size].astype(np.float32) for n, a in x.items()}, rows < size
        if self._mesh:
            return [self._place(padded, jax.P("batch"))]
        parts = rows[:, None] if self._devices[0].platform == "cpu" else [rows]
        return [jax.tree.map(itemgetter(part), padded) for part in parts]

    def _everywhere[T](self, tree: T) -> T:
        return self._place(tree, jax.P()) if self._mesh else tree

    def _place[T](self, tree: T, spec: Any) -> T:
        sharding = jax.NamedSharding(self._mesh, spec)

        def place(leaf: Array) -> jax.Array:
            array = np.asarray(leaf)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(place, tree)


@kept_jit("model", "mesh")
def _over_devices(model: Model, mesh: Any, *arrays: Any) -> Any:
    def share(*arrays: Any) -> Any:
        gradient, residuals, fields = batch_gradient(model, *arrays)
        join = partial(jax.lax.all_gather, axis_name="batch", tiled=True)
        fields = join(fields) if fields.size else fields
        return jax.lax.psum(gradient, "batch"), join(residuals), fields

    if mesh is None:
        return batch_gradient(model, *arrays)
    specs = jax.P(), jax.P(), jax.P("batch"), jax.P("batch")
    sharded = jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=jax.P(), check_vma=False)
    return sharded(*arrays)
