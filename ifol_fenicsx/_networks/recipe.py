"""The choices that make up a method: ours, and the paper's."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """A method. An operator file records it, so a change of default leaves old files as they were.

    Attributes:
        width: The network's neurons per layer.
        depth: Its layers.
        frequency: The scale of its first layer, or of all layers in the paper's network.
        latent_size: The size of the paper's dense modulator. None selects our network.
        latent_steps: The number of gradient steps that find a sample's latent vector.
        latent_rate: A fixed length for them. None takes it from the curvature.
        lift: Whether the field is lift + mask * network, in scaled coordinates. Otherwise it is the
            network's own output, with the Dirichlet values written over it.
        soap: Whether the optimiser is SOAP on normalised samples, or Adam on normalised batches.
        rate: The learning rate.
        final_rate: The rate that Adam's falls to, linearly. SOAP's always falls to zero.
        batch_size: The samples in one step.
        samples: The size of a fixed training set. None draws fresh samples for each step.
        draft: Whether a basis and a draft are trained.
        field: Whether a neural field is. Otherwise the latent steps are taken in the basis, and
            `latent_steps`, `rate` and `batch_size` are theirs.
        fixed_steps: Whether a basis takes just `latent_steps` learned steps, as the user has asked.
            Otherwise it is trained for that many, and then takes as many as it needs.
    """

    width: int = 64
    depth: int = 3
    frequency: float = 10.0
    latent_size: int | None = None
    latent_steps: int = 1
    latent_rate: float | None = None
    lift: bool = True
    soap: bool = True
    rate: float = 8e-3
    final_rate: float = 0.0
    batch_size: int = 4
    samples: int | None = None
    draft: bool = False
    field: bool = True
    fixed_steps: bool = False

    def network(self, seed: int) -> Any:
        """Return a new network, which is a Flax NNX module."""
        from flax import nnx

        from ifol_fenicsx._networks.field.siren import PaperSiren, Siren

        rngs = nnx.Rngs(seed % 2**32)
        if self.latent_size is None:
            return Siren(self.width, self.depth, self.frequency, rngs=rngs)
        return PaperSiren(self.width, self.depth, self.latent_size, self.frequency, rngs=rngs)

    def schedule(self, step: int, progress: float) -> float:
        """Return the fraction of the learning rate to use, `progress` being from 0 to 1."""
        if self.soap:
            return min(1.0, (step + 1) / 30) * min(1.0, (1 - progress) / 0.7)
        return 1 - progress * (1 - self.final_rate / self.rate)


_PAPER = Recipe(
    width=64,
    depth=4,
    frequency=30.0,
    latent_size=512,
    latent_steps=3,
    latent_rate=1e-2,
    lift=False,
    soap=False,
    rate=1e-5,
    final_rate=1e-5,
    batch_size=320,
    samples=8000,
)
_LARGE = replace(_PAPER, width=256, depth=6, rate=1e-4, final_rate=1e-7, batch_size=120)

PRESETS = {
    "default": Recipe(latent_steps=4, rate=3e-3, batch_size=16, draft=True, field=False),
    "ifol": Recipe(depth=4, latent_steps=3, rate=5e-3),
    "paper": _PAPER,
    "paper-hyperelasticity": _PAPER,
    "paper-elasticity": replace(_LARGE, latent_size=1024, samples=1000),
    "paper-diffusion": replace(_PAPER, width=128, depth=6, batch_size=100),
    "paper-heat": replace(_LARGE, latent_size=256, samples=6000),
    "paper-allen_cahn": replace(_LARGE, latent_size=256, batch_size=100),
}
