"""`jax.jit` that keeps what XLA compiles on disk, and changes no setting of JAX's.

JAX's own persistent cache is one switch for the whole process. So functions are compiled ahead of
time here, and each executable is stored under a hash of all that went into it.
"""

import copyreg
import functools
import hashlib
import inspect
import os
import pickle
import re
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jaxlib.mlir.ir import SymbolTable

from ifol_fenicsx._runtime import cache
from ifol_fenicsx._runtime.environment import processor_tag

# The seconds of compiling that are worth a file. A draft takes about half of one.
_WORTH_KEEPING = 0.2
_KEPT_IN_MEMORY = 128
# Raising this retires the entries that are on users' disks.
_FORMAT = 2
# The settings that reach XLA by another way than the program's text.
_OPTIONS = re.compile("optimization|fitting")


class _Slot:
    """The place of one executable, which threads that want the same one wait for."""

    def __init__(self) -> None:
        self.compiled: Compiled | None = None
        self.lock = threading.Lock()


class KeptFunction[R]:
    """A compiled function. Under a transformation, or on chosen devices, it is a plain `jax.jit`.

    Attributes:
        jitted: That plain function.
    """

    def __init__(self, function: Callable[..., R], static: tuple[str, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        # Without its unused arguments, a program's text would not say which ones it reads.
        self.jitted = jax.jit(function, static_argnames=static, keep_unused=True)
        names = list(inspect.signature(function).parameters)
        self._static = {*static, *map(names.index, static)}
        self._slot = functools.lru_cache(_KEPT_IN_MEMORY)(lambda key: _Slot())
        self._lock = threading.Lock()

    def __call__(self, *args: Any, **kwargs: Any) -> R:
        """Call the function, from any thread."""
        arrays, named, key = self._parts(args, kwargs)
        if key is None:
            return self.jitted(*args, **kwargs)
        with self._lock:
            slot = self._slot(key)
        with slot.lock:
            if slot.compiled is None:
                slot.compiled = self.compiler(*args, **kwargs)()
        return slot.compiled(*arrays, **named)

    def compiler(self, *args: Any, **kwargs: Any) -> Callable[[], Compiled]:
        """Lower the function now, and return the call that compiles it, on any thread."""
        lowered = self.jitted.lower(*args, **kwargs)
        *_, key = self._parts(args, kwargs)
        return lowered.compile if key is None else functools.partial(_load_or_compile, lowered)

    def _parts(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[list[Any], dict[str, Any], Hashable]:
        """Return the arguments that are not static, and what selects an executable for a call."""
        arrays = [each for place, each in enumerate(args) if place not in self._static]
        named = {name: each for name, each in kwargs.items() if name not in self._static}
        static = (item for item in (*enumerate(args), *kwargs.items()) if item[0] in self._static)
        types = _types((arrays, named))
        return arrays, named, None if types is None else (types, *static)


def kept_jit[R](*static: str) -> Callable[[Callable[..., R]], KeptFunction[R]]:
    """Decorate a function as `jax.jit` would, given the names of its static arguments."""
    return functools.partial(KeptFunction, static=static)


def _types(arrays: Any) -> Hashable:
    """Describe a call's arrays, or return None unless it would run at once on the first device."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_default_device is not None:
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    leaves, structure = jax.tree.flatten(arrays)
    types = [structure, config.jax_enable_x64, config.jax_default_matmul_precision]
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer) or getattr(leaf, "committed", False):
            return None
        # Comparing these is quicker than asking JAX, which would double a small call's time.
        types.append(getattr(leaf, "aval", None) or (np.shape(leaf), np.result_type(leaf)))
    return tuple(types)


def _load_or_compile(lowered: Lowered) -> Compiled:
    path = _entry(lowered)
    if path is None:
        return lowered.compile()
    if (content := cache.fetch(path)) is not None:
        # Whatever XLA has against an entry, compiling again mends it.
        with suppress(Exception):
            return serialize_executable.deserialize_and_load(
                content, lowered.in_tree, lowered.out_tree, None, jax.local_devices()[:1]
            )
    start = time.monotonic()
    compiled = lowered.compile()
    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    if time.monotonic() - start >= min(least, _WORTH_KEEPING):
        # Not every back end can serialise.
        with suppress(Exception):
            cache.store(path, serialize_executable.serialize(compiled)[0])
    return compiled


def _entry(lowered: Lowered) -> Path | None:
    """Return the file for a program's executable, or None if it is not to be kept."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return None
    if not _types_survive_pickling():
        return None
    # JAX passes large constants as hidden arguments, which it stores with the executable.
    constants = [np.asarray(each) for each in getattr(lowered._lowering, "const_args", ())]
    module: Any = lowered.compiler_ir()
    main: Any = SymbolTable(module.operation)["main"]
    leaves = jax.tree.leaves(lowered.args_info)
    text = lowered.as_text()
    # A host callback is an address in this process.
    if len(main.arguments) != len(constants) + len(leaves) or "_callback" in text:
        return None
    device = jax.local_devices()[0]
    machine = device.id, device.device_kind, device.client.platform_version
    compiler = _FORMAT, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS")
    options = [(name, value) for name, value in settings.items() if _OPTIONS.search(name)]
    digest = hashlib.sha256(repr((machine, compiler, options, lowered.out_info, text)).encode())
    for constant in constants:
        digest.update(constant.tobytes())
    name = module.operation.attributes["sym_name"].value
    return cache.folder(processor_tag()) / f"{name}-{digest.hexdigest()[:32]}"


@functools.cache
def _types_survive_pickling() -> bool:
    """Whether a loaded executable's results have the very types of a compiled one's."""
    array_type = jax.typeof(np.float32(0))
    # JAX 0.12 pickles a copy of its one automatic layout, and `lax.cond` refuses arrays with that.
    if repr(layout := getattr(array_type, "layout", None)) == "AutoLayout":
        copyreg.pickle(type(layout), repr)
    with suppress(Exception):
        return bool(pickle.loads(pickle.dumps(array_type)) == array_type)
    return False
