"""Latent steps for a model with no cubature, as that of a form which only FFCx takes."""

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._assembly.jax.system import System
from ifol_fenicsx._models import steps
from ifol_fenicsx._models.basis import BasisModel, Rows
from ifol_fenicsx._models.encoder import Coordinates
from ifol_fenicsx._placement.basis import solution_metric
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._placement.galerkin import project
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.pytree import Array, record, static, to_device

_STEPS = 10


@record
class WholeMesh:
    """The residual over every cell, tested and scaled as a cubature's is."""

    system: System
    test: Array
    coordinates: Coordinates
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()

    @classmethod
    def of(
        cls, problem: DiscreteProblem, draft: Draft, model: BasisModel, dtype: np.dtype
    ) -> "WholeMesh":
        """Project the equations at the mean input of training. Collective."""
        x = {
            name: np.exp(basis.vectors[:1]) if basis.floor else basis.vectors[:1]
            for name, basis in draft.inputs.items()
        }
        u = model.decoder(model.draft(model.reader(x, whole=False), 1), x)[0].astype(np.float64)
        modes, metric = model.decoder.modes[model.decoder.lifted :], draft.output.scales
        given = draft.output.deviations, solution_metric(problem, metric), u, x
        found = project(problem, modes, *given)
        coordinates = Coordinates(found.forward, np.linalg.inv(found.forward))
        arrays = to_device((found.test.T @ found.scaling(len(modes)), coordinates), dtype)
        shapes = tuple((name, each.shape) for name, each in problem.inputs.items())
        return cls(problem.system(dtype), *arrays, shapes)

    def solve(self, model: BasisModel, x: Rows, count: int) -> jax.Array:
        """Take unlearned steps from the draft, and decode."""
        lifted = model.decoder.lifted
        draft = model.draft(model.reader(x, whole=False), count)
        samples = {
            name: jnp.broadcast_to(x[name], (count, x[name].shape[1])).reshape(count, *shape)
            for name, shape in self.shapes
        }

        def decode(y: jax.Array) -> jax.Array:
            latent = y @ self.coordinates.backward
            return model.decoder(jnp.concatenate([draft[:, :lifted], latent], axis=1), x)

        def residual(y: jax.Array) -> jax.Array:
            partial = jax.vmap(self.system.residual)(decode(y), samples)
            return self.system.ranks.allreduce(partial @ self.test)

        first = draft[:, lifted:] @ self.coordinates.forward
        return decode(steps.learned_steps(residual, lambda g: g, first, _STEPS)[0])
