"""What a solve returns, and how a failure is reported."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.reference.equations import Equations, Sample


@dataclass(frozen=True)
class Solution:
    """The result of a solve. Each attribute has a leading batch axis if the inputs had one.

    It is a JAX pytree. If JAX traced the solve, its arrays are JAX's and the messages are empty.

    Attributes:
        u: The values of the unknown, in float64. NaN where a sample was not solved.
        converged: Whether the sample was solved to the tolerance.
        iterations: The number of Newton iterations, failed attempts included. The ensemble
            engine also counts those with an old Jacobian, and the one that measures the error.
        error_estimate: The estimated relative error against the discrete solution.
        fallback: Whether the first method failed and another took over: the reference solver from
            the ensemble engine, or continuation from plain Newton.
        message: Why a sample failed or fell back; otherwise empty.
        states: If a rollout is asked for them, each state's values after each step.
    """

    u: np.ndarray
    converged: np.ndarray
    iterations: np.ndarray
    error_estimate: np.ndarray
    fallback: np.ndarray
    message: np.ndarray
    states: dict[str, np.ndarray] = field(default_factory=dict)


def _flatten(solution: Solution) -> tuple[list[Any], tuple[Any, ...]]:
    *arrays, message, states = vars(solution).values()
    return [*arrays, states], (np.shape(message), tuple(np.ravel(message).tolist()))


def _unflatten(message: tuple[Any, ...], leaves: Any) -> Solution:
    (shape, texts), (*arrays, states) = message, leaves
    return Solution(*arrays, np.array(texts, np.str_).reshape(shape)[()], states)  # type: ignore[call-arg]


jax.tree_util.register_pytree_node(Solution, _flatten, _unflatten)


class SolveError(RuntimeError):
    """Some samples could not be solved. The others are finished, and are in `solution`."""

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[type, tuple[str, Solution]]:
        return type(self), (str(self), self.solution)


class _InputError(SolveError, ValueError):
    """The failure is a sample that holds NaN or infinity, or inverts a cell."""


class Outcome(NamedTuple):
    """One sample's `Solution`."""

    u: np.ndarray
    converged: bool
    iterations: int
    error_estimate: float
    fallback: bool = False
    message: str = ""


def failure(size: int, message: str, iterations: int = 0, fallback: bool = False) -> Outcome:
    """Return the outcome of a sample that has no solution to show."""
    return Outcome(np.full(size, np.nan), False, iterations, np.inf, fallback, message)


def bad_input(equations: Equations, x: Sample) -> str:
    """Say which input of a sample is not finite, if any. Collective."""
    names = [name for name, value in x.items() if not equations.finite(value)]
    return f"input {names[0]!r} holds NaN or infinity" if names else ""


def bad_inputs(equations: Equations, batch: Batch) -> dict[int, str]:
    """Say of each sample that is not finite, or inverts a cell, why it is bad. Collective."""
    geometry = equations.problem.geometry
    inverted = geometry.faults(batch) if geometry else {}
    if all(equations.finite(array) for array in batch.arrays.values()):
        return inverted
    faults = (bad_input(equations, x) for x in batch.samples())
    return inverted | {number: fault for number, fault in enumerate(faults) if fault}


def stack(outcomes: list[Outcome], shape: tuple[int, ...]) -> Solution:
    """Join outcomes, whose `u` have one shape, into a batched `Solution`."""
    types = np.float64, np.bool_, np.int64, np.float64, np.bool_, np.str_
    columns: list[Any] = [
        np.array([each[i] for each in outcomes], kind) for i, kind in enumerate(types)
    ]
    return Solution(columns[0].reshape(len(outcomes), *shape), *columns[1:])


def one_of(found: Solution, number: int) -> Solution:
    """Return one sample of a batched `Solution`."""
    *columns, states = vars(found).values()
    mine = {name: values[number] for name, values in states.items()}
    return Solution(*(column[number] for column in columns), states=mine)  # type: ignore[misc]


def deliver(found: Solution, batched: bool, throw: bool, bad_input: bool = False) -> Solution:
    """Drop a `Solution`'s batch axis unless `batched`, and raise if asked to and one has failed."""
    solution = found if batched else one_of(found, 0)
    failed = np.flatnonzero(~found.converged)
    if len(failed) and throw:
        which = f"{len(failed)} of {len(found.u)} samples were not solved. Sample {failed[0]}"
        raise (_InputError if bad_input else SolveError)(
            f"{which if batched else 'The problem was not solved'}: {found.message[failed[0]]}. "
            "This error's `solution` has the results, and throw=False returns them instead.",
            solution,
        )
    return solution
