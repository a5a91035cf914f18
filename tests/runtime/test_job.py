"""A rank's share of the cores, and a job in which only some ranks import or exit."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
from support import execute

from ifol_fenicsx._runtime import cores

ONE_RANK = """
import os, sys
from mpi4py import MPI
import dolfinx
comm = MPI.COMM_WORLD
if comm.rank == 1:
    import ifol_fenicsx
    from ifol_fenicsx._runtime import cores
    try:
        sys.exit(5)
    except SystemExit:
        pass
    allowed = os.sched_getaffinity(0)
    assert (cores.local_rank(), cores.local_size()) == (1, 2)
    assert cores.available_cores() <= max(1, len(allowed) // 2)
    assert os.getpid() in cores._launched(2) and len(cores._launched(2)) == 2
print("sum", comm.allreduce(1), flush=True)
if comm.rank == 1:
    ifol_fenicsx._runtime.job._PATIENCE = 0.2
    sys.exit("no such mesh")
comm.barrier()
"""


def test_one_rank_may_import_alone_and_its_exit_ends_the_job():
    result = execute(sys.executable, "-c", ONE_RANK, ranks=2, timeout=100)
    assert (result.returncode, result.stdout.count("sum")) == (1, 2), result.stderr
    assert result.stderr.count("no such mesh") == 1


def test_ranks_that_all_exit_are_not_aborted():
    code = "import atexit, ifol_fenicsx; atexit.register(print, 'tidy'); raise SystemExit(7)"
    result = execute(sys.executable, "-c", code, ranks=2, timeout=100)
    assert (result.returncode, result.stdout.count("tidy"), result.stderr) == (7, 2, "")


V1 = "3:cpu,cpuacct:/docker/a\n0::/"
MACHINES = {  # each rank's cores, the control groups and their files, and the first rank's share
    "an allocation": ([range(8)] * 8, "", {}, 1),
    "a whole node": ([range(128)] * 8, "", {}, 16),
    "bound to cores": ([range(4 * n, 4 * n + 4) for n in range(8)], "", {}, 4),
    "bound to sockets": ([range(64), range(64, 128)] * 4, "", {}, 16),
    "oversubscribed": ([range(2)] * 3, "", {}, 1),
    "a quota": ([range(128)], "0::/", {"cpu.max": "250000 100000\n"}, 3),
    "no quota": ([range(128)], "0::/", {"cpu.max": "max 100000\n"}, 128),
    "a parent's quota": (
        [range(128)] * 2,
        "0::/job/step",
        {"job/cpu.max": "800000 100000", "job/step/cpu.max": "max 100000"},
        4,
    ),
    "version 1": (
        [range(128)],
        V1,
        {"cpu/cpu.cfs_quota_us": "100000\n", "cpu/cpu.cfs_period_us": "50000\n"},
        2,
    ),
    "version 1, no quota": (
        [range(128)],
        V1,
        {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "50000\n"},
        128,
    ),
}


@pytest.mark.parametrize("case", MACHINES)
def test_ranks_divide_the_cores_that_are_allowed(case, tmp_path, monkeypatch):
    masks, groups, files, share = MACHINES[case]
    for name, text in {"own": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(masks[process]), False)
    monkeypatch.setattr(cores, "local_size", lambda: len(masks))
    monkeypatch.setattr(cores, "_launched", range)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    for name in ("_quota", "_sharers"):
        monkeypatch.setattr(cores, name, getattr(cores, name).__wrapped__)
    assert cores.available_cores() == share


def test_threads_that_overlap_leave_blas_as_it_was():
    def threads():
        return {each["num_threads"] for each in cores._libraries().select(user_api="blas").info()}

    entered, left = threading.Event(), threading.Event()

    def second():
        with cores.serial_blas():
            entered.set()
            left.wait()

    threads()
    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        with cores.serial_blas():
            inside = pool.submit(second)
            entered.wait()
            assert threads() == {1}
        left.set()
        inside.result()
        assert threads() == {2}
