"""The discrete equations as the learner sees them: JAX functions, with no DOLFINx in sight."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from ifol_fenicsx._assembly.jax.sparse import SparseMatrix
from ifol_fenicsx._forms.boundary import Boundary
from ifol_fenicsx._forms.ties import Ties
from ifol_fenicsx._runtime.memory import samples_at_once
from ifol_fenicsx._runtime.pytree import Array, record, static
from ifol_fenicsx._runtime.ranks import Ranks


class SampleAssembler(Protocol):
    """A back end: a pytree that assembles one sample over this rank's cells."""

    def residual(self, u: Array, x: dict[str, Array]) -> jax.Array:
        """Assemble the residual, with no regard to Dirichlet conditions."""

    def jacobian(self, u: Array, x: dict[str, Array]) -> SparseMatrix:
        """Assemble the Jacobian, with no regard to Dirichlet conditions."""


@record
class System:
    """A back end with the Dirichlet conditions applied.

    Attributes:
        linear: Whether the residual is affine in the unknown.
        always_finite: Whether the residual is finite for every finite value of the unknown.
        energy: Whether it is the gradient of an energy, so that the Jacobian is symmetric.
        ties: The multi-point constraints, which `residual` and `jacobian` leave to their callers.
    """

    assembler: SampleAssembler
    boundary: Boundary
    ranks: Ranks = static()
    linear: bool = static()
    always_finite: bool = static()
    energy: bool = static()
    ties: Ties | None = None

    def residual(self, u: Array, x: dict[str, Array]) -> jax.Array:
        """Return this rank's part of the residual, with Dirichlet rows zero."""
        rows = self.ranks.depend(self.assembler.residual(u, x), (u, x))
        return jnp.where(self.boundary.free, rows, 0)

    def jacobian(self, u: Array, x: dict[str, Array]) -> SparseMatrix:
        """Return this rank's part of the Jacobian, with Dirichlet rows and columns replaced."""
        return self.assembler.jacobian(u, x).constrained(self.boundary.free)


def map_samples(function: Callable[[Any], Any], samples: Any) -> Any:
    """Apply a function along the leading axis, in the way that suits the device.

    One sample's arrays fit a CPU's cache, so there a loop is faster than `vmap`. An accelerator
    takes as many at once as fit its memory.
    """
    if jax.default_backend() == "cpu":
        return jax.lax.map(function, samples)
    function = jax.jit(function)  # so that it is traced once
    sample = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), samples)
    size = samples_at_once(function, sample)
    return jax.lax.map(function, samples, batch_size=size if size > 1 else None)
