"""A basis and its cubatures as training uses them: on the host, with steps to convergence."""

import numpy as np
import scipy.linalg
from dolfinx import fem

from ifol_fenicsx._models import steps
from ifol_fenicsx._models.cubature import SampleResidual
from ifol_fenicsx._models.encoder import Coordinates, Encoder
from ifol_fenicsx._models.points import Gather
from ifol_fenicsx._models.reader import Reading
from ifol_fenicsx._placement.basis import solution_metric
from ifol_fenicsx._placement.draft import boundary_fits, in_float32, place_decoder
from ifol_fenicsx._placement.galerkin import ROWS_AT_ONCE, MeshResidual, Projection, Rows, project
from ifol_fenicsx._problem.discrete import DiscreteProblem
from ifol_fenicsx._problem.norms import LEAST_VARIATION
from ifol_fenicsx._training.bases import SMALLEST, SolutionBasis
from ifol_fenicsx._training.cubature import GROUP, HELD_OUT, CubatureFit, States
from ifol_fenicsx._training.examples import Solved, flat
from ifol_fenicsx._training.sampled import Sampled, sample_inputs

# The least error that a cubature is asked for, and its share of the basis's own error.
_TOLERANCE, _SHARE = 1e-4, 0.3
# A rollout adds the errors of its steps up.
_TIME_STEP_TOLERANCE = 3e-5
# States are moved at random by this many tolerances, within these bounds.
_NOISE, _NOISE_BOUNDS = 50, (0.01, 0.1)
_STATES_FOR_A_MODE, _STATES = 2.5, (128, 384)
_MIXING_STEPS, _NEWTON_STEPS, _CONVERGED = 10, 12, 2e-5


class Projector:
    """Goes between solutions and their coefficients in a basis. Every method is collective."""

    def __init__(self, problem: DiscreteProblem, found: SolutionBasis) -> None:
        self.problem, self.found = problem, found
        self.metric = solution_metric(problem, found.basis.scales)
        self.decoder = place_decoder(problem, found.basis, found.carried)
        self.matrix = self.metric.projector(found.basis.modes)
        self._fits = boundary_fits(problem, found.basis)
        self._lift = problem.ranks.add(found.basis.lift @ self.matrix)

    @property
    def carried(self) -> np.ndarray:
        """For each dof, whether the previous time step is added to it."""
        return np.array(self.found.carried)[self.problem.norms.field]

    def lift(self, x: Rows, count: int) -> np.ndarray:
        """Return the coefficients of the lift, for flat inputs."""
        lift = np.zeros((count, self.decoder.lifted), np.float32)
        for name, fit in self._fits.items():
            share = fit(x[name])
            lift += self.problem.ranks.add(share) if self._is_split(name) else share
        return lift

    def coefficients(self, solved: Solved) -> np.ndarray:
        """Return the coefficients of the modes that are nearest to some solutions."""
        parts, state = [], self.decoder.state
        for first in range(0, len(solved.u), ROWS_AT_ONCE):
            x, u = solved.part(slice(first, first + ROWS_AT_ONCE))
            u = u - self.found.basis.vectors[0]
            if state is not None:
                u -= self.carried * x[state]
            found = self.problem.ranks.add(u.astype(np.float32) @ self.matrix)
            parts.append(found - self.lift(flat(x), len(u)) @ self._lift)
        return np.concatenate(parts).astype(np.float32)

    def known_slopes(self, mixtures: np.ndarray) -> dict[str, np.ndarray]:
        """Return the gradients of r'c that the decoder has by itself, for the rows r."""
        slopes = {}
        if self.decoder.state is not None:
            slopes[self.decoder.state] = self.carried * (mixtures @ self.matrix.T)
        for name, fit in self._fits.items():
            size = np.prod(self.problem.inputs[name].shape, dtype=int)
            rows = slopes.setdefault(name, np.zeros((len(mixtures), size)))
            np.add.at(rows.T, fit.entries, fit.matrix @ self._lift @ mixtures.T)
        return slopes

    def weights(self, u: np.ndarray) -> np.ndarray:
        """Return one over each solution's size. One that is nearly zero must not outweigh all."""
        sizes = self.problem.norms.sizes(u, centred=True) / self.found.basis.scales
        return (1 / np.maximum(np.linalg.norm(sizes, axis=1), SMALLEST)).astype(np.float32)

    def _is_split(self, name: str) -> bool:
        return isinstance(self.problem.inputs[name].target, fem.Function)


class Reduction:
    """The reduced equations of a basis. `fit` makes them. Every method is collective.

    Attributes:
        encoder: The cubatures, with no learned steps yet.
        samplers: As in `Reader`.
    """

    def __init__(self, projector: Projector, encoder: Encoder, samplers: dict[str, Gather]) -> None:
        self.projector, self.encoder, self.samplers = projector, encoder, samplers

    @classmethod
    def fit(cls, projector: Projector, solved: Solved, seed: int) -> tuple["Reduction", Sampled]:
        """Fit two cubatures on states near some solutions. Return what they read too."""
        problem, found, decoder = projector.problem, projector.found, projector.decoder
        count = len(found.basis.deviations)
        modes = np.vstack([decoder.modes[decoder.lifted :], found.spare * problem.boundary.free])
        mean_x = {name: rows.mean(axis=0, keepdims=True) for name, rows in flat(solved.x).items()}
        typical = solved.u.mean(axis=0, dtype=np.float64), mean_x
        projection = project(problem, modes, found.basis.deviations, projector.metric, *typical)
        backward = scipy.linalg.solve_triangular(projection.forward, np.eye(len(modes)), lower=True)
        leading = slice(count), slice(count)
        coordinates = Coordinates(projection.forward[leading], backward[leading])

        errors = backward @ _norm_factors(projector, modes, centred=False)
        tolerance = _tolerance(projector, coordinates)
        fit, states = CubatureFit(problem, decoder, coordinates.backward, projection.test), None
        if fit.needs_states:
            states = _states(projector, solved, projection, coordinates, tolerance, seed)
        cubatures = [
            fit(states, projection.scaling(equations), tolerance, [seed, number])
            for number, equations in enumerate([count, len(modes)])
        ]
        sampled = sample_inputs(problem, decoder, cubatures)
        encoder = Encoder(
            coordinates,
            sampled.cubatures[0],
            sampled.cubatures[1],
            errors,
            _size_factors(projector, coordinates.backward),
            weights={},
            calibration=np.ones(2),
            learned=0,
            newton=0,
            states=tuple(problem.states.names if problem.states else ()),
        )
        return cls(projector, problem.comm.bcast(in_float32(encoder)), sampled.samplers), sampled

    def read(self, x: Rows) -> Reading:
        """Return what the cubatures need of flat inputs."""
        values = {}
        for name, rows in x.items():
            if name in self.samplers:
                rows = self.projector.problem.ranks.add(self.samplers[name](rows)[:, 0])
            values[name] = rows.astype(np.float32)
        return Reading({}, {}, values, {})

    def solve(
        self, x: Rows, count: int, first: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the reduced equations, from the mean or from the modes' `first` coefficients.

        Returns:
            The solutions on the mesh, and their indicated errors.
        """
        encoder, reading, lift = self.encoder, self.read(x), self.projector.lift(x, count)
        y = np.zeros((count, len(encoder.coordinates.forward)), np.float32)
        if first is not None:
            y = first @ encoder.coordinates.forward
        with np.errstate(all="ignore"):
            y = converge(encoder.cubature.at(reading.values, lift), y)
            y, errors = self.projector.problem.comm.bcast((y, encoder.estimate(reading, lift, y)))
            coefficients = np.hstack([lift, y @ encoder.coordinates.backward])
            return self.projector.decoder(coefficients, x), errors


def converge(residual: SampleResidual, y: np.ndarray) -> np.ndarray:
    """Take unlearned steps, and then Newton steps for the samples that need them."""

    def sizes(y: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.linalg.norm(residual(y), axis=1), nan=np.inf)

    found, squares = steps.learned_steps(residual, lambda g: g, y, _MIXING_STEPS)
    left = sizes(found)
    y = np.where((left**2 <= squares[0])[:, None], found, y)
    going = np.flatnonzero(left > _CONVERGED)
    for _ in range(_NEWTON_STEPS // 2):
        if not len(going):
            break
        some, before = residual.select(going), y[going]
        y[going] = steps.newton_steps(some, before, 2)
        moved = np.linalg.norm(y[going] - before, axis=1) > 10 * _CONVERGED
        going = going[moved & (np.linalg.norm(some(y[going]), axis=1) > _CONVERGED)]
    return y


def _tolerance(projector: Projector, coordinates: Coordinates) -> float:
    """Return the error of y that adds little to the basis's own, in energy and in the dofs."""
    energies = np.linalg.norm(coordinates.forward, axis=1)
    # What a basis leaves out is as rough as its last modes. A cubature's error is in all alike.
    rough = np.median(energies[-max(len(energies) // 8, 1) :])
    spread = np.sqrt(np.mean(np.sum(coordinates.backward**2, axis=1)))
    least = _TIME_STEP_TOLERANCE if projector.problem.states else _TOLERANCE
    return max(least, _SHARE * projector.found.error * min(rough, 1 / spread))


def _states(
    projector: Projector,
    solved: Solved,
    projection: Projection,
    coordinates: Coordinates,
    tolerance: float,
    seed: int,
) -> States:
    """Move solutions at random, half of them also towards another, and find their residuals."""
    rng, modes, whole = np.random.default_rng([seed, 2]), len(coordinates.forward), GROUP * HELD_OUT
    count = whole * int(np.ceil(np.clip(_STATES_FOR_A_MODE * modes, *_STATES) / whole))
    order, held = rng.permutation(len(solved.u)), count // HELD_OUT
    cut = len(order) - min(len(order) // HELD_OUT, held)
    samples = np.append(
        np.resize(order[:cut], count - held), np.resize(order[cut - len(order) :], held)
    )
    x, weights = flat(solved.x), projector.weights(solved.u)[samples]
    lift = projector.lift(x, len(solved.u))[samples]
    y = (projector.coefficients(solved) @ coordinates.forward)[samples]
    noise = np.clip(_NOISE * tolerance, *_NOISE_BOUNDS) / np.sqrt(modes)
    y[::2] += 0.1 * (rng.permutation(y)[::2] - y[::2])
    y = (y + noise * rng.standard_normal(y.shape) / weights[:, None]).astype(np.float32)

    residual, parts = MeshResidual.of(projector.problem), []
    for first in range(0, count, ROWS_AT_ONCE):
        part = slice(first, first + ROWS_AT_ONCE)
        some = {name: rows[samples[part]] for name, rows in x.items()}
        coefficients = np.hstack([lift[part], y[part] @ coordinates.backward], dtype=np.float32)
        parts.append(residual(projector.decoder(coefficients, some), some, projection.test))
    exact = np.concatenate(parts, axis=1)
    finite = np.isfinite(exact).all(axis=(0, 2))
    return States(x, samples, lift, y, weights * finite, np.where(finite[:, None], exact, 0.0))


def _norm_factors(projector: Projector, vectors: np.ndarray, centred: bool) -> np.ndarray:
    """Return for each field the F for which |c F| is the norm of c @ vectors, over its scale."""
    problem, metric, factors = projector.problem, projector.metric, []
    if centred:
        vectors = np.array([problem.norms.centred(each) for each in vectors], np.float32)
    for field in range(len(problem.fields)):
        weights = metric.weights * (problem.norms.field == field)
        values, directions = np.linalg.eigh(metric._replace(weights=weights).gram(vectors))
        factors.append(directions * np.sqrt(np.maximum(values, 0)))
    return np.array(factors)


def _size_factors(projector: Projector, backward: np.ndarray) -> np.ndarray:
    """Return `Encoder.sizes`. A field that is carried along, or is uniform, has its usual size."""
    factors = _norm_factors(projector, projector.found.basis.vectors, centred=True)
    factors[:, -len(backward) :] = backward @ factors[:, -len(backward) :]
    floors = np.zeros((*factors.shape[:2], 1))
    for field, carried in enumerate(projector.found.carried):
        usual = carried or np.abs(factors[field]).max() < LEAST_VARIATION
        factors[field] *= not usual
        floors[field, 0] = 1.0 if usual else LEAST_VARIATION
    return np.concatenate([factors, floors], axis=2)
