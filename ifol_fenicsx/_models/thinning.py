"""Choosing the places of an output that matter, from its values for some samples.

Each sieve is shown the samples one by one. It chooses by the first of them, and checks on the rest.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ifol_fenicsx._models.outputs import PointPart

# A place is kept if it has come this near to the peak, as a part of its height over the mean.
_NEAR = 0.2
# The places that a sum may choose from, and how many it takes in each attempt.
_CANDIDATES, _COUNTS = 2048, (8, 16, 32, 64, 128, 192)
# A thinned sum may be wrong by this part of the whole sum's deviation.
_TOLERANCE = 3e-4
_KINKS = {"where", "abs", "minimum", "maximum"}


class PeakSieve:
    """Finds the places that come near a maximum. A place's gap is the nearest that it has come."""

    def __init__(self, places: int) -> None:
        self._gaps = np.full(places, np.inf, np.float32)
        self._surprises: list[float] = []

    @property
    def surprise(self) -> float:
        """The greatest gap that the place of a checked peak had until then, or infinity."""
        return max(self._surprises, default=np.inf)

    def add(self, values: np.ndarray, peak: float, mean: float, check: bool) -> None:
        """Take in one sample's values on this rank, with their greatest and mean on all ranks."""
        if not peak > mean:
            return
        if check:
            at_peak = self._gaps[values >= peak]
            self._surprises.append(float(at_peak.min()) if len(at_peak) else 0.0)
        np.minimum(self._gaps, (peak - values) / (peak - mean), out=self._gaps)

    def places(self, surprise: float) -> tuple[np.ndarray, np.ndarray]:
        """Return those to keep and those around them, given the surprise on all ranks."""
        margin = _NEAR + 2 * surprise
        if not margin < 1:
            return np.arange(len(self._gaps)), np.arange(0)
        inner = self._gaps <= margin / 2
        return np.flatnonzero(inner), np.flatnonzero(~inner & (self._gaps <= margin))


class SumSieve:
    """Finds a few places, and weights, that give a whole sum: an empirical quadrature rule."""

    def __init__(self, part: PointPart) -> None:
        self._part, places = part, part.weights.shape[2]
        self._candidates = np.random.default_rng(0).permutation(places)[:_CANDIDATES]
        self._values: list[np.ndarray] = []
        self._sums: list[np.ndarray] = []

    @staticmethod
    def suits(part: PointPart) -> bool:
        """Return whether a part is smooth. A kink may be in places that no sample has shown."""
        return not any(step[0] in _KINKS for step in part.points.program.steps)

    def add(self, values: np.ndarray) -> None:
        """Take in one sample's values, shape (entries, places)."""
        if np.isfinite(values).all():
            self._values.append(values[:, self._candidates])
            self._sums.append(values.sum(axis=1, dtype=np.float64))

    def thinned(self) -> PointPart:
        """Return the smallest part that passes the check, or else the whole one."""
        fitted = 3 * len(self._sums) // 4
        if fitted < 2 * _COUNTS[0]:
            return self._part
        values, sums = np.array(self._values, np.float64), np.array(self._sums)
        allowed = _TOLERANCE * sums.std(axis=0).max()
        rows = values[:fitted].reshape(-1, values.shape[2])
        order = scipy.linalg.qr(rows, mode="r", pivoting=True)[1]
        for count in _COUNTS:
            if 3 * count > 2 * fitted or count > values.shape[2]:
                break
            chosen = values[:, :, order[:count]].swapaxes(0, 1)
            pairs = zip(chosen[:, :fitted], sums[:fitted].T, strict=True)
            weights = np.array([np.linalg.lstsq(a, b, rcond=1e-6)[0] for a, b in pairs])
            if np.abs(np.einsum("esp,ep->se", chosen, weights) - sums).max() <= allowed:
                part = self._part.select(self._candidates[order[:count]])
                return replace(part, weights=part.weights * weights)
        return self._part
