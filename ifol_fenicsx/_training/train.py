"""The entry to training, and the checks on its arguments."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import optax
from flax import nnx

from ifol_fenicsx._networks.field.placement import require_points
from ifol_fenicsx._networks.recipe import PRESETS, Recipe
from ifol_fenicsx._operator import archive
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._operator.report import Progress
from ifol_fenicsx._problem.fingerprint.comparison import compare, resumed_fingerprint
from ifol_fenicsx._problem.fingerprint.record import describe
from ifol_fenicsx._problem.problem import Problem, discretisation
from ifol_fenicsx._runtime.arguments import check_count, check_positive
from ifol_fenicsx._runtime.collective import together
from ifol_fenicsx._runtime.cores import available_cores, serial_blas
from ifol_fenicsx._runtime.paths import check_writable
from ifol_fenicsx._runtime.signals import ending_on_warnings
from ifol_fenicsx._training.budget import Budget
from ifol_fenicsx._training.checkpoint import check_resumable
from ifol_fenicsx._training.given import checked_data, checked_init
from ifol_fenicsx._training.request import Request
from ifol_fenicsx._training.run import Run

_DEFAULT_MINUTES = 2.0


@ending_on_warnings()
def train(
    problem: Problem | Sequence[Problem],
    *,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    network: nnx.Module | None = None,
    optimizer: optax.GradientTransformation | None = None,
    preset: str = "default",
    latent_steps: int | None = None,
    batch_size: int | None = None,
    samples: int | Mapping[str, Any] | None = None,
    checkpoint: archive.PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
    progress: bool = True,
    init: Operator | None = None,
    data: tuple[Mapping[str, Any], Any] | None = None,
    callback: Callable[[Progress], object] | None = None,
) -> Operator:
    """Train an operator, with no data set. Collective.

    By default this is iFOL with a basis as its decoder. The basis is grown from the problem's own
    equations, a draft learns each sample's first latent vector, and the steps on the residual that
    follow are meta-learned. The run ends with a check on unseen samples; see `Operator.report`.

    Args:
        problem: The problem, or a list of it on several meshes. A neural field takes those in turn,
            and a basis is made on the first. The operator is returned on the first.
        minutes: The wall time of the whole call, compilation included. The default is 2. If
            setting up takes longer, a warning says how long.
        steps: The number of optimiser steps, instead. The bases and the draft get work in
            proportion. On a CPU the seed then fixes the result.
        seed: Sets the initial weights and the training samples.
        network: A Flax NNX module with an integer `latent_size`. Called with points of shape
            (n, 5) and a latent vector, it returns basis functions of shape (n, width), each row
            from its own point alone. A point is three coordinates, the mask and the lift, scaled
            to about [-1, 1]. It becomes the decoder, beside a draft. The module is not changed.
        optimizer: An Optax optimiser, with its own schedule, for the neural field or else the
            latent steps.
        preset: "default"; "ifol" for the paper's decoder, a modulated SIREN; or "paper" for the
            method as published. "paper-NAME" has the sizes of the study NAME in the paper, and
            "paper" those of hyperelasticity. Only the default has a draft.
        latent_steps: The learned steps that find a sample's latent vector. By default a basis takes
            as many as it is measured to need.
        batch_size: The number of samples in one step.
        samples: A fixed training set: its size, or the inputs themselves. One sample makes the
            network a solver for that instance. Of eight or more, some are held out for the
            check. By default each step draws fresh samples.
        checkpoint: A file that the run is saved to at intervals, at the end, and on Ctrl-C,
            SIGTERM, SIGUSR1 and SIGUSR2. It is an operator file, which `load` reads.
        checkpoint_seconds: The interval.
        resume: Whether to go on from `checkpoint`, if that exists. `minutes` and `steps` are then
            those of the whole run.
        progress: Whether to show a progress bar and the final check, on standard error.
        init: An operator to go on from, for another distribution or another mesh.
        data: Inputs and their solutions, as a pair, to learn from as well. Those that do not
            satisfy the equations are named in a warning, and left out.
        callback: Is called about twenty times with the run's `steps`, `seconds` and validation
            `errors` so far. `Operator.report.history` keeps the same records.

    Raises:
        ValueError: If the problem is singular.
        KeyboardInterrupt: On Ctrl-C. Its `operator` is the operator as trained so far.
    """
    several = isinstance(problem, Sequence) and len(problem) > 0
    public: list[Any] = list(problem) if several else [problem]  # type: ignore[arg-type]
    problems = [discretisation(each) for each in public]
    first, comm = problems[0], problems[0].comm
    if minutes is not None and steps is not None:
        raise ValueError("Give minutes or steps, not both.")
    if steps is None:
        minutes = check_positive(_DEFAULT_MINUTES if minutes is None else minutes, "minutes")
        budget = Budget(60 * minutes, None, comm)
    else:
        budget = Budget(None, check_count(steps, "steps"), comm)
    seed, interval = (
        check_count(seed, "seed"),
        check_positive(checkpoint_seconds, "checkpoint_seconds"),
    )
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax one, as optax.adam(1e-3), not {optimizer!r}.")
    if resume and checkpoint is None:
        raise ValueError("resume=True needs the file to resume from, as checkpoint=.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one record, not {callback!r}.")

    given = None
    if isinstance(samples, Mapping) or not first.inputs:
        if len(problems) > 1:
            raise ValueError("Given samples belong to one mesh. Pass one problem, or a number.")
        given = first.check(samples if first.inputs else {}, eager=True)
        samples = 1 if given.size is None else given.size
    counts = {"latent_steps": latent_steps, "batch_size": batch_size, "samples": samples}
    if network is not None and preset == "default":
        preset = replace(PRESETS["ifol"], draft=True)  # type: ignore[assignment]
    recipe = _recipe(preset, **counts)
    init = None if init is None else checked_init(init, public[0], recipe)
    for number, each in enumerate(problems):
        if recipe.field:
            require_points(each)
        if number:
            compare(describe(first), each, "The first problem's operator")

    resumed = None
    if checkpoint is not None:
        with together(comm):
            if comm.rank == 0:
                check_writable(checkpoint)
        if resume and comm.bcast(Path(checkpoint).exists()):
            resumed = archive.read(checkpoint, network, comm)
            if recipe.draft:
                # The run keeps its own settings, which may be an earlier release's defaults.
                resumed = replace(resumed, recipe=_continued(resumed, counts))
                recipe = _recipe(resumed.recipe, **counts)
            wanted = asdict(recipe) | {"seed": seed, "number of meshes": len(problems)}
            check_resumable(resumed, checkpoint, wanted)
            kept = resumed_fingerprint(resumed.signature, first, str(checkpoint), given)
            resumed = replace(resumed, signature=kept)
    request = Request(
        public[0],
        problems,
        recipe,
        seed,
        network,
        optimizer,
        given,
        checkpoint,
        interval,
        resumed,
        progress,
        callback,
        init,
        None if data is None else checked_data(data, first, recipe),
    )
    with jax.enable_x64(False), serial_blas(), ThreadPoolExecutor(available_cores()) as pool:
        return Run(request, budget, pool).finish()


def _continued(resumed: archive.Archive, counts: dict[str, Any]) -> Recipe:
    """Return a checkpoint's recipe. Version 2 trained a neural field that no answer needs now."""
    recipe = resumed.recipe
    if not (recipe.draft and recipe.field and resumed.network is None):
        return recipe
    return _recipe(
        replace(PRESETS["default"], samples=recipe.samples), **counts | {"samples": None}
    )


def _recipe(preset: Any, **counts: Any) -> Recipe:
    # The benchmarks' ablations pass a recipe of their own.
    if not isinstance(preset, Recipe) and preset not in list(PRESETS):
        raise ValueError(f"preset must be one of {list(PRESETS)}, not {preset!r}.")
    changes: dict[str, Any] = {
        name: check_count(value, name, least=0 if name == "latent_steps" else 1)
        for name, value in counts.items()
        if value is not None
    }
    recipe = replace(preset if isinstance(preset, Recipe) else PRESETS[preset], **changes)
    if "latent_steps" in changes and not recipe.field:
        return replace(recipe, fixed_steps=True)
    return recipe
