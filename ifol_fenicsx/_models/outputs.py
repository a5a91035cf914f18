"""Outputs with no mesh behind them: a program at some points, a sparse map, and a sum or a maximum.

Everything here takes one sample, as flat arrays. With its arrays on the host it computes in NumPy,
and with them on a device in JAX.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np

from ifol_fenicsx._models.points import Points, namespace
from ifol_fenicsx._runtime.pytree import Array, record, static


class Part(Protocol):
    """Some values of an output, shape (entries, places)."""

    @property
    def inputs(self) -> set[str]:
        """The names of those that it reads."""

    def __call__(self, u: Array, x: Mapping[str, Array]) -> Array:
        """Return the values."""

    def greatest(self, u: Array, x: Mapping[str, Array]) -> Array:
        """Return the greatest value of the only entry."""


@record
class PointPart:
    """A part whose values are sums of weighted results of a program at some points.

    Attributes:
        points: The program, and what it reads.
        results: Which of its results each term of a sum is, shape (terms, entries, places).
        numbers: At which of the points, in the same shape.
        weights: Each term's factor.
    """

    points: Points
    results: Array
    numbers: Array
    weights: Array

    @property
    def inputs(self) -> set[str]:
        """The names of those that it reads."""
        return {name for name, _ in self.points.program.variables if name is not None}

    def __call__(self, u: Array, x: Mapping[str, Array]) -> Array:
        """Return the values, shape (entries, places)."""
        values = self.points({None: self.points.unknown(u), **self.points.read(x)})
        return (self.weights * values[self.results, self.numbers]).sum(axis=0)

    def greatest(self, u: Array, x: Mapping[str, Array]) -> Array:
        """Return the greatest value of the only entry.

        It is evaluated again by itself. A derivative then costs one place's work, and is not NaN
        because a root or a quotient has none at some other place.
        """
        xp = namespace(u, self.weights)
        place = xp.argmax(self(u, x)[0])
        arrays = (each[:, :, place, None] for each in (self.results, self.numbers, self.weights))
        results, numbers, weights = arrays
        own = xp.arange(len(numbers)).reshape(numbers.shape)
        return PointPart(self.points.select(numbers.ravel()), results, own, weights)(u, x)[0, 0]

    def select(self, places: np.ndarray) -> "PointPart":
        """Keep some of the places, and the points that they need. For arrays on the host."""
        numbers = self.numbers[:, :, places]
        kept, renumbered = np.unique(numbers, return_inverse=True)
        return replace(
            self,
            points=self.points.select(kept),
            results=self.results[:, :, places],
            numbers=renumbered.reshape(numbers.shape),
            weights=self.weights[:, :, places],
        )


@record
class Output:
    """The sum of some parts over their places, or the greatest of their values.

    On a split mesh it is this rank's share: a partial sum, or the greatest value here.
    """

    parts: tuple[Part, ...]
    shape: tuple[int, ...] = static()
    largest: bool = static(default=False)

    @property
    def inputs(self) -> set[str]:
        """The names of those that it reads."""
        return {name for part in self.parts for name in part.inputs}

    def __call__(self, u: Array, x: Mapping[str, Array]) -> Array:
        """Return the output of one sample."""
        xp = namespace(u)
        total = xp.full(self.shape, -np.inf if self.largest else 0.0, u.dtype)
        for part in self.parts:
            if self.largest:
                total = xp.maximum(total, part.greatest(u, x))
            else:
                total = total + part(u, x).sum(axis=1).reshape(self.shape)
        return total
