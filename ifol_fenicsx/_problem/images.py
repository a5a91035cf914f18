"""Pictures and voxels as fields, and noticing one that was given as a Function's dofs."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ifol_fenicsx._problem.arrays import real_array
from ifol_fenicsx._problem.distributions import Finite, check_box
from ifol_fenicsx._runtime.pixels import pixels_at

_UNIT_CUBE = np.array([np.zeros(3), np.ones(3)])
# The share of the box by which a mesh may pass it, as a finer mesh of a curved part does.
_MARGIN = 0.02
# The pairs of neighbours that tell a picture from a field. They are few, as every call is checked.
_PAIRS = 512

# A context, so that it also reaches a picture inside a field of the user's own.
_mesh_box: ContextVar[np.ndarray] = ContextVar("mesh_box", default=_UNIT_CUBE)


def images(stack: ArrayLike, *, box: ArrayLike | None = None) -> Finite:
    """Pick at random among pictures or volumes of voxels, each of which is a field over a box.

    As with `--input`, columns run along x and the first row is the top, at the greatest y. A point
    takes the value of the pixel that it lies in, so the field is the same on every mesh. A picture
    is the same at every z. A volume is a pile of pictures, the first at the least z.

    Args:
        stack: The field's own values, shape (n, rows, columns) or (n, slices, rows, columns). In a
            list they may differ in size.
        box: The lower and upper corner that each is stretched between. By default those of the
            mesh, or with no mesh the unit square or cube.
    """
    corners = None if box is None else check_box(box)
    what = "The stack of images is"
    if isinstance(stack, list | tuple):
        arrays = [real_array(each, f"{what} a list that holds").copy() for each in stack]
    else:
        arrays = list(np.atleast_1d(real_array(stack, what)).copy())
    shapes = list(dict.fromkeys(array.shape for array in arrays))
    axes = {len(shape) for shape in shapes}
    if axes not in ({2}, {3}) or not all(map(math.prod, shapes)):
        raise ValueError(
            "The stack of images must have the shape (n, rows, columns) or (n, slices, rows, "
            f"columns), but it holds {len(arrays)} of the shapes {shapes[:3]}. For one, give "
            "[picture]."
        )
    if corners is not None and {corners.shape[1]} != axes:
        raise ValueError(
            f"box has {corners.shape[1]} coordinates, but each image has the shape {shapes[0]}. "
            "Give two for pictures, in grey levels, and three for a stack of volumes."
        )
    for number, array in enumerate(arrays):
        if not np.isfinite(array).all():
            raise ValueError(f"Image {number} holds NaN or infinity. Give finite values.")
    return Finite([_Picture(array, corners) for array in arrays], np.arange(len(arrays)))


@contextmanager
def stretched_over(corners: np.ndarray) -> Iterator[None]:
    """Give the pictures that have no box of their own a mesh's, shape (2, 3)."""
    token = _mesh_box.set(corners)
    try:
        yield
    finally:
        _mesh_box.reset(token)


@dataclass(frozen=True, eq=False)
class _Picture:
    values: np.ndarray
    box: np.ndarray | None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        shape = self.values.shape
        low, high = (_mesh_box.get() if self.box is None else self.box)[:, : len(shape)]
        points = np.asarray(x)[: len(shape)].T
        if (high <= low).any() or points.shape[1] < len(shape):
            raise ValueError(
                f"An image of the shape {shape} needs a mesh that extends in {len(shape)} "
                "directions. If its last axis is colours, turn those into one value for each pixel."
            )
        margin = _MARGIN * (high - low)
        if ((points < low - margin) | (points > high + margin)).any():
            warnings.warn(
                f"The mesh reaches beyond the images' box, from {low.tolist()} to {high.tolist()}, "
                "and takes their outermost pixels there. Give box= in the mesh's units.",
                stacklevel=1,
            )
        return self.values[pixels_at(points, shape, low, high)].astype(np.float64)


class RasterCheck:
    """Tells a flattened picture from the dofs of a Function whose nodes form a grid.

    DOLFINx does not number nodes row by row. So a picture taken for dofs jumps between many
    neighbours on the mesh, but between few of those that would be neighbours in a picture.
    """

    def __init__(self, pairs: np.ndarray) -> None:
        self._pairs = pairs

    @classmethod
    def of(cls, points: np.ndarray) -> "RasterCheck | None":
        """Return the check for nodes of shape (3, n), or None if they form no grid."""
        size = np.ptp(points, axis=1).max()
        if not size > 0:
            return None
        ticks = np.round((points - points[:, :1]) / size, 7)
        places = np.array([np.unique(along, return_inverse=True)[1] for along in ticks[::-1]])
        shape = places.max(axis=1) + 1
        count = points.shape[1]
        if math.prod(shape.tolist()) != count or (shape > 1).sum() < 2:
            return None
        on_mesh = np.zeros(shape, np.intp)
        on_mesh[tuple(places)] = np.arange(count)
        rasters = (np.arange(count).reshape(shape, order=order) for order in ("C", "F"))
        pairs = np.stack([_neighbours(grid) for grid in (on_mesh, *rasters)], axis=1)
        return cls(pairs[..., np.random.default_rng(0).permutation(pairs.shape[2])[:_PAIRS]])

    def is_picture(self, values: np.ndarray) -> bool:
        """Return whether one sample is clearly smoother as a picture than as dofs."""
        first, second = values[self._pairs].astype(np.float64)
        steps = np.abs(first - second)
        on_mesh, *as_picture = np.count_nonzero(steps > steps.mean(), axis=1).tolist()
        fewest = min(as_picture)
        # Counts of jumps scatter by about their square root.
        clear = on_mesh > 1.5 * fewest + 3 * math.sqrt(on_mesh + fewest)
        return clear and fewest < steps.shape[1] / 4


def _neighbours(grid: np.ndarray) -> np.ndarray:
    """Return the pairs of entries that are next to each other, shape (2, pairs)."""
    lines = (np.moveaxis(grid, axis, 0) for axis in range(grid.ndim))
    return np.hstack([[line[:-1].ravel(), line[1:].ravel()] for line in lines])
