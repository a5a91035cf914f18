"""The sparse direct solver in lanes: LDL' or LU, with a fixed order of the pivots."""

from dataclasses import dataclass

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes, Struct, bind
from ifol_fenicsx._solvers.ensemble.library import stored
from ifol_fenicsx._solvers.ensemble.linear.ordering import Elimination
from ifol_fenicsx._solvers.ensemble.linear.protocol import Solve


@dataclass(frozen=True, eq=False)
class Direct:
    """A factorisation's structure, which all groups share."""

    elimination: Elimination
    symmetric: bool

    exact = True

    def __str__(self) -> str:
        return "LDL' factorisation" if self.symmetric else "LU factorisation"

    @property
    def vectors(self) -> int:
        """The memory of one group, in numbers for each lane."""
        return (2 - self.symmetric) * int(1.3 * self.elimination.entries) + 6 * self._order

    @property
    def cycles(self) -> tuple[float, float]:
        """Estimates of the processor cycles to factorise, and to substitute."""
        entries, sides = self.elimination.entries, 2 - self.symmetric
        factorise = sides * (0.7 * self.elimination.multiplications + 6 * entries)
        return factorise, 3.0 * entries + 30 * self._order

    def solver(self, lanes: Lanes, values: np.ndarray) -> "DirectSolver":
        """Return a solver for one group's matrix."""
        return DirectSolver(self, lanes, values)

    @property
    def _order(self) -> int:
        return self.elimination.pattern.order


class DirectSolver:
    """One group's factors.

    Attributes:
        factor: The `Factor` of direct.h.
        pivots: The diagonal D, whose signs are those of a symmetric matrix's eigenvalues.
        inverse: Its inverse, which substitution uses.
    """

    def __init__(self, method: Direct, lanes: Lanes, values: np.ndarray) -> None:
        elimination, self._library = method.elimination, stored(lanes)
        lower, n = lanes.zeros(elimination.stored), elimination.pattern.order
        upper = lower if method.symmetric else lanes.zeros(elimination.stored)
        self.pivots, self.inverse, work = lanes.zeros(3, n)
        own = lower, upper, self.pivots, self.inverse, work, np.zeros(n, np.intc)
        self.factor = Struct(*elimination.structure, values, *own)
        self._factorise = bind(self._library.factorise, self.factor)
        self._costs = method.cycles

    def prepare(self, drift: float) -> float:
        """Factorise the matrix."""
        self._factorise()
        return self._costs[0]

    def bind(self, rhs: np.ndarray, solution: np.ndarray) -> Solve:
        """Return the call that solves for these arrays."""
        substitute = bind(self._library.substitute, self.factor, rhs, solution)

        def solve(*_: object) -> tuple[float, float]:
            substitute()
            return 0.0, self._costs[1]

        return solve
