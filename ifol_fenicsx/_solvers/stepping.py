"""Time stepping by repeated solves: on the host, and in JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.states import States, Update
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._runtime.callback import equally_varying
from ifol_fenicsx._runtime.pytree import Array
from ifol_fenicsx._solvers.reference.equations import Equations, Sample
from ifol_fenicsx._solvers.solution import Outcome, failure


def next_inputs(problem: DiscreteProblem, x: Sample, u: np.ndarray) -> dict[str, np.ndarray]:
    """Return the inputs of the time step after the one that gave `u`, for a batch. Collective."""
    return {**x, **problem.require_states("A time step").in_rows(u, x)}


def bad_state(equations: Equations, x: Sample) -> str:
    """Say which state the last update has left undefined, if any. Collective."""
    states = equations.problem.states
    names = [name for name in (states.names if states else ()) if not equations.finite(x[name])]
    return f"the update of the state {names[0]!r} has given NaN or infinity" if names else ""


def step_through(
    equations: Equations, timeline: Timeline, x: Sample, solve: Callable[..., Outcome]
) -> Outcome:
    """Solve every step of one sample, which stops at its first failure. Collective.

    `solve` is given a step's inputs, and the last solution unless that is among them.
    """
    states, size = equations.problem.require_states("A rollout"), len(equations.free)
    x, outcomes, message = dict(x), list[Outcome](), ""
    for step in range(timeline.steps):
        now = x | {name: x[name][step] for name in timeline.scheduled}
        guess = outcomes[-1].u if step and states.previous is None else None
        fault = message or bad_state(equations, now)
        outcomes.append(failure(size, fault) if fault else solve(now, guess))
        if not (message or outcomes[-1].converged):
            message = f"at time step {step + 1}, {outcomes[-1].message}"
        if not message and step + 1 < timeline.steps:
            x |= states.advance(outcomes[-1].u, now)
    u, converged, iterations, estimates, fallback, _ = zip(*outcomes, strict=True)
    summary = all(converged), sum(iterations), max(estimates), any(fallback)
    return Outcome(np.array(u), *summary, message)


def history(states: States, timeline: Timeline, u: np.ndarray, quick: bool) -> dict[str, Any]:
    """Return the states after each step of solved rollouts, shape (samples, steps, ...).

    The updates are done again, so that no solver need keep them. With `quick` they are in lanes.
    """
    batch, x = timeline.batch, {}
    for name, array in batch.arrays.items():
        array = np.asarray(array, np.float64)
        x[name] = array if name in batch.batched else np.broadcast_to(array, (len(u), *array.shape))
    found = {n: np.empty((len(u), timeline.steps, *x[n].shape[1:])) for n in states.names}
    for step in range(timeline.steps):
        now = x | {name: x[name][:, step] for name in timeline.scheduled}
        for name, values in states.in_rows(u[:, step], now, quick).items():
            found[name][:, step] = x[name] = values
    return found


class TimeLoop(NamedTuple):
    """The inputs that have a time axis, the number of steps, and whether states are returned."""

    scheduled: tuple[str, ...]
    steps: int
    states: bool


def repeat(
    step: Callable[..., jax.Array],
    update: Update,
    plan: TimeLoop,
    first: Array,
    x: dict[str, Array],
) -> jax.Array:
    """Take one sample's time steps in JAX.

    Args:
        step: Gives the solution for some inputs. It is also given the last one, as a first guess.
        update: Gives the states that follow.
        plan: What to do.
        first: What `step` is given at first. If it is empty, so is every later guess.
        x: The inputs.

    Returns:
        A row for each step: its solution, and then the states if the plan asks for them.
    """

    @jax.checkpoint
    def advance(carried: Any, scheduled: dict[str, Array]) -> tuple[Any, jax.Array]:
        guess, states = carried
        now = x | scheduled | states
        states = update(u := step(now, guess), now)
        kept = [states[name].reshape(-1) for name in update.names if plan.states]
        return (jax.lax.stop_gradient(u[: len(guess)]), states), jnp.concatenate([u, *kept])

    first, x = equally_varying((first, x))
    start = first, {name: x[name] for name in update.names}
    return jax.lax.scan(advance, start, {n: x[n] for n in plan.scheduled}, length=plan.steps)[1]


def split_rows(problem: DiscreteProblem, rows: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    """Take apart the rows that `repeat` returns with states, for the user."""
    shapes = {n: problem.inputs[n].shape for n in problem.require_states("A rollout").names}
    sizes = [len(problem.guess), *(int(np.prod(shape)) for shape in shapes.values())]
    u, *parts = jax.lax.split(rows, sizes, rows.ndim - 1)
    pairs = zip(shapes.items(), parts, strict=True)
    states = {name: part.reshape(*rows.shape[:-1], *shape) for (name, shape), part in pairs}
    return u, problem.states_for_user(states)
