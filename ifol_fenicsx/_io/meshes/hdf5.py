"""The content of HDF5 files, for MED, Exodus and XDMF. `hdf5_server.py` opens them for us."""

import atexit
import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ifol_fenicsx._io.meshes.parsing import whole_numbers
from ifol_fenicsx._io.meshes.raw import MAX_BYTES, MeshError

# A server that waits for requests, under the number of the process or fork that started it.
_idle: dict[int, subprocess.Popen[bytes]] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Item:
    """A group or an array, copied into memory.

    Attributes:
        name: Its path in the file.
        attributes: Each as a flat array.
        members: Those of a group.
        values: Those of an array, or else the reason that there are none.
    """

    name: str
    attributes: dict[str, np.ndarray]
    members: dict[str, "Item"]
    values: np.ndarray | str

    def __contains__(self, key: str) -> bool:
        return key in self.members

    def __getitem__(self, key: str) -> "Item":
        """Return a member. One that is missing is empty, and says so if its values are needed."""
        return self.members.get(key) or Item(f"{self.name}/{key}", {}, {}, "is missing")

    def array(self, kinds: str = "biuf") -> np.ndarray:
        """Return the values, which must be of one of these kinds of NumPy's."""
        if isinstance(self.values, str):
            raise MeshError(f"the array {self.name} {self.values}")
        if self.values.dtype.kind not in kinds:
            raise MeshError(f"the array {self.name} holds {self.values.dtype} data")
        return self.values

    def integers(self) -> np.ndarray:
        """Return values that must be whole numbers."""
        return whole_numbers(self.array(), f"the array {self.name}")

    def characters(self) -> np.ndarray:
        """Return text, which may be stored as characters or as small integers."""
        values = self.array("iuS")
        return values if values.dtype.kind == "S" else values.astype(np.uint8).view("S1")

    def number(self, key: str, default: int | None = None) -> int:
        """Return an attribute that is a whole number."""
        value = self.attributes.get(key, np.ravel(np.array(default)))
        if value.shape != (1,) or value.dtype.kind not in "biuf":
            raise MeshError(f"{self.name} has no number {key}, so the file is damaged")
        return int(whole_numbers(value, f"the {key} of {self.name}")[0])


def read_hdf5(path: Path, start: str = "/", wanted: str = "", limit: int = MAX_BYTES // 8) -> Item:
    """Copy a part of a file. However it is damaged, this ends with the copy or with an error.

    Args:
        path: The file.
        start: The group or array.
        wanted: A pattern for the paths of the members to copy, at any depth.
        limit: The most values of an array.
    """
    with _lock:
        answer = _ask(json.dumps([str(path.absolute()), start, wanted, limit]))
    if isinstance(answer, PermissionError):
        raise answer
    if isinstance(answer, BlockingIOError):
        raise MeshError(f"{path.name} is still open for writing; close it first")
    if isinstance(answer, Exception):
        raise MeshError(f"{path.name} is truncated, damaged or not HDF5 ({answer})")
    tree, files = answer
    # HDF5 follows links into other files. The commands learn from this event which files they must
    # not replace.
    for file in {str(path), *files}:
        sys.audit("open", file, "r", os.O_RDONLY)
    return _item(*tree)


def _item(name: str, attributes: dict, members: list, values: np.ndarray | str) -> Item:
    named = {member[0].rpartition("/")[2]: _item(*member) for member in members}
    return Item(name, attributes, named, values)


def _ask(request: str) -> Any:
    """Return a server's answer. One that has given no whole answer is not used again."""
    server: Any = _idle.pop(os.getpid(), None)
    if server is None or server.poll() is not None:
        # Python's own imports pass over an entry that is not a string.
        search = os.pathsep.join(entry for entry in sys.path if isinstance(entry, str))
        server = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("hdf5_server.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": search, "OMP_NUM_THREADS": "1"},
            process_group=0,  # out of the reach of Ctrl-C
        )
    try:
        os.write(server.stdin.fileno(), f"{request}\n".encode())
        answer = pickle.load(server.stdout)
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        if _stop(server) != os.EX_DATAERR:
            raise OSError("the process that reads HDF5 failed; check h5py's installation") from None
        return ValueError("the HDF5 library crashed on it, or did not finish")
    except BaseException:
        _stop(server)
        raise
    _idle[os.getpid()] = server
    return answer


def _stop(server: Any) -> int:
    """End a server and its fork, and return its exit status."""
    with server, suppress(OSError):
        os.killpg(server.pid, signal.SIGKILL)
    return server.returncode


@atexit.register
def _stop_idle() -> None:
    if (server := _idle.pop(os.getpid(), None)) and server.poll() is None:
        _stop(server)
