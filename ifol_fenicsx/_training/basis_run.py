"""The part of a run that trains a basis model: the bases and cubatures first, then the networks."""

from dataclasses import asdict, replace

import jax
import numpy as np

from ifol_fenicsx._models.basis import BasisModel
from ifol_fenicsx._models.reader import side_by_side
from ifol_fenicsx._operator.archive import Archive, flatten, unflatten
from ifol_fenicsx._operator.basis import PlacedBasis, as_rows
from ifol_fenicsx._operator.operator import Operator
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._placement.sampling import Sampling
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._solvers.convergence import StoppingRule
from ifol_fenicsx._training import histories, teacher
from ifol_fenicsx._training.bases import SolutionBasis
from ifol_fenicsx._training.budget import Budget
from ifol_fenicsx._training.checkpoint import with_state
from ifol_fenicsx._training.draft import (
    DraftProgress,
    DraftTrainer,
    Slopes,
    Values,
    first_perceptron,
    transferred,
)
from ifol_fenicsx._training.examples import Examples, Solve, Solved, by_corrector, flat
from ifol_fenicsx._training.growth import Growth
from ifol_fenicsx._training.meta import MetaProgress, MetaTrainer
from ifol_fenicsx._training.reduction import Projector, Reduction
from ifol_fenicsx._training.request import Request
from ifol_fenicsx._training.survey import Survey

# With `steps=`, each of the run's steps brings the draft this many examples and optimiser steps.
_EXAMPLES_A_STEP, _FITS_A_STEP = 4, 5
# With `minutes=`, examples get this many times the optimiser's time, up to this far into the run.
_SOLVING, _LAST_EXAMPLE = 1.5, 0.75
# The latent steps' share of the time, where solves are cheap and where they are dear.
_CHEAP_META_SHARE, _DEAR_META_SHARE = 0.07, 0.3
# A turn of the clock takes so many of the draft's steps, or of the latent steps' optimiser.
_FITS_A_TURN, _METAS_A_TURN = 50, 3
# Compiling the latent steps' gradient takes about this many times as long as the draft's.
_META_COMPILING = 6
_MOST_EXAMPLES, _LATENT_BATCH = 40_000, 32
# An example from the corrector.
_RULE = StoppingRule(1e-3, 0.02, centred=True)
# One batch in so many gets gradients. So do the first samples, which the inputs' bases need.
_SLOPES_EVERY, _FIRST_SLOPES = 3, 512


class BasisRun:
    """Makes the bases, or takes them from a checkpoint. `Learner` describes the methods.

    Attributes:
        solutions: The number of finite element solutions that it has learned from.
    """

    _draft: Draft
    _model: BasisModel
    _teacher: teacher.Teacher

    def __init__(
        self, request: Request, survey: Survey, budget: Budget, resumed: Draft | None
    ) -> None:
        self._request, self._survey, self._budget = request, survey, budget
        self._problem = problem = survey.problem
        self._examples = Examples(problem, request.draw(problem), request.limit)
        self._meta: MetaTrainer | None = None
        self._compiling = 0.0
        start = None if request.init is None else _guesses_of(request.init)
        growth = Growth(survey, self._examples, budget, request.seed, start)
        self._batch_size = growth.batch_size
        if resumed is None:
            self._begin(growth)
        else:
            self._resume(growth, resumed)

    @property
    def steps(self) -> int:
        return self._trainer.progress.turns

    @property
    def model(self) -> BasisModel:
        """The model on the host, with the best weights so far."""
        encoder = self._meta.encoder if self._meta else None
        return replace(self._model, perceptron=self._trainer.perceptron, encoder=encoder)

    def prepare(self) -> float:
        budget, trainer = self._budget, self._trainer
        if budget.steps == 0 or budget.seconds is None:
            return 0.0
        start = budget.elapsed()
        trainer.fit(budget.spent / budget.seconds, 1)
        self._compiling = _META_COMPILING * (budget.elapsed() - start)
        if self._learns_steps and self._meta and not budget.is_short_of(4 * self._compiling):
            start = budget.elapsed()
            self._meta.step(trainer.perceptron, budget.spent / budget.seconds)
            self._compiling = budget.elapsed() - start
        # The end of the run places the model again, and compiles the draft and the latent steps.
        return self._placing + self._compiling

    def step(self, fraction: float) -> None:
        trainer, progress, budget = self._trainer, self._trainer.progress, self._budget
        meta = self._meta if self._learns_steps else None
        progress.turns += 1
        if budget.seconds is None:
            while self._hungry and self._examples.drawn < _EXAMPLES_A_STEP * progress.turns:
                self._gather()
            trainer.fit(fraction, _FITS_A_STEP)
            if meta:
                meta.step(trainer.perceptron, fraction)
            return
        start, share = (
            budget.elapsed(),
            _CHEAP_META_SHARE if self._survey.cheap else _DEAR_META_SHARE,
        )
        others = progress.solving + progress.fitting
        if meta and meta.progress.steps and meta.progress.seconds * (1 - share) < share * others:
            for _ in range(_METAS_A_TURN):
                meta.step(trainer.perceptron, fraction)
            meta.progress.seconds += budget.elapsed() - start
        elif (
            self._hungry
            and fraction < _LAST_EXAMPLE
            and progress.solving < _SOLVING * progress.fitting
        ):
            self._gather()
            progress.solving += budget.elapsed() - start
        else:
            trainer.fit(fraction, _FITS_A_TURN)
            progress.fitting += budget.elapsed() - start

    def errors(self) -> dict[str, float]:
        model, (x, u) = self.model, self._survey.validation.solved
        with np.errstate(all="ignore"):
            found = {"draft": model.draft(self._held_out, len(u))}
            if model.encoder is not None:
                found["latent steps"] = model.encode(self._held_out, len(u)).coefficients
            fields = {name: model.decoder(each, flat(x)) for name, each in found.items()}
        errors = {n: self._problem.norms.errors(a, u, centred=True) for n, a in fields.items()}
        return {name: float(each.max(axis=1).mean()) for name, each in errors.items()}

    def finish(self) -> None:
        self._trainer.finish()
        if self._meta is not None:
            self._meta.validate(self._trainer.perceptron)
            self._meta.encoder = self._meta.chosen(self._trainer.perceptron)

    def add_to(self, stored: Archive) -> Archive:
        model, report = self.model, stored.report
        networks = model.perceptron.weights, model.encoder and model.encoder.weights
        # Every rank has trained the same networks, but unlike processors round differently.
        weights, steps = self._problem.comm.bcast(networks)
        encoder = model.encoder and replace(model.encoder, weights=steps)
        report = replace(
            report,
            parameters=report.parameters + sum(leaf.size for leaf in jax.tree.leaves(networks)),
            dropped=report.dropped + (self._meta.progress.dropped if self._meta else 0),
            solutions=self.solutions,
        )
        draft = replace(self._draft, weights=weights, encoder=encoder)
        return replace(stored, draft=draft, partial=self._problem.ranks.split, report=report)

    def add_state(self, stored: Archive) -> Archive:
        trainer, comm = self._trainer, self._problem.comm
        values, slopes = trainer.examples
        arrays = flatten("run/draft/state", trainer.current)
        arrays |= flatten("run/draft/examples", [*values, *slopes])
        if comm.size == 1:
            arrays |= flatten("run/draft/rollouts", self._examples.rollouts)
        run = {"draft": asdict(trainer.progress) | {"drawn": self._examples.drawn}}
        if self._meta is not None:
            arrays |= flatten("run/steps/state", self._meta.current)
            arrays |= flatten("run/steps/pool", jax.tree.leaves(self._meta.pool))
            run["steps"] = asdict(self._meta.progress)
        return with_state(stored, run, arrays)

    @property
    def _learns_steps(self) -> bool:
        return self._request.recipe.latent_steps > 0

    @property
    def _hungry(self) -> bool:
        return self._trainer.count < _MOST_EXAMPLES and not self._examples.exhausted

    def _begin(self, growth: Growth) -> None:
        request, problem, survey = self._request, self._problem, self._survey
        found, snapshots, states = growth.grow(request.data)
        self.solutions, projector, slopes = len(snapshots.u), Projector(problem, found), None
        if survey.cheap:
            count = min(_FIRST_SLOPES, max(len(snapshots.u) // 2, self._batch_size))
            slopes = teacher.gradients(projector, snapshots.part(slice(count)), [request.seed, 1])
        draft = teacher.first_draft(request, projector, snapshots, survey.validation.solved, slopes)
        self._place(projector, self._with_encoder(draft, projector, states))

        reading = self._teacher.read(states.x)
        values = self._teacher.values(states, reading)
        perceptron = first_perceptron(values, found.basis.spreads, request.seed)
        if request.init is not None and request.init._archive.draft is not None:
            old = request.init._basis.on_host()
            codes = side_by_side(teacher.read(old, states.x).codes, len(states.u), values.codes)
            perceptron = transferred(perceptron, old.perceptron, values, codes)
        reach = float(np.linalg.norm(values.codes, axis=1).max())
        self._draft = replace(self._draft, linear=perceptron.linear, reach=reach)
        reader = replace(self._model.reader, reach=np.float32(reach))
        self._model = replace(self._model, reader=reader, perceptron=perceptron)
        self._start_training(values, self._teacher.slopes(states, values, slopes), states)
        if problem.states:
            self._examples.go_on_from(
                snapshots.part(np.arange(self._batch_size) % len(snapshots.u))
            )

    def _resume(self, growth: Growth, draft: Draft) -> None:
        problem, stored = self._problem, self._request.resumed
        assert stored is not None and stored.run is not None
        arrays, states = stored.run_arrays, self._survey.validation.solved
        draft, self.solutions = draft.moved(problem), stored.report.solutions
        found = SolutionBasis(draft.output, draft.carried, draft.output.modes[:0], 0.0)
        projector = Projector(problem, found)
        if draft.encoder is None and self._wants_encoder:
            # A checkpoint of version 2 has no cubature.
            states = growth.grow(None).states
            draft = self._with_encoder(draft, projector, states)
        self._place(projector, draft)
        columns = [arrays[f"run/draft/examples/{i}"] for i in range(6)]
        self._start_training(Values(*columns[:3]), Slopes(*columns[3:]), states)

        counters, trainer = dict(stored.run["draft"]), self._trainer
        self._examples.drawn = counters.pop("drawn")
        trainer.progress = DraftProgress(**counters | {"turns": stored.report.steps})
        trainer.perceptron = self._model.perceptron
        trainer.current = jax.device_put(unflatten("run/draft/state", trainer.current, arrays))
        # Under another numbering the rollouts start afresh; they are only training samples.
        if stored.draft is not None and stored.draft.output.is_on(problem.weak.u):
            prefix = "run/draft/rollouts/"
            saved = {n.removeprefix(prefix): a for n, a in arrays.items() if n.startswith(prefix)}
            self._examples.rollouts = {name: rows.copy() for name, rows in saved.items()}
        if self._meta is not None and "steps" in stored.run:
            meta, path = self._meta, self._request.path
            try:
                meta.current = jax.device_put(unflatten("run/steps/state", meta.current, arrays))
            except ValueError as error:
                raise ValueError(
                    f"Cannot resume from {path} with this optimiser: {error}."
                ) from None
            leaves, structure = jax.tree.flatten(meta.pool)
            leaves = [arrays[f"run/steps/pool/{i}"].copy() for i in range(len(leaves))]
            meta.pool = jax.tree.unflatten(structure, leaves)
            meta.progress = MetaProgress(**stored.run["steps"])

    @property
    def _wants_encoder(self) -> bool:
        return self._problem.kernels is not None and not self._request.recipe.field

    def _with_encoder(self, draft: Draft, projector: Projector, states: Solved) -> Draft:
        if not self._wants_encoder:
            return draft
        reduction, sampled = Reduction.fit(projector, states, self._request.seed)
        samplings = {
            name: Sampling.of(self._problem.inputs[name].target.function_space, dofs)
            for name, dofs in sampled.dofs.items()
        }
        return replace(
            draft, encoder=reduction.encoder, sampled=sampled.decoder, samplings=samplings
        )

    def _place(self, projector: Projector, draft: Draft) -> None:
        start = self._budget.elapsed()
        self._draft, self._projector = draft, projector
        self._model = PlacedBasis(draft, self._problem, same_mesh=True).on_host(encoder=True)
        self._teacher = teacher.Teacher(projector, draft, self._model)
        self._placing = self._budget.elapsed() - start

    def _start_training(self, values: Values, slopes: Slopes, states: Solved) -> None:
        request, validation = self._request, self._survey.validation.solved
        self._held_out = self._teacher.read(validation.x)
        held_out = self._teacher.values(validation, self._held_out)
        given = values, slopes, held_out, self._teacher.units, request.seed
        self._trainer = DraftTrainer(self._model.perceptron, *given)
        if self._model.encoder is not None:
            tasks = self._teacher.tasks(states, self._teacher.read(states.x))
            settings = request.recipe, request.optimizer, request.seed
            self._meta = MetaTrainer(self._model.encoder, tasks, *settings)

    def _gather(self) -> None:
        """Make more examples: by the corrector if that is cheap, and else by latent steps."""
        examples, model, slopes = self._examples, self.model, None
        by_latent_steps = not self._survey.cheap and model.encoder is not None
        if by_latent_steps:
            solved = examples.solved(_LATENT_BATCH, self._latent_solutions)
        else:
            solved = examples.solved(self._batch_size, self._corrector())
            self.solutions += len(solved.u)
        if not len(solved.u):
            return
        reading = self._teacher.read(solved.x)
        values = self._teacher.values(solved, reading)
        if self._survey.cheap and examples.drawn // self._batch_size % _SLOPES_EVERY == 0:
            found = teacher.gradients(
                self._projector, solved, [self._request.seed, examples.drawn, 1]
            )
            slopes = self._teacher.slopes(solved, values, found)
        self._trainer.add(values, slopes)
        if self._meta is not None:
            self._meta.add(self._teacher.tasks(solved, reading))

    def _corrector(self) -> Solve:
        problem, progress = self._problem, self._trainer.progress
        if problem.states and not problem.states.plain:
            return by_corrector(problem, StoppingRule(histories.RTOL, centred=True))
        good = problem.comm.bcast(progress.best < 0.7 * progress.trivial) and not problem.state
        if not good:
            return by_corrector(problem, _RULE)
        model, single = self.model, np.dtype(np.float32)
        return by_corrector(
            problem, _RULE, lambda batch: model.first_guess(*as_rows(batch, single))
        )

    def _latent_solutions(self, batch: Batch) -> np.ndarray:
        model, x, count = self.model, flat(batch.arrays), batch.size or 1
        assert model.encoder is not None
        first = model.draft(teacher.read(model, x), count)[:, model.decoder.lifted :]
        reduction = Reduction(self._projector, model.encoder, model.reader.samplers)
        u, errors = reduction.solve(x, count, first)
        # A sample that the steps have failed at would mislead the draft.
        u[~(errors < 10 * np.median(errors) + 1e-3)] = np.nan
        return u


def _guesses_of(operator: Operator) -> Solve:
    """Return what starts the corrector from an earlier operator, however new the inputs are."""
    return lambda batch: np.asarray(operator._answers(operator._pipeline("steps"), batch).u)
