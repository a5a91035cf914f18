"""The basis of one input or of the solution, as a file keeps it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from dolfinx import fem

from ifol_fenicsx._forms.fields import split_fields
from ifol_fenicsx._forms.weak_form import Coefficient
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.pod import Metric
from ifol_fenicsx._placement.transfer import Space, digest
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.collective import everywhere

# The weight of the entries of a Dirichlet value that no condition takes.
_UNUSED = 1e-12


@dataclass(frozen=True, eq=False)
class Basis:
    """A mean and some modes. The defaults are those of a file of version 2.

    Attributes:
        vectors: The mean, the modes of any lift, and the other modes, shape (vectors, entries).
        deviations: The standard deviation of each other mode's coefficient, the greatest first.
        scales: What the metric divides each field of a Function, or entry of a Constant, by.
        space: A Function's space on the training mesh. None for a Constant.
        floor: If above zero, this is the basis of the logarithm of max(input, floor).
        limits: The least and the greatest familiar value of each field or entry, if known.
        unexplained: The greatest familiar norm of what the modes leave of an input.
        on_boundary: Whether the input is only a Dirichlet value, so that no other entry counts.
    """

    vectors: np.ndarray
    deviations: np.ndarray
    scales: np.ndarray
    space: Space | None
    floor: float = 0.0
    limits: np.ndarray | None = None
    unexplained: float = np.inf
    on_boundary: bool = False

    @property
    def spreads(self) -> np.ndarray:
        """The unit of each coefficient in the perceptron, which evens their sizes out halfway."""
        return np.sqrt(self.deviations) * np.sqrt(self.deviations[0])

    @property
    def modes(self) -> np.ndarray:
        """The modes that are not the lift's."""
        return self.vectors[-len(self.deviations) :]

    @property
    def lift(self) -> np.ndarray:
        """The lift's modes."""
        return self.vectors[1 : -len(self.deviations)]

    @staticmethod
    def joined(parts: Sequence["Basis"]) -> "Basis":
        """Return the ranks' parts as one basis."""
        spaces = [part.space for part in parts if part.space is not None]
        if not spaces:
            return parts[0]
        vectors = np.concatenate([part.vectors for part in parts], axis=1)
        return replace(parts[0], vectors=vectors, space=Space.joined(spaces))

    def is_on(self, target: Coefficient) -> bool:
        """Return whether the vectors are in an object's own space and numbering. Collective."""
        if (self.space is None) != isinstance(target, fem.Constant):
            raise ValueError(
                "The draft was trained with a Constant for an input that is now a Function, or the "
                "other way round. Train again, or use ifol.solve."
            )
        if self.space is None:
            return True
        V = target.function_space
        return everywhere(V.mesh.comm, digest(V) == self.space.digest)

    def moved(self, cells: Cells, target: Coefficient) -> "Basis":
        """Return the basis in an object's space, from one on `cells`. Collective."""
        if self.is_on(target) or self.space is None:
            return self
        V = target.function_space
        vectors = self.space.interpolate(cells, self.vectors, V)
        return replace(self, vectors=vectors, space=Space.of(V))


def field_numbers(target: Coefficient) -> np.ndarray:
    """Return the field of each dof of a Function. Each entry of a Constant is its own field."""
    if isinstance(target, fem.Constant):
        return np.arange(target.value.size)
    numbers = np.zeros(target.x.array.size, int)
    for number, field in enumerate(split_fields(target.function_space)):
        numbers[field.dofs] = number
    return numbers


def solution_metric(problem: DiscreteProblem, scales: np.ndarray) -> Metric:
    """Return the Euclidean inner product of solutions, with each field divided by its scale."""
    return Metric(scales[problem.norms.field] ** -2.0, problem.ranks.owned, problem.comm)


def input_metric(
    problem: DiscreteProblem, name: str, cells: Cells, space: Space | None, on_boundary: bool
) -> Metric:
    """Return an input's inner product before scaling, which no mesh changes much. Collective."""
    target = problem.inputs[name].target
    if space is None:
        return Metric(np.ones(target.value.size), target.value.size)
    dofmap = target.function_space.dofmap
    weights = space.weights(cells, target.function_space)
    if on_boundary:
        used = used_entries(problem, name)
        weights = np.where(used, weights, _UNUSED * weights)
        owned = dofmap.index_map.size_local * dofmap.index_map_bs
        weights /= problem.ranks.add(weights[:owned].sum())
    return Metric(weights, dofmap.index_map.size_local * dofmap.index_map_bs, problem.comm)


def used_entries(problem: DiscreteProblem, name: str) -> np.ndarray:
    """Return which entries of a Function the Dirichlet conditions take."""
    used = np.zeros(problem.inputs[name].shape, bool)
    used[problem.boundary.varying[name][1]] = True
    return used
