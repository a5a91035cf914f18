"""LaneArrays in lanes, and calls to the C code that works on them."""

import ctypes
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ifol_fenicsx._runtime.compiler import load_library, register_bytes, vector_bytes

HEADERS = tuple(Path(__file__).with_name(name) for name in ("lanes.h", "functions.h"))
_ALIGNMENT = 64


class Lanes(NamedTuple):
    """How many samples a group holds, and the precision of some work on them."""

    count: int  # type: ignore[assignment]
    dtype: np.dtype

    @classmethod
    def filling(cls, dtype: Any) -> "Lanes":
        """Return the lanes that fill one short vector."""
        return cls(max(1, vector_bytes() // np.dtype(dtype).itemsize), np.dtype(dtype))

    @property
    def double(self) -> "Lanes":
        """The same lanes in float64."""
        return Lanes(self.count, np.dtype(np.float64))

    def zeros(self, *shape: int) -> np.ndarray:
        """Return an array of the shape (*shape, lanes), aligned for vector instructions."""
        size = int(np.prod(shape)) * self.count * self.dtype.itemsize
        memory = np.zeros(size + _ALIGNMENT, np.uint8)
        start = -memory.ctypes.data % _ALIGNMENT
        return memory[start : start + size].view(self.dtype).reshape(*shape, self.count)

    def compile(self, source: str, files: Sequence[Path] = ()) -> ctypes.CDLL:
        """Compile C that includes lanes.h, and other files unless it is generated."""
        width = min(self.count, max(1, register_bytes() // self.dtype.itemsize))
        macros = {"REAL_BYTES": self.dtype.itemsize, "LANES": self.count, "WIDTH": width}
        return load_library(source, (*HEADERS, *files), macros, generated=not files)


class Struct:
    """A C struct whose members are all `long` or pointers, which keeps their arrays alive."""

    def __init__(self, *members: Any) -> None:
        self._members = members
        self.words = np.array([_word(member) for member in members], np.intp)


def bind(function: Any, *arguments: Any) -> Callable[..., int]:
    """Fix the first arguments of a C function, so that a call converts nothing.

    A whole number is passed as a `long`, and an array or a `Struct` as its address.
    """
    call = partial(function, *(ctypes.c_void_p(_word(each)) for each in arguments))
    call.arguments = arguments  # type: ignore[attr-defined]  # they must outlive the call
    return call


def indices(values: Any) -> np.ndarray:
    """Return an array of C's `int`."""
    return np.ascontiguousarray(values, np.intc)


def _word(value: Any) -> int:
    if isinstance(value, Struct):
        value = value.words
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    return 0 if value is None else int(value)
