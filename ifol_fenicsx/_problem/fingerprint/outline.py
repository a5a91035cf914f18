"""Where a set lies, or where a function is high and low, in terms that any mesh can give.

The envelope of values f on a set is E(p) = max of f(x) - |x - p| over the set, in the unit box and
with f scaled to [0, 1]. For f = 0 it is minus the distance from p to the set. A mesh knows it only
between two bounds: the inner one from its nodes, and the outer one from its cells, made wider and
higher by what they cannot resolve. Two meshes disagree if one's inner bound is above the other's
outer one at some of a few probes p.
"""

from typing import Any

import numpy as np

from ifol_fenicsx._problem.fingerprint.survey import OFFSET, Boxes, Survey
from ifol_fenicsx._runtime.collective import extent, largest

type Envelope = list[list[int]]
"""The inner and the outer bound at each probe, in hundredths. An empty set has none."""

type Outline = dict[str, Any]
"""A function's `range`, the `doubt` in each end of it, and `envelopes` of -f and of f."""

# By dimension, the probes along each axis, and the bins that points are rounded to.
_PROBES, _BINS = {1: 17, 2: 9, 3: 5}, {1: 128, 2: 64, 3: 32}
# The hundredths by which envelopes may differ, for that rounding and for curved boundaries.
_TOLERANCE = 7
# Off a plateau, an extreme value is taken to be uncertain by this fraction of the range, and by
# this multiple of the cells' squared size more, for a peak between the nodes.
_LEAST_DOUBT, _PEAKS = 0.04, 8.0
# Values that differ by less than this fraction are equal.
EQUAL = 1e-9


class Cloud:
    """A set, given by some points in it and by boxes around it. Every method is collective.

    Args:
        survey: The mesh.
        points: Shape (dimension, points), in the unit box.
        boxes: The owned cells, or parts of them, that touch the set.
        reach: How far the set may reach from a box's centre, in widths of the box.
    """

    def __init__(
        self, survey: Survey, points: np.ndarray, boxes: Boxes, reach: float = 1.0
    ) -> None:
        self._survey, self._cells = survey, boxes.cells
        dim = len(points)
        self._shape = (_BINS[dim] + 1,) * dim
        self._bins = [self._bin(points), self._bin(boxes.centres)]
        self._filled = [np.flatnonzero(self._greatest(bins, 0.0) == 0) for bins in self._bins]
        margins = [self._greatest(self._bins[1], w)[self._filled[1]] * reach for w in boxes.widths]
        self._distances = [
            self._from_probes(self._filled[0], [0.0] * dim),
            self._from_probes(self._filled[1], margins),
        ]

    def places(self) -> Envelope:
        """Return the envelope that tells where the set is."""
        return self._envelope(0.0, 0.0)

    def values(self, at_points: np.ndarray, in_boxes: np.ndarray, error: float = 0.0) -> Outline:
        """Describe a function on the set.

        Args:
            at_points: Its values at the points.
            in_boxes: Its values in the boxes, or NaN, shape (values, boxes).
            error: How far all may be wrong.
        """
        survey = self._survey
        least, most = extent(survey.comm, at_points).tolist() if len(self._filled[0]) else (0, 0)
        span = most - least
        if span <= EQUAL * max(-least, most):
            return {"range": [least, most], "doubt": [error, error], "envelopes": []}
        low, high = np.fmin.reduce(in_boxes), np.fmax.reduce(in_boxes)
        contrast = survey.contrast(self._cells, (high + low) / 2)
        # What a finer mesh may add to a cell's values. A lone value is not at the cell's rim.
        excess = 1.5 * contrast if len(in_boxes) == 1 else (high - low) / 4 + contrast / 2
        excess = (excess + error) / span
        peaks = _PEAKS * survey.coarseness**2
        doubts, envelopes = [], []
        for inner, outer in (most - at_points, most - low), (at_points - least, high - least):
            outer = outer / span + excess
            plateau = ((outer > 1 - EQUAL) & (excess < EQUAL)).any()
            top, flat = largest(survey.comm, [outer.max(initial=1.0), plateau])
            doubts.append(0.0 if flat else float(span * (top - 1 + _LEAST_DOUBT + peaks)))
            sure = (inner - error) / span - (0.0 if flat else peaks / 2)
            envelopes.append(self._envelope(sure, np.minimum(outer, 1.0)))
        return {"range": [least, most], "doubt": doubts, "envelopes": envelopes}

    def _envelope(self, inner: np.ndarray | float, outer: np.ndarray | float) -> Envelope:
        if not all(map(len, self._filled)):
            return []
        envelope = []
        for side, values in enumerate((inner, outer)):
            heights = self._greatest(self._bins[side], values)[self._filled[side]]
            bound = (heights.astype(np.float32) - self._distances[side]).max(axis=1)
            envelope.append(np.round(100 * bound).astype(int).tolist())
        return envelope

    def _bin(self, x: np.ndarray) -> np.ndarray:
        bins = np.zeros(x.shape[1], np.int32)
        for along, count in zip(x, self._shape, strict=True):
            bins *= count
            bins += (along * (count - 1) + OFFSET).astype(np.int32).clip(0, count - 1)
        return bins

    def _greatest(self, bins: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        result = np.full(np.prod(self._shape), -np.inf)
        np.maximum.at(result, bins, np.asarray(values, float))
        return largest(self._survey.comm, result)

    def _from_probes(self, bins: np.ndarray, margins: list[Any]) -> np.ndarray:
        """Return the distance from each probe to a box around each bin, shape (probes, bins)."""
        along = np.linspace(0, 1, _PROBES[len(margins)])[:, None]
        squares = np.zeros((1, len(bins)), np.float32)
        for steps, margin in zip(np.unravel_index(bins, self._shape), margins, strict=True):
            gaps = np.maximum(np.abs(steps / (self._shape[0] - 1) - along) - margin, 0)
            squares = np.concatenate(squares[:, None] + np.square(gaps, dtype=np.float32))
        return np.sqrt(squares)


def same_places(first: Envelope, second: Envelope) -> bool:
    """Return whether two envelopes can be those of one set or function."""
    if not (first and second):
        return first == second
    pairs = (first[0], second[1]), (second[0], first[1])
    return all(np.subtract(inner, outer).max() <= _TOLERANCE for inner, outer in pairs)


def same_values(first: Outline, second: Outline) -> bool:
    """Return whether two outlines can be those of one function."""
    rounding = EQUAL * np.abs(first["range"]).max()
    gaps = np.abs(np.subtract(first["range"], second["range"]))
    if (gaps > np.add(first["doubt"], second["doubt"]) + rounding).any():
        return False
    return all(map(same_places, first["envelopes"], second["envelopes"]))
