"""Sums of plane waves at many points, in C, as NumPy's cosine takes ten times as long."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes, bind


def sum_waves(
    x: np.ndarray, vectors: np.ndarray, phases: np.ndarray, amplitudes: np.ndarray
) -> np.ndarray:
    """Return the sum of amplitude cos(vector . x + phase), at points of the shape (3, n)."""
    if (compiled := _compiled()) is None:
        parts = np.array_split(x, 1 + x.shape[1] // 4096, axis=1)
        return np.concatenate([amplitudes @ np.cos(vectors @ p + phases[:, None]) for p in parts])
    (lanes, function), count = compiled, x.shape[1]
    length = 2 * -(-count // (2 * lanes.count))
    points, sums = lanes.zeros(3, length), lanes.zeros(length)
    points.reshape(3, -1)[:, :count] = x
    waves = np.column_stack([vectors / (2 * np.pi), phases / (2 * np.pi), amplitudes])
    bind(function, length, points, len(waves), waves, sums)()
    return sums.ravel()[:count]


@cache
def _compiled() -> tuple[Lanes, Any] | None:
    with suppress(OSError):
        lanes, source = Lanes.filling(np.float64), Path(__file__).with_suffix(".c")
        return lanes, lanes.compile(f'#include "{source.name}"\n', [source]).sum_waves
    return None
