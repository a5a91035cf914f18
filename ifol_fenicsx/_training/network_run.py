"""The part of a run that trains a neural field."""

from concurrent.futures import Executor
from dataclasses import asdict, replace

import jax
import numpy as np
import optax

from ifol_fenicsx._networks.field.ansatz import Ansatz
from ifol_fenicsx._networks.field.model import Model, Weights
from ifol_fenicsx._networks.field.placement import make_ansatz, on_device
from ifol_fenicsx._networks.field.scales import measure_scales
from ifol_fenicsx._operator.archive import Archive, flatten, unflatten
from ifol_fenicsx._operator.predictor import Learned, Predictor, thread_count
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._runtime.collective import everywhere
from ifol_fenicsx._solvers.reference.equations import Equations
from ifol_fenicsx._training.batch import BatchGradient
from ifol_fenicsx._training.budget import Budget
from ifol_fenicsx._training.checkpoint import with_state
from ifol_fenicsx._training.feed import Feed
from ifol_fenicsx._training.request import Request
from ifol_fenicsx._training.rollouts import follower
from ifol_fenicsx._training.survey import Survey
from ifol_fenicsx._training.trainer import MOST_RESTARTS, Progress, Trainer

# So many solutions give the size of each component, and judge the weights as training goes.
_PILOTS = 4
# They are few, so earlier weights are taken only if their error is this much less.
_CLEARLY = 0.7
# Before so many steps no weights are worth keeping.
_FEW_STEPS = 50


class NetworkRun:
    """Sets the network up, and starts compiling its step. `Learner` describes the methods."""

    def __init__(self, request: Request, survey: Survey, budget: Budget, pool: Executor) -> None:
        problem, recipe, resumed = request.problems[0], request.recipe, request.resumed
        self._request, self._problem, self._budget = request, problem, budget
        self._survey, self._pilots = survey, survey.validation.solved.part(slice(_PILOTS))
        earlier = resumed if resumed or request.init is None else request.init._archive
        if earlier is None or earlier.learned is None:
            count = sum(field.dofs.shape[1] for field in problem.fields)
            network = recipe.network(request.seed) if request.network is None else request.network
            model, weights = Model.create(recipe, network, count, request.seed)
            pairs = list(zip(self._pilots.batch.samples(), self._pilots.u, strict=True))
            scales = measure_scales(Equations.of(problem), pairs)
            self._first = Learned(lambda: (model, weights), scales)
        else:
            self._first = earlier.learned
        scales = self._first.scales
        self.ansatzes = [make_ansatz(each, scales, recipe.lift) for each in request.problems]
        meshes = [self._mesh(*pair) for pair in zip(request.problems, self.ansatzes, strict=True)]
        self._trainer = Trainer(recipe, self._first.weights, request.optimizer, meshes, pool)
        self._final: Weights | None = None
        if resumed is not None:
            self._restore(resumed)
        self._compiling = self._trainer.compile() if budget.steps != 0 else []

    @property
    def steps(self) -> int:
        return self._trainer.progress.steps

    @property
    def diverges(self) -> bool:
        """Whether it has gone back to an earlier state too often to go on."""
        return self._trainer.progress.restarts > MOST_RESTARTS

    def prepare(self) -> float:
        if self._budget.seconds is None:
            return 0.0
        self._error(self._trainer.weights)
        start = self._budget.elapsed()
        self._error(self._trainer.weights)
        each = (self._budget.elapsed() - start) / len(self._pilots.u)
        for future in self._compiling:
            future.result()
        # The pilots are answered twice more, and the check's batch four times.
        return each * (2 * len(self._pilots.u) + 4 * len(self._survey.validation.solved.u))

    def step(self, fraction: float) -> None:
        self._trainer.step(fraction)

    def errors(self) -> dict[str, float]:
        trainer, progress = self._trainer, self._trainer.progress
        error = self._error(self._final or trainer.weights)
        better = progress.least_error is None or error < progress.least_error
        if better and self._final is None and self.steps >= _FEW_STEPS:
            trainer.best, progress.least_error = trainer.weights, error
        return {"network": error}

    def finish(self) -> None:
        trainer, least = self._trainer, self._trainer.progress.least_error
        self._final = trainer.weights
        if (
            trainer.best is not None
            and least is not None
            and least < _CLEARLY * self._error(self._final)
        ):
            self._final = trainer.best

    def add_to(self, stored: Archive) -> Archive:
        learned, progress = (
            self._learned(self._final or self._trainer.weights),
            self._trainer.progress,
        )
        report = replace(
            stored.report,
            parameters=optax.tree.size(learned.weights),
            dropped=progress.dropped,
            restarts=progress.restarts,
        )
        return replace(stored, learned=learned, report=report)

    def add_state(self, stored: Archive) -> Archive:
        trainer, comm = self._trainer, self._problem.comm
        arrays = flatten("run/state", (trainer.current, trainer.good))
        arrays |= flatten("run/best", trainer.best)
        for rank, rollouts in enumerate(
            comm.allgather([feed.rollouts for _, feed in trainer.meshes])
        ):
            arrays |= flatten(f"run/rollouts/{rank}", rollouts)
        return with_state(
            stored, {"ranks": comm.size, "progress": asdict(trainer.progress)}, arrays
        )

    def _restore(self, stored: Archive) -> None:
        trainer, comm, path = self._trainer, self._problem.comm, self._request.path
        run, arrays = stored.run or {}, stored.run_arrays
        try:
            state = unflatten("run/state", (trainer.current, trainer.good), arrays)
        except ValueError as error:
            raise ValueError(f"Cannot resume from {path} with this optimiser: {error}.") from None
        trainer.current, trainer.good = jax.device_put(state)
        trainer.progress = Progress(**run["progress"])
        if trainer.progress.least_error is not None:
            trainer.best = unflatten("run/best", trainer.weights, arrays)
        feeds = [feed for _, feed in trainer.meshes]
        try:
            rollouts = unflatten(f"run/rollouts/{comm.rank}", [f.rollouts for f in feeds], arrays)
        except ValueError:
            rollouts = None
        # On another mesh or partition the rollouts start afresh; they are only training samples.
        if everywhere(comm, rollouts is not None and run["ranks"] == comm.size):
            for feed, each in zip(feeds, rollouts or [], strict=True):
                feed.rollouts = each

    def _learned(self, weights: Weights) -> Learned:
        return Learned(lambda: (self._first.model, weights), self._first.scales)

    def _error(self, weights: Weights) -> float:
        predictor = Predictor(self._learned(weights), self._problem, self.ansatzes[0])
        batch = self._pilots.batch if self._pilots.x else replace(self._pilots.batch, size=None)
        errors = self._problem.norms.errors(predictor(batch).u, self._pilots.u, centred=True)
        return float(errors.max(axis=1).mean())

    def _mesh(self, problem: DiscreteProblem, ansatz: Ansatz) -> tuple[BatchGradient, Feed]:
        request, recipe = self._request, self._request.recipe
        draw, follow = request.draw(problem), follower(problem, ansatz.state)
        feed = Feed(draw, recipe.batch_size, request.limit, follow, request.seed)
        # Work that calls back to the host gains nothing from more devices.
        alone = problem.kernels is None or problem.ranks.split
        devices = jax.local_devices()[:1] if alone else jax.devices()
        placed = on_device(ansatz, problem, np.dtype(np.float32))
        return BatchGradient(self._first.model, placed, devices, thread_count(problem)), feed
