"""iFOL with a basis as its decoder, on one mesh: read the inputs, draft, take steps, decode.

Every function here takes inputs of the shape (samples or 1, entries). It computes in NumPy if the
model's arrays are on the host. In JAX it is pure, on a mesh that is whole on its rank.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.draft import Perceptron
from ifol_fenicsx._models.encoder import Encoder, relative
from ifol_fenicsx._models.points import namespace
from ifol_fenicsx._models.reader import Reader, Reading, side_by_side
from ifol_fenicsx._runtime.pytree import Array, record

type Rows = Mapping[str, Array]
type Update = Callable[[Array, Rows], Rows]


class Latent(NamedTuple):
    """Some samples' coefficients, ready to decode, with what is known of their accuracy.

    Attributes:
        coefficients: Shape (samples, [steps,] modes).
        error: The estimated relative error in the worst field; of a history, at its worst step.
        novel: Whether the inputs are unlike those of training, so that the estimate may not hold.
    """

    coefficients: Array
    error: Array
    novel: Array


@record
class BasisModel:
    """The parts of the model.

    Attributes:
        encoder: None if there is no cubature, as for a form that only FFCx takes.
        sampled: The decoder of the dofs that the cubature reads of the states, if those are copies.
    """

    reader: Reader
    perceptron: Perceptron
    decoder: BasisDecoder
    encoder: Encoder | None = None
    sampled: BasisDecoder | None = None

    def draft(self, reading: Reading, count: int) -> Array:
        """Return the draft's coefficients, ready to decode."""
        latent = self.perceptron(side_by_side(reading.codes, count, self.perceptron.spreads))
        return self.decoder.coefficients(reading.lifts, latent)

    def first_guess(self, x: Rows, count: int) -> np.ndarray:
        """Return the draft on the host, with NaN for the samples unlike those of training."""
        with np.errstate(all="ignore"):
            reading = self.reader(x)
            u = self.decoder(self.draft(reading, count), x)
            u[self.reader.is_novel(reading, count)] = np.nan
        return u

    def encode(self, reading: Reading, count: int, of_draft: bool = False) -> Latent:
        """Take latent steps from the draft. With `of_draft`, estimate the draft's error."""
        encoder, lifted = self._encoder, self.decoder.lifted
        draft = self.draft(reading, count)
        lift, first = draft[:, :lifted], draft[:, lifted:] @ encoder.coordinates.forward
        y = encoder(reading, lift, first)
        error = encoder.estimate(reading, lift, y, first if of_draft else None)
        novel = self.reader.is_novel(reading, count)
        return Latent(self._coefficients(lift, y), error, novel)

    def history(self, x: Rows, schedule: Rows, update: Update, count: int, steps: int) -> Latent:
        """Step through time in the latent space, in JAX.

        Where the states are copies of solutions, only the dofs that the cubature reads are carried
        along. Other states are updated on the whole mesh.

        Args:
            x: The inputs that no schedule changes, with the initial states.
            schedule: The others, of the shape (steps, samples or 1, entries).
            update: Gives the states that follow some samples' solutions and inputs.
            count: The number of samples.
            steps: The number of time steps.
        """
        encoder, lifted = self._encoder, self.decoder.lifted
        # One reading, because on a split mesh two could send their messages in either order.
        both = self.reader({**x, **schedule})
        steady, scheduled = (_only(both, names) for names in (x, schedule))
        if self.sampled is not None:
            x, schedule = steady.values, scheduled.values

        def advance(carried: tuple, given: tuple[Reading, Rows]) -> tuple[tuple, tuple]:
            y, before, states, squares = carried
            reading = _merged(steady, given[0])
            reading.values.update(self.reader(states).values if self.sampled is None else states)
            lift = self.decoder.coefficients(reading.lifts, y)[:, :lifted]
            found = encoder(reading, lift, y if self.decoder.state else 2 * y - before)
            coefficients = self._coefficients(lift, found)
            now = {name: _rows(each, count) for name, each in {**x, **given[1], **states}.items()}
            states = update((self.sampled or self.decoder)(coefficients, now), now)
            # The steps' errors add up like those of a random walk, but for the calibration.
            squares = squares + jax.lax.stop_gradient(encoder.gaps(reading, lift, found)) ** 2
            sizes = jax.lax.stop_gradient(encoder.field_sizes(lift, found))
            return (found, y, states, squares), (coefficients, relative(squares**0.5, sizes))

        first = _merged(steady, jax.tree.map(lambda each: each[0], scheduled))
        y = self.draft(first, count)[:, lifted:] @ encoder.coordinates.forward
        states = {name: _rows(x[name], count) for name in encoder.states}
        start = y, y, states, jnp.zeros((count, len(encoder.errors)), y.dtype)
        _, found = jax.lax.scan(jax.checkpoint(advance), start, (scheduled, schedule), steps)
        novel = self.reader.is_novel(first, count)
        for excess in scheduled.excess.values():
            novel = novel | ~(excess <= 0).all(axis=0)
        return Latent(found[0].swapaxes(0, 1), encoder.calibration[1] * found[1].max(axis=0), novel)

    def decode_history(self, coefficients: Array, x: Rows, schedule: Rows) -> Array:
        """Decode what `history` has found, to the shape (samples, steps, dofs)."""
        decoder, (count, steps, modes) = self.decoder, coefficients.shape
        if decoder.state is not None:

            def advance(before: Array, given: tuple[Array, Rows]) -> tuple[Array, Array]:
                u = decoder(given[0], {**x, **given[1], str(decoder.state): before})
                return u, u

            given = coefficients.swapaxes(0, 1), schedule
            return jax.lax.scan(advance, _rows(x[decoder.state], count), given)[1].swapaxes(0, 1)
        values = {}
        for name in decoder.varying:
            rows = schedule[name].swapaxes(0, 1) if name in schedule else x[name][:, None]
            shape = count, steps, rows.shape[2]
            values[name] = jnp.broadcast_to(rows, shape).reshape(count * steps, shape[2])
        u = decoder(coefficients.reshape(count * steps, modes), values)
        return u.reshape(count, steps, len(decoder.mean))

    @property
    def _encoder(self) -> Encoder:
        assert self.encoder is not None
        return self.encoder

    def _coefficients(self, lift: Array, y: Array) -> Array:
        return namespace(y).concat([lift, y @ self._encoder.coordinates.backward], axis=1)


def _merged(first: Reading, second: Reading) -> Reading:
    return Reading(*(one | other for one, other in zip(first, second, strict=True)))


def _rows(values: Array, count: int) -> Array:
    return jnp.broadcast_to(values, (count, values.shape[1]))


def _only(reading: Reading, names: Rows) -> Reading:
    return Reading(*({n: a for n, a in part.items() if n in names} for part in reading))
