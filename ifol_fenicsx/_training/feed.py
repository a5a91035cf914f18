"""The samples that training sees. They depend on the step's number only, so a run can resume."""

from collections.abc import Callable, Sequence

import numpy as np

from ifol_fenicsx._training.examples import HORIZON, Samples

type Follow = Callable[[Samples, np.ndarray], tuple[Samples, np.ndarray]]
"""Given some samples and their predictions, gives the next states, and which of them are finite."""

# So many rollouts are kept going at once.
_ROLLOUTS = 16


class Feed:
    """Fresh samples, or picks from a fixed set. For time steps, states that rollouts reach too.

    Args:
        draw: Returns the samples of given numbers.
        size: The number of samples in a batch.
        limit: The size of the fixed set, or None.
        follow: Takes rollouts one time step on, or None if there are none.
        seed: Fixes the order of a fixed set, and when a rollout ends.

    Attributes:
        rollouts: The inputs of the rollouts' next time steps.
    """

    def __init__(
        self,
        draw: Callable[[Sequence[int]], Samples],
        size: int,
        limit: int | None,
        follow: Follow | None,
        seed: int,
    ) -> None:
        self._draw, self._limit, self._follow, self._seed = draw, limit, follow, seed
        self.size = min(size, limit or size)
        self._replayed = min(_ROLLOUTS, 3 * self.size // 4) if follow else 0
        self.rollouts: Samples = draw(range(_ROLLOUTS)) if self._replayed else {}

    def fresh(self, step: int) -> Samples:
        """Draw a step's new samples."""
        numbers = np.arange(step * self.size, (step + 1) * self.size - self._replayed)
        if self._limit is None:
            return self._draw((_ROLLOUTS + numbers).tolist())
        epochs, places = np.divmod(numbers, self._limit)
        orders = {
            e: np.random.default_rng([self._seed, e]).permutation(self._limit) for e in set(epochs)
        }
        return self._draw([int(orders[e][i]) for e, i in zip(epochs, places, strict=True)])

    def batch(self, step: int, fresh: Samples) -> Samples:
        """Complete a step's batch with the rollouts whose turn it is."""
        if not self._replayed:
            return fresh
        turn = self._turn(step)
        return {n: np.concatenate([self.rollouts[n][turn], fresh[n]]) for n in fresh}

    def advance(self, step: int, x: Samples, fields: np.ndarray, good: np.ndarray) -> None:
        """Move the rollouts on by a time step, or restart them from a new sample."""
        if self._follow is None or not self._replayed:
            return
        rows = slice(self._replayed)
        states, finite = self._follow({name: a[rows] for name, a in x.items()}, fields[rows])
        rng = np.random.default_rng([self._seed, step])
        for row, rollout in enumerate(self._turn(step)):
            if rng.random() * HORIZON > 1 and good[row] and finite[row]:
                for name, values in states.items():
                    self.rollouts[name][rollout] = values[row]
            else:
                for name, values in x.items():
                    self.rollouts[name][rollout] = values[-1]

    def _turn(self, step: int) -> np.ndarray:
        return (step * self._replayed + np.arange(self._replayed)) % _ROLLOUTS
