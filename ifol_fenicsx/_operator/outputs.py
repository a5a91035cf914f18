"""The outputs of an operator's answers."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ifol_fenicsx._operator.means import solutions
from ifol_fenicsx._operator.screen import Route
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.outputs.evaluation import Outputs, Values
from ifol_fenicsx._problem.outputs.kinds import Reaction
from ifol_fenicsx._problem.timeline import check_timeline

if TYPE_CHECKING:
    from ifol_fenicsx._operator.operator import Operator

# A reaction magnifies rough errors, so where training has not measured it solves go this far.
_REACTION_RTOL = 1e-7
# The most values of fields that are held at once.
_VALUES = 2**25


class OperatorOutputs:
    """Every method is collective."""

    def __init__(self, op: "Operator") -> None:
        self._op, self._problem = op, op._discrete
        self._outputs = Outputs.of(self._problem).required()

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
        op, problem = self._op, self._problem
        if self._unmeasured and draft:
            raise ValueError(
                f"The reaction {self._unmeasured[0]!r} of a draft means nothing on another mesh, "
                "or for other equations, than those of training. Leave draft=True out."
            )
        if self._unmeasured and rtol is None:
            rtol = _REACTION_RTOL
        if steps is not None:
            timeline = check_timeline(problem, x, steps, schedule)
            u = op.rollout(x, steps, rtol=rtol, schedule=schedule)
            return self._outputs.for_user(
                self._outputs.history(problem.in_solvers_order(u), timeline)
            )
        answer = op.draft if draft else partial(op.predict, rtol=rtol)
        return op.problem.evaluate(answer(x), x, history=False)

    def routes(self, names: Sequence[str], rtol: float, steps: int | None) -> list[Route]:
        """Return the ways to some outputs of random samples, from the cheapest to solves."""
        op, problem = self._op, self._problem
        corrector = op._corrector(_REACTION_RTOL if self._unmeasured else rtol, progress=False)
        most = max(1, _VALUES // int(problem.ranks.add(problem.ranks.owned)) // (steps or 1))

        def solved(batch: Batch) -> dict[str, np.ndarray]:
            with jax.enable_x64(True):
                if steps is None:
                    u = solutions(corrector, batch)
                    return in_chunks(
                        lambda rows: self._outputs(u[rows], batch.part(rows), names), batch, 64
                    )
                u = problem.in_solvers_order(corrector.rollout(batch.arrays, steps, None, True).u)
                timeline = check_timeline(problem, batch.arrays, steps, None)
                return jax.device_get(self._outputs.history(u, timeline, names))

        def drafted(batch: Batch) -> dict[str, np.ndarray]:
            def some(rows: np.ndarray) -> Values:
                part = batch.part(rows)
                return self._outputs(op._guesser("draft")(part).u, part, names)

            with jax.enable_x64(False):
                return in_chunks(some, batch, min(most, 1024))

        has_draft = op._archive.draft is not None and not problem.ranks.split and steps is None
        return [drafted, solved] if has_draft else [solved]

    @cached_property
    def _unmeasured(self) -> list[str]:
        """The reactions, if the problem is not that of training."""
        names = [name for name, each in self._problem.outputs.items() if isinstance(each, Reaction)]
        return [] if not names or self._op._comparison.exact else names


def in_chunks(
    function: Callable[[np.ndarray], Values], batch: Batch, most: int
) -> dict[str, np.ndarray]:
    """Apply a JAX function to the rows of a batch, in a few sizes of chunk, as each is compiled."""
    count = batch.size or 1
    size = 2 ** min(math.ceil(math.log2(count)), int(math.log2(most)))
    starts = range(0, count, size)
    parts = [function(np.arange(first, first + size).clip(max=count - 1)) for first in starts]
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}
