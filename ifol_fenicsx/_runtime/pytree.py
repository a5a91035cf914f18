"""Frozen records whose arrays reach compiled functions as arguments, not as constants."""

import dataclasses
from typing import Any, dataclass_transform

import jax
import numpy as np
from numpy.typing import DTypeLike

# A record is built from NumPy arrays, holds JAX arrays on a device and tracers under `jit`.
type Array = Any


def static(**options: Any) -> Any:
    """Mark a field as part of a record's structure; it must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record[T](cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a JAX pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def precision() -> np.dtype:
    """Return the float type that JAX's x64 setting selects now."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(tree: object) -> bool:
    """Return whether JAX is tracing any array in a tree."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def to_device[T](tree: T, dtype: DTypeLike) -> T:
    """Copy a tree of arrays to the default device, floats as `dtype` and indices as int32."""

    def convert(leaf: Array) -> jax.Array:
        array = np.asarray(leaf)
        target = {"f": dtype, "i": np.int32}.get(array.dtype.kind, array.dtype)
        return jax.device_put(array.astype(target, order="C"))

    # The copies are cached, so they must not belong to a trace that happens to be open.
    with jax.core.eval_context():
        return jax.tree.map(convert, tree)


def take(array: Array, indices: Array) -> jax.Array:
    """Gather rows at indices known to be valid, which spares XLA the bounds handling."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, indices: Array, values: Array) -> jax.Array:
    """Add values to the rows at indices known to be valid."""
    return array.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
