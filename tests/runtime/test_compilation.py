"""FFCx's cache, after interrupted runs and between processes that compile at once."""

import errno
import fcntl
import logging
import os
import re
import signal
import subprocess
import sys
import sysconfig
import time
from concurrent.futures import ThreadPoolExecutor

from mpi4py import MPI

import cffi
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.jit import DOLFINX_DEFAULT_JIT_OPTIONS
from support import ROOT, environment, files_up_to, succeed

from ifol_fenicsx._runtime import compiler, jit

LIBRARY = sysconfig.get_config_var("EXT_SUFFIX")
SOLVE = """
from support import *
problem = poisson(4, comm=MPI.COMM_{})
u = ifol.solve(problem, dict(k=np.ones_like(problem.unknown.x.array), f=0.0, g=3.0)).u
assert np.allclose(u, 3)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setitem(DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path, ""))
    return tmp_path


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(MPI.COMM_SELF, 1, 1)


def integral(square):
    return fem.assemble_scalar(jit.form(ufl.SpatialCoordinate(square)[0] * ufl.dx))


def value(square):
    x = ufl.SpatialCoordinate(square)
    compiled = jit.expression(x[0] + x[1], np.array([[1, 1]]) / 3, square.comm)
    return compiled.eval(square, np.arange(2)).sum() / 4


@pytest.mark.parametrize(
    ("compute", "lost"),
    [(integral, [".c.cached", LIBRARY]), (value, [".c.cached"]), (integral, [".c"])],
)
def test_a_module_that_was_left_half_made_is_made_again(cache, square, compute, lost):
    compute(square)
    (source,) = cache.glob("*.c")
    for suffix in lost:
        source.with_suffix(suffix).unlink()
    assert compute(square) == pytest.approx(0.5)
    assert sorted(path.name.removeprefix(source.stem) for path in cache.iterdir()) == sorted(
        [".c", ".c.cached", LIBRARY]
    )


def test_ctrl_c_leaves_the_process_able_to_compile_and_to_log(cache, square, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    handlers = list(logging.root.handlers)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(cffi.FFI, "compile", interrupt)
        integral(square)
    assert logging.root.handlers == handlers
    assert integral(square) == pytest.approx(0.5)


@pytest.mark.parametrize("code", [errno.EWOULDBLOCK, errno.ENOLCK])
def test_a_lock_that_is_never_freed_or_cannot_be_had_is_no_error(cache, square, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(jit, "_WAIT_SECONDS", 0.1)
    assert integral(square) == pytest.approx(0.5)


def test_a_module_that_several_want_at_once_is_built_once(cache, square, monkeypatch):
    built, build = [], jit._build
    monkeypatch.setattr(jit, "_build", lambda *given: built.append(build(*given)))
    form = ufl.SpatialCoordinate(square)[0] * ufl.dx
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: jit._provide(form, MPI.COMM_SELF), range(3)))
    assert integral(square) == pytest.approx(0.5)
    assert len(built) == 1


def test_a_cache_that_cannot_be_written_is_passed_over(cache, square, monkeypatch, caplog):
    (cache / "file").touch()
    monkeypatch.setitem(DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (cache / "file" / "fenics", ""))
    monkeypatch.setattr(compiler.cache, "folder", lambda name: cache / "file" / name)
    assert integral(square) == pytest.approx(0.5)
    assert compiler.load_library("int answer(void) { return 42; }", [], {}).answer() == 42
    assert caplog.text.count("cannot be used: Not a directory") == 2


@pytest.mark.parametrize("kind", ["form", "kernel"])
def test_with_no_room_anywhere_the_error_asks_for_room(cache, square, monkeypatch, kind):
    monkeypatch.setattr(compiler.cache, "folder", lambda _: cache)
    with pytest.raises(OSError, match=r"too large.*TMPDIR.*cache") as caught, files_up_to(3000):
        if kind == "form":
            jit.form(ufl.SpatialCoordinate(square)[1] * ufl.dx)
        else:
            compiler.load_library("int answer(void) { return 43; }", [], {})
    assert "Install" not in str(caught.value)
    assert not list(cache.iterdir())


def test_ranks_solve_after_a_run_was_killed_while_compiling(tmp_path):
    program, started = tmp_path / "cc", tmp_path / "started"
    program.write_text(f"#!/bin/sh\ntouch '{started}'\nexec sleep 300\n")
    program.chmod(0o755)
    names = environment(XDG_CACHE_HOME=str(tmp_path), CC=str(program))
    command = [sys.executable, "-c", SOLVE.format("WORLD")]
    with subprocess.Popen(command, env=names, start_new_session=True) as child:
        while not started.exists():
            assert child.poll() is None
            time.sleep(0.05)
        os.killpg(child.pid, signal.SIGKILL)
    assert not list(tmp_path.rglob("*.c.cached"))
    both = SOLVE.format("SELF") + SOLVE.format("WORLD")
    succeed(sys.executable, "-c", both, ranks=2, XDG_CACHE_HOME=str(tmp_path))


def test_the_package_compiles_by_one_route():
    call = re.compile(r"\b(fem\.(form|Expression|compile_form)|ffcx_jit|(Nonl|L)inearProblem)\(")
    files = (ROOT / "ifol_fenicsx").rglob("*.py")
    assert [path.name for path in files if call.search(path.read_text())] == ["jit.py"]
