"""ifol train: train an operator from a problem's residual."""

from argparse import Namespace
from pathlib import Path

from ifol_fenicsx._cli.setting import WORLD, Case, require_writable, say
from ifol_fenicsx._networks.recipe import PRESETS
from ifol_fenicsx._operator import archive
from ifol_fenicsx._runtime.signals import ending_on_warnings


@ending_on_warnings()
def run(arguments: Namespace) -> None:
    """Train, with the output file as the checkpoint."""
    from ifol_fenicsx._training.train import train  # The other commands need no Flax or Optax.

    if arguments.minutes is not None and arguments.steps is not None:
        raise ValueError("Give --minutes or --steps, not both.")
    output = Path(arguments.output)
    require_writable(arguments.output)
    problems = [Case.build(arguments, mesh).problem for mesh in (arguments.mesh, *arguments.also)]
    if arguments.resume and not output.exists():
        say(f"There is no {output} yet, so training starts from the beginning.")
    study = f"{arguments.preset}-{arguments.problem}"
    operator = train(
        problems,
        minutes=arguments.minutes,
        steps=arguments.steps,
        seed=arguments.seed,
        preset=study if study in PRESETS else arguments.preset,
        checkpoint=output,
        checkpoint_seconds=arguments.checkpoint_seconds,
        resume=arguments.resume,
    )
    if not operator._checkpointed:
        # The operator alone is much smaller, and may still fit; if not, this raises the cause.
        archive.write(output, operator._archive, WORLD)
    say(f"Wrote {output}.")
