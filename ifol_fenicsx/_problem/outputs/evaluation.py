"""A problem's outputs for batches and histories, on any number of ranks."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ifol_fenicsx._assembly.jax.system import map_samples
from ifol_fenicsx._models.outputs import Output
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.inputs import Batch
from ifol_fenicsx._problem.outputs.parts import prepare
from ifol_fenicsx._problem.states import Update
from ifol_fenicsx._problem.timeline import Timeline
from ifol_fenicsx._runtime.collective import anywhere
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.pytree import Array, precision, to_device
from ifol_fenicsx._runtime.ranks import Ranks, counted_once
from ifol_fenicsx._runtime.threads import Cache, host_lock

type Values = dict[str, jax.Array]
type Chosen = dict[str, Output] | None


class Outputs:
    """Evaluates in JAX's present precision, in the solvers' order. Every method is collective.

    Attributes:
        names: The outputs' names, in the user's order.
    """

    def __init__(self, problem: DiscreteProblem) -> None:
        self._problem, self._made = problem, Cache()
        self._makers = {n: prepare(problem, n, stated) for n, stated in problem.outputs.items()}
        self.names = list(problem.outputs)

    @classmethod
    def of(cls, problem: DiscreteProblem) -> "Outputs":
        """Return a problem's outputs, which are checked once."""
        return problem.cached(cls, partial(cls, problem))

    def required(self) -> "Outputs":
        """Return this, or say that there are no outputs."""
        if not self.names:
            raise ValueError(
                "The problem has no outputs. Name some in Problem(..., outputs={...})."
            )
        return self

    def on_host(self, name: str) -> Output:
        """Return an output in NumPy and float64. It is made when it is first needed."""
        with host_lock:
            return self._made.made(name, self._makers[name])

    def shape(self, name: str) -> tuple[int, ...]:
        """Return that of one sample's output."""
        return self.on_host(name).shape

    def on_device(self, names: Sequence[str] | None = None) -> dict[str, Output]:
        """Return some outputs in JAX, or all."""
        dtype = precision()
        return {
            name: self._made.made((name, dtype), partial(self._copy, name, dtype))
            for name in (self.names if names is None else names)
        }

    def read_states(self, outputs: Mapping[str, Output]) -> bool:
        """Return whether any of some outputs depends on a state."""
        states = self._problem.states
        used = {name for output in outputs.values() for name in output.inputs}
        return states is not None and anywhere(self._problem.comm, used & set(states.names))

    def __call__(self, u: Array, batch: Batch, outputs: Chosen = None) -> Values:
        """Evaluate all outputs or some, for u of the shape ([batch,] dofs), as a JAX function."""
        ranks, dtype = self._problem.ranks, precision()
        given = outputs or self.on_device(), u.astype(dtype), *batch.split(dtype), ranks
        return ranks.run(_evaluate, *given)

    def history(self, u: Array, timeline: Timeline, outputs: Chosen = None) -> Values:
        """Do the same for u of the shape ([batch,] steps, dofs)."""
        problem, outputs, dtype = self._problem, outputs or self.on_device(), precision()
        states = problem.require_states("A history")
        update = states.update(dtype) if self.read_states(outputs) else None
        given = outputs, update, u.astype(dtype), *timeline.batch.split(dtype)
        return problem.ranks.run(_history, *given, timeline.scheduled, problem.ranks)

    def for_user(self, values: Values) -> Values:
        """Return outputs as they leave a public call."""
        return {n: counted_once(self._problem.comm, values[n]) for n in self.names if n in values}

    def _copy(self, name: str, dtype: np.dtype) -> Output:
        return to_device(self.on_host(name), dtype)


def shares[K](outputs: Mapping[K, Output], u: Array, x: Mapping[str, Array]) -> dict[K, jax.Array]:
    """Return this rank's share of one sample's outputs."""
    flat = {name: values.reshape(-1) for name, values in x.items()}
    return {name: output(u, flat) for name, output in outputs.items()}


def over_ranks[K](
    outputs: Mapping[K, Output], found: dict[K, jax.Array], ranks: Ranks, given: object
) -> dict[K, jax.Array]:
    """Combine the ranks' shares, which are functions of the arrays `given`, in one message."""
    if not ranks.split:
        return found
    # A maximum is taken after a sum in which each rank fills a place of its own.
    mine = np.arange(ranks.comm.size) == ranks.comm.rank
    parts = {
        n: jnp.where(mine, v[..., None], 0) if outputs[n].largest else v for n, v in found.items()
    }
    parts = ranks.allreduce({name: ranks.depend(each, given) for name, each in parts.items()})
    return {n: each.max(axis=-1) if outputs[n].largest else each for n, each in parts.items()}


def _each_sample(
    one: Callable[[Array, dict[str, Array]], Values], u: Array, stacked: bool, batched: Values
) -> Values:
    if stacked:
        return map_samples(lambda pair: one(*pair), (u, batched))
    return map_samples(partial(one, u), batched) if batched else one(u, {})


@kept_jit("ranks")
def _evaluate(
    outputs: dict[str, Output], u: Array, batched: Values, shared: Values, ranks: Ranks
) -> Values:
    found = _each_sample(lambda u, x: shares(outputs, u, x | shared), u, u.ndim > 1, batched)
    return over_ranks(outputs, found, ranks, (u, batched, shared))


@kept_jit("scheduled", "ranks")
def _history(
    outputs: dict[str, Output],
    update: Update | None,
    u: Array,
    batched: Values,
    shared: Values,
    scheduled: tuple[str, ...],
    ranks: Ranks,
) -> Values:
    def one(history: Array, own: Values) -> Values:
        x = own | shared

        @jax.checkpoint
        def advance(states: Values, step: tuple[Array, Values]) -> tuple[Values, Values]:
            now = x | step[1] | states
            return update(step[0], now) if update else {}, shares(outputs, step[0], now)

        first = {name: x[name] for name in update.names} if update else {}
        return jax.lax.scan(advance, first, (history, {name: x[name] for name in scheduled}))[1]

    return over_ranks(
        outputs, _each_sample(one, u, u.ndim > 2, batched), ranks, (u, batched, shared)
    )
