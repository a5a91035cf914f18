"""A user's function of the outputs: a name, a JAX function of their dict, or a list of those."""

import math
from collections.abc import Callable, Mapping
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import ufl

from ifol_fenicsx._problem.outputs.evaluation import Outputs
from ifol_fenicsx._runtime.pytree import Array


def is_of_outputs(J: Any) -> bool:
    """Return whether J is given in terms of the outputs, and not as UFL."""
    items = J if isinstance(J, list | tuple) else [J]
    ufl_kinds = ufl.BaseForm | ufl.core.expr.Expr
    of_outputs = [
        isinstance(j, str) or (callable(j) and not isinstance(j, ufl_kinds)) for j in items
    ]
    if any(of_outputs) and not all(of_outputs):
        raise TypeError("J mixes UFL with outputs. Name each functional in outputs={...}.")
    return any(of_outputs)


class Objective:
    """A checked J. Collective.

    Args:
        J: The user's name, function or list.
        outputs: The problem's outputs.
        steps: The length of their time axis, if they have one.

    Attributes:
        names: The outputs that it reads.
        shape: That of its value. A list's values stand one after another.
        event: Whether the value is true or false.
        text: What it computes.
    """

    def __init__(self, J: Any, outputs: Outputs, steps: int | None = None) -> None:
        self._several = isinstance(J, list | tuple)
        self._functions = [_function(each, outputs) for each in (J if self._several else [J])]
        time = (steps,) if steps else ()
        shapes = {name: (*time, *outputs.shape(name)) for name in outputs.required().names}
        with jax.enable_x64(True):
            given = {
                name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes.items()
            }
            try:
                traced = jax.make_jaxpr(self._value)(given)
            except KeyError as error:
                raise ValueError(f"J reads {error}, but the outputs are {outputs.names}.") from None
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "J must be a JAX function. Use jax.numpy, with where, & and | for conditions."
                ) from error
        read = [*traced.jaxpr.outvars, *(v for step in traced.eqns for v in step.invars)]
        arguments = zip(sorted(shapes), traced.jaxpr.invars, strict=True)
        self.names = tuple(name for name, given in arguments if any(given is v for v in read))
        if not self.names:
            raise ValueError(f"J depends on none of the outputs {outputs.names}.")
        self._unread = {name: shape for name, shape in shapes.items() if name not in self.names}
        self.shape, self.event = traced.out_avals[0].shape, traced.out_avals[0].dtype == bool
        self.text = f"{traced} {[np.asarray(each).tobytes() for each in traced.consts]}"
        self._compiled = jax.jit(jax.vmap(self))

    def __call__(self, y: Mapping[str, Array]) -> jax.Array:
        """Return the value for one sample, as a flat array of floats."""
        unread = {name: jnp.zeros(shape) for name, shape in self._unread.items()}
        return self._value(unread | dict(y)).astype(float).ravel()

    def rows(self, y: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the values for a batch, in float64. They are NaN where an output is not finite."""
        count = len(y[self.names[0]])
        # A few sizes of batch serve all, as each is compiled.
        numbers = np.arange(2 ** math.ceil(math.log2(count))).clip(max=count - 1)
        with jax.enable_x64(True):
            values = self._compiled({n: np.asarray(y[n], np.float64)[numbers] for n in self.names})
        finite = np.all([np.isfinite(y[n]).reshape(count, -1).all(axis=1) for n in self.names], 0)
        return np.where(finite[:, None], np.asarray(values)[:count], np.nan)

    def require_number(self, what: str) -> None:
        """Refuse a J of several entries."""
        if math.prod(self.shape) != 1:
            raise ValueError(
                f"{what} needs one number, and J has the shape {self.shape}. Pick an entry, as in "
                f"lambda y: y[{self.names[0]!r}][0]."
            )

    def _value(self, y: dict[str, Array]) -> jax.Array:
        values = [jnp.asarray(function(y)) for function in self._functions]
        return jnp.concatenate([each.ravel() for each in values]) if self._several else values[0]


def _function(J: str | Callable[..., Any], outputs: Outputs) -> Callable[..., Any]:
    if isinstance(J, str) and J not in outputs.required().names:
        raise ValueError(f"There is no output {J!r}. The outputs are {outputs.names}.")
    return itemgetter(J) if isinstance(J, str) else J
