"""A trained network placed on one mesh, and the dispatch of samples to it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from ifol_fenicsx._assembly.jax.system import map_samples
from ifol_fenicsx._networks.field import inference
from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._networks.field.placement import make_ansatz, on_device
from ifol_fenicsx._networks.field.scales import Scales
from ifol_fenicsx._operator.guesses import Guess
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._runtime.cores import available_cores, serial_blas
from ifol_fenicsx._runtime.pytree import Array, is_traced, precision, to_device

# Above this many dofs XLA spreads one sample over the cores well, and memory is better spent so.
THREADED_DOFS = 200_000


class Learned:
    """The part of an operator that no mesh changes.

    Args:
        build: Gives the model and its weights. It is called when they are first needed, which
            spares most uses of a saved operator the time that Flax takes to load.
        scales: The scales.
    """

    def __init__(self, build: Callable[[], tuple[Model, Weights]], scales: Scales) -> None:
        self._build, self.scales = cache(build), scales

    @property
    def model(self) -> Model:
        """The network's structure."""
        return self._build()[0]

    @property
    def weights(self) -> Weights:
        """Its trained arrays."""
        return self._build()[1]


def thread_count(problem: DiscreteProblem) -> int:
    """Return how many samples of a problem are best computed at once."""
    alone = problem.ranks.split or len(problem.guess) > THREADED_DOFS
    return 1 if alone or jax.default_backend() != "cpu" else available_cores()


class Predictor:
    """A neural field as a `Guesser`, with its copies on the device in each precision.

    Attributes:
        ansatz: The ansatz on the host.
    """

    def __init__(
        self, learned: Learned, problem: DiscreteProblem, ansatz: Ansatz | None = None
    ) -> None:
        self.learned, self.problem = learned, problem
        self.ansatz = ansatz or make_ansatz(problem, learned.scales, learned.model.recipe.lift)
        self._arrays: dict[np.dtype, inference.Arrays] = {}

    def arrays(self, dtype: Any) -> inference.Arrays:
        """Return the arrays in one precision, which JAX's x64 setting must allow."""
        dtype = np.dtype(dtype)
        if dtype not in self._arrays:
            weights = to_device(self.learned.weights, dtype)
            ansatz = on_device(self.ansatz, self.problem, dtype)
            with jax.core.eval_context():
                linearisation = ansatz.system.ranks.run(
                    inference.linearise, self.learned.model, weights, ansatz
                )
            self._arrays[dtype] = inference.Arrays(weights, ansatz, linearisation)
        return self._arrays[dtype]

    def __call__(self, batch: Batch) -> Guess:
        arrays = self.arrays(precision())
        return Guess(self.over(batch, partial(inference.encode, self.learned.model, arrays)))

    def start(self, batch: Batch) -> np.ndarray:
        with jax.enable_x64(False), jax.core.eval_context():
            return np.asarray(self(batch).u)

    def history(self, timeline: Timeline) -> Guess | None:
        return None

    def coarse_space(self, x: dict[str, np.ndarray]) -> np.ndarray:
        with jax.enable_x64(False):
            sample = {name: np.asarray(value, np.float32) for name, value in x.items()}
            given = self.learned.model, self.arrays(np.float32), sample
            return np.asarray(self.problem.ranks.run(inference.coarse_space, *given))

    def over(self, batch: Batch, function: Callable[[dict[str, Array]], jax.Array]) -> jax.Array:
        """Apply a compiled function of one sample to a batch."""
        dtype, ranks = precision(), self.problem.ranks
        batched, shared = batch.split(dtype)
        if batch.size is None and is_traced(shared):
            return function(shared)
        vectorised = jax.default_backend() != "cpu" and not ranks.split
        if batch.size is not None and (is_traced(batch.arrays) or not batch.size or vectorised):
            return map_samples(jax.checkpoint(lambda x: function(x | shared)), batched)

        # One compilation serves every batch size, and threads use the cores better than XLA does.
        def one(wide: bool, number: int) -> np.ndarray:
            with jax.enable_x64(wide), jax.core.eval_context():
                sample = {name: values[number] for name, values in batched.items()} | shared
                return np.asarray(ranks.run(function, sample))

        run, threads = partial(one, dtype == np.float64), thread_count(self.problem)
        with serial_blas():
            results = [run(0)]
            if threads == 1 or (batch.size or 1) < 3:
                results += map(run, range(1, batch.size or 1))
            else:
                with ThreadPoolExecutor(threads) as pool:
                    results += pool.map(run, range(1, batch.size or 1))
        with jax.ensure_compile_time_eval():
            return jax.device_put(results[0] if batch.size is None else np.stack(results))
