"""Sharing the cores that a job is allowed among its ranks and threads, with no message."""

import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from mpi4py import MPI

import threadpoolctl

# What MPICH's, Open MPI's and Slurm's launchers tell a rank about its machine.
_LOCAL_SIZE = "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"
_LOCAL_RANK = "MPI_LOCALRANKID", "OMPI_COMM_WORLD_LOCAL_RANK", "SLURM_LOCALID"
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_lock = threading.Lock()


def available_cores() -> int:
    """Return the number of cores that are this process's to use."""
    allowed = _allowed()
    return max(1, min(len(allowed) // _sharers(allowed), _quota() // local_size()))


def local_size() -> int:
    """Return the number of ranks on this machine."""
    return _from_launcher(_LOCAL_SIZE, MPI.COMM_WORLD.size)


def local_rank() -> int:
    """Return this rank's number among them."""
    return _from_launcher(_LOCAL_RANK, MPI.COMM_WORLD.rank)


def limit_threads() -> None:
    """Keep XLA and BLAS to this process's cores. They would start a thread for each they see."""
    cores = available_cores()
    if cores == len(_allowed()):
        return
    # XLA reads this when it first computes.
    os.environ.setdefault("PJRT_NPROC", str(cores))
    if not any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")):
        _libraries().limit(limits=cores)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. On small matrices its others only spin, on cores that XLA needs."""
    # Some libraries have one limit for the process. Restoring one that another thread has lowered
    # for a while would leave it lowered for good.
    with _lock:
        blas = _libraries().select(user_api="blas").lib_controllers
        parallel = [library.filepath for library in blas if library.num_threads != 1]
        limit = _libraries().select(filepath=parallel).limit(limits=1)
    with limit:
        yield


@cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (JAX takes its LAPACK from here, so it must be loaded)

    return threadpoolctl.ThreadpoolController()


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    if MPI.COMM_WORLD.size == 1:
        return default
    # Slurm writes the count as in "8(x2),4".
    values = (os.environ.get(name, "").split("(")[0].split(",")[0] for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def _allowed(process: int = 0) -> frozenset[int]:
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(process))
    return frozenset(range(os.cpu_count() or 1))


@cache
def _sharers(own: frozenset[int]) -> int:
    """Return the number of this machine's ranks, less those that are bound to other cores."""
    ranks, apart = local_size(), 0
    for process in _launched(ranks):
        with suppress(OSError):
            apart += own.isdisjoint(_allowed(process))
    return max(1, ranks - apart)


def _launched(ranks: int) -> list[int]:
    """Return the processes that the launcher has started here: ranks, or scripts around them."""
    ancestor = os.getppid()
    with suppress(OSError):
        while ranks > 1 and ancestor > 1:
            lists = Path(f"/proc/{ancestor}/task").glob("*/children")
            children = [int(child) for file in lists for child in file.read_text().split()]
            if len(children) >= ranks:
                return children
            status = Path(f"/proc/{ancestor}/stat").read_bytes()
            ancestor = int(status.rpartition(b")")[2].split()[1])
    return []


@cache
def _quota() -> int:
    """Return the cores' worth of time that this process's control groups allow, as in Docker."""
    least = 2**30
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers:
                root, files = _GROUPS, ["cpu.max"]
            elif "cpu" in controllers.split(","):
                root, files = _GROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            else:
                continue
            group = Path(name.lstrip("/"))
            # In a container only the root may be there, and it is then the container's own group.
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):
                    text = " ".join((root / folder / file).read_text() for file in files)
                    quota, period = map(int, text.split())
                    if quota > 0:
                        least = min(least, math.ceil(quota / period))
    return least
