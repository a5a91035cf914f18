"""What the ensemble engine asks of a back end."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._assembly.layout import Layout

type Gradients = tuple[np.ndarray, dict[str, np.ndarray]]
"""A derivative in the unknown, in the layout's order, and one in each input; lanes last."""


class Submatrix(NamedTuple):
    """A part of the Jacobian, or of its transpose, by the numbers of fields. None is all fields."""

    transposed: bool = False
    rows: tuple[int, ...] | None = None
    columns: tuple[int, ...] | None = None


WHOLE = Submatrix()


class LaneArrays:
    """What a group of samples is assembled from and into. The last axis of each is the lanes.

    Vectors are float64 and in the layout's order. Inputs are flat and in DOLFINx's order.

    Attributes:
        lanes: The number of lanes, and the precision of the Jacobian.
        u: The state at which to assemble.
        x: The inputs.
        direction: The unknown of a linear system, and the adjoint that is pulled back.
        result: Receives a residual. Its Dirichlet rows hold the reactions.
    """

    def __init__(self, layout: Layout, sizes: Mapping[str, int], lanes: Lanes) -> None:
        self.lanes, wide = lanes, lanes.double
        self.u, self.direction, self.result = (wide.zeros(len(layout.dofs)) for _ in range(3))
        self.x = {name: wide.zeros(size) for name, size in sizes.items()}
        self._layout = layout

    @cached_property
    def values(self) -> np.ndarray:
        """Receives the Jacobian on the free dofs, in the slots of the layout's pattern."""
        return self.lanes.zeros(self._layout.pattern.size + 1)


class Assembly(Protocol):
    """A back end at work on one group's arrays. Its results are sums over this rank's cells."""

    def residual(self) -> None:
        """Assemble F(u, x) into `result`."""

    def jacobian(self, transposed: bool) -> None:
        """Assemble dF/du, or its transpose, into `values`."""

    def linearise(self) -> None:
        """Prepare `product` and `diagonal` for the present state, as `jacobian` also does."""

    def product(self, direction: np.ndarray, result: np.ndarray, part: Submatrix) -> None:
        """Multiply in float64. The direction is zero in other columns; other rows may be set."""

    def diagonal(self, result: np.ndarray) -> None:
        """Assemble the Jacobian's diagonal, or nearly that, in float64."""

    def pull_back(self) -> Gradients:
        """Differentiate direction' F(u, x)."""

    def admissible(self) -> np.ndarray:
        """Return, for each lane, whether the logarithms in the user's form are defined at u."""


class Assembler(Protocol):
    """A back end for one problem.

    Attributes:
        layout: The numbering of the dofs, and the Jacobian's pattern.
        concurrent: Whether several threads may assemble at once.
        bytes_for_each_lane: The memory that an assembly needs of its own for its products.
    """

    layout: Layout
    concurrent: bool
    bytes_for_each_lane: int

    def assembly(self, arrays: LaneArrays) -> Assembly:
        """Return the operations on one group's arrays."""

    def compilations(
        self, lanes: Lanes, parts: Sequence[Submatrix] | None
    ) -> list[Callable[[], object]]:
        """Return the calls that compile a residual, and the Jacobian or some parts' products."""

    def residual_cycles(self, lanes: Lanes) -> float:
        """Estimate the processor cycles of a group's residual."""

    def jacobian_cycles(self, lanes: Lanes) -> float:
        """Estimate the processor cycles of a group's Jacobian."""

    def linearise_cycles(self, lanes: Lanes) -> float:
        """Estimate the processor cycles of a group's `linearise` and `diagonal`."""

    def product_cycles(self, lanes: Lanes, part: Submatrix) -> float:
        """Estimate the processor cycles of a group's product."""

    def couplings(self) -> set[tuple[int, int]] | None:
        """Return the pairs of a test field and a trial field that meet, if they are known."""

    def jacobian_inputs(self, part: Submatrix = WHOLE) -> set[str]:
        """Return the inputs that a part of the Jacobian may depend on, on this rank."""
