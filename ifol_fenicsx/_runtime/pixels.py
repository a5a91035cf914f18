"""How a picture lies over a box: the one rule for files and for distributions."""

import numpy as np


def pixels_at(
    points: np.ndarray, shape: tuple[int, ...], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return the index of the pixel that each point lies in, or of the nearest one.

    Columns run along x, the top row is at the greatest y, and the first slice at the least z.

    Args:
        points: Shape (..., 2 or more). Coordinates that the picture lacks are passed over.
        shape: ([slices,] rows, columns).
        low: The box's lower corner.
        high: Its upper corner.
    """
    size, axes = np.array(shape[::-1]), slice(len(shape))
    share = (points[..., axes] - low[axes]) / (high - low)[axes]
    # The nudge keeps rounding from deciding the side for a point on the edge of a pixel.
    at = np.clip(np.floor(share * size + 1e-6), 0, size - 1).astype(int)
    column, row, *depth = np.moveaxis(at, -1, 0)
    return *depth, size[1] - 1 - row, column
