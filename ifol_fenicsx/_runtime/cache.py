"""The package's caches on disk. One that is read-only, full or damaged only costs time.

An entry ends in its checksum and appears by one rename, so processes need no lock.
"""

import hashlib
import logging
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from ifol_fenicsx._runtime.paths import temporary_beside

_KEPT_FILES = 1000
_KEPT_BYTES = 2**30
_ABANDONED_SECONDS = 24 * 3600
_SCRATCH = "ifol-build-"
# A folder that cannot take this much is to blame for a compilation that failed in it.
_ROOM_BYTES = 2**24
_DIGEST = hashlib.sha256().digest_size

_faults: dict[Path, str] = {}
_lock = threading.Lock()


@cache
def folder(name: str) -> Path:
    """Return a cache's folder, rid of its oldest files. It may not be writable, or even exist."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    except RuntimeError:
        return _temporary_folder()
    path = home / "ifol_fenicsx" / name
    # Another process may be trimming too.
    with suppress(OSError):
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        size = 0
        newest_first = sorted(path.iterdir(), key=os.path.getmtime, reverse=True)
        for number, file in enumerate(filter(Path.is_file, newest_first)):
            size += file.stat().st_size
            if number >= _KEPT_FILES or size > _KEPT_BYTES:
                file.unlink()
    return path


def fetch(path: Path) -> bytes | None:
    """Return an entry's content, or None if it is missing or damaged."""
    try:
        entry = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        os.utime(path)
    content = entry[:-_DIGEST]
    return content if sealed(content) == entry else None


def sealed(content: bytes) -> bytes:
    """Return the entry for some content."""
    return content + hashlib.sha256(content).digest()


def store(path: Path, content: bytes) -> None:
    """Write an entry, if there is room and permission."""
    temporary = temporary_beside(path)
    try:
        temporary.write_bytes(sealed(content))
        temporary.replace(path)
    except OSError:
        with suppress(OSError):
            temporary.unlink()


def compile_in[T](preferred: Path, build: Callable[[Path], T]) -> T:
    """Call `build` with a cache's folder, or with a temporary one if the cache is to blame.

    Raises:
        OSError: If the system's folder for temporary files is full or closed too. Compilers write
            there whatever the cache.
    """
    try:
        if preferred not in _faults:
            try:
                return build(preferred)
            except Exception:
                if (fault := _fault(preferred)) is None:
                    raise
                _give_up(preferred, fault)
        return build(_temporary_folder())
    except Exception as error:
        place = Path(os.environ.get("TMPDIR") or tempfile.tempdir or "/tmp")
        if (fault := _fault(place, runs=preferred in _faults)) is None:
            raise
        raise OSError(
            f"Cannot compile in {place}: {fault}. Make room there, or name another folder in the "
            f"environment variable TMPDIR. {_faults.get(preferred, '')}".strip()
        ) from error


@contextmanager
def scratch_in(place: Path) -> Iterator[Path]:
    """Yield a new folder, and remove it afterwards, as well as any that a killed process left."""
    for old in place.glob(f"{_SCRATCH}*"):
        with suppress(OSError):
            if time.time() - old.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(old)
    with tempfile.TemporaryDirectory(None, _SCRATCH, place, ignore_cleanup_errors=True) as name:
        yield Path(name)


def _fault(place: Path, runs: bool = True) -> str | None:
    """Say why libraries cannot be written to a folder, or with `runs` be loaded from it."""
    try:
        place.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=place) as file:
            file.write(os.urandom(_ROOM_BYTES))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return error.strerror
    if runs and os.statvfs(place).f_flag & getattr(os, "ST_NOEXEC", 0):
        return "it is mounted with noexec"
    return None


def _give_up(place: Path, fault: str) -> None:
    with _lock:
        if place not in _faults:
            _faults[place] = f"The cache {place} cannot be used: {fault}."
            logging.getLogger("ifol_fenicsx").warning(
                "%s Each run compiles anew until it can, or XDG_CACHE_HOME names another folder.",
                _faults[place],
            )


def _temporary_folder() -> Path:
    """Return the one folder that lasts as long as this process."""
    with _lock:
        return Path(_temporary().name)


@cache
def _temporary() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="ifol-")
