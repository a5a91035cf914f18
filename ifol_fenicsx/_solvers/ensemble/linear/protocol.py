"""What a linear solver offers the engine."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ifol_fenicsx._assembly.c.lanes import Lanes


class Accuracy(NamedTuple):
    """How well to solve for a correction. A factorisation ignores it.

    Attributes:
        forcing: The relative error that is always good enough.
        goals: The error in each field that is good enough for the whole solve, shape (fields,
            lanes). With None, a lane gains nothing from the iterations that others need.
        rough: The lanes for which a mere estimate will do, if it is under the goals.
        convex: Whether an energy's minimum is sought, so that a way downhill will do.
        final: The lanes that may be near their solutions, where the error's bound must hold.
    """

    forcing: np.ndarray | float
    goals: np.ndarray | None = None
    rough: np.ndarray | bool = False
    convex: bool = False
    final: np.ndarray | bool = True


type Solve = Callable[[Accuracy, np.ndarray], tuple[np.ndarray | float, float]]
"""Solves some lanes. Returns a bound on each one's error, and the processor cycles by estimate."""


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
