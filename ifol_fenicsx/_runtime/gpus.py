"""Sharing a machine's GPUs among its MPI ranks.

Left alone, every rank's JAX would compute on the first GPU, and reserve most of each one's memory.
"""

import ctypes
import importlib.util
import os

import jax

from ifol_fenicsx._runtime.cores import local_rank, local_size

_MEMORY_SETTINGS = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"

_sharers = 1


def assign_gpu() -> None:
    """Keep JAX to this rank's GPU, and from reserving memory that other ranks may need.

    JAX reads these settings when it first computes. Those that the user made stand.
    """
    global _sharers
    ranks = local_size()
    if ranks == 1 or jax.config.values["jax_cuda_visible_devices"] != "all":
        return
    gpus = _gpu_count()
    if gpus > 1:
        # CUDA_VISIBLE_DEVICES would hide the others from every library, and from jax.distributed.
        jax.config.update("jax_cuda_visible_devices", str(local_rank() % gpus))
    # An upper bound, as a launcher may have shown different GPUs to different ranks.
    _sharers = len(range(local_rank() % gpus, ranks, gpus)) if gpus else 1
    # No share is set: JAX refuses to start if the program then sets one by its other name.
    if sharers() > 1:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def sharers() -> int:
    """Return the number of ranks that the memory which JAX reports may have to serve."""
    return 1 if any(name in os.environ for name in _MEMORY_SETTINGS) else _sharers


def _gpu_count() -> int:
    """Return the number of GPUs that JAX would use.

    The driver is asked, because asking JAX would make it take them all.
    """
    if jax.config.values["jax_platforms"] == "cpu" or not importlib.util.find_spec("jax_plugins"):
        return 0
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int()
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return 0
    return count.value
