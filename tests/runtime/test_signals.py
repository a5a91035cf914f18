"""Signals that MPI and PETSc take for themselves, and a scheduler's warning before training."""

import os
import signal
import subprocess
import sys

import pytest
from support import environment, execute, poisson

import ifol_fenicsx as ifol
from ifol_fenicsx._cli import main
from ifol_fenicsx._runtime.signals import Interruption

NO_CRASHES = """
import os, signal
signal.signal(signal.SIGHUP, signal.SIG_IGN)  # as nohup does
import dolfinx, ifol_fenicsx
signal.raise_signal(signal.SIGHUP)
reader, writer = os.pipe()
os.close(reader)
try:
    os.write(writer, b"x")
except BrokenPipeError:
    print("an exception", flush=True)
signal.raise_signal(signal.SIGTERM)
"""


def test_a_closed_pipe_a_hangup_and_a_termination_are_no_crashes():
    result = execute(sys.executable, "-c", NO_CRASHES)
    assert (result.stdout, result.stderr) == ("an exception\n", "")
    assert result.returncode == -signal.SIGTERM


def test_a_command_whose_reader_has_gone_ends_quietly(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = "ifol", "solve", "diffusion", "--mesh", "square:3", "--samples", "1", "-o", "u.npy"
    with open(writer) as closed:
        streams = {"stdout": closed, "stderr": subprocess.PIPE}
        result = subprocess.run(command, cwd=tmp_path, env=environment(), **streams)
    assert (result.returncode, result.stderr) == (128 + signal.SIGPIPE, b"")
    assert (tmp_path / "u.npy").exists()


@pytest.mark.skipif(signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL, reason="not MPICH")
def test_a_warning_before_the_call_ends_training(tmp_path):
    signal.raise_signal(signal.SIGUSR1)
    problem = poisson()
    with pytest.raises(SystemExit, match="138"):
        ifol.train(problem, checkpoint=tmp_path / "run.ifol")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2])
def test_a_warning_during_set_up_ends_the_command(tmp_path, number):
    before = signal.getsignal(number)
    (tmp_path / "slow.py").write_text(f"import signal\nsignal.raise_signal({int(number)})\n")
    with pytest.raises(SystemExit, match=str(128 + number)):
        main(["train", str(tmp_path / "slow.py"), "-o", str(tmp_path / "run.ifol")])
    assert signal.getsignal(number) is before


def test_a_signal_after_the_last_look_is_not_lost():
    interruption = Interruption(alone=True)
    with pytest.raises(KeyboardInterrupt), interruption.deferred():
        signal.raise_signal(signal.SIGINT)
        noted = interruption.number
    assert noted == signal.SIGINT
