"""A lock between processes, also on a file system that has no flock, as some clusters' have not."""

import fcntl
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_WAITING = "waiting for another ./run to finish with the environment"
# A holder touches its folder at each beat. One that has been still for long is a dead process's.
_BEAT_SECONDS = 1.0
_STILL_SECONDS = 90.0


@contextmanager
def exclusive(path: Path, say: Callable[[str], None]) -> Iterator[None]:
    """Wait until no other process is in such a block for this path."""
    with path.open("a") as file:
        os.set_inheritable(file.fileno(), True)
        if _flock(file.fileno(), say):
            yield
            return
    with _holding(path.with_name(f"{path.name}.held"), say):
        yield


def _flock(descriptor: int, say: Callable[[str], None]) -> bool:
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            say(_WAITING)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
    except OSError:
        return False
    return True


@contextmanager
def _holding(folder: Path, say: Callable[[str], None]) -> Iterator[None]:
    """Hold a folder, which only one process can make on any file system."""
    if not _make(folder):
        say(f"{_WAITING}; if none is running, remove {folder}")
        _wait_and_make(folder)
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(OSError):
                os.utime(folder)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(OSError):
            folder.rmdir()


def _wait_and_make(folder: Path) -> None:
    # Changes are timed here, as the clocks of a file server and of its clients may differ.
    seen, since = None, time.monotonic()
    while not _make(folder):
        time.sleep(0.1)
        with suppress(FileNotFoundError):
            touched = folder.stat().st_mtime_ns
            if touched != seen:
                seen, since = touched, time.monotonic()
            elif time.monotonic() - since > _STILL_SECONDS:
                folder.rmdir()


def _make(folder: Path) -> bool:
    try:
        folder.mkdir()
    except FileExistsError:
        return False
    return True
