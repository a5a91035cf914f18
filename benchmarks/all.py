"""Run the benchmarks of docs/benchmarks.md. On two cores it takes about an hour.

The operators are trained first, each on a core of its own. Then one thing is timed at a time.
"""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import cases
import harness

SCRIPTS = "speed", "rollouts", "large", "kinds", "expectation", "outputs", "kernels", "scaling"


def run(script: str, *arguments: str, core: int | None = None) -> None:
    """Run a benchmark, on one core or on all."""
    pinned = [] if core is None else ["taskset", "-c", str(core)]
    path = harness.ROOT / "benchmarks" / f"{script}.py"
    subprocess.run([*pinned, sys.executable, path, *arguments], check=True)


def train_all() -> None:
    """Train every operator that is not kept yet, the longest first."""
    wanted, idle = cases.MEASURED | cases.KINDS | cases.SMALL, SimpleQueue[int]()
    for core in os.sched_getaffinity(0):
        idle.put(core)

    def train(name: str) -> None:
        run("cases", name, core=(core := idle.get()))
        idle.put(core)

    names = [name for name, case in wanted.items() if not case.operator]
    with ThreadPoolExecutor(idle.qsize()) as pool:
        list(pool.map(train, sorted(names, key=lambda name: -wanted[name].minutes)))


if __name__ == "__main__":
    if not harness.arguments(__doc__, minutes=0).reuse:
        for path in harness.RESULTS.glob("*.ifol"):
            path.unlink()
    train_all()
    for name in SCRIPTS:
        run(name, "--reuse", *sys.argv[1:])
