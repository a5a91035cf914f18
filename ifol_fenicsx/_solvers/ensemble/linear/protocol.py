"""What a linear solver offers the engine."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes

type ByLane = np.ndarray | float
type Solve = Callable[[ByLane | None, ByLane, np.ndarray | bool], tuple[ByLane, float]]
"""Takes the `goal` and the `forcing` of multigrid.c, and the lanes that matter. Returns a bound on
each lane's error, and the processor cycles that it took, by estimate."""


class GroupSolver(Protocol):
    """A solver for one group's matrix, with its memory.

    Attributes:
        pivots: Numbers for each lane that are all positive if its matrix is positive definite.
    """

    pivots: np.ndarray

    def prepare(self, drift: float) -> float:
        """Take in new values, for a state that has moved by a relative `drift` since the last.

        Returns:
            The processor cycles that it took, by estimate.
        """

    def bind(self, rhs: np.ndarray, solution: np.ndarray) -> Solve:
        """Return the call that solves for these arrays."""


class LinearSolver(Protocol):
    """The structure of a solver, which all groups share."""

    @property
    def exact(self) -> bool:
        """Whether it solves to rounding. If not, its `GroupSolver` also has `bind_norm`."""

    @property
    def symmetric(self) -> bool:
        """Whether it takes every matrix to be symmetric."""

    @property
    def vectors(self) -> int:
        """The memory of one group, in numbers for each lane."""

    @property
    def cycles(self) -> tuple[float, float]:
        """Estimates of the processor cycles of `prepare`, and of one solve or iteration."""

    def solver(self, lanes: Lanes, values: np.ndarray) -> GroupSolver:
        """Return a solver for the matrix whose entries are in `values`."""
