"""The engine's back end for forms that only FFCx takes: DOLFINx assembles one lane at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ifol_fenicsx._assembly.c.lanes import Lanes, indices
from ifol_fenicsx._assembly.ffcx import Jacobian
from ifol_fenicsx._assembly.layout import Layout, Numbering
from ifol_fenicsx._assembly.protocol import WHOLE, Gradients, LaneArrays, Submatrix
from ifol_fenicsx._forms.weak_form import values_of
from ifol_fenicsx._solvers.reference.equations import Equations, Sample

# The processor cycles for each matrix entry and lane: of a residual, a Jacobian and a product.
_RESIDUAL_CYCLES, _JACOBIAN_CYCLES, _PRODUCT_CYCLES = 30, 150, 3


class FfcxAssembler:
    """Assembles with the reference solver's forms. `Assembler` describes the methods."""

    concurrent = False

    def __init__(self, equations: Equations, number: Numbering) -> None:
        self.equations = equations
        self.jacobian = Jacobian(equations.weak)
        self.layout = number(self.jacobian.graph)
        self._entries = len(self.jacobian.rows)
        self.bytes_for_each_lane = 8 * self._entries

    @cached_property
    def places(self) -> np.ndarray:
        """The slot of each of `jacobian`'s entries in the layout's pattern."""
        positions = self.layout.positions
        entries = positions[self.jacobian.rows], positions[self.jacobian.columns]
        return self.layout.pattern.locate(*entries)

    @cached_property
    def numbers(self) -> csr_array:
        """The number of each of `jacobian`'s entries, in a matrix in the layout's order."""
        positions = self.layout.positions
        entries = positions[self.jacobian.rows], positions[self.jacobian.columns]
        return csr_array((indices(np.arange(self._entries)), entries), (len(positions),) * 2)

    def assembly(self, arrays: LaneArrays) -> "FfcxAssembly":
        return FfcxAssembly(self, arrays)

    def compilations(
        self, lanes: Lanes, parts: Sequence[Submatrix] | None
    ) -> list[Callable[[], object]]:
        """Return nothing, as FFCx must not compile on another thread."""
        return []

    def residual_cycles(self, lanes: Lanes) -> float:
        return _RESIDUAL_CYCLES * lanes.count * self._entries

    def jacobian_cycles(self, lanes: Lanes) -> float:
        return _JACOBIAN_CYCLES * lanes.count * self._entries

    def linearise_cycles(self, lanes: Lanes) -> float:
        return self.jacobian_cycles(lanes)

    def product_cycles(self, lanes: Lanes, part: Submatrix) -> float:
        return _PRODUCT_CYCLES * lanes.count * self._entries

    def couplings(self) -> None:
        return None

    def jacobian_inputs(self, part: Submatrix = WHOLE) -> set[str]:
        weak = self.equations.weak
        used = {*weak.jacobian.coefficients(), *weak.jacobian.constants()}
        return {name for name, each in weak.inputs.items() if each in used}


class FfcxAssembly:
    """DOLFINx on one group's arrays. `Assembly` describes the methods."""

    def __init__(self, assembler: FfcxAssembler, arrays: LaneArrays) -> None:
        self._assembler = assembler
        self._arrays = arrays
        self._equations = assembler.equations
        self._layout = assembler.layout
        self._matrices: list[csr_array] = []

    def residual(self) -> None:
        for lane, (u, x) in enumerate(self._samples()):
            partial = self._equations.partial_residual(u, x)
            self._arrays.result[:, lane] = partial[self._layout.dofs]

    def jacobian(self, transposed: bool) -> None:
        self.linearise()
        places = self._assembler.places[self._assembler.numbers.data]
        places = self._layout.pattern.mirror[places] if transposed else places
        self._arrays.values[...] = 0.0
        self._arrays.values[places] = np.transpose([matrix.data for matrix in self._matrices])

    def linearise(self) -> None:
        numbers = self._assembler.numbers
        self._matrices.clear()
        for u, x in self._samples():
            arrays = self._assembler.jacobian(u, x)[numbers.data], numbers.indices, numbers.indptr
            self._matrices.append(csr_array(arrays, numbers.shape))

    def product(self, direction: np.ndarray, result: np.ndarray, part: Submatrix) -> None:
        for lane, matrix in enumerate(self._matrices):
            result[:, lane] = (matrix.T if part.transposed else matrix) @ direction[:, lane]

    def diagonal(self, result: np.ndarray) -> None:
        result[...] = np.transpose([matrix.diagonal() for matrix in self._matrices])

    def pull_back(self) -> Gradients:
        adjoints = iter(self._arrays.direction[self._layout.positions].T)

        def pull_back(u: np.ndarray, x: Sample) -> Gradients:
            return self._equations.pull_back(u, x, next(adjoints))

        return by_lane(pull_back, self._equations, self._layout, self._arrays)

    def admissible(self) -> np.ndarray:
        return np.array([self._equations.admissible(u, x) for u, x in self._samples()])

    def _samples(self) -> Iterator[tuple[np.ndarray, Sample]]:
        return _samples(self._equations, self._layout, self._arrays)


def by_lane(
    differentiate: Callable[[np.ndarray, Sample], Gradients],
    equations: Equations,
    layout: Layout,
    arrays: LaneArrays,
) -> Gradients:
    """Apply a function of one sample, which returns derivatives in u and x, to each lane."""
    found = [differentiate(u, x) for u, x in _samples(equations, layout, arrays)]
    inputs = {name: np.stack([np.ravel(in_x[name]) for _, in_x in found], 1) for name in arrays.x}
    return np.stack([in_u for in_u, _ in found], 1)[layout.dofs], inputs


def _samples(
    equations: Equations, layout: Layout, arrays: LaneArrays
) -> Iterator[tuple[np.ndarray, Sample]]:
    shapes = {name: values_of(each).shape for name, each in equations.weak.inputs.items()}
    for lane in range(arrays.lanes.count):
        x = {name: arrays.x[name][:, lane].reshape(shape) for name, shape in shapes.items()}
        yield arrays.u[layout.positions, lane], x
