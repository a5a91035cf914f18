"""`ifol.solve` and `ifol.rollout` of inputs that JAX is tracing.

The host makes the very call that it would make untraced, for the whole batch and all time steps.
`implicit` then gives that result its derivatives.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._assembly.jax.system import System
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.states import Update
from ifol_fenicsx._runtime.pytree import Array, precision
from ifol_fenicsx._solvers import implicit
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.solution import Solution
from ifol_fenicsx._solvers.stepping import Timeline, TimeLoop, repeat, split_rows


def solve(corrector: Corrector, batch: Batch, guess: Array | None, throw: bool) -> Solution:
    """Do as `Corrector.solve` for checked arguments, as a JAX function. Collective."""
    problem = corrector.problem

    def work(rows: Batch, guesses: np.ndarray) -> Solution:
        given = None if guess is None else problem.in_users_order(guesses)
        return corrector.solve(rows.arrays, given, throw)

    found = _from_host(problem, work, (len(problem.guess),), batch, guess)
    u = _differentiable(corrector, batch, found.u, None, None)
    return replace(found, u=problem.in_users_order(u))


def rollout(corrector: Corrector, timeline: Timeline, throw: bool, states: bool) -> Solution:
    """Do as `Corrector.rollout` for checked arguments, as a JAX function. Collective."""
    problem, steps = corrector.problem, timeline.steps

    def work(rows: Batch, _: np.ndarray) -> Solution:
        schedule = {name: rows.arrays[name] for name in timeline.scheduled}
        return corrector.rollout(rows.arrays, steps, schedule, throw)

    found = _from_host(problem, work, (steps, len(problem.guess)), timeline.batch, None)
    update = problem.require_states("A rollout").update(precision())
    loop = TimeLoop(timeline.scheduled, steps, states)
    rows = _differentiable(corrector, timeline.batch, found.u, update, loop)
    kept: dict[str, Array] = {}
    if states:
        rows, kept = split_rows(problem, rows)
    return replace(found, u=problem.in_users_order(rows), states=kept)


def _from_host(
    problem: DiscreteProblem,
    work: Callable[[Batch, np.ndarray], Solution],
    shape: tuple[int, ...],
    batch: Batch,
    guess: Array | None,
) -> Solution:
    """Return the host's solution, in the solvers' order and with no derivatives."""
    size = math.prod(shape)

    def as_rows(rows: Batch, guesses: np.ndarray) -> np.ndarray:
        found = work(rows, guesses)
        u = problem.in_solvers_order(found.u).reshape(len(guesses), size)
        return np.c_[u, found.converged, found.iterations, found.error_estimate, found.fallback]

    guess = jnp.asarray(jnp.zeros(0) if guess is None else guess, precision())
    guess, (batched, shared) = jax.lax.stop_gradient((guess, batch.split(precision())))

    def one(x: dict[str, Array], guess: Array) -> jax.Array:
        return implicit.on_host(problem, as_rows, size + 4, x | shared, guess)

    if batch.size is not None:
        one = jax.vmap(one, (0, 0 if guess.ndim > 1 else None))
    rows: Array = one(batched, guess)
    converged, iterations, error, fallback = (rows[..., size + i] for i in range(4))
    u = rows[..., :size].reshape(*rows.shape[:-1], *shape)
    message = np.full(converged.shape, "")
    return Solution(u, converged > 0, iterations.astype(int), error, fallback > 0, message)


def _differentiable(
    corrector: Corrector, batch: Batch, u: Array, update: Update | None, loop: TimeLoop | None
) -> jax.Array:
    """Give solutions their derivatives, by code that is compiled once for each solver and shape."""
    problem = corrector.problem
    compiled = problem.cached(
        (_attach, corrector.kind, corrector.rtol),
        lambda: jax.jit(partial(_attach, corrector), static_argnums=(0, 1)),
    )
    arrays = problem.system(precision()), update, *batch.split(precision()), u
    return compiled(batch.size, loop, *arrays)


def _attach(
    corrector: Corrector,
    size: int | None,
    loop: TimeLoop | None,
    system: System,
    update: Update,
    batched: dict[str, Array],
    shared: dict[str, Array],
    u: Array,
) -> jax.Array:
    names = list(corrector.problem.inputs)
    # The solution is sliced like one more input, which has a name longer than any other.
    known = "_" * (1 + max(map(len, names), default=0))

    def step(x: dict[str, Array], _: Array | None = None) -> jax.Array:
        return implicit.with_derivatives(corrector, system, {n: x[n] for n in names}, x[known])

    function: implicit.Function = step
    if loop is not None:
        loop = loop._replace(scheduled=(*loop.scheduled, known))
        function = partial(repeat, step, update, loop, jnp.zeros(0, u.dtype))
    varying = frozenset(() if size is None else [*batched, known])
    return implicit.over(corrector, Batch(batched | shared | {known: u}, varying, size), function)
