"""The inputs of a problem: drawing samples, and checking the ones that users give."""

import threading
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.fields import split_fields
from ifol_fenicsx._forms.functions import with_ghosts
from ifol_fenicsx._forms.weak_form import Coefficient, values_of
from ifol_fenicsx._problem.arrays import IMAGES_HINT, check_array, plain_values, real_array
from ifol_fenicsx._problem.distributions import Scalar
from ifol_fenicsx._problem.images import RasterCheck, stretched_over
from ifol_fenicsx._runtime.collective import extent, together
from ifol_fenicsx._runtime.pytree import Array

type Distribution = Callable[[np.random.Generator], Any]

# Independent streams of samples, so that no seed of the user's repeats a training sample.
USER, TRAINING, PILOT, CHECK, STATISTICS = range(5)

# The distributions of several inputs, or problems, may write to one Function.
_one_draw = threading.RLock()


@dataclass(frozen=True, eq=False)
class Input:
    """A Function or Constant that varies, and its distribution."""

    name: str
    target: Coefficient
    distribution: Distribution

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return values_of(self.target).shape

    @property
    def concurrent(self) -> bool:
        """Whether threads may draw at once. A user's distribution may well reuse a Function."""
        ready = isinstance(self.distribution, Scalar)
        return ready and (isinstance(self.target, fem.Constant) or self._nodes is not None)

    def draw(self, seed: int, stream: int, numbers: Sequence[int]) -> np.ndarray:
        """Draw samples, each of which no other input or sample affects. Ghosts may be stale."""
        name, values = zlib.crc32(self.name.encode()), np.empty((len(numbers), *self.shape))
        rngs = (np.random.default_rng([stream, number, name, seed]) for number in numbers)
        fill = self.distribution.fill if isinstance(self.distribution, Scalar) else None
        if fill and self.shape and not self.target.ufl_shape and self._nodes:
            fill(list(rngs), self._nodes[0][0], values)
            return values
        for row, rng in enumerate(rngs):
            values[row] = self._draw_one(rng)
        return values

    def _draw_one(self, rng: np.random.Generator) -> np.ndarray:
        value = self._draw_components(rng)
        what = f"The distribution of input {self.name!r} returned"
        value = plain_values(value, self.target, f"The value drawn for input {self.name!r}")
        if callable(value) and isinstance(self.target, fem.Function):
            with stretched_over(self._corners):
                return self._interpolate(value)
        array = real_array(value, what)
        if array.shape != self.shape:
            return self._uniform(array, what)
        self.warn_of_picture(array)
        return array

    def warn_of_picture(self, values: np.ndarray) -> None:
        """Warn if one sample's values seem to be a picture's pixels, row by row."""
        if self._raster_check is not None and self._raster_check.is_picture(values):
            warnings.warn(
                f"The values of input {self.name!r} look like a flattened picture, but they are "
                f"taken as dofs in DOLFINx's order, which scrambles it. {IMAGES_HINT}",
                stacklevel=1,
            )

    def _draw_components(self, rng: np.random.Generator) -> Any:
        """Call the distribution; a ready scalar one for each of a Function's components."""
        shape, is_function = self.target.ufl_shape, isinstance(self.target, fem.Function)
        if not (shape and is_function and isinstance(self.distribution, Scalar)):
            try:
                return self.distribution(rng)
            except TypeError as error:
                error.add_note(f"The distribution of input {self.name!r} is called as draw(rng).")
                raise
        parts = [self.distribution(rng) for _ in range(int(np.prod(shape)))]
        if callable(parts[0]):
            return lambda x: np.array([part(x) for part in parts])
        return np.reshape(parts, shape)

    def _uniform(self, value: np.ndarray, what: str) -> np.ndarray:
        """Spread one value of a Function over the mesh."""
        if isinstance(self.target, fem.Constant):
            raise ValueError(f"{what} shape {value.shape}, but the Constant has {self.shape}.")
        if value.shape != self.target.ufl_shape:
            raise ValueError(
                f"{what} shape {value.shape}, but the Function has {self.shape[0]} dofs. "
                "Return that many values, or a callable of x, which works on every mesh."
                + (f" {IMAGES_HINT}" if value.ndim > 1 else "")
            )
        return self._interpolate(lambda x: np.repeat(value.reshape(-1, 1), x.shape[1], axis=1))

    def _interpolate(self, field: Callable[[np.ndarray], Any]) -> np.ndarray:
        size = int(np.prod(self.target.ufl_shape))

        def checked(x: np.ndarray) -> np.ndarray:
            what = f"The field drawn for input {self.name!r} returned"
            values, count = real_array(field(x), what), x.shape[1]
            if values.size != size * count or values.shape[-1:] != (count,):
                wanted = (size, count) if self.target.ufl_shape else (count,)
                raise ValueError(f"{what} shape {values.shape} for x of {x.shape}, not {wanted}.")
            return values.reshape(size, count).astype(np.float64)

        if self._nodes is None:
            function = fem.Function(self.target.function_space)
            _interpolate_parts(function, checked)
            return function.x.array
        array, first = np.zeros(self.shape), 0
        for points, dofs in self._nodes:
            array[dofs] = checked(points.copy())[first : first + len(dofs)]
            first += len(dofs)
        return array

    @cached_property
    def _corners(self) -> np.ndarray:
        mesh = self.target.function_space.mesh
        return extent(mesh.comm, mesh.geometry.x)

    @cached_property
    def _raster_check(self) -> RasterCheck | None:
        if isinstance(self.target, fem.Constant) or self.target.ufl_shape:
            return None
        whole = self.target.function_space.mesh.comm.size == 1
        return RasterCheck.of(self._nodes[0][0]) if whole and self._nodes else None

    @cached_property
    def _nodes(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """Each field's nodes and dofs, if those are values at nodes.

        `interpolate` would visit each node many times, and does not take a mixed space.
        """
        fields = split_fields(self.target.function_space)
        if sum(field.dofs.shape[1] for field in fields) != np.prod(self.target.ufl_shape):
            return None
        if not all(field.nodal and not field.element.is_quadrature for field in fields):
            return None
        return [
            (f.space.tabulate_dof_coordinates().T.copy(), f.dofs.T.astype(np.intp)) for f in fields
        ]


def _interpolate_parts(function: fem.Function, field: Callable[..., Any], first: int = 0) -> None:
    """Interpolate a field's components from `first` on, in a mixed space one part at a time."""
    V = function.function_space
    if not V.ufl_element().is_mixed:
        function.interpolate(lambda x: field(x)[first : first + V.value_size])
        return
    for number in range(V.num_sub_spaces):
        _interpolate_parts(function.sub(number), field, first)
        first += V.sub(number).value_size


def draw_samples(
    inputs: Iterable[Input], numbers: Sequence[int], seed: int, stream: int, comm: MPI.Comm
) -> dict[str, np.ndarray]:
    """Draw the numbered samples of one stream. Collective."""
    drawn = {}
    for each in inputs:
        is_function = isinstance(each.target, fem.Function)
        if is_function and comm.size > 1:
            # Found now, as that communicates and a distribution may fail on one rank alone.
            each._nodes, each._corners  # noqa: B018
        with together(comm), nullcontext() if each.concurrent else _one_draw:
            values = each.draw(seed, stream, numbers)
        if is_function:
            values = with_ghosts(each.target.function_space, values)
        with together(comm):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"The distribution of input {each.name!r} returned NaN or infinity. Make it "
                    "return finite values only."
                )
        drawn[each.name] = values
    return drawn


@dataclass(frozen=True)
class Batch:
    """Checked inputs. `size` is None when no input has a batch axis."""

    arrays: dict[str, Array]
    batched: frozenset[str]
    size: int | None

    def sample(self, number: int) -> dict[str, np.ndarray]:
        """Return one sample, in float64."""
        return {
            name: np.asarray(array[number] if name in self.batched else array, np.float64)
            for name, array in self.arrays.items()
        }

    def samples(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield each sample, or the only one."""
        return map(self.sample, range(1 if self.size is None else self.size))

    def pick(self, numbers: Sequence[int]) -> dict[str, np.ndarray]:
        """Return some samples as a batch. Numbers past the end wrap around."""
        chosen = [self.sample(number % (self.size or 1)) for number in numbers]
        return {name: np.array([x[name] for x in chosen]) for name in self.arrays}

    def part(self, rows: slice | np.ndarray) -> "Batch":
        """Return some of the samples; for a slice, without a copy."""
        if self.size is None:
            return self
        arrays = {n: a[rows] if n in self.batched else a for n, a in self.arrays.items()}
        return Batch(arrays, self.batched, len(np.arange(self.size)[rows]))

    def split(self, dtype: np.dtype) -> tuple[dict[str, Array], dict[str, Array]]:
        """Return the batched and the shared inputs, in one float type."""
        arrays = {name: array.astype(dtype) for name, array in self.arrays.items()}
        return {name: arrays.pop(name) for name in sorted(self.batched)}, arrays


def check_inputs(
    inputs: Mapping[str, Input], x: Any, comm: MPI.Comm, *, finite: bool = True
) -> Batch:
    """Check names, shapes and values. A traced array's values cannot be checked. Collective."""
    with together(comm):
        _check_names(inputs, x)
    arrays, sizes = {}, {}
    for name, each in inputs.items():
        arrays[name] = check_array(x[name], each.target, f"Input {name!r}", finite=finite)
        if arrays[name].ndim > len(each.shape):
            sizes[name] = arrays[name].shape[0]
        if each.shape and isinstance(arrays[name], np.ndarray) and arrays[name].size:
            each.warn_of_picture(arrays[name][0] if name in sizes else arrays[name])
    if len(set(sizes.values())) > 1:
        raise ValueError(f"The inputs' batches must have one length, but they have {sizes}.")
    return Batch(arrays, frozenset(sizes), next(iter(sizes.values()), None))


def _check_names(inputs: Mapping[str, Input], x: Any) -> None:
    if not isinstance(x, Mapping):
        raise TypeError(
            f"The inputs must be a dict with the keys {list(inputs)}, as problem.sample returns; "
            f"got {type(x).__name__}."
        )
    missing, unknown = [n for n in inputs if n not in x], [n for n in x if n not in inputs]
    if missing or unknown:
        faults = [f"missing: {missing}"] * bool(missing) + [f"unknown: {unknown}"] * bool(unknown)
        raise ValueError(f"The problem's inputs are {list(inputs)}; {', '.join(faults)}.")
