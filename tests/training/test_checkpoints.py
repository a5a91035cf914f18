"""A run that is stopped loses nothing."""

import os
import signal
import warnings

import pytest
from support import NETWORK_ALONE, build

import ifol_fenicsx as ifol
from ifol_fenicsx._training.run import Run


@pytest.fixture(scope="module")
def problem():
    return build("heat", "square:7")


def at_step(monkeypatch, number, action):
    step = Run._step

    def watched(run, fraction):
        step(run, fraction)
        if run._steps == number:
            action()

    monkeypatch.setattr(Run, "_step", watched)


@pytest.mark.parametrize(
    ("number", "error", "preset"),
    [(signal.SIGINT, KeyboardInterrupt, "default"), (signal.SIGTERM, SystemExit, NETWORK_ALONE)],
)
def test_an_interrupted_and_resumed_run_equals_a_whole_one(
    problem, tmp_path, monkeypatch, number, error, preset
):
    options = {"steps": 40, "progress": False, "checkpoint": tmp_path / "run.ifol", "resume": True}
    options["preset"], handler = preset, signal.getsignal(number)
    whole = ifol.train(problem, steps=40, preset=preset, progress=False)
    at_step(monkeypatch, 20, lambda: os.kill(os.getpid(), number))
    with pytest.raises(error):
        ifol.train(problem, **options)
    assert signal.getsignal(number) is handler
    assert ifol.load(options["checkpoint"], problem).report.steps == 20
    resumed, x = ifol.train(problem, **options), problem.sample(2)
    assert (resumed.predict(x, project=False) == whole.predict(x, project=False)).all()


def test_the_run_is_saved_before_its_final_check(problem, tmp_path, monkeypatch):
    def terminated(*_):
        raise SystemExit(128 + signal.SIGTERM)

    monkeypatch.setattr("ifol_fenicsx._training.run.Run._operator", terminated)
    with pytest.raises(SystemExit):
        ifol.train(problem, steps=2, checkpoint=tmp_path / "run.ifol", progress=False)
    assert ifol.load(tmp_path / "run.ifol", problem).report.steps == 2


def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(problem, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "run.ifol"
    at_step(monkeypatch, 5, lambda: monkeypatch.setattr("os.fsync", full))
    with pytest.warns(UserWarning, match="checkpoint was not updated.*No space"):
        op = ifol.train(problem, steps=8, checkpoint=path, checkpoint_seconds=1e-6, progress=False)
    assert (op.report.steps, ifol.load(path, problem).report.steps) == (8, 4)
    assert list(tmp_path.iterdir()) == [path]


def test_only_the_same_run_is_resumed(problem, tmp_path):
    path = tmp_path / "run.ifol"
    op = ifol.train(problem, steps=2, checkpoint=path, progress=False)
    with pytest.raises(ValueError, match="seed 0, not 1"):
        ifol.train(problem, steps=4, seed=1, checkpoint=path, resume=True)
    name, (target, _) = next(iter(problem.inputs.items()))
    inputs = {name: (target, ifol.uniform(3, 4))}
    other = ifol.Problem(problem.form, problem.unknown, bcs=problem.bcs, inputs=inputs, state=name)
    with pytest.raises(ValueError, match=rf"another distribution.*'{name}'.*init=op"):
        ifol.train(other, steps=4, checkpoint=path, resume=True)
    with warnings.catch_warnings(action="error"):
        ifol.load(path, other)
    op.save(path)
    with pytest.raises(ValueError, match="no optimiser state"):
        ifol.train(problem, steps=4, checkpoint=path, resume=True)
