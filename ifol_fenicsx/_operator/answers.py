"""Running a pipeline: the guess, and then the corrector for the samples that need it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._operator.guesses import Guess, Guesser
from ifol_fenicsx._operator.pipeline import DOUBT, HISTORY_DOUBT, Pipeline
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._runtime.pytree import Array, is_traced, precision
from ifol_fenicsx._runtime.threads import Cache
from ifol_fenicsx._solvers import implicit
from ifol_fenicsx._solvers.corrector import Corrector
from ifol_fenicsx._solvers.solution import bad_inputs
from ifol_fenicsx._solvers.stepping import TimeLoop, repeat

type Step = Callable[[dict[str, Array], Array | None], jax.Array]
"""Answers for one sample's inputs, from a first guess if it has a use for one."""

# A key among a sample's inputs, for the corrector's first guess.
_START = "(start)"


class Answers:
    """Answers on one mesh, in the solvers' order. Every method is collective.

    Args:
        problem: The problem.
        guesser: Returns a guess's model by its name.
    """

    def __init__(self, problem: DiscreteProblem, guesser: Callable[[str], Guesser]) -> None:
        self.problem, self.guesser = problem, guesser
        self._traced = Cache()

    def corrector(self, pipeline: Pipeline, progress: bool = True) -> Corrector:
        """Return a pipeline's corrector, which asks for the guess if it has a use for one."""
        name = pipeline.guess
        start = None if name is None else lambda batch: self.guesser(name).start(batch)
        return Corrector(self.problem, "ensemble", pipeline.rule, start=start, progress=progress)

    def __call__(self, pipeline: Pipeline, batch: Batch) -> Guess:
        """Answer, as a JAX function of the inputs. A sample that is not solved is NaN."""
        if pipeline.corrects == "all" or pipeline.guess is None:
            return Guess(self._solved(pipeline, batch), corrected=True)
        guess = self.guesser(pipeline.guess)(batch)
        if pipeline.corrects == "none":
            return guess
        return self._mended(guess, DOUBT, batch, partial(self._solved, pipeline))

    def history(self, pipeline: Pipeline, timeline: Timeline) -> Guess:
        """Answer for every time step, shape ([batch,] steps, dofs)."""

        def solved(batch: Batch) -> jax.Array:
            return self._solved_history(
                pipeline, Timeline(batch, timeline.scheduled, timeline.steps)
            )

        if pipeline.corrects == "all" or pipeline.guess is None:
            return Guess(solved(timeline.batch), corrected=True)
        guesser = self.guesser(pipeline.guess)
        guess = guesser.history(timeline) or self._step_by_step(guesser, timeline)
        if pipeline.corrects == "none":
            return guess
        return self._mended(guess, HISTORY_DOUBT, timeline.batch, solved)

    def states(self, timeline: Timeline, u: jax.Array) -> dict[str, jax.Array]:
        """Return the states after each step of a `history`, as a JAX function."""
        states = self.problem.require_states("A rollout")
        if states.plain:
            return {states.names[0]: u}
        update, (batched, shared) = states.update(precision()), timeline.batch.split(precision())

        def one(u: jax.Array, x: dict[str, Array]) -> dict[str, jax.Array]:
            def advance(before: dict[str, Array], now: tuple) -> tuple[dict, dict]:
                after = update(now[0], x | now[1] | before)
                return after, after

            schedule = {name: x[name] for name in timeline.scheduled}
            return jax.lax.scan(advance, {n: x[n] for n in states.names}, (u, schedule))[1]

        if timeline.batch.size is None:
            return one(u, shared)
        return jax.lax.map(lambda pair: one(pair[0], pair[1] | shared), (u, batched))

    def _mended(
        self, guess: Guess, limit: float, batch: Batch, solve: Callable[[Batch], jax.Array]
    ) -> Guess:
        """Replace the answers that are in doubt."""
        doubtful = in_doubt(guess, limit)
        if is_traced(batch.arrays):
            return Guess(self._mended_in_jax(guess, doubtful, batch, solve))
        # Ranks on unlike processors may round differently.
        rows = np.flatnonzero(self.problem.ranks.add(np.asarray(doubtful)))
        if not len(rows):
            return Guess(guess.u)
        if batch.size is None:
            return Guess(solve(batch), corrected=True)
        return Guess(guess.u.at[rows].set(solve(batch.part(rows))), corrected=True)

    def _mended_in_jax(
        self, guess: Guess, doubtful: jax.Array, batch: Batch, solve: Callable[[Batch], jax.Array]
    ) -> jax.Array:
        wanted = self.problem.ranks.allreduce(doubtful.astype(precision()))
        more, axes = {implicit.WANTED: wanted}, (1,) * (guess.u.ndim - wanted.ndim)
        if len(axes) == 1 and guess.novel is not None:
            more[_START] = jnp.where(guess.novel[..., None], jnp.nan, guess.u)
        batched = batch.batched if batch.size is None else batch.batched | set(more)
        batch = Batch(batch.arrays | jax.lax.stop_gradient(more), batched, batch.size)

        @jax.checkpoint
        def mend(u: jax.Array) -> jax.Array:
            return jnp.where(wanted.reshape(wanted.shape + axes), solve(batch), u)

        # Under `vmap` both branches run, and the host then skips the samples that are not wanted.
        return jax.lax.cond(wanted.any(), mend, lambda u: u, guess.u)

    def _solved(self, pipeline: Pipeline, batch: Batch) -> jax.Array:
        if is_traced(batch.arrays):
            corrector, step = self._implicit(pipeline, batch)
            return implicit.over(corrector, batch, lambda x: step(x, x.get(_START)))
        corrector = self.corrector(pipeline)
        found = corrector.solve_checked(batch, None, bad_inputs(corrector.equations, batch))
        found.u[~found.converged] = np.nan
        return _on_device(found.u, batch)

    def _solved_history(self, pipeline: Pipeline, timeline: Timeline) -> jax.Array:
        problem, batch = self.problem, timeline.batch
        pipeline = Pipeline(None, "all", pipeline.rule)
        if not is_traced(batch.arrays):
            schedule = {name: batch.arrays[name] for name in timeline.scheduled}
            found = self.corrector(pipeline).rollout(batch.arrays, timeline.steps, schedule, False)
            return jnp.asarray(problem.in_solvers_order(found.u), precision())
        corrector, step = self._implicit(pipeline, batch)
        first = jnp.full(0 if problem.state else len(problem.guess), jnp.nan, precision())
        return implicit.over(corrector, batch, self._loop(step, first, timeline))

    def _step_by_step(self, guesser: Guesser, timeline: Timeline) -> Guess:
        def step(x: dict[str, Array], _: Array | None) -> jax.Array:
            return guesser(Batch(x, frozenset(), None)).u

        loop = self._loop(step, jnp.zeros(0, precision()), timeline)
        batched, shared = timeline.batch.split(precision())
        if timeline.batch.size is None:
            return Guess(self.problem.ranks.run(loop, shared))
        return Guess(
            self.problem.ranks.run(partial(jax.lax.map, lambda x: loop(x | shared)), batched)
        )

    def _loop(self, step: Step, first: jax.Array, timeline: Timeline) -> implicit.Function:
        update = self.problem.require_states("A rollout").update(precision())
        return partial(
            repeat, step, update, TimeLoop(timeline.scheduled, timeline.steps, False), first
        )

    def _implicit(self, pipeline: Pipeline, batch: Batch) -> tuple[Corrector, Step]:
        """Return a pipeline's corrector, and one sample's solve by it, which is traced once."""
        corrector = Corrector(self.problem, "ensemble", pipeline.rule, progress=False)

        def start(x: dict[str, Array]) -> jax.Array:
            assert pipeline.guess is not None
            guess = self.guesser(pipeline.guess)(Batch(x, frozenset(), None))
            return guess.u if guess.novel is None else jnp.where(guess.novel, jnp.nan, guess.u)

        def make() -> Step:
            # Set up now, since a callback should not compile.
            wanted = pipeline.corrects == "all" and corrector.needs_start(batch) and pipeline.guess
            return jax.jit(partial(implicit.solution, corrector, start if wanted else None))

        return corrector, self._traced.made((pipeline, precision()), make)


def in_doubt(guess: Guess, limit: float) -> jax.Array:
    """Return which samples have unfamiliar inputs, or an estimated error above a limit."""
    assert guess.error is not None and guess.novel is not None
    return guess.novel | ~(guess.error <= limit)


def _on_device(u: np.ndarray, batch: Batch) -> jax.Array:
    u = u.astype(precision(), copy=False)
    with jax.ensure_compile_time_eval():
        return jax.device_put(u[0] if batch.size is None else u)
