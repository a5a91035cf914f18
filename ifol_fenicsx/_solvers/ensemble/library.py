"""The hand-written C of the ensemble engine, compiled when it is first needed."""

import ctypes
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

from ifol_fenicsx._assembly.c.lanes import Lanes
from ifol_fenicsx._runtime.compiler import load_library
from ifol_fenicsx._runtime.cores import available_cores

_FOLDER = Path(__file__).parent
_INCLUDED = "matrix.h", "linear/direct.h", "linear/substitute.c", "linear/multigrid.c"


@cache
def stored(lanes: Lanes) -> ctypes.CDLL:
    """Return the vector operations, and the solvers for a matrix in each lane."""
    return _compile(lanes, "", "vectors.c", "linear/direct.c", "linear/krylov.c")


@cache
def shared(lanes: Lanes) -> ctypes.CDLL:
    """Return the vector operations, GMRES, and the solvers for a matrix that all lanes share."""
    files = "vectors.c", "linear/substitute.c", "shared/cycle.c", "shared/gmres.c"
    return _compile(lanes, "#define ENTRY real\n", *files)


@cache
def factorisation(lanes: Lanes) -> ctypes.CDLL:
    """Return the numeric phase of the factorisation alone."""
    return _compile(lanes, "", "linear/direct.c")


@cache
def symbolic() -> ctypes.CDLL:
    """Return the symbolic phase of the factorisation."""
    return load_library('#include "symbolic.c"\n', [_FOLDER / "linear" / "symbolic.c"], {})


def compile_all(calls: Iterable[Callable[[], object]]) -> None:
    """Run some compilations side by side."""
    with ThreadPoolExecutor(available_cores()) as pool:
        list(pool.map(lambda call: call(), calls))


def _compile(lanes: Lanes, head: str, *names: str) -> ctypes.CDLL:
    source = head + "".join(f'#include "{Path(name).name}"\n' for name in names)
    return lanes.compile(source, [_FOLDER / name for name in names + _INCLUDED])
