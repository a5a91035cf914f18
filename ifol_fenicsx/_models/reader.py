"""Reading a sample's inputs into the few numbers that a basis model needs of them.

This is all the work on the inputs that grows with the mesh. On a split mesh each rank reads its own
dofs, and one sum gives every rank the whole reading.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._models.points import Gather, namespace
from ifol_fenicsx._runtime.pytree import Array, record, static

# A sample whose codes are this many times as long as any in training is far from all of them.
_NOVEL = 2.0
# So is one for which a single input has codes this many times their usual length.
_UNUSUAL = 3.5


class Ranks(Protocol):
    """The ranks that share a mesh."""

    split: bool

    def add(self, values: np.ndarray) -> np.ndarray:
        """Sum an array over them, in NumPy."""

    def allreduce[T](self, tree: T) -> T:
        """Sum arrays over them, in JAX and in one message."""


class Reading(NamedTuple):
    """Some samples. Each array has a row for each, or one row if the samples share that input.

    Attributes:
        codes: Each input's coefficients in its own basis.
        lifts: What each input that is a Dirichlet value adds to the coefficients of the lift.
        values: Each Constant's entries, and each Function's dofs at the cubature's points.
        excess: For each input, above zero if it is outside the range of training.
    """

    codes: dict[str, Array]
    lifts: dict[str, Array]
    values: dict[str, Array]
    excess: dict[str, Array]


@record
class InputBasis:
    """The codes of one input are (f(x) - mean) @ matrix, where f is 1 or a logarithm.

    Attributes:
        usual: The root mean square of the codes' length in training.
        spreads: The unit of each code.
        metric: The weight of each entry in the norm in which the modes are orthonormal.
        limits: The least and the greatest value of each entry that counts as familiar.
        unexplained: The greatest familiar norm of the part that the modes do not span.
        floor: If above zero, f is the logarithm of max(x, floor).
        distributed: Whether the input is a Function, of which a rank may hold a part.
    """

    mean: Array
    matrix: Array
    usual: Array
    spreads: Array
    metric: Array
    limits: Array
    unexplained: Array
    floor: float = static()
    distributed: bool = static()

    def deviation(self, values: Array) -> Array:
        """Return f(x) - mean."""
        xp = namespace(values, self.mean)
        return (xp.log(xp.maximum(values, self.floor)) if self.floor else values) - self.mean

    def left_over(self, square: Array, codes: Array) -> Array:
        """Return the square norm of a deviation that its codes do not account for."""
        return square - ((codes * self.spreads) ** 2).sum(axis=-1)


@record
class BoundaryFit:
    """The least-squares fit of the lift's modes to one input's Dirichlet values."""

    entries: Array
    mean: Array
    matrix: Array

    def __call__(self, values: Array) -> Array:
        """Return this input's share of the coefficients."""
        return (values[..., self.entries] - self.mean) @ self.matrix


@record
class Reader:
    """Reads inputs of the shape (samples or 1, entries), in NumPy or in JAX.

    Attributes:
        bases: One for each input.
        fits: One for each input that is a Dirichlet value, if the decoder has a lift.
        samplers: For each Function that a cubature reads, the dofs that it reads.
        reach: The length of the longest codes in training.
    """

    bases: dict[str, InputBasis]
    fits: dict[str, BoundaryFit]
    samplers: dict[str, Gather]
    reach: Array
    ranks: Ranks = static()

    def __call__(self, x: Mapping[str, Array], whole: bool = True) -> Reading:
        """Read some or all of the inputs; unless `whole`, only what the draft needs. Collective."""
        parts = {name: self._read(name, x[name], whole) for name in sorted(x)}
        parts |= self._total({n: p for n, p in parts.items() if self.bases[n].distributed})
        reading = Reading({}, {}, {}, {})
        for name, part in parts.items():
            reading.codes[name] = part["codes"]
            if "lift" in part:
                reading.lifts[name] = part["lift"]
            if "values" in part:
                reading.values[name] = part["values"]
            if whole:
                reading.excess[name] = self._excess(self.bases[name], part)
        return reading

    def is_novel(self, reading: Reading, count: int) -> Array:
        """Return which samples are unlike those of training."""
        novel = (side_by_side(reading.codes, count, self.reach) ** 2).sum(axis=1)
        novel = novel > (_NOVEL * self.reach) ** 2
        for excess in reading.excess.values():
            novel = novel | ~(excess <= 0)
        return novel

    def unexplained(self, name: str, values: Array) -> Array:
        """Return the square norm of what an input's modes leave of some samples. Collective."""
        basis, part = self.bases[name], self._read(name, values, whole=True)
        part = self._total(part) if basis.distributed else part
        return basis.left_over(part["square"], part["codes"])

    def _read(self, name: str, values: Array, whole: bool) -> dict[str, Array]:
        basis = self.bases[name]
        deviation = basis.deviation(values)
        part = {"codes": deviation @ basis.matrix}
        if name in self.fits:
            part["lift"] = self.fits[name](values)
        if not whole:
            return part
        outside = (values < basis.limits[0]) | (values > basis.limits[1])
        part["outside"] = outside.any(axis=-1).astype(values.dtype)
        part["square"] = (deviation * deviation) @ basis.metric
        if not basis.distributed:
            part["values"] = values
        elif name in self.samplers:
            part["values"] = self.samplers[name](values)[..., 0, :]
        return part

    def _excess(self, basis: InputBasis, part: dict[str, Array]) -> Array:
        codes = part["codes"]
        unusual = (codes**2).sum(axis=-1) > (_UNUSUAL * basis.usual) ** 2
        unexplained = basis.left_over(part["square"], codes) > basis.unexplained**2
        return part["outside"] + (unusual | unexplained).astype(codes.dtype)

    def _total[T](self, parts: T) -> T:
        leaves = jax.tree.leaves(parts)
        if not (self.ranks.split and leaves):
            return parts
        if namespace(*leaves) is jnp:
            return self.ranks.allreduce(parts)
        return jax.tree.map(lambda leaf: self.ranks.add(leaf).astype(leaf.dtype), parts)


def side_by_side(
    parts: Mapping[str, Array], count: int, like: Array, without: Iterable[str] = ()
) -> Array:
    """Join arrays in the order of their names, with `count` rows; a column of zeros for none."""
    xp = namespace(like, *parts.values())
    chosen = [parts[name] for name in sorted(set(parts) - set(without))]
    chosen = chosen or [xp.zeros((1, 1), like.dtype)]
    return xp.concat([xp.broadcast_to(each, (count, each.shape[1])) for each in chosen], axis=1)
