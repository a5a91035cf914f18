"""A basis model as a file keeps it, and placing it on a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from dolfinx import fem

from ifol_fenicsx._models.basis import BasisModel
from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.draft import Perceptron, Weights
from ifol_fenicsx._models.encoder import Encoder
from ifol_fenicsx._models.reader import BoundaryFit, InputBasis, Reader
from ifol_fenicsx._placement.basis import (
    Basis,
    field_numbers,
    input_metric,
    solution_metric,
    used_entries,
)
from ifol_fenicsx._placement.cells import Cells
from ifol_fenicsx._placement.sampling import Sampling
from ifol_fenicsx._problem.discrete import DiscreteProblem


@dataclass(frozen=True, eq=False)
class Draft:
    """The bases and the perceptron, and the encoder that goes on from them.

    After training on a split mesh each rank has its own part of the bases, until they are `joined`.

    Attributes:
        cells: The training mesh.
        inputs: Each input's basis.
        output: The basis of the solution, or of its change in the `carried` fields.
        carried: For each field, whether the previous time step is added to it.
        weights: As in `Perceptron`, as is `linear`.
        reach: As in `Reader`.
        encoder: As in `BasisModel`, as is `sampled`.
        samplings: The dofs that the encoder reads, of each input that is a Function.
    """

    cells: Cells
    inputs: dict[str, Basis]
    output: Basis
    carried: list[bool]
    weights: Weights
    linear: np.ndarray | None = None
    reach: float = 0.0
    encoder: Encoder | None = None
    sampled: BasisDecoder | None = None
    samplings: dict[str, Sampling] = field(default_factory=dict)

    @staticmethod
    def joined(parts: Sequence["Draft"]) -> "Draft":
        """Return the ranks' parts as one, which can be placed on any mesh."""
        first = parts[0]
        return replace(
            first,
            cells=Cells.joined([part.cells for part in parts]),
            inputs={n: Basis.joined([part.inputs[n] for part in parts]) for n in first.inputs},
            output=Basis.joined([part.output for part in parts]),
        )

    def moved(self, problem: DiscreteProblem) -> "Draft":
        """Return the bases on this rank's part of a problem's mesh. Collective."""
        targets = {name: each.target for name, each in problem.inputs.items()}
        return replace(
            self,
            cells=Cells.of(problem.weak.mesh),
            inputs={n: basis.moved(self.cells, targets[n]) for n, basis in self.inputs.items()},
            output=self.output.moved(self.cells, problem.weak.u),
        )

    def place(self, problem: DiscreteProblem, same_mesh: bool) -> BasisModel:
        """Return the model of a `moved` draft, with its arrays on the host. Collective.

        Its reader has no samplers yet, as only latent steps need them.

        Args:
            problem: The problem.
            same_mesh: Whether its mesh is that of training, in any numbering.
        """
        bases = {name: _input_basis(problem, name, self, same_mesh) for name in self.inputs}
        fits = boundary_fits(problem, self.output)
        return BasisModel(
            Reader(bases, fits, {}, np.float32(self.reach), problem.ranks),
            Perceptron(self.weights, self.linear, self.output.spreads),
            place_decoder(problem, self.output, self.carried),
        )

    def with_encoder(self, problem: DiscreteProblem, model: BasisModel) -> BasisModel:
        """Add the encoder to what `place` has returned. Collective."""
        samplers = {}
        for name, sampling in self.samplings.items():
            V, space = problem.inputs[name].target.function_space, self.inputs[name].space
            assert space is not None
            samplers[name] = in_float32(sampling.on(V, self.cells, space))
        reader = replace(model.reader, samplers=samplers)
        return replace(model, reader=reader, encoder=self.encoder, sampled=self.sampled)


def place_decoder(problem: DiscreteProblem, output: Basis, carried: list[bool]) -> BasisDecoder:
    """Return the decoder of a basis that is on the problem's mesh."""
    boundary, mask = problem.boundary, None
    if any(carried):
        mask = (np.array(carried)[problem.norms.field] & boundary.free).astype(np.float32)
    return BasisDecoder(
        np.where(boundary.free, output.vectors[0], boundary.values).astype(np.float32),
        np.where(boundary.free, output.vectors[1:], np.float32(0)),
        boundary.varying,
        mask,
        problem.constraints.in_jax if problem.constrained else None,
        problem.state if any(carried) else None,
        len(output.lift),
    )


def boundary_fits(problem: DiscreteProblem, output: Basis) -> dict[str, BoundaryFit]:
    """Return how each Dirichlet input sets the coefficients of the lift. Collective."""
    if not len(output.lift):
        return {}
    varying = problem.boundary.varying
    if not varying:
        raise ValueError(
            "The operator was trained with an input as a Dirichlet value, and this problem has no "
            "such condition. Use the problem that it was trained for, or train anew."
        )
    weights = solution_metric(problem, output.scales).counted
    modes = {name: output.lift[:, dofs].astype(np.float64) for name, (dofs, _) in varying.items()}
    gram = sum((modes[n] * weights[dofs]) @ modes[n].T for n, (dofs, _) in varying.items())
    inverse = np.linalg.pinv(problem.ranks.add(gram), 1e-10, hermitian=True)
    fits = {}
    for name, (dofs, entries) in varying.items():
        matrix, mean = (inverse @ modes[name] * weights[dofs]).T, output.vectors[0, dofs]
        target = problem.inputs[name].target
        if isinstance(target, fem.Constant):
            # Every rank has a Constant whole, so its dofs' shares are summed here, once.
            picks = 1.0 * (entries == np.arange(target.value.size)[:, None])
            matrix = problem.ranks.add(picks @ matrix)
            mean = problem.ranks.add(picks @ mean) / np.maximum(problem.ranks.add(picks.sum(1)), 1)
            entries = np.arange(target.value.size)
        fits[name] = in_float32(BoundaryFit(entries, mean, matrix))
    return fits


def in_float32[T](tree: T) -> T:
    """Round the floats of a tree of arrays on the host."""

    def rounded(leaf: np.ndarray) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(np.float32, "C", copy=False) if leaf.dtype.kind == "f" else leaf

    with np.errstate(over="ignore"):
        return jax.tree.map(rounded, tree)


def _input_basis(problem: DiscreteProblem, name: str, draft: Draft, same_mesh: bool) -> InputBasis:
    basis, numbers = draft.inputs[name], field_numbers(problem.inputs[name].target)
    on_boundary = basis.on_boundary and name in problem.boundary.varying
    metric = input_metric(problem, name, draft.cells, basis.space, on_boundary)
    metric = metric._replace(weights=metric.weights / basis.scales[numbers] ** 2)
    limits = np.array([[-np.inf], [np.inf]])
    if basis.limits is not None and on_boundary:
        limits = np.where(used_entries(problem, name), basis.limits[:, numbers], limits)
    elif basis.limits is not None:
        limits = basis.limits if len(basis.scales) == 1 else basis.limits[:, numbers]
    placed = InputBasis(
        basis.vectors[0],
        metric.projector(basis.modes) / basis.spreads,
        np.linalg.norm(basis.deviations / basis.spreads),
        basis.spreads,
        metric.counted,
        limits,
        # Interpolated modes explain less, so elsewhere this would raise false alarms.
        np.float32(basis.unexplained if same_mesh else np.inf),
        basis.floor,
        basis.space is not None,
    )
    return in_float32(placed)
