"""The lock around work on the host, and a cache that threads can share.

PETSc is not safe from threads, even on different objects, and a problem writes each sample to one
set of Functions. One lock covers both, so no two can be taken in opposite orders. XLA's callbacks
take it on threads of their own. So its holder must never wait for JAX, for the engine's threads or
for a user's code.
"""

import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from typing import Any


class _HostLock(threading.local):
    """A re-entrant lock. `depth` says how often this thread holds it."""

    _lock = threading.RLock()
    depth = 0

    def __enter__(self) -> None:
        self._lock.acquire()
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        self._lock.release()


host_lock = _HostLock()


class Cache(dict[Hashable, Any]):
    """Values that are made on first use. A thread waits only for the value that it wants."""

    def __init__(self) -> None:
        self._makers: dict[Hashable, threading.RLock] = {}

    def made[T](self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value for a key, and make it if there is none."""
        # Another maker may be waiting for `host_lock`, so its holder cannot wait in turn.
        turn = nullcontext() if host_lock.depth else self._makers.setdefault(key, threading.RLock())
        with turn:
            return self[key] if key in self else self.setdefault(key, make())
