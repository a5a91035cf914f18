"""The guesses of a basis model on one mesh: the draft, and latent steps from it."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from ifol_fenicsx._models.basis import BasisModel, Latent, Rows
from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.reader import Reader, Reading
from ifol_fenicsx._models.shortcut import Shortcut
from ifol_fenicsx._operator.guesses import Guess
from ifol_fenicsx._placement.draft import Draft
from ifol_fenicsx._placement.whole_mesh import WholeMesh
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.states import Update
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.cores import serial_blas
from ifol_fenicsx._runtime.pytree import is_traced, precision, to_device
from ifol_fenicsx._runtime.threads import Cache

# The most samples whose latent steps are taken together: a CPU's stay in its cache.
_AT_ONCE = {"cpu": 64}
_AT_ONCE_ELSEWHERE = 1024
_COARSE_MODES = 64


class PlacedBasis:
    """A stored model on a problem's mesh. Each part is placed when it is first needed. Collective.

    Args:
        draft: The stored model.
        problem: The problem.
        same_mesh: Whether its mesh is that of training.
    """

    def __init__(self, draft: Draft, problem: DiscreteProblem, same_mesh: bool) -> None:
        self.problem, self._draft, self._same_mesh = problem, draft, same_mesh
        self._made = Cache()

    @property
    def has_encoder(self) -> bool:
        """Whether there is a cubature, and with it an error indicator."""
        return self._draft.encoder is not None

    def on_host(self, encoder: bool = False) -> BasisModel:
        """Return the model in NumPy, with or without its encoder."""
        if encoder:
            add = partial(self._moved.with_encoder, self.problem)
            return self._made.made("encoder", lambda: add(self.on_host()))
        return self._made.made("draft", lambda: self._moved.place(self.problem, self._same_mesh))

    def on_device(self, encoder: bool = False) -> BasisModel:
        """Return the model in JAX, in its present precision."""

        def make() -> BasisModel:
            if not encoder:
                return to_device(self.on_host(), precision())
            # The modes are the largest arrays, and are on the device already.
            host, draft = self.on_host(True), self.on_device()
            parts = to_device((host.reader, host.encoder, host.sampled), precision())
            return BasisModel(parts[0], draft.perceptron, draft.decoder, *parts[1:])

        return self._made.made((encoder, precision()), make)

    def whole_mesh(self) -> WholeMesh:
        """Return the residual of a model that has no cubature, in JAX's present precision."""
        make = partial(WholeMesh.of, self.problem, self._moved, self.on_host(), precision())
        return self._made.made((WholeMesh, precision()), make)

    def drafted(self, batch: Batch) -> Latent:
        """Draft, and leave the decoding out. The result has a batch axis, and no errors."""
        return self.problem.ranks.run(_drafted, self.on_device(), *as_rows(batch))

    def latent(self, batch: Batch, of_draft: bool = False) -> Latent:
        """Take latent steps, and leave the decoding out. The result always has a batch axis."""
        model, (x, count) = self.on_device(encoder=True), as_rows(batch)
        run = self.problem.ranks.run
        reading = run(_read, model.reader, x)
        if is_traced(x) or count == 0:
            return _encode(model, reading, count, of_draft)
        # A few sizes of batch serve all, as compiling for another takes a second or two.
        most = _AT_ONCE.get(jax.default_backend(), _AT_ONCE_ELSEWHERE)
        size, parts = min(most, 2 ** math.ceil(math.log2(count))), []
        reading = jax.device_get(reading)
        for first in range(0, count, size):
            rows = np.arange(first, first + size).clip(max=count - 1)
            some = jax.tree.map(lambda a, rows=rows: a if len(a) == 1 else a[rows], reading)
            parts.append(_encode(model, some, size, of_draft))
        return Latent(*(np.concatenate(each)[:count] for each in zip(*parts, strict=True)))

    def decode(self, coefficients: jax.Array, batch: Batch) -> jax.Array:
        """Decode the coefficients of a batch."""
        decoder, x = self.on_device().decoder, as_rows(batch)[0]
        return self.problem.ranks.run(_decode, decoder, coefficients, _needed(decoder, x))

    def coarse_space(self) -> np.ndarray:
        """Return the leading modes."""
        return self.on_host().decoder.modes[:_COARSE_MODES]

    @property
    def _moved(self) -> Draft:
        return self._made.made(Draft, lambda: self._draft.moved(self.problem))


class DraftGuesser:
    """The draft. `Guesser` describes the methods."""

    def __init__(self, placed: PlacedBasis) -> None:
        self.placed = placed

    def __call__(self, batch: Batch) -> Guess:
        model, (x, count) = self.placed.on_device(), as_rows(batch)
        single, ranks = batch.size is None, self.placed.problem.ranks
        return Guess(*ranks.run(_draft, model, x, count, single, is_traced(x)))

    def start(self, batch: Batch) -> np.ndarray:
        # In NumPy, which spares a new process a compilation.
        with serial_blas():
            u = self.placed.on_host().first_guess(*as_rows(batch, np.dtype(np.float32)))
        return u[0] if batch.size is None else u

    def history(self, timeline: Timeline) -> Guess | None:
        return None

    def coarse_space(self, x: dict[str, np.ndarray]) -> np.ndarray:
        return self.placed.coarse_space()


class LatentGuesser(DraftGuesser):
    """Latent steps from the draft: on the cubature, or else on the whole mesh."""

    def __call__(self, batch: Batch) -> Guess:
        placed = self.placed
        if placed.has_encoder:
            coefficients, error, novel = placed.latent(batch)
            guess = Guess(placed.decode(coefficients, batch), error, novel)
        else:
            x, count = as_rows(batch)
            given = placed.whole_mesh(), placed.on_device(), x, count
            guess = Guess(placed.problem.ranks.run(_on_whole_mesh, *given))
        return guess if batch.size is not None else jax.tree.map(lambda each: each[0], guess)

    def start(self, batch: Batch) -> np.ndarray:
        with jax.enable_x64(False), jax.core.eval_context():
            u, error, novel, _ = jax.device_get(self(batch))
        if error is None:
            return u
        return np.where((novel | ~np.isfinite(error))[..., None], np.float32(np.nan), u)

    def history(self, timeline: Timeline, shortcut: Shortcut | None = None) -> Guess | None:
        """With a shortcut, only its dofs are decoded."""
        problem, batch = self.placed.problem, timeline.batch
        states = problem.require_states("A rollout")
        if not self.placed.has_encoder or set(states.names) & set(problem.boundary.varying):
            return None
        if problem.ranks.split and not states.plain:
            return None
        steady = {n: a for n, a in batch.arrays.items() if n not in timeline.scheduled}
        x, count = as_rows(Batch(steady, batch.batched & set(steady), batch.size))
        schedule = {}
        for name in timeline.scheduled:
            array, entries = batch.arrays[name].astype(precision()), _entries(problem, name)
            rows = count if name in batch.batched else 1
            schedule[name] = array.reshape(rows, timeline.steps, entries).swapaxes(0, 1)
        model = self.placed.on_device(encoder=True)
        update = states.update(precision())
        shapes = tuple((name, each.shape) for name, each in problem.inputs.items())
        guess = problem.ranks.run(
            _history, model, shortcut, update, x, schedule, shapes, count, timeline.steps
        )
        return guess if batch.size is not None else jax.tree.map(lambda each: each[0], guess)


def as_rows(batch: Batch, dtype: np.dtype | None = None) -> tuple[dict[str, jax.Array], int]:
    """Return inputs as a `BasisModel` takes them, and the number of samples."""
    batched, shared = batch.split(dtype or precision())
    rows = {n: a.reshape(a.shape[0], math.prod(a.shape[1:])) for n, a in batched.items()}
    rows |= {name: array.reshape(1, -1) for name, array in shared.items()}
    return rows, 1 if batch.size is None else batch.size


def _entries(problem: DiscreteProblem, name: str) -> int:
    return math.prod(problem.inputs[name].shape)


def _needed(decoder: BasisDecoder, x: Rows) -> Rows:
    return {name: rows for name, rows in x.items() if name in (*decoder.varying, decoder.state)}


def _exactly[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Forbid TF32, a GPU's default, whose three digits are too few for a residual."""
    return jax.default_matmul_precision("highest")(function)


@kept_jit("count", "single", "novelty")
@_exactly
def _draft(model: BasisModel, x: Rows, count: int, single: bool, novelty: bool) -> Guess:
    reading = model.reader(x, whole=novelty)
    u = model.decoder(model.draft(reading, count), x)
    guess = Guess(u, None, model.reader.is_novel(reading, count) if novelty else None)
    return jax.tree.map(lambda each: each[0], guess) if single else guess


@kept_jit("count")
@_exactly
def _drafted(model: BasisModel, x: Rows, count: int) -> Latent:
    reading = model.reader(x)
    return Latent(model.draft(reading, count), None, model.reader.is_novel(reading, count))


@kept_jit()
@_exactly
def _read(reader: Reader, x: Rows) -> Reading:
    return reader(x)


@kept_jit("count", "of_draft")
@_exactly
def _encode(model: BasisModel, reading: Reading, count: int, of_draft: bool) -> Latent:
    return model.encode(reading, count, of_draft)


@kept_jit()
@_exactly
def _decode(decoder: BasisDecoder, coefficients: jax.Array, x: Rows) -> jax.Array:
    return decoder(coefficients, x)


@kept_jit("count")
@_exactly
def _on_whole_mesh(residual: WholeMesh, model: BasisModel, x: Rows, count: int) -> jax.Array:
    return residual.solve(model, x, count)


@kept_jit("shapes", "count", "steps")
@_exactly
def _history(
    model: BasisModel,
    shortcut: Shortcut | None,
    update: Update,
    x: Rows,
    schedule: Rows,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
    count: int,
    steps: int,
) -> Guess:
    def advance(u: jax.Array, x: Rows) -> Rows:
        whole = dict(shapes) if model.sampled is None else {}
        new = update(u, {name: rows.reshape(whole.get(name, -1)) for name, rows in x.items()})
        return {name: values.reshape(-1) for name, values in new.items()}

    latent = model.history(x, schedule, jax.vmap(advance), count, steps)
    if shortcut is not None:
        model, x = replace(model, decoder=shortcut.decoder), shortcut.for_decoder(x)
    return Guess(model.decode_history(latent.coefficients, x, schedule), *latent[1:])
