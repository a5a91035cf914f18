"""Fixtures that several test files share."""

import gc
import os
import signal

import jax
import pytest
from support import NETWORK_ALONE, build, plate

import ifol_fenicsx as ifol

# The problems here are tiny, so compiling them costs far more than running them.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
)
os.environ.setdefault("IFOL_CFLAGS", "-O0")
# Full collections of what JAX and UFL have cached would take a tenth of the time.
gc.set_threshold(50_000)
# Ranks outnumber the cores here, so one that waits should sleep.
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session", autouse=True)
def shared_compilers(tmp_path_factory):
    """Let the workers and their child processes share what FFCx and XLA have compiled."""
    from dolfinx import jit

    jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = ["-O0", "-g0", "-w"], "Quick."
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(base / "xla"))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def diffusion():
    return ifol.train(build("diffusion", "square:13"), steps=300, progress=False)


@pytest.fixture(scope="session")
def conduction():
    """An operator whose latent steps answer `predict`."""
    return ifol.train(plate(), steps=40, progress=False)


@pytest.fixture(scope="session")
def field():
    problem = build("diffusion", "square:13")
    return ifol.train(problem, steps=300, preset=NETWORK_ALONE, progress=False)


@pytest.fixture(scope="session")
def hyperelasticity():
    return ifol.train(build("hyperelasticity", "square:13"), steps=200, progress=False)
