"""What a learned guess offers a pipeline.

A new decoder needs a `Guesser`, an entry in `Operator._guessers`, and a line in `pipeline.choose`.
No solver knows of it.
"""

from typing import NamedTuple, Protocol

import jax
import numpy as np

from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.timeline import Timeline


class Guess(NamedTuple):
    """Learned answers, shape ([batch,] [steps,] dofs), in the solvers' order.

    Attributes:
        u: The answers, with exact Dirichlet values.
        error: Each sample's estimated relative error, or None if there is no estimate.
        novel: Whether its inputs are unlike those of training, or None if that is not known.
        corrected: Whether the corrector has had a part in them.
    """

    u: jax.Array
    error: jax.Array | None = None
    novel: jax.Array | None = None
    corrected: bool | None = None


class Guesser(Protocol):
    """A model on one mesh. Every method is collective."""

    def __call__(self, batch: Batch) -> Guess:
        """Answer in JAX's present precision, as a JAX function of the inputs."""

    def start(self, batch: Batch) -> np.ndarray:
        """Return first guesses for a corrector on the host. One that cannot be relied on is NaN."""

    def history(self, timeline: Timeline) -> Guess | None:
        """Answer for every time step, or return None to be called step by step."""

    def coarse_space(self, x: dict[str, np.ndarray]) -> np.ndarray:
        """Return vectors that span the smooth errors of one sample, shape (vectors, dofs)."""
