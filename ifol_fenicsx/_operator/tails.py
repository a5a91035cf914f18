"""Whether the variance of some samples can be believed: it cannot if a few of them make it up."""

import numpy as np

# The most deviations that the tail's shape is fitted to, and the fewest.
_KEPT, _FEWEST = 1024, 12


class Tails:
    """The extremes of some series of numbers. Each attribute and property has one for each.

    Attributes:
        low: The least value.
        high: The greatest.
    """

    def __init__(self, width: int) -> None:
        self.low, self.high = np.full(width, np.inf), np.full(width, -np.inf)
        self._count = 0
        self._ties = np.zeros(width)
        self._norms = np.zeros((2, width))
        self._largest = np.zeros((0, width))

    def add(self, rows: np.ndarray) -> None:
        """Take in a batch, shape (samples, series)."""
        rows = np.sort(rows, axis=0)
        self._count += len(rows)
        self.low, self.high = np.minimum(self.low, rows[0]), np.maximum(self.high, rows[-1])
        self._ties += (rows[1:] == rows[:-1]).sum(axis=0)
        deviations = np.abs(rows - rows[len(rows) // 2])
        # The 2-norm and the 4-norm, scaled so that no power leaves the range of floats.
        unit = np.maximum(self.high - self.low, np.finfo(float).tiny)
        for norm, power in zip(self._norms, (2, 4), strict=True):
            norm[:] = unit * np.linalg.norm(np.vstack([norm, deviations]) / unit, power, axis=0)
        self._largest = np.sort(np.vstack([self._largest, deviations]), axis=0)[-_KEPT - 1 :]

    @property
    def stepped(self) -> np.ndarray:
        """Whether many samples have one value, as those of an event do."""
        return self._ties > self._count / 4

    @property
    def effective(self) -> np.ndarray:
        """The number of samples that the variance rests on: (sum of d^2)^2 / sum of d^4."""
        second, fourth = self._norms
        return np.divide(second, fourth, out=np.zeros_like(second), where=fourth > 0) ** 4

    @property
    def shape(self) -> np.ndarray:
        """The shape s of a generalised Pareto tail. Moments of order 1 / s and up are infinite."""
        tails = self._largest[-self.size - 1 :].T
        return np.array([_pareto_shape(tail[1:] - tail[:1]) for tail in tails])

    @property
    def size(self) -> int:
        """The number of samples in that tail. The standard error of s is (1 + s) / sqrt(size)."""
        return int(min(self._count / 5, 3 * self._count**0.5, _KEPT))


def _pareto_shape(excess: np.ndarray) -> float:
    """Fit sorted excesses over a threshold, by the method of Zhang and Stephens (2009)."""
    count = len(excess)
    if count < _FEWEST or not excess[count // 4] > 0:
        return 0.0
    excess = excess / excess[-1]
    # The density is (1 - rate x)^(-1 / shape - 1). The rate is its mean under a diffuse prior.
    steps = np.arange(1, 41)
    rates = 1 + (1 - np.sqrt(len(steps) / (steps - 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(likelihoods - likelihoods.max())
    return float(np.log1p(-(weights @ rates) / weights.sum() * excess).mean())
