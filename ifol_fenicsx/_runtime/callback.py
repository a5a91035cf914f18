"""One JAX primitive for work done on the host, differentiable to any order in either mode.

`jax.pure_callback` with a `custom_jvp` cannot be transposed, and with a `custom_vjp` has no forward
mode. Here each derivative is another function of the same kind, so the rules close on themselves.

XLA runs independent callbacks in any order, and drops those whose results it finds unused. Both
depend on the sizes of the arrays, which differ from rank to rank. So a function that sends messages
has an ordered effect: JAX chains all such calls, derivatives too, by a token in the order in which
they were traced, and XLA keeps every one.
"""

import math
from abc import ABC, abstractmethod
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import effects
from jax.extend.core import Effect, Primitive
from jax.interpreters import ad, batching, mlir

from ifol_fenicsx._runtime.funnel import on_serving_thread, require_permission


class HostFunction(ABC):
    """A function from flat arrays to one flat array, computed in NumPy.

    Attributes:
        size: The length of the result.
        collective: Whether all ranks of a split mesh must compute it together.
    """

    size: int
    collective = False

    @abstractmethod
    def compute(self, *arrays: np.ndarray) -> np.ndarray:
        """Return the value for one sample."""

    def compute_batch(self, *arrays: np.ndarray) -> np.ndarray:
        """Return the values for several samples, which lie along the first axis."""
        return np.array([self.compute(*sample) for sample in zip(*arrays, strict=True)])

    def tangent(self, position: int) -> "HostFunction | None":
        """Return the derivative in one argument, with its direction last; None if it is zero."""
        raise NotImplementedError(f"{type(self).__name__} has no derivative of its own.")

    def transpose(self, position: int) -> "HostFunction":
        """Return the transpose in a linear argument, with the cotangent in that one's place."""
        raise NotImplementedError(f"{type(self).__name__} has no transpose of its own.")

    def __call__(self, *arrays: Any) -> jax.Array:
        """Apply the function inside JAX."""
        return _host.bind(*equally_varying(arrays), function=self)


def equally_varying[T](tree: T) -> T:
    """Inside `shard_map`, mark all arrays as differing between the devices if any does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    zero = sum(jnp.zeros_like(leaf, shape=()) for leaf in jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: leaf + zero, tree)


class _Messages(Effect):
    """The effect of a collective function."""


_MESSAGES = _Messages()
# JAX has no public way to declare an effect.
effects.ordered_effects.add_type(_Messages)
effects.lowerable_effects.add_type(_Messages)
effects.control_flow_allowed_effects.add_type(_Messages)
effects.custom_derivatives_allowed_effects.add_type(_Messages)
effects.remat_allowed_effects.add_type(_Messages)


def _effects(function: HostFunction) -> set[Effect]:
    return {_MESSAGES} if function.collective else set()


def _compute(function: HostFunction, arrays: list[np.ndarray]) -> np.ndarray:
    """Apply a function along any leading axes."""
    result = np.empty((*arrays[0].shape[:-1], function.size), arrays[0].dtype)
    if count := math.prod(result.shape[:-1]):
        rows = (array.reshape(count, array.shape[-1]) for array in arrays)
        result[...] = function.compute_batch(*rows).reshape(result.shape)
    return result


def _eagerly(*arrays: jax.Array, function: HostFunction) -> jax.Array:
    if function.collective:
        jax.effects_barrier()
    return jax.device_put(_compute(function, [np.asarray(array) for array in arrays]))


def _abstract(*arrays: Any, function: HostFunction) -> Any:
    shape = *arrays[0].shape[:-1], function.size
    return arrays[0].update(shape=shape, weak_type=False), _effects(function)


def _jvp(primals: Any, tangents: Any, *, function: HostFunction) -> tuple[Any, Any]:
    value = function(*primals)
    terms = [
        derivative(*primals, tangent)
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero) and (derivative := function.tangent(position))
    ]
    return value, reduce(jnp.add, terms) if terms else ad.Zero(jax.typeof(value).to_tangent_aval())


def _transpose(cotangent: Any, *arrays: Any, function: HostFunction) -> list[Any]:
    (position,) = (i for i, array in enumerate(arrays) if ad.is_undefined_primal(array))
    results: list[Any] = [None] * len(arrays)
    if not isinstance(cotangent, ad.Zero):
        swapped = *arrays[:position], cotangent, *arrays[position + 1 :]
        results[position] = function.transpose(position)(*swapped)
    return results


def _batch(arrays: Any, axes: Any, *, function: HostFunction) -> tuple[Any, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    return function(*(batching.bdim_at_front(array, axis, size) for array, axis in pairs)), 0


def _call_back(*arrays: Any, function: HostFunction) -> jax.Array:
    # The callback's thread does not see a `jax.enable_x64` context and would round float64, so
    # numbers travel as their bits.
    dtype = arrays[0].dtype
    bits = [jax.lax.bitcast_convert_type(array, np.uint16) for array in arrays]
    return jax.lax.bitcast_convert_type(_bits.bind(*bits, function=function, dtype=dtype), dtype)


def _abstract_bits(*bits: Any, function: HostFunction, dtype: np.dtype) -> Any:
    shape = *bits[0].shape[:-2], function.size, dtype.itemsize // 2
    return bits[0].update(shape=shape), _effects(function)


def _lower_bits(context: Any, *operands: Any, function: HostFunction, dtype: np.dtype) -> Any:
    def callback(*bits: np.ndarray) -> tuple[np.ndarray]:
        if function.collective:
            require_permission()
        arrays = [np.ascontiguousarray(part).view(dtype)[..., 0] for part in bits]
        return (_compute(function, arrays)[..., None].view(np.uint16),)

    # Unlike pure_callback this hands over NumPy arrays without queueing work on the thread pool
    # that is waiting for it, which can deadlock on few cores.
    results, token, _ = mlir.emit_python_callback(
        context,
        lambda *bits: on_serving_thread(partial(callback, *bits)),
        context.tokens_in.get(_MESSAGES) if function.collective else None,
        list(operands),
        context.avals_in,
        context.avals_out,
        has_side_effect=function.collective,
        returns_token=function.collective,
    )
    if function.collective:
        context.set_tokens_out(context.tokens_in.update_tokens(mlir.TokenSet({_MESSAGES: token})))
    return results


_bits = Primitive("ifol_callback")
_bits.def_effectful_abstract_eval(_abstract_bits)
mlir.register_lowering(_bits, _lower_bits, cacheable=False)

_host = Primitive("ifol_host_callback")
_host.def_impl(_eagerly)
_host.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_host, mlir.lower_fun(_call_back, multiple_results=False), cacheable=False)
ad.primitive_jvps[_host] = _jvp
ad.primitive_transposes[_host] = _transpose
batching.primitive_batchers[_host] = _batch
