"""Fitting a cubature: for each integral, a few of its quadrature points with new weights.

A row of the fit is one state's residual, tested with a random combination of the test functions.
Its misfit is then about the error that the cubature causes in the latent vector. The states are
solutions that have been moved a little in all directions, so that the Jacobian is fitted too.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ifol_fenicsx._assembly.jax.kernels import Kernel
from ifol_fenicsx._assembly.points import count_points, take_points
from ifol_fenicsx._models.cubature import Cubature, Integral
from ifol_fenicsx._models.decoder import BasisDecoder
from ifol_fenicsx._models.points import Gather, Points
from ifol_fenicsx._placement.draft import in_float32
from ifol_fenicsx._placement.galerkin import Rows
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._training.nnls import Rule, choose_points

GROUP = 16
"""So many states share one set of combinations, of as many."""

HELD_OUT = 8
"""One in so many groups is held out of the fit."""

# An integral with up to so many points, or so many for each mode, keeps all of them.
_FEW_POINTS, _FEW_FOR_A_MODE = 256, 10
# The least and the most points that a cubature may choose among, and those for each mode.
_CANDIDATES, _CANDIDATES_FOR_A_MODE = (4000, 12_000), 100
# A fit has at least this many rows for each point.
_ROWS_FOR_A_POINT = 2.5


class States(NamedTuple):
    """The states of a fit. Its arrays have a row for each.

    Attributes:
        x: The samples that they are made from.
        samples: The number of each one's sample.
        lift: The coefficients of the lift.
        y: The latent vectors.
        weights: One over the size of each; zero if its residual is not finite.
        exact: The residual over the whole mesh, shape (integrals, states, equations).
    """

    x: Rows
    samples: np.ndarray
    lift: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    exact: np.ndarray


class CubatureFit:
    """Fits cubatures for one basis. Every method is collective.

    Args:
        problem: The problem.
        decoder: The basis.
        backward: Takes latent vectors to the coefficients of its modes.
        test: The test functions, shape (equations, dofs).
    """

    def __init__(
        self,
        problem: DiscreteProblem,
        decoder: BasisDecoder,
        backward: np.ndarray,
        test: np.ndarray,
    ) -> None:
        self._problem, self._decoder, self._backward = problem, decoder, backward
        self._modes, self._test = (each.T.astype(np.float32, "C") for each in (decoder.modes, test))
        self._kernels = {each.number: each for each in problem.kernels or () if each.fluxes}
        counts = problem.comm.allgather({n: count_points(k) for n, k in self._kernels.items()})
        numbers = sorted(set().union(*counts))
        self._totals = {n: sum(mine.get(n, 0) for mine in counts) for n in numbers}

    @property
    def needs_states(self) -> bool:
        """Whether some integral has too many points to keep them all."""
        return any(not self._is_small(total) for total in self._totals.values())

    def __call__(
        self, states: States | None, scaling: np.ndarray, tolerance: float, seed: list[int]
    ) -> list[Integral | None]:
        """Return this rank's points of each integral, which read whole inputs.

        Args:
            states: The states, if they are needed.
            scaling: Takes the residual of the first equations to the error of y.
            tolerance: The error of y that the cubature may cause.
            seed: Sets the candidates and the combinations.
        """
        integrals: list[Integral | None] = []
        tolerance /= np.sqrt(len(self._totals))
        for number, total in self._totals.items():
            kernel = self._kernels.get(number)
            chosen = None
            if not self._is_small(total):
                assert states is not None
                chosen = self._fit(number, states, scaling, tolerance, [*seed, number])
            if kernel is None:
                integrals.append(None)
                continue
            if chosen is None:
                chosen = np.arange(count_points(kernel)), np.ones(count_points(kernel))
            integrals.append(self._integral(take_points(kernel, chosen[0]), chosen[1], scaling))
        return integrals

    def _is_small(self, points: int) -> bool:
        return points <= max(_FEW_POINTS, _FEW_FOR_A_MODE * len(self._backward))

    def _fit(
        self, number: int, states: States, scaling: np.ndarray, tolerance: float, seed: list[int]
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return this rank's points and their weights, or None if all points are as cheap."""
        comm, total, kernel = self._problem.comm, self._totals[number], self._kernels.get(number)
        groups = len(states.y) // GROUP
        mixtures = np.random.default_rng(seed).standard_normal((groups, len(scaling), GROUP))
        exact = states.exact[number, :, : len(scaling)] @ scaling * states.weights[:, None]
        sums = (exact.reshape(groups, GROUP, -1) @ mixtures).ravel()

        candidates, columns = np.zeros(0, int), np.zeros((0, len(sums)), np.float32)
        if kernel is not None:
            wanted = np.clip(_CANDIDATES_FOR_A_MODE * len(self._backward), *_CANDIDATES)
            candidates = _candidates(kernel, wanted / total, [*seed, comm.rank])
            integral = self._integral(take_points(kernel, candidates), 1.0, scaling)
            columns = _columns(integral, states, mixtures.astype(np.float32))
        parts, rule = comm.gather(columns), None
        if parts is not None:
            fitted = len(sums) - len(sums) // HELD_OUT
            columns = parts[0] if len(parts) == 1 else np.concatenate(parts)
            most = int(min(fitted / _ROWS_FOR_A_POINT, 0.7 * total))
            rule = choose_points(columns, sums, fitted, tolerance, most)
        found: Rule = comm.bcast(rule)
        if total <= len(found.points) * (1.5 if found.misfit <= tolerance else 4):
            return None
        first = sum(comm.allgather(len(candidates))[: comm.rank])
        mine = (found.points >= first) & (found.points < first + len(candidates))
        return candidates[found.points[mine] - first], found.weights[mine]

    def _integral(
        self, points: Points, weights: np.ndarray | float, scaling: np.ndarray
    ) -> Integral:
        decoder, size = self._decoder, len(self._modes)
        unknown, tests = points.unknown.matrix(size), points.tests.matrix(size)
        # In float64, as a gradient is a small difference of a mode's values.
        used = np.unique(np.concatenate([unknown.indices, tests.indices]))
        trial = (unknown[:, used] @ self._modes[used].astype(np.float64)).T
        test = tests[:, used] @ (self._test[used, : len(scaling)] @ scaling)
        test *= np.broadcast_to(weights, points.tests.totals.shape).reshape(-1, 1)
        nothing = Gather.of(*(np.zeros((1, 0, points.count), kind) for kind in (np.int32, float)))
        return in_float32(
            Integral(
                replace(points, unknown=nothing, tests=nothing),
                points.unknown(decoder.mean.astype(np.float64)),
                trial[: decoder.lifted],
                self._backward @ trial[decoder.lifted :],
                _shifts(points.unknown, decoder),
                test,
            )
        )


def join_ranks(parts: list[list[Integral | None]]) -> Cubature:
    """Return the points of all ranks as one cubature. They must read sampled inputs by now."""
    integrals = []
    for each in zip(*parts, strict=True):
        present = [part for part in each if part is not None]
        if sum(part.points.count for part in present):
            integrals.append(_joined(present))
    return Cubature(integrals)


def _joined(parts: list[Integral]) -> Integral:
    def along_points(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate(arrays, axis=-1)

    def modes(arrays: list[np.ndarray]) -> np.ndarray:
        shaped = (a.reshape(len(a), *p.mean.shape) for a, p in zip(arrays, parts, strict=True))
        return along_points(*shaped).reshape(len(arrays[0]), mean.size)

    leaves = [jax.tree.leaves((part.points, part.mean, part.shifts)) for part in parts]
    structure = jax.tree.structure((parts[0].points, parts[0].mean, parts[0].shifts))
    points, mean, shifts = jax.tree.unflatten(structure, list(map(along_points, *leaves)))
    fluxes, equations = len(points.program.outputs), parts[0].test.shape[1]
    tests = [part.test.reshape(fluxes, part.points.count, equations) for part in parts]
    test = np.concatenate(tests, axis=1).reshape(-1, equations)
    lift, trial = modes([part.lift for part in parts]), modes([part.trial for part in parts])
    return Integral(points, mean, lift, trial, shifts, test)


def _candidates(kernel: Kernel, share: float, seed: list[int]) -> np.ndarray:
    """Draw a share of a kernel's points. One of negative weight could make an energy indefinite."""
    usable = np.flatnonzero(np.tile(kernel.positive, kernel.entities))
    count = min(len(usable), int(np.ceil(share * count_points(kernel))))
    return np.sort(np.random.default_rng(seed).choice(usable, count, replace=False))


def _columns(integral: Integral, states: States, mixtures: np.ndarray) -> np.ndarray:
    """Return each point's share in each row of the fit."""
    count, fluxes = integral.points.count, len(integral.points.program.outputs)
    columns = np.empty((count, len(mixtures), GROUP, GROUP), np.float32)
    for group, mixture in enumerate(mixtures):
        part = slice(group * GROUP, (group + 1) * GROUP)
        x = {name: rows[states.samples[part]] for name, rows in states.x.items()}
        with np.errstate(all="ignore"):
            values = integral.fluxes(integral.read(x, states.lift[part]), states.y[part])
            values = np.nan_to_num(values * states.weights[part, None, None], posinf=0, neginf=0)
        tests = (integral.test @ mixture).reshape(fluxes, count, GROUP).swapaxes(0, 1)
        columns[:, group] = np.ascontiguousarray(values.transpose(2, 0, 1)) @ tests
    return columns.reshape(count, -1)


def _shifts(unknown: Gather, decoder: BasisDecoder) -> dict[str, Gather]:
    """Return what the inputs that a decoder writes or adds do to the unknown's terms."""
    shifts = {}
    for name, (dofs, entries) in decoder.varying.items():
        source = np.full(len(decoder.mean), -1, np.int32)
        source[dofs] = entries
        indices = source[unknown.indices]
        shifts[name] = Gather.of(np.maximum(indices, 0), unknown.weights * (indices >= 0))
    if decoder.state is not None and decoder.carried is not None:
        weights = unknown.weights * decoder.carried[unknown.indices]
        shifts[decoder.state] = Gather.of(unknown.indices, weights)
    return shifts
