"""A file of JSON and raw arrays, with a version and a checksum, as in docs/file-format.md."""

import hashlib
import json
import math
import operator
import os
import struct
from collections.abc import Iterator, Mapping
from io import BufferedReader
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ifol_fenicsx._runtime.paths import replacing

VERSION = 3

_MAGIC = b"\x89IFOL\r\n\x1a"
_PREFIX = struct.Struct("<8sIIQ")  # magic, version, length of the header, length of the file
_DIGEST = hashlib.sha256().digest_size
_LARGEST = 2**31
# Arrays may fill much of the memory, so no more than this is copied at a time.
_PIECE = 2**20


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a file so that `path` holds either all of it or what it held before."""
    stored = {name: np.asarray(array) for name, array in arrays.items()}
    index = [[name, a.dtype.newbyteorder("<").str, a.shape] for name, a in stored.items()]
    text = json.dumps({**header, "arrays": index}).encode()
    length = _PREFIX.size + len(text) + sum(array.nbytes for array in stored.values()) + _DIGEST
    if length > _LARGEST:
        raise OSError(
            f"Cannot write {path}: it would have {length / 2**30:.2f} GiB, and an operator file of "
            f"over {_LARGEST // 2**30} GiB cannot be loaded. Train on a coarser mesh."
        )
    head, checksum = _PREFIX.pack(_MAGIC, VERSION, len(text), length) + text, hashlib.sha256()
    with replacing(path) as temporary, temporary.open("wb") as file:
        for piece in chain([head], *map(_pieces, stored.values())):
            checksum.update(piece)
            file.write(piece)
        file.write(checksum.digest())


def read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return a file's header and arrays, or raise an error that names the file and the cause."""
    if not path.is_file():
        cause = "it is not a file" if path.exists() else "there is no such file"
        raise FileNotFoundError(f"Cannot load {path}: {cause}. Check the path.")
    with path.open("rb") as file:
        header_length = _check(path, file)
        try:
            file.seek(_PREFIX.size)
            header = json.loads(_take(file, header_length).tobytes())
            arrays = {}
            for name, kind, shape in header.pop("arrays"):
                dtype, count = np.dtype(kind), math.prod(map(operator.index, shape))
                array = np.frombuffer(_take(file, count * dtype.itemsize), dtype, count)
                arrays[name] = array.reshape(shape).astype(dtype.newbyteorder("="), copy=False)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise refusal(path, f"its header is malformed ({error})") from None
    return header, arrays


def _check(path: Path, file: BufferedReader) -> int:
    """Refuse a file that is not whole or is too new, and return the length of its header."""
    size = os.fstat(file.fileno()).st_size
    prefix = file.read(_PREFIX.size)
    if not prefix:
        raise refusal(path, "the file is empty")
    if not _MAGIC.startswith(prefix[: len(_MAGIC)]):
        raise refusal(path, "it is not an operator file, or its first bytes are damaged")
    if len(prefix) < _PREFIX.size:
        raise refusal(path, "the file is truncated")
    _, version, header_length, length = _PREFIX.unpack(prefix)
    if size > _LARGEST:
        raise refusal(path, f"it is larger than {_LARGEST // 2**30} GiB, the limit for an operator")
    file.seek(0)
    checksum = hashlib.sha256()
    while piece := file.read(max(0, min(_PIECE, size - _DIGEST - file.tell()))):
        checksum.update(piece)
    intact = checksum.digest() == file.read()
    if version > VERSION:
        raise ValueError(
            f"Cannot load {path}: it has format version {version}, newer than the {VERSION} that "
            f"this release reads{'' if intact else ', or it is damaged'}. Upgrade ifol_fenicsx."
        )
    if not intact and size < length:
        raise refusal(path, f"the file is truncated: it has {size:,} of {length:,} bytes")
    if not intact:
        raise refusal(path, "its checksum does not match, so the file is damaged or was altered")
    return header_length


def _take(file: BufferedReader, count: int) -> np.ndarray:
    """Read some bytes straight into an array."""
    if not 0 <= count <= os.fstat(file.fileno()).st_size - file.tell():
        raise ValueError("it states more than the file holds")
    return np.fromfile(file, np.uint8, count)


def _pieces(array: np.ndarray) -> Iterator[bytes]:
    """Yield an array's bytes, little-endian and in C order, a few at a time."""
    for piece in np.nditer(
        array,
        ["external_loop", "buffered", "zerosize_ok"],
        op_dtypes=[array.dtype.newbyteorder("<")],
        order="C",
        buffersize=_PIECE // array.itemsize,
    ):
        yield np.asarray(piece).tobytes()


def refusal(path: Path, cause: str) -> ValueError:
    """Return the error for a file that cannot be used."""
    return ValueError(f"Cannot load {path}: {cause}. Restore it from a copy, or train again.")
