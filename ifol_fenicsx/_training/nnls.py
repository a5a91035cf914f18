"""Choosing few points with positive weights whose sum matches an integral.

This is empirical cubature (Hernández, Caicedo and Ferrer, 2017): non-negative least squares by
Lawson and Hanson's method, which here adds its points in blocks. Neighbouring points are much
alike, so each of a block is chosen for what it adds to those before it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_FIRST_BLOCK, _GROWTH = 16, 0.3
# A block is chosen from a shortlist of this many times its size, and at least of so many points.
_SHORTLIST, _SHORTEST_LIST = 3, 200
# The pursuit ends when this many blocks in a row have not helped on the rows that are held out.
_PATIENCE = 4
# That counts only once the misfit is under this share of the sums.
_YOUNG = 0.2
_RIDGE = 1e-12


class Rule(NamedTuple):
    """Some points, their weights, and the root mean square of the misfit on the rows held out."""

    points: np.ndarray
    weights: np.ndarray
    misfit: float


def choose_points(
    columns: np.ndarray, sums: np.ndarray, fitted: int, tolerance: float, most: int
) -> Rule:
    """Return the first rule that meets the tolerance on the rows held out, or else the best.

    Args:
        columns: Each point's part in each row, shape (points, rows).
        sums: What each row should add up to.
        fitted: The number of rows to fit. The others are held out.
        tolerance: The misfit to reach.
        most: The most points.
    """
    lengths = np.sqrt(np.einsum("ij,ij->i", columns[:, :fitted], columns[:, :fitted], dtype=float))
    lengths[lengths == 0] = np.inf
    rng, active, weights = np.random.default_rng(0), np.zeros(0, int), np.zeros(0)
    chosen, gram, factor = np.zeros((0, len(sums))), np.zeros((0, 0)), np.zeros((0, 0))
    # An integral of zeros keeps one point, so that its arrays have a shape.
    best, misfit, failures = Rule(np.zeros(1, int), np.zeros(1), np.inf), sums, 0
    while len(active) < most and failures < _PATIENCE and best.misfit > tolerance:
        before = len(active)
        scores = columns[:, :fitted] @ misfit[:fitted].astype(columns.dtype) / lengths
        scores[active] = 0.0
        size = min(max(_FIRST_BLOCK, int(_GROWTH * before)), most - before)
        listed = _shortlist(scores, max(int(_SHORTLIST * size), _SHORTEST_LIST), rng)
        added = columns[listed] / lengths[listed, None]
        rows = added[:, :fitted]
        across, among = rows @ chosen[:, :fitted].T, rows @ rows.T
        known = scipy.linalg.solve_triangular(factor, across.T, lower=True, check_finite=False)
        new = _most_useful(among - known.T @ known, rows @ misfit[:fitted], size)
        if not len(new):
            break
        chosen, active = np.concatenate([chosen, added[new]]), np.append(active, listed[new])
        gram = np.block([[gram, across[new].T], [across[new], among[np.ix_(new, new)]]])

        moments = chosen[:, :fitted] @ sums[:fitted]
        kept = _positive_set(gram, moments, np.append(weights, np.zeros(len(new))))
        chosen, active, gram = chosen[kept], active[kept], gram[np.ix_(kept, kept)]
        factor = _cholesky(gram)
        weights = np.maximum(scipy.linalg.cho_solve((factor, True), moments[kept]), 0.0)
        misfit = sums - weights @ chosen
        error = _size(misfit[fitted:])
        # Near a solution the points' forces cancel, which few points cannot do at all.
        young = error > _YOUNG * _size(sums[fitted:]) and len(active) > before
        failures = 0 if young or error < 0.97 * best.misfit else failures + 1
        if error < best.misfit:
            best = Rule(active, weights / lengths[active], error)
    return best


def _size(rows: np.ndarray) -> float:
    return float(np.sqrt(np.mean(rows**2)))


def _shortlist(scores: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw points that would help, the more likely the more so. The very best lie together."""
    helpful = np.flatnonzero(scores > 0)
    delays = rng.exponential(size=len(helpful)) / (scores[helpful] / scores.max()) ** 2
    return helpful[np.argsort(delays)[:count]]


def _most_useful(gram: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
    """Pick vectors in turn, each of which takes most from the misfit: a pivoted Cholesky method."""
    squares, scores = gram.diagonal().copy(), scores.copy()
    rows, picked = np.zeros((count, len(gram))), list[int]()
    for number in range(min(count, len(gram))):
        gains = np.where(squares > 10 * _RIDGE, scores / np.sqrt(np.abs(squares) + _RIDGE), 0.0)
        pivot = int(gains.argmax())
        if gains[pivot] <= 0:
            break
        row = (gram[pivot] - rows[:number, pivot] @ rows[:number]) / np.sqrt(squares[pivot])
        scores -= gains[pivot] * row
        squares -= row**2
        rows[number], squares[pivot] = row, 0.0
        picked.append(pivot)
    return np.array(picked, int)


def _positive_set(gram: np.ndarray, moments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Go from some weights towards the least-squares ones, and drop each that reaches zero."""
    factor = _cholesky(gram), True
    target, kept = scipy.linalg.cho_solve(factor, moments), np.ones(len(gram), bool)
    inverse = np.tril(scipy.linalg.lapack.dpotri(factor[0], lower=True)[0])
    inverse += np.tril(inverse, -1).T
    dropped = np.zeros_like(gram)
    for number in range(len(gram)):
        negative = np.flatnonzero(kept & (target <= 0))
        if not len(negative):
            break
        reach = weights[negative] / (weights[negative] - target[negative] + 1e-300)
        first = negative[reach.argmin()]
        weights = np.maximum(weights + reach.min() * (target - weights), 0.0)
        # The inverse of the Gram matrix without a point differs by a matrix of rank one.
        column = inverse[first] - dropped[:number, first] @ dropped[:number]
        if column[first] > 0:
            target -= column * (target[first] / column[first])
            dropped[number] = column / np.sqrt(column[first])
        kept[first] = False
    return np.flatnonzero(kept)


def _cholesky(gram: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(gram + _RIDGE * np.eye(len(gram)))
