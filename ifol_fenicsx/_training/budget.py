"""How much of a run is left, by steps or by the clock, and the bar that shows it."""

import sys
import time
from typing import Any

from mpi4py import MPI

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from ifol_fenicsx._runtime.collective import largest
from ifol_fenicsx._runtime.signals import Interruption


class Budget:
    """A run's allowance. All processes get the same answers, so that they stop at one step.

    Args:
        seconds: The wall time of the whole run, or None.
        steps: Its number of steps, or None.
        comm: The ranks that train together.

    Attributes:
        spent: The seconds that earlier parts of a resumed run took.
        interruption: The signal that asked the run to stop, if any.
        stopped: Whether all processes know of that signal.
    """

    def __init__(self, seconds: float | None, steps: int | None, comm: MPI.Comm) -> None:
        self.seconds, self.steps, self._comm = seconds, steps, comm
        self.spent, self.stopped = 0.0, False
        self.interruption = Interruption(alone=comm.size == 1)
        self._start = time.monotonic()
        self._loop = 0.0, 0.0

    def elapsed(self) -> float:
        """Return the run's wall time so far. Collective."""
        state = np.array([time.monotonic() - self._start, self.interruption.number], np.float32)
        if jax.process_count() > 1:
            state = multihost_utils.process_allgather(state).max(axis=0)
        state = largest(self._comm, state)
        self.interruption.number = self.interruption.number or int(state[1])
        self.stopped = bool(state[1])
        return self.spent + float(state[0])

    def exceeds(self, seconds: float, share: float) -> bool:
        """Return whether some seconds are more than a share of a run that the clock limits."""
        return self.seconds is not None and seconds > share * self.seconds

    def is_short_of(self, seconds: float) -> bool:
        """Return whether the clock leaves less than some seconds. Collective."""
        return self.seconds is not None and self.elapsed() + seconds > self.seconds

    def begin(self, reserve: float) -> None:
        """Mark the start of the steps, keeping some seconds back for what follows them."""
        if self.seconds is not None:
            if jax.process_count() > 1:
                reserve = float(multihost_utils.process_allgather(np.float32(reserve)).max())
            self._loop = self.elapsed(), self.seconds - float(largest(self._comm, reserve))

    def fraction(self, steps: int, elapsed: float) -> float:
        """Return how far through its steps the run is; 1 at the end."""
        if self.seconds is None:
            return steps / self.steps if self.steps else 1.0
        (start, end), before = self._loop, self.spent / self.seconds
        return before + (1 - before) * (elapsed - start) / (end - start) if elapsed < end else 1.0


class Bar:
    """A progress bar with the time left. In a log file it is a line now and then."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._terminal = shown, sys.stderr.isatty() or "ipykernel" in sys.modules
        self._bar: Any = None
        self._last = -np.inf

    def update(self, fraction: float, left: float, note: str) -> None:
        """Show the fraction done and the seconds left."""
        now = time.monotonic()
        if not self._shown or now - self._last < (0.2 if self._terminal else 10.0):
            return
        self._last = now
        text = f"{tqdm.format_interval(left) if np.isfinite(left) else '?'} left, {note}"
        layout = "training {percentage:3.0f}%|{bar:24}| {desc}"
        if not self._terminal:
            line = tqdm.format_meter(fraction, 1, 0, prefix=text, ascii=True, bar_format=layout)
            print(line, file=sys.stderr, flush=True)
            return
        self._bar = (
            self._bar if self._bar is not None else tqdm(total=1, bar_format=layout, leave=False)
        )
        self._bar.n = fraction
        self._bar.set_description_str(text)

    def close(self) -> None:
        """Clear the bar."""
        if self._bar is not None:
            self._bar.close()
