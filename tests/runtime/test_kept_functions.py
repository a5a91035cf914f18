"""What XLA compiles is kept on disk, and serves the same program only."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import files_up_to

from ifol_fenicsx._runtime import cache
from ifol_fenicsx._runtime.compilations import KeptFunction

X = np.arange(100, dtype=np.float32)


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """Keep executables in tmp_path, as for a user with no cache of JAX's, and list the new ones."""
    own = {"jax_compilation_cache_dir": None, "jax_persistent_cache_min_compile_time_secs": 0}
    settings, made, compile = jax.config.values | own, [], jax.stages.Lowered.compile
    monkeypatch.setattr(type(jax.config), "values", settings)
    monkeypatch.setattr(cache, "folder", lambda _: tmp_path)
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda it: made.append(it) or compile(it))
    # Only an executable that XLA has just made, and not one from JAX's cache, is sure to serialise.
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)
    yield made
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def scaled(table, which=0):
    """A new function, as a new process would make it. Its table is too large to be inlined."""
    inner = jax.jit(lambda x: x * table)
    return KeptFunction(lambda power, *both: inner(both[which]) ** power, ("power",))


def test_an_executable_serves_the_same_program_and_no_other(compilations):
    for _ in range(2):
        assert (scaled(X + 1)(1, X, -X) == X * (X + 1)).all()
        assert (scaled(X + 2)(1, X, -X) == X * (X + 2)).all()
        assert (scaled(X + 1, which=1)(1, X, -X) == -X * (X + 1)).all()
        assert (scaled(X + 1)(0, X, -X) == 1).all()
        assert len(compilations) == 4


def test_a_loaded_executables_results_mix_with_any_other_array(compilations):
    for _ in range(2):
        result = scaled(X)(1, X, X)
        assert jax.typeof(result) == jax.typeof(jnp.asarray(X))
        assert jax.lax.cond(True, jnp.ones_like, lambda same: same, result).sum() == 100
    assert len(compilations) == 1


def test_precision_transformations_and_callbacks_are_as_under_jit(compilations, tmp_path):
    on_host = KeptFunction(lambda x: jax.pure_callback(np.negative, x, x))
    assert (on_host(X) == -X).all()
    assert not list(tmp_path.iterdir())
    square = KeptFunction(lambda x: x * x)
    assert square(np.float64(3)).dtype == np.float32
    with jax.enable_x64(True):
        assert square(np.float64(3)).dtype == np.float64
    assert jax.grad(square)(3.0) == 6
    assert jax.jit(lambda: square(jnp.float32(3)) + square(np.float32(2)))() == 13


def test_threads_compile_once(compilations):
    function, start = scaled(X), threading.Barrier(4)

    def call(number):
        start.wait()
        return float(function(1, X + number, X)[1])

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, range(4))) == [1, 2, 3, 4]
    assert len(compilations) == 1


def test_a_full_or_damaged_cache_only_costs_time(compilations, tmp_path):
    with files_up_to(1000):
        assert scaled(X)(2, X, X)[3] == 81
    assert not list(tmp_path.iterdir())
    scaled(X)(2, X, X)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    for _ in range(2):
        assert scaled(X)(2, X, X)[3] == 81
    assert len(compilations) == 3


def test_the_cache_keeps_its_newest_files(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = tmp_path / "ifol_fenicsx" / "some"
    (folder / "subfolder").mkdir(parents=True)
    for number in range(8):
        (folder / str(number)).write_text("ten bytes.")
        os.utime(folder / str(number), (number, number))
    for limit, value, kept in ("_KEPT_FILES", 5, "34567"), ("_KEPT_BYTES", 25, "67"):
        monkeypatch.setattr(cache, limit, value)
        assert cache.folder.__wrapped__("some") == folder
        assert {path.name for path in folder.iterdir()} == {"subfolder", *kept}
