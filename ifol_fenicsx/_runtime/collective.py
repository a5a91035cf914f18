"""Reductions over MPI ranks, and errors that reach them all. Every function is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the block raises on any. The block itself must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        kinds = (kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        comm.allgather((next(kinds), str(error)))
        raise
    for kind, message in filter(None, comm.allgather(None)):
        raise (ValueError if issubclass(kind, UnicodeError) else kind)(message)


def everywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether a condition holds on all ranks."""
    if comm.size == 1:
        return bool(condition)
    return bool(comm.allreduce(bool(condition), op=MPI.LAND))


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Return whether a condition holds on some rank."""
    return not everywhere(comm, not condition)


def total(comm: MPI.Comm, values: Any) -> np.ndarray:
    """Sum a number or an array over the ranks, in float64."""
    return _reduce(comm, values, MPI.SUM)


def largest(comm: MPI.Comm, values: Any) -> np.ndarray:
    """Return the greatest of a number, or of each entry of an array, over the ranks."""
    return _reduce(comm, values, MPI.MAX)


def extent(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return the least and the greatest along the first axis, over all ranks."""
    low, high = largest(comm, [each.max(axis=0, initial=-np.inf) for each in (-values, values)])
    return np.array([-low, high])


def _reduce(comm: MPI.Comm, values: Any, operation: MPI.Op) -> np.ndarray:
    result = np.array(values, np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result
