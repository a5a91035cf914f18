"""What a training run is asked to do, and the samples that it draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import optax

from ifol_fenicsx._networks.recipe import Recipe
from ifol_fenicsx._operator import archive
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.report import Progress
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.distributions import Finite
from ifol_fenicsx._problem.inputs import CHECK, PILOT, TRAINING, Batch, Input, draw_samples
from ifol_fenicsx._problem.problem import Problem
from ifol_fenicsx._training.examples import Draw, Samples, Solved

# A finite set of at least this many rows has one in so many held out, up to a limit.
_FEWEST_ROWS, _HELD_OUT, _MOST_HELD_OUT = 8, 6, 72
# The check takes half of those, up to this many. The others steer the run.
_MOST_CHECKED = 8


@dataclass(frozen=True)
class Request:
    """The checked arguments of `train`. `public` is the user's first problem."""

    public: Problem
    problems: list[DiscreteProblem]
    recipe: Recipe
    seed: int
    network: Any
    optimizer: optax.GradientTransformation | None
    given: Batch | None
    path: archive.PathLike | None
    interval: float
    resumed: archive.Archive | None
    progress: bool
    callback: Callable[[Progress], object] | None = None
    init: Operator | None = None
    data: Solved | None = None

    @property
    def limit(self) -> int | None:
        """The number of training samples, if they are a fixed set."""
        if self.given is None:
            return self.recipe.samples
        return len(rows_of(self.given.size or 1, TRAINING))

    @property
    def unseen(self) -> bool:
        """Whether the check's samples differ from all that training may draw."""
        if self.given is not None:
            return (self.given.size or 1) >= _FEWEST_ROWS
        sets = [each.distribution for each in self.problems[0].inputs.values()]
        return not all(isinstance(each, Finite) and each.count < _FEWEST_ROWS for each in sets)

    def count(self, stream: int, wanted: int) -> int:
        """Return how many of some held-out samples there are."""
        if self.given is None:
            return wanted
        return min(wanted, len(rows_of(self.given.size or 1, stream)))

    def draw(
        self, problem: DiscreteProblem, stream: int = TRAINING, names: Sequence[str] | None = None
    ) -> Draw:
        """Return what gives a stream's samples by number. The seed changes only training's."""
        names = list(problem.inputs) if names is None else names
        inputs = [_restricted(problem.inputs[name], stream) for name in names]

        def draw(numbers: Sequence[int]) -> Samples:
            if self.given is None:
                seed = self.seed if stream == TRAINING else 0
                return draw_samples(inputs, numbers, seed, stream, problem.comm)
            rows = rows_of(self.given.size or 1, stream)
            picked = self.given.pick(rows[np.array(numbers, int) % len(rows)].tolist())
            return {name: picked[name] for name in names}

        return draw


def rows_of(count: int, stream: int) -> np.ndarray:
    """Return the rows of a finite set that a stream may draw. Too few are shared by all."""
    if count < _FEWEST_ROWS:
        return np.arange(count)
    order = np.random.default_rng(0).permutation(count)
    held = int(np.clip(count // _HELD_OUT, 2, _MOST_HELD_OUT))
    checked = min(held // 2, _MOST_CHECKED)
    parts = {CHECK: order[:checked], PILOT: order[checked:held], TRAINING: order[held:]}
    return np.sort(parts[stream])


def _restricted(given: Input, stream: int) -> Input:
    if not isinstance(given.distribution, Finite):
        return given
    rows = rows_of(given.distribution.count, stream)
    return replace(given, distribution=given.distribution.restricted(rows))
