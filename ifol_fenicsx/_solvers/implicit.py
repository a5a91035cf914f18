"""A solve as a JAX function, differentiated through the equations that its result satisfies.

By the implicit function theorem du = -J^-1 dF/dx dx. JAX differentiates the residual F, and the
solves with J run on the host, for a whole batch at once.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.callback import HostFunction
from ifol_fenicsx._runtime.pytree import Array, precision
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.solution import bad_inputs

type Function = Callable[[dict[str, Array]], jax.Array]

# JAX holds the residual's intermediate values for all samples that go to the host together.
_DOFS_AT_ONCE = 2**19


class _OnHost(HostFunction):
    """Runs `work(batch, *vectors)` on the host. Its arguments are the vectors, then the inputs."""

    def __init__(self, corrector: Corrector, work: Callable[..., Any]) -> None:
        self._inputs, self._work = corrector.problem.inputs, work
        self.size = len(corrector.equations.free)

    def compute(self, *arrays: np.ndarray) -> np.ndarray:
        return self.compute_batch(*(array[None] for array in arrays))[0]

    def compute_batch(self, *arrays: np.ndarray) -> np.ndarray:
        count, given = len(arrays[0]), [array[:, 1:].astype(np.float64) for array in arrays]
        x = {
            name: given.pop().reshape(count, *e.shape) for name, e in reversed(self._inputs.items())
        }
        return np.asarray(self._work(Batch(x, frozenset(x), count), *given))

    def on(self, x: dict[str, Array], *vectors: Array) -> jax.Array:
        """Apply the work inside JAX."""
        arrays = *vectors, *(x[name] for name in self._inputs)
        # Padded by one entry, as a callback cannot take an empty array.
        return self(*(jnp.pad(array.reshape(-1), (1, 0)) for array in arrays))


def solution(
    corrector: Corrector, predict: Function | None, x: dict[str, Array], guess: Array | None = None
) -> jax.Array:
    """Return one sample's solution, started from a guess that is not empty, or a prediction."""
    system, fixed = corrector.problem.system(precision()), jax.lax.stop_gradient(x)
    free = system.boundary.free

    def solve(batch: Batch, guess: np.ndarray) -> np.ndarray:
        faults = bad_inputs(corrector.equations, batch)
        found = corrector.solve_checked(batch, None, faults, guess if guess.size else None)
        for cause in set(found.message[~found.converged]):
            warnings.warn(f"A sample was not solved, and its result is NaN: {cause}.", stacklevel=1)
        return np.where(found.converged[:, None], found.u, np.nan)

    if guess is None or not guess.size:
        guess = predict(fixed) if predict else jnp.zeros(0, precision())
    u = _OnHost(corrector, solve).on(fixed, guess)

    def linear(transposed: bool) -> Callable[[Any, Array], jax.Array]:
        host = _OnHost(corrector, lambda *given: corrector.solve_linear(*given, transposed))  # type: ignore[call-arg]
        return lambda _, rhs: jnp.where(free, host.on(fixed, u, rhs), rhs)

    # The host's linear solves keep to any constraints, so J^-1 is the inverse under those.
    dirichlet = corrector.problem.constraints.with_slaves(system.boundary.at(x))

    def equation(interior: Array) -> jax.Array:
        return jnp.where(
            free, system.residual(jnp.where(free, interior, 0) + dirichlet, x), interior
        )

    def tangent_solve(jacobian: Any, rhs: Array) -> jax.Array:
        return jax.lax.custom_linear_solve(jacobian, rhs, linear(False), linear(True))

    start = jnp.where(free, u - jax.lax.stop_gradient(dirichlet), 0)
    interior = jax.lax.custom_root(equation, start, lambda _, root: root, tangent_solve)
    return jnp.where(jnp.isnan(u), jnp.nan, jnp.where(free, interior, 0) + dirichlet)


def over(corrector: Corrector, batch: Batch, function: Function) -> jax.Array:
    """Apply a function of one sample to a batch, so that its solves reach the host together."""
    batched, shared = batch.split(precision())
    if batch.size is None:
        return function(shared)
    at_once = min(batch.size, _DOFS_AT_ONCE // corrector.equations.size)
    return jax.lax.map(lambda x: function(x | shared), batched, batch_size=max(at_once, 1))
