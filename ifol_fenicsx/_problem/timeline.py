"""The arguments of a rollout."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch, check_array, check_inputs
from ifol_fenicsx._problem.states import Present
from ifol_fenicsx._runtime.arguments import check_count


@dataclass(frozen=True)
class Timeline:
    """Checked inputs of a rollout. Those in `scheduled` have a time axis after any batch axis."""

    batch: Batch
    scheduled: tuple[str, ...]
    steps: int


def check_timeline(problem: DiscreteProblem, x: Any, steps: Any, schedule: Any) -> Timeline:
    """Check the arguments of a rollout. Collective."""
    states = problem.require_states("A rollout")
    steps, schedule = check_count(steps, "steps", 1), {} if schedule is None else schedule
    others = [name for name in problem.inputs if name not in states.names]
    if not isinstance(schedule, Mapping) or not set(schedule) <= set(others):
        raise ValueError(f"schedule must be a dict whose keys are among {others}.")
    problem.weak.refresh()
    steady = {name: each for name, each in problem.inputs.items() if name not in schedule}
    if isinstance(x, Mapping):
        draws = {name: each.distribution for name, each in steady.items()}
        present = {name: draw.values for name, draw in draws.items() if isinstance(draw, Present)}
        x = present | {name: values for name, values in x.items() if name not in schedule}
    batch = check_inputs(steady, x, problem.comm)
    arrays, batched, size = dict(batch.arrays), set(batch.batched), batch.size
    for name in schedule:
        each, what = problem.inputs[name], f"schedule[{name!r}]"
        array = check_array(schedule[name], each.target, what, finite=True, steps=steps)
        arrays[name] = array
        if array.ndim > 1 + len(each.shape):
            if size not in (None, len(array)):
                raise ValueError(f"{what} is a batch of {len(array)}, not {size}.")
            batched.add(name)
            size = len(array)
    return Timeline(Batch(arrays, frozenset(batched), size), tuple(schedule), steps)
