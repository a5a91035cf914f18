"""Ready distributions. Each is a callable `draw(rng)`; a field is the same on every mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from dolfinx import fem
from numpy.typing import ArrayLike

from ifol_fenicsx._problem.arrays import refuse_ufl
from ifol_fenicsx._problem.waves import sum_waves
from ifol_fenicsx._runtime.arguments import check_count, check_positive

type RandomField = Callable[[np.random.Generator], Callable[[np.ndarray], np.ndarray]]
type RandomValue = Callable[[np.random.Generator], np.ndarray]

_UNIT_SQUARE = (0.0, 0.0), (1.0, 1.0)
# A Fourier field keeps this many tables of cosines, each of up to so many entries.
_KEPT_SETS, _TABLE_ENTRIES = 4, 2**20
# So many of its samples are evaluated at once, which then stay in the processor's cache.
_ROWS = 8
# With more seeds than this, a tree finds the nearest more quickly than trying each does.
_FEW_GRAINS = 48


@dataclass(frozen=True)
class Scalar:
    """A distribution of scalars. Each component of a vector or mixed Function gets a draw.

    Attributes:
        draw: The distribution.
        fill: If not None, writes a field for each of some generators at some points to an array.
        box: If not None, the sides of the box that a field's pattern is made for.
    """

    draw: Callable[[np.random.Generator], Any]
    fill: Callable[[Sequence[np.random.Generator], np.ndarray, np.ndarray], None] | None = None
    box: tuple[float, ...] | None = None

    def __call__(self, rng: np.random.Generator) -> Any:
        """Draw one number or field."""
        return self.draw(rng)


@dataclass(frozen=True, eq=False)
class Finite:
    """A uniform choice among some rows of a finite set.

    Attributes:
        values: What each row of the whole set draws.
        rows: The rows that can be drawn.
    """

    values: Sequence[Any] | np.ndarray
    rows: np.ndarray

    @property
    def count(self) -> int:
        """The number of rows that can be drawn."""
        return len(self.rows)

    def restricted(self, rows: Sequence[int] | np.ndarray) -> "Finite":
        """Return the distribution over some of these rows, which count from 0 to `count - 1`."""
        if not len(rows):
            raise ValueError("A distribution needs at least one row.")
        return Finite(self.values, self.rows[np.asarray(rows)])

    def __call__(self, rng: np.random.Generator) -> Any:
        """Draw one row."""
        return self.values[self.rows[rng.integers(self.count)]]


def fourier(
    low: float,
    high: float,
    *,
    frequencies: Sequence[float] = (1, 2, 3),
    sharpness: float = 20.0,
    box: ArrayLike = _UNIT_SQUARE,
) -> RandomField:
    """Make two-phase fields: a random cosine series through a sigmoid.

    With f = c0 / 2 + sum of c_ij cos(f_i pi x) cos(f_j pi y) and every c standard normal, the
    field is low + (high - low) sigmoid(sharpness (f - 1/2)).

    Args:
        low: The value of one phase.
        high: The value of the other.
        frequencies: The f_i, in half waves across the box.
        sharpness: Larger values give thinner interfaces.
        box: The corners that x and y are measured between. With three coordinates each, the series
            has a factor in z too; with one, in x only.
    """
    low, high = _bounds(low, high)
    corner, size = _box(box)
    waves = np.pi * _finite(frequencies, "frequencies").reshape(-1, 1)
    sharpness = check_positive(sharpness, "sharpness")
    kept: list[tuple[np.ndarray, np.ndarray]] = []

    def terms(x: np.ndarray) -> np.ndarray:
        """Return a row of ones and a row for each product of cosines."""
        for points, table in kept[:]:
            if np.array_equal(points, x):
                return table
        table = ones = np.ones((1, x.shape[1]))
        for along in ((x[: len(size)].T - corner) / size).T:
            table = (table[:, None] * np.cos(waves * along)).reshape(-1, x.shape[1])
        table = np.vstack([ones, table])
        kept[:] = (x.copy(), table), *kept[: _KEPT_SETS - 1]
        return table

    def exponents(rng: np.random.Generator) -> np.ndarray:
        """Draw the factors of `terms` in -sharpness (f - 1/2)."""
        mean, weights = rng.standard_normal() / 2, rng.standard_normal(len(waves) ** len(size))
        return -sharpness * np.append(mean - 0.5, weights)

    def evaluate(factors: np.ndarray, x: np.ndarray, out: np.ndarray) -> np.ndarray:
        at_once = max(1, _TABLE_ENTRIES // factors.shape[-1])
        for part in (slice(i, i + at_once) for i in range(0, x.shape[1], at_once)):
            series = factors @ terms(x[:, part])
            np.exp(np.minimum(series, 700.0, out=series), out=series)
            series += 1
            np.add(low, np.divide(high - low, series, out=series), out=out[..., part])
        return out

    def draw(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        factors = exponents(rng)
        return lambda x: evaluate(factors, np.asarray(x), np.empty(np.shape(x)[1]))

    def fill(rngs: Sequence[np.random.Generator], x: np.ndarray, out: np.ndarray) -> None:
        factors = np.array([exponents(rng) for rng in rngs])
        for rows in (slice(i, i + _ROWS) for i in range(0, len(out), _ROWS)):
            evaluate(factors[rows], x, out[rows])

    return Scalar(draw, fill, tuple(size))


def gaussian_field(
    low: float, high: float, *, length: float | tuple[float, float], modes: int = 64
) -> RandomField:
    """Make smooth fields: a Gaussian random field g, mapped into a range by tanh(g / 2).

    g has unit variance and the covariance exp(-r^2 / (2 length^2)).

    Args:
        low: The value that the field stays above.
        high: The value that it stays below.
        length: The correlation length in the mesh's units, or a range to draw it from, uniformly
            in its logarithm.
        modes: The number of random plane waves that make up g.
    """
    low, high = _bounds(low, high)
    logs = np.log([check_positive(value, "length") for value in np.broadcast_to(length, 2)])
    modes = check_count(modes, "modes", 1)

    def draw(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        waves = rng.standard_normal((modes, 3)) / np.exp(rng.uniform(logs.min(), logs.max()))
        phases = rng.uniform(0, 2 * np.pi, modes)
        weights = rng.rayleigh(size=modes) / np.sqrt(modes)

        return lambda x: low + (high - low) * _sigmoid(sum_waves(x, waves, phases, weights))

    return Scalar(draw)


def voronoi(
    low: float,
    high: float,
    *,
    grains: int = 16,
    phases: int | None = 2,
    box: ArrayLike = _UNIT_SQUARE,
) -> RandomField:
    """Make polycrystals: each point takes the value of the nearest of some random seeds.

    Args:
        low: The least value of a grain.
        high: The greatest.
        grains: The number of seeds.
        phases: How many evenly spaced values a grain may take; None for any in the range.
        box: The corners between which the seeds lie, with one to three coordinates each.
    """
    low, high = _bounds(low, high)
    corner, size = _box(box)
    grains = check_count(grains, "grains", 1)
    levels = None if phases is None else np.linspace(low, high, check_count(phases, "phases", 2))

    def draw(rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        seeds = corner + size * rng.random((grains, len(size)))
        values = rng.uniform(low, high, grains) if levels is None else rng.choice(levels, grains)
        return lambda x: values[_nearest(seeds, x[: len(size)].T)]

    return Scalar(draw, box=tuple(size))


def uniform(low: ArrayLike, high: ArrayLike) -> RandomValue:
    """Make values that are uniform between two bounds, of the bounds' shape."""
    lower, upper = _bounds(low, high)
    return _of_shape(lambda rng: np.asarray(rng.uniform(lower, upper)), lower, upper)


def normal(mean: ArrayLike, deviation: ArrayLike) -> RandomValue:
    """Make independent normal values, of the shape of the mean and deviation."""
    centre, spread = _finite(mean, "mean"), _finite(deviation, "deviation")
    if (spread < 0).any():
        raise ValueError(f"deviation must not be negative, but it is {deviation!r}.")
    return _of_shape(lambda rng: np.asarray(rng.normal(centre, spread)), centre, spread)


def samples(array: ArrayLike) -> Finite:
    """Pick at random among the rows of an array: values of a Constant, or dofs of a Function.

    A list of Functions serves as well. Dofs are in DOLFINx's order, which is not a picture's: for
    pictures and voxels, use `images`.
    """
    if isinstance(array, list | tuple) and {type(each) for each in array} == {fem.Function}:
        functions = [fem.Function.copy(each) for each in array]
        return Finite(functions, np.arange(len(functions)))
    rows = _finite(array, "The array of samples")
    if rows.ndim == 0 or len(rows) == 0:
        raise ValueError(f"The samples must lie along a leading axis; the shape is {rows.shape}.")
    return Finite(rows, np.arange(len(rows)))


def _of_shape(draw: RandomValue, *parameters: np.ndarray) -> RandomValue:
    return draw if any(each.ndim for each in parameters) else Scalar(draw)


def _sigmoid(values: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(np.minimum(-values, 700.0)))


def _nearest(seeds: np.ndarray, points: np.ndarray) -> np.ndarray:
    if len(seeds) > _FEW_GRAINS or len(points) > _TABLE_ENTRIES // 8:
        return scipy.spatial.KDTree(seeds).query(points)[1]
    near = seeds - seeds[0]
    distances = (points - seeds[0]) @ (-2 * near.T)
    distances += np.square(near).sum(axis=1)
    return distances.argmin(axis=1)


def _finite(value: ArrayLike, name: str) -> np.ndarray:
    refuse_ufl(value, f"{name} is")
    array = np.array(value, np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Give finite values.")
    return array


def _bounds(low: ArrayLike, high: ArrayLike) -> tuple[Any, Any]:
    lower, upper = _finite(low, "low"), _finite(high, "high")
    if (lower > upper).any():
        raise ValueError(f"low must not exceed high, but they are {low!r} and {high!r}.")
    return lower, upper


def check_box(box: ArrayLike) -> np.ndarray:
    """Return a box's lower and upper corner, shape (2, 1 to 3)."""
    corners = _finite(box, "box")
    if corners.shape not in ((2, 1), (2, 2), (2, 3)) or (corners[1] <= corners[0]).any():
        raise ValueError(
            f"box must be a lower and an upper corner, as {_UNIT_SQUARE}, not {box!r}."
        )
    return corners


def _box(box: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    low, high = check_box(box)
    return low, high - low
