"""Random samples, and the quantities whose mean is wanted at each level of accuracy."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.fingerprint.record import describe
from ifol_fenicsx._problem.inputs import STATISTICS, Batch
from ifol_fenicsx._runtime.arguments import check_positive
from ifol_fenicsx._runtime.collective import everywhere
from ifol_fenicsx._runtime.cores import available_cores, serial_blas

STREAMS = 4
"""The number of independent sets of samples. The first is for pilots."""

# About so many numbers of a chunk stay in the processor's cache.
_CHUNK_VALUES = 2**19


class Level(NamedTuple):
    """One way to the quantities.

    Attributes:
        evaluate: Gives them for a batch, shape (samples, quantities). A guess may give NaN.
        size: The number of samples in a chunk.
    """

    evaluate: Callable[[Batch], np.ndarray]
    size: int


class Goal(NamedTuple):
    """The standard error to reach, the longest that it may take, and whether to show progress."""

    tolerance: float
    seconds: float
    progress: bool

    @classmethod
    def of(cls, tolerance: float, minutes: float | None, progress: bool) -> "Goal":
        """Check a user's time limit."""
        seconds = np.inf if minutes is None else 60 * check_positive(minutes, "minutes")
        return cls(tolerance, seconds, progress)


def chunk_size(values: int, most: int = 64) -> int:
    """Return the number of samples in a chunk, if each has so many values."""
    return int(np.clip(_CHUNK_VALUES // max(values, 1) // 8 * 8, 8, most))


class Sampler:
    """Draws numbered samples. Every method is collective.

    Args:
        problem: The problem.
        seed: Sets the samples.
        comm: The ranks that call together.
        task: What else those must agree on, to share out the samples.

    Attributes:
        comm: The ranks that share out the samples.
        team: The ranks that must take the same decisions: those, or the ones that share the mesh.
        cores: The number of threads that may work at once.
    """

    def __init__(
        self, problem: DiscreteProblem, seed: int, comm: MPI.Comm = MPI.COMM_SELF, task: object = ()
    ) -> None:
        self.problem, self._seed = problem, seed
        self.cores = 1 if problem.ranks.split else available_cores()
        problem.weak.refresh()
        self.comm = MPI.COMM_SELF
        if comm.size > 1 and not problem.ranks.split:
            first = [values.tobytes() for values in self.draw(0, range(8)).arrays.values()]
            task = describe(problem), first, task
            if everywhere(comm, comm.bcast(task) == task):
                self.comm = comm
        self.team = problem.comm if problem.ranks.split else self.comm

    def draw(self, stream: int, numbers: Sequence[int]) -> Batch:
        """Draw some samples of one stream."""
        x = self.problem.draw([STREAMS * n + stream for n in numbers], self._seed, STATISTICS)
        return Batch(x, frozenset(x), len(numbers))

    def map[S, T](self, work: Callable[[S], T], chunks: Sequence[S]) -> list[T]:
        """Do some chunks' work, on threads where that is allowed."""
        if self.cores == 1:
            return list(map(work, chunks))
        pool = ThreadPoolExecutor(self.cores)
        try:
            with serial_blas():
                return list(pool.map(work, chunks))
        finally:
            pool.shutdown(cancel_futures=True)
