"""Thinning outputs by the answers of a basis for some samples."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ifol_fenicsx._models.basis import Rows
from ifol_fenicsx._models.outputs import Output, PointPart
from ifol_fenicsx._models.shortcut import point_parts
from ifol_fenicsx._models.thinning import PeakSieve, SumSieve
from ifol_fenicsx._operator.basis import PlacedBasis, as_rows
from ifol_fenicsx._problem.inputs import PILOT, Batch
from ifol_fenicsx._runtime.collective import anywhere, largest, total
from ifol_fenicsx._runtime.compilations import kept_jit
from ifol_fenicsx._runtime.cores import serial_blas
from ifol_fenicsx._runtime.pytree import Array, to_device
from ifol_fenicsx._runtime.ranks import Ranks

# The samples that outputs are thinned by, and how many are decoded at once.
_SAMPLES, _AT_ONCE = 192, 16
# A part with no more places than this is left whole.
_FEW = 256


class Thinned(NamedTuple):
    """An output, with the `rims` and `limits` that `Shortcut` describes if it has been thinned."""

    output: Output
    rim: Output | None = None
    limits: np.ndarray | None = None


def thin[K](placed: PlacedBasis, outputs: Mapping[K, Output]) -> dict[K, Thinned]:
    """Thin those of some generated outputs that are large. Collective."""
    problem, found = placed.problem, {key: Thinned(each) for key, each in outputs.items()}
    large = {
        k: o
        for k, o in outputs.items()
        if anywhere(problem.comm, any(map(_is_large, point_parts(o))))
    }
    if not large:
        return found
    sieves, seen = {key: _Sieves(each, problem.ranks) for key, each in large.items()}, []
    with jax.enable_x64(False), jax.core.eval_context(), serial_blas():
        on_device = to_device(large, np.float32)
        for check, coefficients, u, x in _snapshots(placed):
            seen.append(coefficients)
            for key, values in jax.device_get(_places(on_device, u, x)).items():
                sieves[key].add(values, check)
        if not seen:
            return found
        low, high = np.min(seen, axis=0), np.max(seen, axis=0)
        slack = high - low + 1e-3 * (high - low).max()
        limits = np.array([low - slack, high + slack])
        return found | {key: Thinned(*each.thinned(), limits) for key, each in sieves.items()}


def _snapshots(placed: PlacedBasis) -> Iterator[tuple[bool, np.ndarray, np.ndarray, Rows]]:
    """Yield whether each answer is for checking, and its coefficients, field and inputs."""
    problem = placed.problem
    for first in range(0, _SAMPLES, _AT_ONCE):
        drawn = problem.draw(range(first, first + _AT_ONCE), 0, PILOT)
        batch = Batch(drawn, frozenset(drawn), _AT_ONCE)
        answers = [placed.drafted(batch), *([placed.latent(batch)] if placed.has_encoder else [])]
        for coefficients, _, novel in jax.device_get(answers):
            fields = np.asarray(placed.decode(coefficients, batch))
            usable = ~novel & np.isfinite(coefficients).all(axis=1)
            for row in np.flatnonzero(problem.comm.bcast(usable)):
                x = {name: rows[row] for name, rows in as_rows(batch)[0].items()}
                yield 2 * first >= _SAMPLES, coefficients[row], fields[row], x


class _Sieves:
    """Those of one output's parts. Every method is collective."""

    def __init__(self, output: Output, ranks: Ranks) -> None:
        self._output, self._comm = output, ranks.comm
        self._parts = point_parts(output)
        self._peak = PeakSieve(sum(part.weights.shape[2] for part in self._parts))
        suited = (n for n, p in enumerate(self._parts) if _is_large(p) and SumSieve.suits(p))
        self._sums = {} if output.largest else {n: SumSieve(self._parts[n]) for n in suited}

    def add(self, values: list[np.ndarray], check: bool) -> None:
        for number, sieve in self._sums.items():
            sieve.add(values[number])
        if self._output.largest:
            flat = np.concatenate([np.zeros(0, np.float32), *(each[0] for each in values)])
            summed, count = total(self._comm, [flat.sum(dtype=np.float64), len(flat)])
            peak = float(largest(self._comm, flat.max(initial=-np.inf)))
            self._peak.add(flat, peak, summed / count, check)

    def thinned(self) -> tuple[Output, Output | None]:
        """Return the thinned output, and the rim of a maximum."""
        if not self._output.largest:
            parts = [
                self._sums[n].thinned() if n in self._sums else p for n, p in enumerate(self._parts)
            ]
            return replace(self._output, parts=tuple(parts)), None
        inner, rim = self._peak.places(float(largest(self._comm, self._peak.surprise)))
        return self._at(inner), self._at(rim)

    def _at(self, places: np.ndarray) -> Output:
        # A maximum has one part on a rank, or none.
        parts = tuple(part.select(places) for part in self._parts if len(places))
        return replace(self._output, parts=parts)


def _is_large(part: PointPart) -> bool:
    return part.weights.shape[2] > _FEW


@kept_jit()
def _places[K](outputs: Mapping[K, Output], u: Array, x: Rows) -> dict[K, list[jax.Array]]:
    return {name: [part(u, x) for part in output.parts] for name, output in outputs.items()}
