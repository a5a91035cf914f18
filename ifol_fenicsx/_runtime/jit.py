"""The one route to FFCx, which no interrupted compilation can block.

FFCx marks a compilation in progress by a file in its cache. A killed process leaves that file
behind, and later ones wait for it in vain. So a missing module is built in a folder of its own and
then moved into the cache, and DOLFINx is only ever asked for finished modules.
"""

import fcntl
import logging
import os
import platform
import sysconfig
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ffcx.naming
import numpy as np
import ufl
from dolfinx import fem, jit
from ffcx.codegeneration.jit import _compilation_signature, _compute_option_signature

from ifol_fenicsx._runtime import cache
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.environment import processor_tag

# How long to wait for a live process that builds the same module, before building it as well.
_WAIT_SECONDS = 120.0
# FFCx takes the last of these as the sign that the others are whole.
_SUFFIXES = sysconfig.get_config_var("EXT_SUFFIX"), ".c", ".c.cached"

# CFFI changes the working directory while it compiles.
_one_thread = threading.Lock()


def form(ufl_form: ufl.Form) -> fem.Form:
    """Compile a form, optimised for this processor. Collective."""
    options = _provide(ufl_form, ufl_form.ufl_domain().ufl_cargo().comm)
    return fem.form(ufl_form, jit_options=options)


def expression(ufl_expression: Any, points: np.ndarray, comm: MPI.Comm) -> fem.Expression:
    """Compile an expression at reference points of shape (points, dimension). Collective."""
    dtype = getattr(ufl_expression, "dtype", np.float64)
    options = _provide((ufl_expression, points), comm, dtype)
    return fem.Expression(ufl_expression, points, comm=comm, jit_options=options, dtype=dtype)


def _provide(source: Any, comm: MPI.Comm, dtype: Any = np.float64) -> dict[str, Any]:
    """See that every rank's cache has a module, and return the options that find it."""
    options = jit.get_options({"cffi_extra_compile_args": _compiler_flags()})
    name = _module_name(source, dtype, options)

    def find(folder: Path) -> Path:
        stem = folder / name
        if not _is_built(stem):
            folder.mkdir(parents=True, exist_ok=True)
            with _turn_to_build(stem), _one_thread:
                if not _is_built(stem):
                    _build(source, dtype, options, stem)
        return folder

    # Most ranks share the first one's cache, and then find the module there.
    for turn in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            if turn:
                options["cache_dir"] = cache.compile_in(options["cache_dir"].absolute(), find)
    return options


def _module_name(source: Any, dtype: Any, options: dict[str, Any]) -> str:
    """Return the name that FFCx gives a module, for which it has no public function."""
    tag = _compute_option_signature(ffcx.get_options({"scalar_type": dtype}))
    tag += _compilation_signature(options["cffi_extra_compile_args"], options["cffi_debug"])
    kind = "forms" if isinstance(source, ufl.Form) else "expressions"
    return f"libffcx_{kind}_{ffcx.naming.compute_signature([source], tag)}"


def _is_built(stem: Path) -> bool:
    try:
        library, *_ = [stem.with_suffix(suffix).stat() for suffix in _SUFFIXES]
    except FileNotFoundError:
        return False
    return library.st_size > 0


@contextmanager
def _turn_to_build(stem: Path) -> Iterator[None]:
    """Wait while another process builds a module. The system frees the lock of one that dies.

    The lock only saves work, so it does no harm that some file systems have none.
    """
    path, deadline = stem.with_suffix(".lock"), time.monotonic() + _WAIT_SECONDS
    with path.open("a") as file:
        while time.monotonic() < deadline:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
                continue
            except OSError:
                pass
            break
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def _build(source: Any, dtype: Any, options: dict[str, Any], stem: Path) -> None:
    handlers = logging.root.handlers
    try:
        with cache.scratch_in(stem.parent) as scratch:
            private = options | {"cache_dir": scratch}
            _apart(partial(jit.ffcx_jit, MPI.COMM_SELF, source, {"scalar_type": dtype}, private))
            for suffix in _SUFFIXES:
                os.replace(scratch / (stem.name + suffix), stem.with_suffix(suffix))
    finally:
        # FFCx borrows the root logger, and gives it back only after a success.
        logging.root.handlers = handlers


def _apart(build: Callable[[], object]) -> None:
    """Build in a thread with a working directory of its own, so that no other thread's changes."""

    def unshared() -> None:
        # Only Linux offers this, and a container may forbid it.
        with suppress(AttributeError, OSError):
            os.unshare(os.CLONE_FS)
        build()

    if threading.active_count() == 1:
        build()
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(unshared).result()


def _compiler_flags() -> list[str]:
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return ["-O3", "-g0", "-w"]
    # FFCx's cache is keyed by the flags and may be shared by unlike machines.
    return ["-O3", "-g0", "-w", "-march=native", f"-DIFOL_CPU_{processor_tag()}"]
