"""A solve as a JAX function, differentiated through the equations that its result satisfies.

By the implicit function theorem du = -J^-1 dF/dx dx. JAX differentiates the residual F, and the
solves with J run on the host, for a whole batch at once.
"""

import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._assembly.jax.system import System
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._runtime.callback import HostFunction, equally_varying
from ifol_fenicsx._runtime.pytree import Array, precision
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.solution import bad_inputs

type Function = Callable[[dict[str, Array]], jax.Array]
type Work = Callable[..., np.ndarray]

WANTED = "(wanted)"
"""A key among a sample's inputs, whose value says whether to solve it."""

# JAX holds the residual's intermediate values for all samples that go to the host together.
_DOFS_AT_ONCE = 2**19


class _OnHost(HostFunction):
    """Runs `work(batch, *vectors)` on the host. Its arguments are the vectors, then the inputs."""

    def __init__(
        self, work: Work, shapes: dict[str, tuple[int, ...]], size: int, split: bool
    ) -> None:
        self._work, self._shapes, self.size, self.collective = work, shapes, size, split

    def compute(self, *arrays: np.ndarray) -> np.ndarray:
        return self.compute_batch(*(array[None] for array in arrays))[0]

    def compute_batch(self, *arrays: np.ndarray) -> np.ndarray:
        count, given = len(arrays[0]), [array[:, 1:].astype(np.float64) for array in arrays]
        x = {
            name: given.pop().reshape(count, *shape)
            for name, shape in reversed(self._shapes.items())
        }
        return np.asarray(self._work(Batch(x, frozenset(x), count), *given))


def on_host(
    problem: DiscreteProblem, work: Work, size: int, x: dict[str, Array], *vectors: Array
) -> jax.Array:
    """Return `size` numbers for one sample. It cannot be differentiated. Collective.

    Under `vmap`, `work(batch, *vectors)` is called once, and returns a row for each sample.
    """
    shapes = {name: x[name].shape for name in problem.inputs}
    arrays = *vectors, *(x[name] for name in shapes)
    # Padded by one entry, as a callback cannot take an empty array.
    padded = (jnp.pad(array.reshape(-1), (1, 0)) for array in arrays)
    return _OnHost(work, shapes, size, problem.ranks.split)(*padded)


def solution(
    corrector: Corrector, predict: Function | None, x: dict[str, Array], guess: Array | None = None
) -> jax.Array:
    """Return one sample's solution, started from a guess that is not empty, or a prediction.

    If `x[WANTED]` is there and zero, the sample is not solved, and is NaN.
    """
    problem, wanted = corrector.problem, x.get(WANTED, np.ones((), precision()))
    x = {name: x[name] for name in problem.inputs}

    def solve(batch: Batch, guess: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        skipped = np.flatnonzero(wanted == 0).tolist()
        faults = bad_inputs(corrector.equations, batch) | dict.fromkeys(skipped, "not wanted")
        found = corrector.solve_checked(batch, None, faults, guess if guess.size else None)
        for cause in set(found.message[~found.converged & (wanted[:, 0] != 0)]):
            warnings.warn(f"A sample was not solved, and its result is NaN: {cause}.", stacklevel=1)
        return np.where(found.converged[:, None], found.u, np.nan)

    fixed = jax.lax.stop_gradient(x)
    if guess is None or not guess.size:
        guess = predict(fixed) if predict else jnp.zeros(0, precision())
    u = on_host(problem, solve, len(problem.guess), fixed, *jax.lax.stop_gradient((guess, wanted)))
    return with_derivatives(corrector, problem.system(precision()), x, u)


def with_derivatives(
    corrector: Corrector, system: System, x: dict[str, Array], u: Array
) -> jax.Array:
    """Return one sample's known solution as a function of its inputs. Collective."""
    problem, free = corrector.problem, system.boundary.free
    x, u = equally_varying((x, u))
    fixed = jax.lax.stop_gradient(x)

    def linear(transposed: bool) -> Callable[[object, Array], jax.Array]:
        solve = partial(corrector.solve_linear, transposed=transposed)
        return lambda _, rhs: jnp.where(free, on_host(problem, solve, len(u), fixed, u, rhs), rhs)

    # The host's linear solves keep to any constraints, so J^-1 is the inverse under those.
    dirichlet = problem.constraints.with_slaves(system.ranks.depend(system.boundary.at(x), x))

    def equation(interior: Array) -> jax.Array:
        return jnp.where(
            free, system.residual(jnp.where(free, interior, 0) + dirichlet, x), interior
        )

    def tangent_solve(jacobian: Callable[[Array], Array], rhs: Array) -> jax.Array:
        return jax.lax.custom_linear_solve(jacobian, rhs, linear(False), linear(True))

    start = jnp.where(free, u - jax.lax.stop_gradient(dirichlet), 0)
    interior = jax.lax.custom_root(equation, start, lambda _, root: root, tangent_solve)
    # As a factor, the NaN of a sample that has failed reaches its derivatives too.
    return jnp.where(jnp.isnan(u), jnp.nan, 1) * (jnp.where(free, interior, 0) + dirichlet)


def over(corrector: Corrector, batch: Batch, function: Function) -> jax.Array:
    """Apply a function of one sample to a batch, so that its solves reach the host together."""

    def one(x: dict[str, Array]) -> jax.Array:
        if WANTED in x:
            # The NaN of a sample that is not wanted must not reach the derivatives.
            x = {n: jnp.where(x[WANTED], a, jax.lax.stop_gradient(a)) for n, a in x.items()}
        return function(x)

    batched, shared = batch.split(precision())
    if batch.size is None:
        return one(shared)
    at_once = min(batch.size, _DOFS_AT_ONCE // corrector.equations.size)
    return jax.lax.map(lambda x: one(x | shared), batched, batch_size=max(at_once, 1))
