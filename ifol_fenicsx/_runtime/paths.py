"""Checks on paths, size limits, and replacing a file only once its successor is whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

FIELD_SUFFIXES = (".xdmf", ".npy", ".csv")

MAX_FILE_BYTES = 2 * 2**30
MAX_VALUES = 250_000_000

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


def check_size(count: int, what: str) -> None:
    """Refuse an array of more than `MAX_VALUES` entries, before it is allocated."""
    if count > MAX_VALUES:
        raise ValueError(
            f"{what} has {count:,} values, and the limit is {MAX_VALUES:,}. "
            "Split it into files with fewer samples."
        )


def check_readable(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    """Raise unless `path` is an ordinary file of 1 to `limit` bytes."""
    if path.is_dir():
        raise IsADirectoryError("this is a folder. Name a file in it.")
    if not path.exists():
        raise FileNotFoundError("there is no such file. Check the path.")
    if not path.is_file():
        raise OSError("this is a pipe or a device. Save the data to an ordinary file.")
    if not os.access(path, os.R_OK):
        raise PermissionError("no permission to read it. Change its permissions.")
    size = path.stat().st_size
    if size == 0:
        raise ValueError("the file is empty. Save it again.")
    if size > limit:
        raise ValueError(
            f"the file has {size / 2**20:,.0f} MiB, and the limit for its kind is "
            f"{limit / 2**20:,.0f} MiB. Save fewer samples or fields in it."
        )


def check_writable(path: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> None:
    """Raise now what writing to `path` would raise later. Leaves nothing behind.

    Args:
        path: The file to be written.
        suffixes: The suffixes allowed, with their dots, in lower case. `None` allows any.

    Raises:
        OSError: The folder is missing or closed, or a folder stands in the file's place.
        ValueError: The suffix is not one of `suffixes`.
    """
    path = Path(path)
    try:
        _probe(path)
    except OSError as error:
        if error.strerror is None:
            raise type(error)(f"Cannot write {path}: {error}") from None
        with writing_to(path):
            raise
    if suffixes is not None and path.suffix.lower() not in suffixes:
        found = f"the suffix {path.suffix} is not supported" if path.suffix else "it has no suffix"
        raise ValueError(f"Cannot write {path}: {found}. Use {' or '.join(suffixes)}.")


def _probe(path: Path) -> None:
    real = Path(os.path.realpath(path))
    if real.is_dir():
        raise IsADirectoryError("it is a folder. Name a file.")
    if not real.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}. Create it first.")
    if real.exists() and not real.is_file():
        raise OSError("it is a pipe or a device. Name an ordinary file.")
    if real.exists() and not os.access(real, os.W_OK):
        raise PermissionError("the file is read-only. Change its permissions or the name.")
    # Permission bits say nothing of read-only mounts and quotas, so try it.
    temporary = temporary_beside(real)
    temporary.touch(exist_ok=False)
    temporary.unlink()


def temporary_beside(path: Path) -> Path:
    """Return an unused name for a hidden file in the same folder."""
    return path.with_name(f".ifol-{secrets.token_hex(8)}.part")


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Name the file, and the remedy, in the system's errors."""
    try:
        yield
    except OSError as error:
        if error.strerror is None:
            raise
        remedy = "Make room, or choose" if error.errno in _NO_ROOM else "Choose"
        named = type(error)(f"Cannot write {path}: {error.strerror}. {remedy} another place.")
        named.errno = error.errno
        raise named from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if the block succeeds."""
    check_writable(path)
    real = Path(os.path.realpath(path))
    temporary = temporary_beside(real)
    try:
        yield temporary
        with writing_to(path):
            sync(temporary)
            if real.exists():
                shutil.copymode(real, temporary)
            os.replace(temporary, real)
    except OSError as error:
        # Any other error may be the caller's own, about another file.
        if error.errno not in _NO_ROOM:
            raise
        with writing_to(path):
            raise
    finally:
        temporary.unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Wait until a file is on the disk. Some file systems tell only then that they are full."""
    with path.open("rb") as file:
        os.fsync(file.fileno())
