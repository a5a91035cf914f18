"""How many samples fit an accelerator's memory at once."""

import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from ifol_fenicsx._runtime.gpus import sharers

_SETTING = "IFOL_DEVICE_BATCH"
_MOST_SAMPLES = 32
# The rest is for the mesh, the results, and the backward pass of a caller's `jax.grad`.
_SHARE = 1 / 3
# For an allocator that reports no limit.
_ASSUMED_BYTES = 4 * 2**30


def samples_at_once(function: Callable[[Any], Any], sample: Any) -> int:
    """Return the number of samples to vectorise a function over: the user's, or a power of two.

    Args:
        function: A function of one sample.
        sample: The shapes and types of its argument.
    """
    jaxpr = jax.make_jaxpr(function)(sample).jaxpr
    # The host takes samples one by one anyway. And the ranks of a split mesh, whose parts differ in
    # size, would send their messages in different orders if they chose different numbers.
    if any(each.primitive.name == "ifol_host_callback" for each in _equations(jaxpr)):
        return 1
    if setting := os.environ.get(_SETTING):
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"{_SETTING} must be a number of samples, as 8, not {setting!r}.")
        return int(setting)
    fitting = _SHARE * device_bytes() / max(peak_bytes(jaxpr), 1)
    return min(_MOST_SAMPLES, 2 ** int(math.log2(max(fitting, 1))))


def device_bytes() -> int:
    """Return the memory that JAX may use on the smallest of this process's devices."""
    reports = (device.memory_stats() or {} for device in jax.local_devices())
    return min(report.get("bytes_limit") or _ASSUMED_BYTES for report in reports) // sharers()


def peak_bytes(jaxpr: core.Jaxpr) -> int:
    """Estimate a program's temporary memory by liveness analysis, as if XLA fused nothing."""
    last_use = {id(v): i for i, equation in enumerate(jaxpr.eqns) for v in equation.invars}
    last_use |= {id(variable): len(jaxpr.eqns) for variable in jaxpr.outvars}
    freed = [0] * (len(jaxpr.eqns) + 1)
    live = peak = 0
    for number, equation in enumerate(jaxpr.eqns):
        inner = max(map(peak_bytes, _bodies(equation)), default=0)
        peak = max(peak, live + inner)
        for variable in equation.outvars:
            value: Any = variable.aval
            size = value.size * value.dtype.itemsize if hasattr(value, "dtype") else 0
            live += size
            freed[last_use.get(id(variable), number)] += size
        peak = max(peak, live)
        live -= freed[number]
    return peak


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _bodies(equation):
            yield from _equations(inner)


def _bodies(equation: core.JaxprEqn) -> Iterator[core.Jaxpr]:
    """Yield the programs that a call, loop or branch holds."""
    for parameter in equation.params.values():
        for each in parameter if isinstance(parameter, tuple) else (parameter,):
            if isinstance(each, core.Jaxpr):
                yield each
            elif isinstance(each, core.ClosedJaxpr):
                yield each.jaxpr
