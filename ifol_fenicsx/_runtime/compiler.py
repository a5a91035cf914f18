"""Compiling C at run time for this processor, with a cache on disk.

A library's name is a hash of its source, the flags, and the compiler's own description of itself
and of its target. It appears under that name by one rename, so processes need no lock, unlike
machines can share the cache, and a kill leaves nothing that a later run would read.
"""

import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ifol_fenicsx._runtime import cache
from ifol_fenicsx._runtime.environment import processor_tag

# Nothing here may assume finite numbers: a NaN is how a lane reports that it has failed.
_FLAGS = "-ftree-vectorize -ffp-contract=fast -fno-math-errno -fno-trapping-math -fPIC -shared"
# Generated kernels run as fast with this as with -O2, and compile in two thirds of the time. GCC
# needs the second flag for fused multiply-adds.
_LIGHT = "-O1", "-fexpensive-optimizations"
_REMEDY = (
    "Install gcc or clang (apt-get install gcc libc6-dev, or conda install c-compiler), or name a "
    "working one in the environment variable CC."
)


class _Compiler(NamedTuple):
    command: tuple[str, ...]
    extra: tuple[str, ...]
    macros: str


def vector_bytes() -> int:
    """Return the width of the vector registers to use, or 0 for scalar code."""
    chosen = os.environ.get("IFOL_VECTOR_BYTES")
    if chosen is None:
        # Registers wider than 32 bytes would double the memory of every matrix.
        return 32 if "__AVX__" in _compiler().macros else 16
    if chosen not in ("0", "16", "32", "64"):
        raise ValueError(f"IFOL_VECTOR_BYTES must be 0, 16, 32 or 64, not {chosen!r}.")
    return int(chosen)


def register_bytes() -> int:
    """Return the widest register to use, where lanes of float64 would fill two narrower ones."""
    widest = "IFOL_VECTOR_BYTES" not in os.environ and "__AVX512F__" in _compiler().macros
    return 64 if widest else vector_bytes()


def load_library(
    source: str, files: Sequence[Path], macros: Mapping[str, int], generated: bool = False
) -> ctypes.CDLL:
    """Compile a source, or find it compiled, and load it.

    Args:
        source: The C code.
        files: The files that it includes, by their names alone.
        macros: Macros to define.
        generated: Whether the code is a form's kernel, which needs little optimisation.

    Raises:
        OSError: If the compiler is missing or fails, or has nowhere to write.
    """
    compiler = _compiler()
    level = _LIGHT if generated and "__clang__" not in compiler.macros else ["-O2"]
    defined = (f"-D{name}={value}" for name, value in macros.items())
    flags = [*compiler.command, *level, *compiler.extra, *defined]
    parts = source, *map(_text, files), *flags, compiler.macros, processor_tag()
    name = f"{hashlib.sha256('\0'.join(parts).encode()).hexdigest()[:32]}.so"
    command = [*flags, *{f"-I{file.parent}" for file in files}]

    def load(folder: Path) -> ctypes.CDLL:
        # Loading a library that a crash has cut short would crash too.
        if cache.fetch(folder / name) is not None:
            with suppress(OSError):
                return ctypes.CDLL(str(folder / name))
        _build(command, source, folder / name)
        return ctypes.CDLL(str(folder / name))

    return cache.compile_in(cache.folder("kernels"), load)


def _build(command: list[str], source: str, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    with cache.scratch_in(path.parent) as scratch:
        code, built = scratch / "source.c", scratch / "library.so"
        code.write_text(source)
        result = _run([*command, str(code), "-o", str(built), "-lm"])
        if result.returncode:
            said = result.stderr.strip()[-1500:]
            raise OSError(f"The C compiler {command[0]} failed: {said}\n{_REMEDY}")
        built.write_bytes(cache.sealed(built.read_bytes()))
        built.replace(path)


def _compiler() -> _Compiler:
    return _find_compiler(os.environ.get("CC", ""), os.environ.get("IFOL_CFLAGS", ""))


@functools.cache
def _find_compiler(named: str, extra: str) -> _Compiler:
    """Take the compiler that FFCx takes, with the flag that targets this processor."""
    configured = shlex.split(sysconfig.get_config_var("CC") or "cc")
    command = shlex.split(named) or (configured if shutil.which(configured[0]) else ["cc"])
    for target in ["-march=native"], ["-mcpu=native"], []:
        whole, added = (*command, *_FLAGS.split(), *target), tuple(shlex.split(extra))
        result = _run([*whole, *added, "-dM", "-E", "-x", "c", os.devnull])
        if not result.returncode and "__VERSION__" in result.stdout:
            return _Compiler(whole, added, result.stdout)
    said = result.stderr.strip()[-500:] or "it printed nothing"
    raise OSError(
        f"The ensemble engine needs a C compiler, and {command[0]} does not work ({said}). "
        f"{_REMEDY}"
    )


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 127, "", str(error.strerror))


@functools.cache
def _text(path: Path) -> str:
    return path.read_text()
