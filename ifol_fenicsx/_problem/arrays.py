"""The values that a user gives for a Function or a Constant, as a checked array."""

from collections import deque
from typing import Any

import jax
import numpy as np
import ufl
from dolfinx import fem

from ifol_fenicsx._forms.functions import values_in, with_ghosts
from ifol_fenicsx._forms.weak_form import Coefficient, values_of
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.pytree import Array
from ifol_fenicsx._runtime.ranks import Ranks, shared

IMAGES_HINT = (
    "For pictures or voxels, use ifol.images(stack) as the distribution, or interpolate one: "
    "f.interpolate(ifol.images([picture], box=corners)(np.random.default_rng()))."
)


def check_array(
    value: Any, like: Coefficient, what: str, *, finite: bool = False, steps: int | None = None
) -> Array:
    """Return one sample of `like` or a batch: in NumPy, unless JAX is tracing it. Collective.

    Args:
        value: An array, a Function or a Constant, or a list of those.
        like: What the values are for. They come back in its dof order, with their owners' values
            in the ghosts.
        what: How errors name the value.
        finite: Whether to refuse NaN and infinity. Traced values are not checked.
        steps: The length of a time axis, if a sample has one.
    """
    domain = (
        like.ufl_domain() if isinstance(like, fem.Constant) else like.function_space.ufl_domain()
    )
    comm = domain.ufl_cargo().comm
    shape = values_of(like).shape if steps is None else (steps, *values_of(like).shape)
    with together(comm):
        value = plain_values(value, like, what)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in _leaves(value))
        array = jax.numpy.asarray(value) if traced else real_array(value, f"{what} is")
        if shape not in (array.shape, array.shape[1:]):
            batch = str(("batch", *shape)).replace("'", "")
            message = f"{what} must have the shape {shape} or {batch}, but it has {array.shape}."
            scalar = isinstance(like, fem.Function) and not like.ufl_shape
            if scalar and steps is None and array.ndim > 1 and min(array.shape[-2:]) > 1:
                message += f" {IMAGES_HINT}"
            raise ValueError(message)
    if comm.size > 1:
        sizes = comm.allgather(len(array) if array.ndim > len(shape) else None)
        if len(set(sizes)) > 1:
            raise ValueError(f"{what} must have one batch length on all ranks, not {sizes}.")
    if traced and comm.size == 1:
        return array
    if traced:
        array = array.astype(jax.numpy.result_type(array, float))
        if isinstance(like, fem.Constant):
            return shared(comm, array)
        return Ranks(like.function_space).ghosted(array)
    if isinstance(like, fem.Function):
        array = with_ghosts(like.function_space, np.asarray(array))
    with together(comm):
        if finite and not np.isfinite(array).all():
            where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
            raise ValueError(
                f"{what} holds NaN or infinity, first at index {where}. Give finite values."
            )
    return array


def plain_values(value: Any, like: Coefficient, what: str) -> Any:
    """Replace each Function and Constant, in lists too, by its values as `like` orders them."""
    if isinstance(value, list | tuple | deque):
        if value and isinstance(value[0], int | float):
            return list(value)
        return [plain_values(each, like, what) for each in value]
    if not isinstance(value, ufl.core.expr.Expr | fem.Expression):
        return value
    if isinstance(value, fem.Constant):
        return value.value.copy()
    if not isinstance(value, fem.Function):
        raise TypeError(f"{what} is an expression. Interpolate it into a fem.Function.")
    if isinstance(like, fem.Function):
        return values_in(like.function_space, value, what)
    raise TypeError(
        f"{what} is a Function, but the form has a Constant there. Give its value, or write the "
        "form with a Function."
    )


def real_array(value: Any, what: str) -> np.ndarray:
    """Return an array of real numbers. `what` begins the sentence of an error."""
    refuse_ufl(value, what)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{what} a sequence of arrays with unequal shapes.") from None
    if array.dtype.kind not in "biuf":
        kind = type(value).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{what} {kind}, where real numbers are needed.")
    return array


def refuse_ufl(value: Any, what: str) -> None:
    """Refuse a UFL object, which NumPy would take for a sequence and index without end."""
    if any(isinstance(leaf, ufl.core.expr.Expr) for leaf in _leaves(value)):
        raise TypeError(f"{what} a UFL object, where numbers are needed. Give its values.")


def _leaves(value: Any) -> list[Any]:
    return jax.tree.leaves(value) if isinstance(value, list | tuple) else [value]
