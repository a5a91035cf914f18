"""One group of lanes: its arrays, and the operations that Newton's method does on them."""

import ctypes
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes, bind, indices
from ifol_fenicsx._assembly.protocol import Assembler, Gradients, LaneArrays, Submatrix
from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._solvers.ensemble.halo import Halo
from ifol_fenicsx._solvers.ensemble.linear.protocol import Accuracy
from ifol_fenicsx._solvers.reference.equations import Equations, Sample


class Residual(NamedTuple):
    """The function whose root Newton's method seeks.

    Attributes:
        point: The array that holds the first guess, and each state to evaluate.
        evaluate: Assembles it at that state, into the group's `arrays.result`.
        linear: Whether its Jacobian is the same at every state.
        transposed: Whether that is the transpose of the form's.
    """

    point: np.ndarray
    evaluate: Callable[[], None]
    linear: bool
    transposed: bool = False


class Method(Protocol):
    """A way to solve with the Jacobians of a group.

    Attributes:
        exact: Whether it factorises each of them.
        lanes: The lanes of a full group.
        least_lanes: Those of the group that is quickest for one sample.
    """

    exact: bool
    lanes: int
    least_lanes: int

    @property
    def symmetric(self) -> bool:
        """Whether it takes them to be symmetric."""

    @property
    def concurrent(self) -> bool:
        """Whether several threads may use it at once."""

    def bytes(self, lanes: int) -> int:
        """Return the memory of one group."""

    def group(self, lanes: int) -> "Group":
        """Return a new group."""


class Group(ABC):
    """The memory in which some samples are solved together. One thread uses it at a time.

    On a split mesh every method is collective, and all ranks get the same norms and verdicts.

    Attributes:
        arrays: What the back end reads and writes.
        assembly: The back end.
        free: The number of this rank's free dofs, which come first.
        iterate: Newton's iterate.
        exact: Whether a correction is exact to rounding.
        finest: The least relative error that is worth asking of a correction otherwise.
        costs: The processor cycles, by estimate, of a step with the old Jacobian and of a new one.
        cycles: Those of all work so far.
        jacobian: What is linearised: False for the Jacobian, True for its transpose, or None.
    """

    exact: bool
    finest: float
    costs: tuple[float, float]

    def __init__(
        self, equations: Equations, assembler: Assembler, lanes: Lanes, library: ctypes.CDLL
    ) -> None:
        self.lanes = lanes
        self.layout = layout = assembler.layout
        self.free = n = layout.free
        self.fields = equations.field_count
        self.field = indices(equations.field[layout.dofs])
        sizes = {name: math.prod(each.shape) for name, each in equations.problem.inputs.items()}
        self.arrays = arrays = LaneArrays(layout, sizes, lanes)
        self.assembly = assembler.assembly(arrays)
        self.iterate = lanes.double.zeros(len(arrays.u))
        self.cycles = 0.0
        self.jacobian: bool | None = None
        self._equations = equations
        self._library = library
        self._constraints = equations.problem.constraints
        self._residual_cycles = float(largest(equations.comm, assembler.residual_cycles(lanes)))
        self._halo = _halo(equations, layout.positions)
        # The correction is `_step` times `_scale`, which keeps it within the range of float32.
        self._step = lanes.zeros(n)
        self._scale, self._length, self._sum = np.ones((3, lanes.count))
        self._iterate_norms = self.bind_norms(self.iterate[: layout.owned])
        self._step_norms = self.bind_norms(self._step)
        self._slope = bind(library.slope, n, self._step, arrays.result, self._sum)
        self._advance = [
            bind(library.advance, n, self.iterate, self._step, self._length, point)
            for point in (arrays.direction, arrays.u)
        ]

    @abstractmethod
    def linearise(self, drift: float = np.inf, transposed: bool = False) -> None:
        """Take the Jacobian at `arrays.u`, which has moved by a relative `drift` since the last."""

    @abstractmethod
    def correct(self, accuracy: Accuracy, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve J d = `arrays.result`. Return the norms of d's fields, and bounds on their errors.

        Only the `wanted` lanes matter. One whose linear solver fails is NaN.
        """

    @abstractmethod
    def merit(self) -> np.ndarray:
        """Return the norms of an estimate of J^-1 r, for r in `arrays.result`.

        An exact group gives the simplified Newton correction itself, and any other r / diag J.
        """

    def adopt_merit(self) -> None:
        """Take the simplified Newton correction of the last `merit` as the correction."""
        raise NotImplementedError

    @abstractmethod
    def model_holds(self, error: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Test the linear model at the iterate, whose residual is in `arrays.result`."""

    @abstractmethod
    def regular(self, wanted: np.ndarray) -> np.ndarray:
        """Return those of some lanes whose Jacobian is far enough from singular."""

    @abstractmethod
    def definite(self) -> np.ndarray:
        """Return 1 for each lane whose pivots are all positive, -1 if all negative, or else 0."""

    @abstractmethod
    def couplings(self, lane: int) -> np.ndarray:
        """Return the `couplings` of `convergence.field_scales` for one lane."""

    def forget(self) -> None:
        """Note that the lanes now hold inputs with other Jacobians."""
        self.jacobian = None

    def load(self, u: np.ndarray, samples: Sequence[Sample]) -> None:
        """Put one state into all lanes, and the samples into one lane after another."""
        for name, array in self.arrays.x.items():
            rows = [samples[lane % len(samples)][name] for lane in range(self.lanes.count)]
            self.pack(np.array(rows), array, dofs=False)
        self.arrays.u[...] = self.iterate[...] = self._constraints.reduce(u)[self.layout.dofs, None]
        self.forget()

    def pack(self, rows: np.ndarray, lanes: np.ndarray, dofs: bool = True) -> None:
        """Fill an array in lanes from one row for each lane; with `dofs`, in the layout's order."""
        rows = np.ascontiguousarray(rows, np.float64)
        assert rows.size == lanes.size
        bind(self._library.pack, len(lanes), self.layout.dofs if dofs else None, rows, lanes)()

    def unpack(self, lanes: np.ndarray, dofs: bool = True) -> np.ndarray:
        """Return one row for each lane: the inverse of `pack`. With `dofs`, ghosts are updated."""
        if dofs:
            self._halo.update(lanes)
        rows = np.empty(lanes.shape[::-1])
        source = self.layout.positions if dofs else None
        bind(self._library.unpack, len(lanes), source, np.ascontiguousarray(lanes), rows)()
        return rows

    def restrict(self, partial: np.ndarray, transposed: bool) -> np.ndarray:
        """Return `Constraints.restrict` of partial sums in lanes."""
        if not self._constraints:
            return partial
        layout = self.layout
        return self._constraints.restrict(partial[layout.positions], transposed)[layout.dofs]

    def summed(self, partial: np.ndarray) -> np.ndarray:
        """Return a vector whose owned entries are the sums over the ranks."""
        vector = partial.copy() if self._equations.ranks.split else partial
        self._halo.accumulate(vector)
        return vector

    def residual(self) -> None:
        """Assemble the residual at `arrays.u`."""
        self._halo.update(self.arrays.u)
        self.assembly.residual()
        self._halo.accumulate(self.arrays.result)
        self.cycles += self._residual_cycles

    def product(self, direction: np.ndarray, result: np.ndarray, part: Submatrix) -> None:
        """Multiply a part of the Jacobian with a vector, in float64."""
        self._halo.update(direction)
        self.assembly.product(direction, result, part)
        self._halo.accumulate(result)

    def pull_back(self) -> Gradients:
        """Differentiate this rank's part of iterate' F(u, x)."""
        self.arrays.direction[...] = self.iterate
        self._halo.update(self.arrays.direction)
        return self.assembly.pull_back()

    def admissible(self) -> np.ndarray:
        """Return, for each lane, whether the logarithms in the user's form are defined at u."""
        self._halo.update(self.arrays.u)
        return self.total(~self.assembly.admissible()) == 0

    def defined(self) -> np.ndarray:
        """Return, for each lane, whether `arrays.result` is finite."""
        return self.total(~np.isfinite(self.arrays.result[: self.free]).all(axis=0)) == 0

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an array over the ranks."""
        return self._equations.ranks.add(values)

    def bind_norms(self, vector: np.ndarray) -> Callable[[], np.ndarray]:
        """Return the call that gives the norm of each field of a vector, shape (fields, lanes)."""
        wide = vector.dtype == np.float64
        function = self._library.wide_squares if wide else self._library.narrow_squares
        squares = np.zeros((self.fields, self.lanes.count))
        add_up = bind(function, len(vector), self.fields, self.field, vector, squares)

        def norms() -> np.ndarray:
            add_up()
            return np.sqrt(self.total(squares))

        return norms

    def sizes(self) -> np.ndarray:
        """Return the norm of each field of the iterate."""
        return self._iterate_norms()

    def variations(self) -> np.ndarray:
        """Return the norm of each field of the iterate, less each component's mean."""
        norms = self._equations.norms
        labels, counts = self._components
        moments = np.empty((len(counts) + 1, 2, self.lanes.count))
        bind(self._library.moments, len(labels), len(moments), labels, self.iterate, moments)()
        sums, squares = self.total(moments)[:-1].swapaxes(0, 1)
        offsets = norms.nodal[:, None] * sums**2 / np.maximum(counts, 1)[:, None]
        variations = np.zeros((self.fields, self.lanes.count))
        np.add.at(variations, norms.field_of_component, squares - offsets)
        return np.sqrt(np.maximum(variations, 0.0))

    def slope(self) -> np.ndarray:
        """Return the correction times `arrays.result`, in a unit that each correction sets."""
        self._slope()
        return self.total(self._sum)

    def advance(self, length: np.ndarray, point: np.ndarray) -> None:
        """Write iterate - length d to `arrays.u` or to `arrays.direction`."""
        self._length[:] = np.where(length == 0, 0.0, length * self._scale)
        self._advance[point is self.arrays.u]()

    @cached_property
    def _components(self) -> tuple[np.ndarray, np.ndarray]:
        """The component of each owned dof, and the number of dofs in each on all ranks."""
        norms, ties = self._equations.norms, self._constraints.ties
        labels, count = norms.component.copy(), len(norms.nodal)
        if ties is not None:
            # Slaves are zero here, whatever their values, so they count in no component.
            labels[ties.slaves] = count
        labels = indices(labels[self.layout.dofs[: self.layout.owned]])
        return labels, self.total(np.bincount(labels, minlength=count)[:count])


def _halo(equations: Equations, positions: np.ndarray) -> Halo:
    dofmap = equations.problem.unknown.function_space.dofmap
    width = dofmap.index_map_bs
    ghosts = (width * dofmap.index_map.ghosts[:, None] + np.arange(width)).ravel()
    return Halo(equations.comm, positions[: equations.owned], ghosts)
