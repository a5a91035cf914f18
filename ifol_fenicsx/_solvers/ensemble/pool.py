"""The groups of a problem, and the threads that work on them."""

from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

from ifol_fenicsx._runtime.cores import available_cores
from ifol_fenicsx._solvers.ensemble.group import Group, Method
from ifol_fenicsx._solvers.ensemble.jobs import Control, Job, Task
from ifol_fenicsx._solvers.ensemble.status import Status


class Pool:
    """Keeps groups from call to call, within some bytes of memory."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._groups: dict[tuple[Method, int], list[Group]] = {}

    def sweep(
        self, job: Job, control: Control, few: bool, method: Method, tasks: list[Task], steps: int
    ) -> list[Task]:
        """Deal tasks to groups and threads, and return those that stop short of `steps` solves.

        With `few`, they are taken in the group that is quickest for one sample.
        """
        lanes = method.least_lanes if few else method.lanes
        parts = []
        for verified in False, True:
            alike = [task for task in tasks if task.verified == verified]
            parts += [alike[i : i + lanes] for i in range(0, len(alike), lanes)]
        cores = available_cores() if method.concurrent and job.concurrent else 1
        groups = self._take(method, lanes, min(cores, len(parts)))
        idle = SimpleQueue[Group]()
        for group in groups:
            idle.put(group)
        # Pausing pays only if enough lanes will be paused to fill other groups.
        pause = job.steps == 1 and len(parts) >= 4 and tasks[0].status <= Status.PAUSED

        def work(part: list[Task]) -> list[Task]:
            group = idle.get()
            try:
                return job.attempt(group, part, steps, control, pause)
            finally:
                idle.put(group)

        if len(groups) == 1:
            return [task for part in parts for task in work(part)]
        threads = ThreadPoolExecutor(len(groups))
        try:
            return [task for left in threads.map(work, parts) for task in left]
        except BaseException:
            control.stop.set()
            raise
        finally:
            threads.shutdown(cancel_futures=True)

    def drop(self, method: Method) -> None:
        """Free a method's groups."""
        self._groups = {key: each for key, each in self._groups.items() if key[0] is not method}

    def _take(self, method: Method, lanes: int, wanted: int) -> list[Group]:
        """Return as many groups as are wanted and there is room for, and at least one."""
        size = method.bytes(lanes)
        count = max(1, min(wanted, self._memory // size))
        groups = self._groups.pop((method, lanes), [])
        kept = sum(len(each) * other.bytes(n) for (other, n), each in self._groups.items())
        if kept + count * size > self._memory:
            self._groups.clear()
        groups += [method.group(lanes) for _ in range(count - len(groups))]
        self._groups[method, lanes] = groups
        return groups[:count]
