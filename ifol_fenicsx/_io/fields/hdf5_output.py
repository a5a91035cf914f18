"""Writing HDF5 so that a full disk is an OSError.

The library does not survive a write that fails: it loses the error or crashes. So it is given a
file whose writes never fail, and the error is raised once the library has returned.
"""

import fcntl
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ifol_fenicsx._runtime.signals import uninterrupted


class _PatientFile(io.FileIO):
    """After an error the disk is left alone, and what is written is kept in memory."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        start, rest = self.tell(), memoryview(data)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        if rest:
            self._unwritten.append((start, bytes(data)))
            self.seek(start + len(data))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer)
        done = 0
        while count := super().readinto(view[done:]):
            done += count
        view[done:] = bytes(len(view) - done)
        for offset, data in self._unwritten:
            first, end = max(start, offset), min(start + len(view), offset + len(data))
            if first < end:
                view[first - start : end - start] = data[first - offset : end - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            if self.error is None:
                super().truncate(size)
        except OSError as error:
            self.error = error
        return size or 0


class Hdf5Output(ExitStack):
    """An HDF5 file that is open for writing, with the mode "w" or "r+".

    Attributes:
        file: The `h5py.File`. Change it only inside `changing`.
    """

    def __init__(self, path: Path, mode: str) -> None:
        import h5py

        super().__init__()
        with ExitStack() as stack:
            self._disk = stack.enter_context(_PatientFile(path, "w+" if mode == "w" else mode))
            _lock(self._disk)
            with uninterrupted():
                self.file = h5py.File(self._disk, mode)
            self.push(stack.pop_all())
        self.callback(self._close)

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Raise at the block's end if a write has failed. Keep the block short."""
        # The library would take Ctrl-C inside a write for a failure.
        with uninterrupted():
            yield
        if self._disk.error is not None:
            raise OSError(*self._disk.error.args)

    def _close(self) -> None:
        # An error that has been raised already is not raised again.
        with uninterrupted() if self._disk.error else self.changing():
            self.file.close()


def _lock(file: io.FileIO) -> None:
    """Keep other programs out, as the library would."""
    if os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        return
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise BlockingIOError("another program has it open. Close it there.") from None
    except OSError:
        pass  # Some file systems have no locks.
