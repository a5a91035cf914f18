"""Taking a rank's place in an MPI job, and ending all ranks when one fails.

Joining sends no message, because a program may import the package on some of its ranks only.
"""

import os
import sys
import threading
import time
from collections.abc import Callable
from types import CodeType, TracebackType
from typing import NoReturn

from mpi4py import MPI

from ifol_fenicsx._runtime.cores import limit_threads
from ifol_fenicsx._runtime.gpus import assign_gpu

# The seconds that a failing rank waits for the others to fail too.
_PATIENCE = 3.0
# The greatest tag that every MPI has, and so one that a program is unlikely to wait for.
_FAILED = 32767
# The numbers that Python sets aside for no debugger, profiler or the like.
_FREE_TOOLS = 4, 3


def join() -> None:
    """Keep to this rank's cores and GPU, and let an uncaught error or failing exit end the job."""
    limit_threads()
    if MPI.COMM_WORLD.size == 1:
        return
    assign_gpu()
    report = sys.excepthook

    def abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        _end(1, lambda: report(kind, error, trace))

    sys.excepthook = abort
    # SystemExit reaches no hook, and `atexit` is not told the status. But monitoring sees it go by.
    monitoring = sys.monitoring
    tool = next((tool for tool in _FREE_TOOLS if monitoring.get_tool(tool) is None), None)
    if tool is not None:
        monitoring.use_tool_id(tool, "ifol_fenicsx")
        monitoring.register_callback(tool, monitoring.events.PY_UNWIND, _watch_exit)
        monitoring.set_events(tool, monitoring.events.PY_UNWIND)


def end_job(status: int, message: str) -> None:
    """Print an error, once if all ranks have it. If only some do, end the others too."""
    _end(status, lambda: print(message, file=sys.stderr))


def _watch_exit(_: CodeType, __: int, error: BaseException) -> None:
    """End the job if a failing exit leaves the program's outermost frame on some ranks only."""
    if not isinstance(error, SystemExit) or error.code in (None, 0):
        return
    if sys._getframe(1).f_back or threading.current_thread() is not threading.main_thread():
        return
    if _all_fail():
        return
    if isinstance(error.code, int):
        _abort(error.code)
    print(error.code, file=sys.stderr)
    _abort(1)


def _end(status: int, report: Callable[[], None]) -> None:
    together = _all_fail()
    if not together or MPI.Is_finalized() or MPI.COMM_WORLD.rank == 0:
        report()
    if not together:
        _abort(status)


def _all_fail() -> bool:
    """Return whether the other ranks fail soon too, so that none is left waiting for this one.

    Each tells the first, which answers when all have. A barrier could be taken for another rank's
    work, and a communicator of its own would have to be made by all ranks.
    """
    if MPI.Is_finalized():
        return True
    comm, deadline = MPI.COMM_WORLD, time.monotonic() + _PATIENCE
    peers = range(1, comm.size) if comm.rank == 0 else [0]

    def tell() -> None:
        for peer in peers:
            # No pickle, so that a program which receives any tag cannot take it for a result.
            comm.Isend(b"\0", peer, _FAILED).Free()

    if comm.rank > 0:
        tell()
    for peer in peers:
        while not comm.Iprobe(peer, _FAILED):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        comm.Recv(bytearray(1), peer, _FAILED)
    if comm.rank == 0:
        tell()
    return True


def _abort(status: int) -> NoReturn:
    try:
        sys.stderr.flush()
        sys.stdout.flush()
    finally:
        # mpiexec drops output that it has not yet read when the job is aborted.
        time.sleep(0.2)
        MPI.COMM_WORLD.Abort(status)
        # MPICH's returns, and leaves the killing to mpiexec.
        os._exit(status)
