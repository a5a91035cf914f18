"""What a GPU would run, lowered for CUDA or forced onto the CPU, and a mock of its driver."""

import os
from functools import partial
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from jaxlib.xla_client import generate_pjrt_gpu_plugin_options
from support import errors, first, poisson

from ifol_fenicsx._assembly.jax.system import map_samples
from ifol_fenicsx._runtime import gpus, memory
from ifol_fenicsx._training import batch, trainer
from ifol_fenicsx._training.soap import soap


@pytest.fixture
def accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_whole_step_has_no_callback_and_asks_for_full_precision(field, accelerator):
    weights, ansatz, _ = field._guesser("network").arrays(np.float32)
    x = {"k": field.problem.sample(3)["k"].astype(np.float32)}
    model, one = field._archive.learned.model, np.float32(1)
    optimizer = soap(model.recipe.rate)
    state = weights, jax.eval_shape(optimizer.init, weights)
    for traced in (
        batch._over_devices.jitted.trace(model, None, weights, ansatz, x, np.ones(3, bool)),
        trainer._update.jitted.trace(optimizer, False, state, weights, one, one),
    ):
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert "callback" not in text
        assert len(products) > 10
        assert all("HIGHEST" in line for line in products)


def test_a_batch_is_cut_to_the_devices_memory(field, monkeypatch):
    x = {"k": field.problem.sample(32)["k"].astype(np.float32)}
    steps, limit = partial(field.predict, project=False), 6e6
    one_by_one = steps(x)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(memory, "device_bytes", lambda: limit)
    compiled = jax.jit(steps).lower(x).compile()
    assert limit / 20 < compiled.memory_analysis().temp_size_in_bytes < limit / 2
    assert errors(compiled(x), one_by_one).max() < 1e-4


def at_once(function, samples):
    """The number of samples in each turn of the loop that `map_samples` makes."""
    equations = jax.make_jaxpr(lambda x: map_samples(function, x))(samples).eqns
    (turns,) = (each.params["length"] for each in equations if each.primitive.name == "scan")
    return 64 // turns


def test_the_number_of_samples_follows_their_size_or_the_user(accelerator, monkeypatch):
    def wide(x):
        return jax.numpy.outer(x, np.ones(1024, np.float32)).sum()

    monkeypatch.setattr(memory, "device_bytes", lambda: 16 * 2**30)
    shapes = [jax.ShapeDtypeStruct((64, n), np.float32) for n in (10**4, 10**5, 10**6, 10**8)]
    assert [at_once(wide, shape) for shape in shapes] == [32, 8, 1, 1]
    monkeypatch.setenv("IFOL_DEVICE_BATCH", "4")
    assert at_once(wide, shapes[0]) == 4
    on_host = poisson(backend="dolfinx")
    x = first(on_host.sample(1))
    assert at_once(lambda u: on_host.residual(u, x), np.zeros((64, 49), np.float32)) == 1
    monkeypatch.setenv("IFOL_DEVICE_BATCH", "0")
    with pytest.raises(ValueError, match="IFOL_DEVICE_BATCH must be a number of samples"):
        at_once(wide, shapes[0])


class Driver:
    """A mock of NVIDIA's, with some number of GPUs."""

    def __init__(self, count):
        self.count = count

    def cuInit(self, _):
        return 0 if self.count else 100

    def cuDeviceGetCount(self, pointer):
        pointer._obj.value = self.count
        return 0


@pytest.mark.parametrize(
    ("count", "devices", "sharers"),
    [(4, "012", [1, 1, 1]), (2, "010", [2, 1, 2]), (1, "", [3, 3, 3]), (0, "", [1, 1, 1])],
)
def test_ranks_take_a_machines_gpus_in_turn(tmp_path, monkeypatch, count, devices, sharers):
    whole = memory.device_bytes()
    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(gpus, "_sharers", 1)
    monkeypatch.setattr(gpus, "local_size", lambda: 3)
    monkeypatch.setattr(gpus.ctypes, "CDLL", lambda _: Driver(count))
    chosen = ""
    for rank, expected in enumerate(sharers):
        monkeypatch.setattr(gpus, "local_rank", lambda rank=rank: rank)
        settings = {"jax_platforms": None, "jax_cuda_visible_devices": "all"}
        config = SimpleNamespace(values=settings, update=settings.__setitem__)
        monkeypatch.setattr(gpus, "jax", SimpleNamespace(config=config))
        with mock.patch.dict(os.environ, clear=True):
            gpus.assign_gpu()
            chosen += settings["jax_cuda_visible_devices"].removeprefix("all")
            assert memory.device_bytes() == whole // expected
            assert generate_pjrt_gpu_plugin_options().get("preallocate", True) == (expected == 1)
            # The user's own share, by either name, may come after the import.
            for name in ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"):
                with mock.patch.dict(os.environ, {name: "0.2"}):
                    assert generate_pjrt_gpu_plugin_options()["memory_fraction"] == 0.2
                    assert memory.device_bytes() == whole
    assert chosen == devices
