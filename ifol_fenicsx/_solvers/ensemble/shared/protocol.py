"""What a preconditioner offers: M^-1 for one matrix, applied to a residual in each lane."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes


class Application(NamedTuple):
    """A preconditioner's memory for one group.

    Attributes:
        rhs: Takes the residuals, in this rank's rows.
        solution: Receives M^-1 of them. Further entries after those rows are scratch.
        apply: Does that for the lanes that it is given, and maybe for others. Collective.
        fit: Is told each lane's diagonal over the typical one, which it may adapt to. Collective.
    """

    rhs: np.ndarray
    solution: np.ndarray
    apply: Callable[[np.ndarray], object]
    fit: Callable[[np.ndarray], None] = lambda ratios: None


class Preconditioner(Protocol):
    """An approximate inverse, which all groups share.

    Attributes:
        exact: Whether it is the inverse to rounding.
        definite: Whether the matrix is known to have positive pivots only.
        adapts: Whether its `fit` does anything.
        concurrent: Whether several threads may apply it at once.
        cycles: The processor cycles, by estimate, of applying it to a group; alike on all ranks.
        multiplications: About those that a factorisation of the matrix takes.
    """

    exact: bool
    definite: bool
    adapts: bool
    concurrent: bool
    cycles: float
    multiplications: float

    def application(self, lanes: Lanes, room: int = 0) -> Application:
        """Return the memory for one group, with a `solution` of at least `room` entries."""
