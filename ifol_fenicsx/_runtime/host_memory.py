"""How much of the host's memory is at hand."""

import os
import re
import resource
from pathlib import Path

from mpi4py import MPI


def free_bytes() -> int:
    """Return the bytes that this process can get, from the machine, its job and its shell."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    if len(free := re.findall(r"(?:MemAvailable|SwapFree): *(\d+)", _text("/proc/meminfo"))) == 2:
        limits = [1024 * sum(map(int, free))]
    for kind, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            taken = re.findall(rf"{key}:\s*(\d+)", _text("/proc/self/status"))
            limits.append(limit - 1024 * sum(map(int, taken)))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        limits += map(int, re.findall(r"\d+", _text(f"/sys/fs/cgroup/{name}")))
    return min(limits)


def free_bytes_each(comm: MPI.Comm) -> int:
    """Return the bytes that every rank can get, if all take as much. Collective."""
    machines = comm.allgather(MPI.Get_processor_name())
    return min(comm.allgather(free_bytes() // machines.count(machines[comm.rank])))


def _text(name: str) -> str:
    return Path(name).read_text() if os.access(name, os.R_OK) else ""
