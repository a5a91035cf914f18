"""An operator's outputs from its latent vectors, without the whole field."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from ifol_fenicsx._assembly.jax.system import map_samples
from ifol_fenicsx._models.basis import Rows
from ifol_fenicsx._models.outputs import Output
from ifol_fenicsx._models.shortcut import Shortcut, is_generated, point_parts
from ifol_fenicsx._operator.answers import in_doubt
from ifol_fenicsx._operator.balance import balanced
from ifol_fenicsx._operator.basis import LatentGuesser, PlacedBasis, as_rows
from ifol_fenicsx._operator.guesses import Guess
from ifol_fenicsx._operator.pipeline import DOUBT, HISTORY_DOUBT
from ifol_fenicsx._operator.thinned import Thinned, thin
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.outputs.evaluation import Outputs, Values, over_ranks, shares
from ifol_fenicsx._problem.outputs.kinds import Reaction
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._runtime.collective import anywhere, everywhere
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array, precision, to_device
from ifol_fenicsx._runtime.ranks import Ranks
from ifol_fenicsx._runtime.threads import Cache, host_lock

# A balance with more places than this, after thinning, costs more than latent steps do.
_MOST_PLACES = 8192


class Shortcuts:
    """The shortcuts of a basis on one mesh. Every method is collective.

    With `balance`, a reaction is taken as in `balance.py`, where that can be done.

    Args:
        placed: The basis.
        exact: Whether the equations are those of training.
    """

    def __init__(self, placed: PlacedBasis, exact: bool) -> None:
        self._placed, self._made = placed, Cache()
        self._problem, self._outputs = placed.problem, Outputs.of(placed.problem)
        # The samples of a time-stepping problem are first steps, and tell nothing of the others.
        self._thins = exact and self._problem.states is None

    def reach(self, names: Sequence[str], history: bool = False) -> bool:
        """Return whether there is a shortcut to some outputs."""
        outputs = {name: self._outputs.on_host(name) for name in names}
        if history and self._outputs.read_states(outputs):
            return False
        return everywhere(self._problem.comm, all(map(is_generated, outputs.values())))

    def on_host(self, names: Sequence[str], balance: bool = True) -> Shortcut:
        """Return the shortcut to some outputs, in NumPy."""

        def make() -> Shortcut:
            found = self._made.made(Thinned, self._thinned)
            chosen = {name: found.get((name, balance), found[name, False]) for name in names}
            outputs = {name: each.output for name, each in chosen.items()}
            rims = {name: each.rim for name, each in chosen.items() if each.rim is not None}
            limits = next(
                (each.limits for each in chosen.values() if each.limits is not None), None
            )
            return Shortcut.of(self._placed.on_host().decoder, outputs, rims, limits)

        return self._made.made((tuple(names), balance), make)

    def of_whole_fields(self, names: Sequence[str]) -> dict[str, Output]:
        """Return some outputs in JAX, with any balances, but not thinned."""
        balances = self._made.made(balanced, self._balances)
        return {
            name: self._on_device(name, partial(balances.__getitem__, name))
            if name in balances
            else each
            for name, each in self._outputs.on_device(names).items()
        }

    def __call__(
        self, batch: Batch, names: Sequence[str], draft: bool, balance: bool
    ) -> tuple[Values, Array]:
        """Return some outputs, and which samples they are in doubt for."""
        ranks = self._problem.ranks
        shortcut = self._on_device((tuple(names), balance), partial(self.on_host, names, balance))
        latent = self._placed.drafted(batch) if draft else self._placed.latent(batch)
        doubtful = latent.novel if draft else in_doubt(Guess(*latent), DOUBT)
        values, moved = ranks.run(
            _evaluate, shortcut, latent.coefficients, as_rows(batch)[0], ranks
        )
        found = values, doubtful | moved
        return found if batch.size is not None else jax.tree.map(lambda each: each[0], found)

    def history(self, timeline: Timeline, names: Sequence[str]) -> tuple[Values, Array] | None:
        """Do the same for each time step, or return None if no latent history can be had."""
        shortcut = self._on_device((tuple(names), True), partial(self.on_host, names))
        guess = LatentGuesser(self._placed).history(timeline, shortcut)
        if guess is None:
            return None
        values = self._outputs.history(guess.u, timeline, shortcut.outputs)
        return values, in_doubt(guess, HISTORY_DOUBT)

    def _on_device[T](self, key: Hashable, on_host: Callable[[], T]) -> T:
        dtype = precision()
        return self._made.made((dtype, key), lambda: to_device(on_host(), dtype))

    def _balances(self) -> dict[str, Output]:
        stated = self._problem.outputs.items() if self._thins else ()
        with host_lock:
            found = {n: balanced(self._problem, r) for n, r in stated if isinstance(r, Reaction)}
        return {name: each for name, each in found.items() if each is not None}

    def _thinned(self) -> dict[tuple[str, bool], Thinned]:
        """Return every output that has a shortcut, by its name and whether it is a balance."""
        names = [name for name in self._outputs.names if self.reach([name])]
        outputs = {(name, False): self._outputs.on_host(name) for name in names}
        if not self._thins:
            return {key: Thinned(output) for key, output in outputs.items()}
        balances = self._made.made(balanced, self._balances)
        found = thin(
            self._placed, outputs | {(name, True): each for name, each in balances.items()}
        )
        for name in balances:
            places = sum(part.weights.shape[2] for part in point_parts(found[name, True].output))
            if anywhere(self._problem.comm, places > _MOST_PLACES):
                del found[name, True]
        return found


@kept_jit("ranks")
@jax.default_matmul_precision("highest")
def _evaluate(
    shortcut: Shortcut, coefficients: Array, x: Rows, ranks: Ranks
) -> tuple[Values, Array]:
    """Return the outputs, and for which samples they may have been thinned too much."""
    u, count = shortcut.decoder(coefficients, shortcut.for_decoder(x)), len(coefficients)
    outputs = {(name, False): output for name, output in shortcut.outputs.items()}
    outputs |= {(name, True): rim for name, rim in shortcut.rims.items()}
    batched = {name: rows for name, rows in x.items() if len(rows) == count}
    shared = {name: rows[0] for name, rows in x.items() if name not in batched}
    found = map_samples(lambda pair: shares(outputs, pair[0], pair[1] | shared), (u, batched))
    found = over_ranks(outputs, found, ranks, (coefficients, x))
    moved = jnp.zeros(count, bool)
    for name in shortcut.rims:
        moved |= found[name, True] > found[name, False]
    if shortcut.limits is not None:
        moved |= ((coefficients < shortcut.limits[0]) | (coefficients > shortcut.limits[1])).any(
            axis=1
        )
    return {name: found[name, False] for name in shortcut.outputs}, moved
