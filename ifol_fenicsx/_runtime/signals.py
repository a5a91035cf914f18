"""Signals that end a run: Ctrl-C, SIGTERM, and a scheduler's warning of its time limit."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn

type _Handler = Callable[[int, FrameType | None], None]

_WARNINGS = signal.SIGUSR1, signal.SIGUSR2
# PETSc reports each of these as a crash, and aborts the job.
_NO_CRASHES = signal.SIGPIPE, signal.SIGTERM, signal.SIGHUP, signal.SIGURG

# The handler that is in force, which `signal.getsignal` does not know if C code has set it.
_c_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_unheeded: list[int] = []


def reclaim_signals() -> None:
    """Give back to Python the signals that MPI and PETSc take when they start."""
    if not _on_main_thread():
        return
    for number in _NO_CRASHES:
        if (handler := signal.getsignal(number)) is not None:
            signal.signal(number, handler)
    # MPICH takes SIGUSR1 and does nothing. A program still outlives it, but its training ends.
    if signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL and _c_handler(signal.SIGUSR1):
        signal.signal(signal.SIGUSR1, _remember)


@contextmanager
def ending_on_warnings() -> Iterator[None]:
    """Exit with 128 plus its number on a scheduler's warning, also on one that came earlier."""
    try:
        with _handling(_free_warnings(), _exit):
            if _unheeded:
                raise SystemExit(128 + _unheeded[0])
            yield
    finally:
        _unheeded.clear()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off until the block's end the signals whose handlers may raise an exception in it."""
    usual = signal.SIGINT, signal.SIGTERM, signal.SIGALRM, *_WARNINGS
    numbers = [number for number in usual if callable(signal.getsignal(number))]
    noted: list[int] = []
    try:
        with _handling(numbers, lambda number, _: noted.append(number)):
            yield
    finally:
        for number in noted:
            signal.raise_signal(number)


class Interruption:
    """A signal to end, put off until the run has been saved.

    Open MPI kills its ranks a second after SIGTERM. So look at `number` between short pieces of
    work, save before anything else, and then call `end`.

    Args:
        alone: Whether this is the only rank. A second signal then acts at once. Under mpiexec it
            cannot, because the launcher may pass on a signal that the ranks have had themselves.

    Attributes:
        number: The signal that this process has had, or 0.
    """

    def __init__(self, alone: bool) -> None:
        self.number = 0
        self._alone = alone

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Only note a signal in the block. One that is left unanswered acts at the block's end."""
        numbers = signal.SIGINT, signal.SIGTERM, *_free_warnings()
        previous = {int(number): signal.getsignal(number) for number in numbers}

        def note(number: int, _: FrameType | None) -> None:
            self.number = number
            if self._alone:
                signal.signal(number, previous[number])

        with _handling(numbers, note):
            if _unheeded:
                self.number = _unheeded[0]
            yield
        if self.number:
            signal.raise_signal(self.number)

    def end(self, operator: Callable[[], object]) -> NoReturn:
        """Exit, or for Ctrl-C raise a KeyboardInterrupt that has the operator so far."""
        if self.number != signal.SIGINT:
            raise SystemExit(128 + self.number)
        interrupt = KeyboardInterrupt()
        interrupt.operator = operator()  # type: ignore[attr-defined]
        raise interrupt


def _remember(number: int, _: FrameType | None) -> None:
    _unheeded.append(number)


def _exit(number: int, _: FrameType | None) -> NoReturn:
    # Python drops the exception if it is running a finaliser just now.
    _unheeded.append(number)
    raise SystemExit(128 + number)


def _free_warnings() -> list[signal.Signals]:
    """Return the warnings that the program has no use of its own for."""
    return [n for n in _WARNINGS if signal.getsignal(n) in (signal.SIG_DFL, _remember, _exit)]


@contextmanager
def _handling(numbers: Iterable[signal.Signals], handler: _Handler) -> Iterator[None]:
    previous = {}
    try:
        for number in numbers:
            if _on_main_thread() and signal.getsignal(number) is not None:
                previous[number] = signal.signal(number, handler)
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
