"""The `ifol` command."""

import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ifol_fenicsx._cli.guard import check_outputs
from ifol_fenicsx._cli.parser import make_parser
from ifol_fenicsx._runtime.job import end_job
from ifol_fenicsx._solvers.solution import SolveError

_MISTAKES = ValueError, TypeError, OSError, ImportError, SolveError, MemoryError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    try:
        try:
            return _run(argv)
        finally:
            print(end="", flush=True)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        return 128 + signal.SIGPIPE


def _run(argv: Sequence[str] | None) -> int:
    arguments = make_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            check_outputs(arguments)
            return arguments.command(arguments) or 0
        except KeyboardInterrupt:
            return 128 + signal.SIGINT
        except BrokenPipeError:
            raise
        except Exception as error:
            place = _place(error, getattr(arguments, "problem", ""))
            if arguments.traceback or not (place or isinstance(error, _MISTAKES)):
                raise
            kind = "" if type(error) in _MISTAKES or not place else f"{type(error).__name__}: "
            end_job(1, f"ifol: {place}{kind}{error}")
            return 1


def _place(error: Exception, problem: str) -> str:
    """Name the line of the user's problem file that an error came through, if any."""
    file = str(Path(problem).absolute())
    lines = [
        each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == file
    ]
    if isinstance(error, SyntaxError) and error.filename == file:
        lines.append(error.lineno)
    return f"{problem}, line {lines[-1]}: " if lines else ""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"ifol: warning: {message}", file=sys.stderr)
