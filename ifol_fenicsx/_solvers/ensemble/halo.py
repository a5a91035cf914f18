"""The exchange of ghost entries between ranks, for vectors in lanes."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np


class Halo:
    """Links the ghosts that follow a rank's own entries to their owners. Collective throughout.

    Args:
        comm: The ranks. Global numbers count through their own entries, rank after rank.
        places: Where each of this rank's own entries is in its arrays.
        ghosts: The global number of each ghost.
    """

    def __init__(self, comm: MPI.Comm, places: np.ndarray, ghosts: np.ndarray) -> None:
        self._comm = comm
        starts = np.cumsum([0, *comm.allgather(len(places))])
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        order = np.argsort(owners, kind="stable")
        self._ghosts = len(places) + order
        self._ghost_counts = np.bincount(owners, minlength=comm.size)
        asked = comm.alltoall(np.split(ghosts[order], self._ghost_counts.cumsum()[:-1]))
        self._shared = places[np.concatenate(asked) - starts[comm.rank]]
        self._shared_counts = np.array([len(each) for each in asked])

    def update(self, array: np.ndarray) -> None:
        """Give the ghosts their owners' values."""
        if self._comm.size > 1:
            sent = array[self._shared]
            array[self._ghosts] = self._swap(sent, self._shared_counts, self._ghost_counts)

    def accumulate(self, array: np.ndarray) -> None:
        """Add the ghosts' values to their owners'."""
        if self._comm.size > 1:
            parts = self._swap(array[self._ghosts], self._ghost_counts, self._shared_counts)
            for start, end in pairwise(np.unique(np.append(0, self._shared_counts.cumsum()))):
                array[self._shared[start:end]] += parts[start:end]

    def _swap(self, sent: np.ndarray, to_each: np.ndarray, from_each: np.ndarray) -> np.ndarray:
        lanes = sent.shape[1]
        received = np.empty((from_each.sum(), lanes), sent.dtype)
        self._comm.Alltoallv([sent, lanes * to_each], [received, lanes * from_each])
        return received
