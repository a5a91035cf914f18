"""The outputs of an operator's answers: by a shortcut where there is one, and else of the field."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._operator import cautions
from ifol_fenicsx._operator.answers import Answers
from ifol_fenicsx._operator.basis import PlacedBasis
from ifol_fenicsx._operator.guesses import Guess
from ifol_fenicsx._operator.means import solutions
from ifol_fenicsx._operator.pipeline import Call, Pipeline
from ifol_fenicsx._operator.screen import Route
from ifol_fenicsx._operator.shortcuts import Shortcuts
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.outputs.evaluation import Outputs, Values
from ifol_fenicsx._problem.outputs.kinds import Reaction
from ifol_fenicsx._problem.timeline import Timeline, check_timeline
from ifol_fenicsx._runtime.pytree import Array, is_traced, precision

type Rows = dict[str, np.ndarray]

# A reaction magnifies rough errors, so where training has not measured it solves go this far.
_REACTION_RTOL = 1e-7
# The most values of fields that are held at once.
_VALUES = 2**25
# The most samples in one call of a shortcut, and of the outputs of whole fields.
_SAMPLES, _EVALUATED = 256, 16


class Question(NamedTuple):
    """Which outputs are wanted, and of what.

    Attributes:
        route: The pipeline that answers.
        names: The outputs.
        balance: Whether a reaction may be taken as in `balance.py`.
        times: For a rollout, its steps and schedule. Its batch is not read.
    """

    route: Pipeline
    names: Sequence[str]
    balance: bool = True
    times: Timeline | None = None

    def timeline(self, batch: Batch) -> Timeline:
        """Return the rollout of some samples."""
        assert self.times is not None
        return replace(self.times, batch=batch)


class OperatorOutputs:
    """Every method is collective.

    Args:
        answers: The operator's answers on its mesh.
        choose: Gives the pipeline of a call, for an `rtol` or for None.
        basis: The operator's basis, if it has one.
        exact: Whether the equations are those of training.
    """

    def __init__(
        self,
        answers: Answers,
        choose: Callable[[Call, float | None], Pipeline],
        basis: PlacedBasis | None,
        exact: bool,
    ) -> None:
        self._answers, self._choose, self.problem = answers, choose, answers.problem
        self._outputs = Outputs.of(self.problem).required()
        self._latent = exact and basis is not None and basis.has_encoder
        self.shortcuts = None if basis is None else Shortcuts(basis, exact)
        reactions = [n for n, each in self.problem.outputs.items() if isinstance(each, Reaction)]
        self._unmeasured = [] if exact else reactions
        self._dofs = int(self.problem.ranks.add(self.problem.ranks.owned))

    def __call__(
        self,
        x: Mapping[str, Any],
        draft: bool,
        rtol: float | None,
        steps: int | None,
        schedule: Any,
    ) -> Values:
        """Do as `Operator.outputs`."""
        if draft and (rtol is not None or steps is not None):
            raise ValueError("draft=True gives one quick answer. Drop it, or rtol and steps.")
        if schedule is not None and steps is None:
            raise ValueError("A schedule needs the number of its time steps, as steps=.")
        if self._unmeasured and draft:
            raise ValueError(
                f"The reaction {self._unmeasured[0]!r} of a draft means nothing on another mesh, "
                "or for other equations, than those of training. Leave draft=True out."
            )
        if self._unmeasured and rtol is None:
            rtol = _REACTION_RTOL
        if steps is None:
            batch, times = self.problem.check(x), None
            route = self._choose("draft" if draft else "predict", rtol)
        else:
            times = check_timeline(self.problem, x, steps, schedule)
            batch, route = times.batch, self._choose("rollout", rtol)
        question = Question(route, self._outputs.names, route.corrects == "doubtful", times)
        if is_traced(batch.arrays):
            return self._outputs.for_user(self._traced(question, batch))
        with jax.core.eval_context():
            return self._checked(self.answer(question, batch), batch, route.corrects != "none")

    def answer(self, question: Question, batch: Batch) -> Rows:
        """Return some outputs in NumPy, with no warnings."""
        short = self._by_shortcut(question, batch)
        if short is None:
            return self._of_fields(question, batch)
        # Ranks on unlike processors may round differently.
        found, rows = short[0], np.flatnonzero(self.problem.ranks.add(short[1]))
        if len(rows):
            for name, values in self._of_fields(question, batch.part(rows)).items():
                found[name][... if batch.size is None else rows] = values
        return found

    def routes(self, names: Sequence[str], rtol: float, steps: int | None) -> list[Route]:
        """Return the ways to some outputs of random samples, from the cheapest to solves."""
        if set(names) & set(self._unmeasured):
            rtol = _REACTION_RTOL
        with jax.enable_x64(False):
            quick = self._choose("rollout" if steps else "predict", None)
        guesses = [quick] if quick.corrects == "doubtful" else []
        if self.shortcuts is not None and not steps:
            guesses.insert(0, Pipeline("draft"))
        times = Timeline(Batch({}, frozenset(), None), (), steps) if steps else None
        exact = Question(self._choose("rollout" if steps else "solve", rtol), names, True, times)
        routes = [partial(self._guessed, exact._replace(route=route)) for route in guesses]
        return [*routes, partial(self._solved, exact)]

    def _guessed(self, question: Question, batch: Batch) -> Rows:
        with jax.enable_x64(False):
            short = self._by_shortcut(question, batch)
            if short is None:
                return self._of_fields(question, batch)
        found, doubtful = short[0], self.problem.ranks.add(short[1]) > 0
        for values in found.values():
            values[doubtful] = np.nan
        return found

    def _solved(self, question: Question, batch: Batch) -> Rows:
        """Answer by solves, and raise if one fails."""
        corrector, times = self._answers.corrector(question.route, progress=False), question.times

        def solve(part: Batch) -> np.ndarray:
            if times is None:
                return solutions(corrector, part)
            found = corrector.rollout(part.arrays, times.steps, None, True)
            return self.problem.in_solvers_order(found.u)

        with jax.enable_x64(True):
            return self._in_parts(solve, question, batch)

    def _traced(self, question: Question, batch: Batch) -> Values:
        def whole() -> Values:
            return self._evaluate(self._fields(question, batch), question, batch)

        short = self._by_shortcut(question, batch)
        if short is None:
            return whole()
        found, doubtful = short

        def chosen(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(jnp.expand_dims(doubtful, range(doubtful.ndim, old.ndim)), new, old)

        mend = jax.checkpoint(lambda found: jax.tree.map(chosen, whole(), found))
        return jax.lax.cond(doubtful.any(), mend, lambda found: found, found)

    def _by_shortcut(
        self, question: Question, batch: Batch
    ) -> tuple[dict[str, Array], Array] | None:
        """Return some outputs and which samples are in doubt, if the pipeline has a shortcut."""
        route, names, balance, times = question
        shortcuts, draft = self.shortcuts, route.guess == "draft"
        if shortcuts is None or route.corrects == "all" or batch.size == 0:
            return None
        if not (draft or self._latent) or not shortcuts.reach(names, times is not None):
            return None

        def answer(part: Batch) -> tuple[Values, Array] | None:
            if times is None:
                return shortcuts(part, names, draft, balance)
            return shortcuts.history(question.timeline(part), names)

        if is_traced(batch.arrays):
            return answer(batch)
        if batch.size is None:
            return jax.tree.map(np.array, answer(batch))
        kept = self.problem.ranks.add(len(shortcuts.on_host(names, balance).dofs))
        most = int(np.clip(_VALUES // (kept * (times.steps if times else 1)), 1, _SAMPLES))
        return _in_chunks(lambda rows: answer(batch.part(rows)), batch, most)

    def _of_fields(self, question: Question, batch: Batch) -> Rows:
        # A solution keeps its digits until its outputs are taken.
        with jax.enable_x64(question.route.corrects == "all" or precision() == np.float64):
            return self._in_parts(partial(self._fields, question), question, batch)

    def _in_parts(self, fields: Callable[[Batch], Array], question: Question, batch: Batch) -> Rows:
        """Answer and evaluate as many samples at a time as fit the memory."""
        if not batch.size:
            return jax.tree.map(np.array, self._evaluate(fields(batch), question, batch))

        def evaluated(part: Batch) -> Rows:
            def some(rows: np.ndarray) -> Values:
                return self._evaluate(u[rows], question, part.part(rows))

            u = np.asarray(fields(part))
            return _in_chunks(some, part, _EVALUATED)

        most = max(1, _VALUES // (self._dofs * (question.times.steps if question.times else 1)))
        parts = [evaluated(batch.part(slice(i, i + most))) for i in range(0, batch.size, most)]
        return {name: np.concatenate([part[name] for part in parts]) for name in question.names}

    def _fields(self, question: Question, batch: Batch) -> jax.Array:
        if question.times is None:
            return self._answers(question.route, batch).u
        return self._answers.history(question.route, question.timeline(batch)).u

    def _evaluate(self, u: Array, question: Question, batch: Batch) -> Values:
        if question.balance and self.shortcuts is not None:
            outputs = self.shortcuts.of_whole_fields(question.names)
        else:
            outputs = self._outputs.on_device(question.names)
        if question.times is None:
            return self._outputs(u, batch, outputs)
        return self._outputs.history(u, question.timeline(batch), outputs)

    def _checked(self, found: Rows, batch: Batch, corrected: bool) -> Values:
        """Warn as `predict` does of samples that have no answer, whose outputs are all NaN."""
        axes = () if batch.size is None else (batch.size,)
        lost = np.all(
            [np.isnan(a).any(axis=tuple(range(len(axes), a.ndim))) for a in found.values()], axis=0
        )
        marks = Guess(jnp.asarray(np.where(lost, np.nan, 0.0)), corrected=corrected)
        spoiled = np.isnan(cautions.checked(self.problem, marks, batch)) & ~lost
        for values in found.values():
            values[spoiled] = np.nan
        return {name: jnp.asarray(found[name], precision()) for name in self._outputs.names}


def _in_chunks(function: Callable[[np.ndarray], object], batch: Batch, most: int) -> Array:
    """Apply a JAX function to the rows of a batch, in a few sizes of chunk, as each is compiled."""
    count = batch.size or 1
    size = 2 ** min(int(math.log2(most)), math.ceil(math.log2(count)))
    starts = range(0, count, size)
    parts = [function(np.arange(first, first + size).clip(max=count - 1)) for first in starts]
    return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
