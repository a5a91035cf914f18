"""The residual of a latent vector, W' r(u(y), x), summed over a few weighted quadrature points.

The unknown's terms at the points are linear in the latent vector y, and so are one matrix product.
The form's own scalar program turns them into fluxes, and a second product tests those. No mesh is
left, and nothing calls the host. It computes in NumPy if its arrays are on the host.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import jax
import numpy as np

from ifol_fenicsx._forms.graph import Program
from ifol_fenicsx._forms.tape import Tape
from ifol_fenicsx._models.points import Gather, Points
from ifol_fenicsx._runtime.pytree import Array, record

type Terms = dict[str | None, Array]


@record
class Integral:
    """One integral's points.

    Attributes:
        points: The program, and how it reads the sampled inputs.
        mean: The unknown's terms for the mean solution, shape (terms, points).
        lift: Those for each mode of the lift, shape (modes, terms * points).
        trial: The same for each entry of the latent vector.
        shifts: What the inputs that the decoder adds, or writes over it, add to those terms.
        test: The weighted test functions, shape (fluxes * points, equations).
    """

    points: Points
    mean: Array
    lift: Array
    trial: Array
    shifts: dict[str, Gather]
    test: Array

    def read(self, values: Mapping[str, Array], lift: Array) -> Terms:
        """Return the terms that no latent step changes, with the unknown's for y = 0."""
        base = self.mean + self._terms(lift, self.lift) if len(self.lift) else self.mean
        for name, shift in self.shifts.items():
            base = base + shift(values[name])
        return self.points.read(values) | {None: base}

    def fluxes(self, terms: Terms, y: Array, program: Program | None = None) -> Array:
        """Evaluate the program, or another, at latent vectors of the shape (samples, modes)."""
        return self.points(terms | {None: terms[None] + self._terms(y, self.trial)}, program)

    def residual(self, terms: Terms, y: Array) -> Array:
        """Return this integral's part of the residual, shape (samples, equations)."""
        return self.fluxes(terms, y).reshape(y.shape[0], len(self.test)) @ self.test

    def jacobian(self, terms: Terms, y: Array) -> Array:
        """Return its derivative, shape (samples, equations, modes)."""
        (rows, count), size = self.mean.shape, len(self.trial)
        outputs = len(self.points.program.outputs)
        slopes = self.fluxes(terms, y, _slopes(self.points.program, rows))
        slopes = slopes.reshape(y.shape[0], outputs, rows, count).transpose(0, 3, 1, 2)
        trial = self.trial.reshape(size, rows, count).transpose(2, 1, 0)
        test = self.test.reshape(outputs, count, -1).swapaxes(0, 1).reshape(len(self.test), -1)

        def product(slopes: Array) -> Array:
            return test.T @ (slopes @ trial).reshape(len(test), size)

        # One sample's product is large enough for a CPU, and a batch's would not fit its cache.
        if isinstance(slopes, np.ndarray):
            trial = np.ascontiguousarray(trial)
            return np.array([product(np.ascontiguousarray(each)) for each in slopes])
        if jax.default_backend() == "cpu":
            return jax.lax.map(product, slopes)
        return jax.vmap(product)(slopes)

    def _terms(self, coefficients: Array, modes: Array) -> Array:
        return (coefficients @ modes).reshape(coefficients.shape[0], *self.mean.shape)


@record
class Cubature:
    """The points of all integrals."""

    integrals: list[Integral]

    @property
    def count(self) -> int:
        """The number of points."""
        return sum(each.points.count for each in self.integrals)

    @property
    def operations(self) -> tuple[int, int]:
        """About the multiplications of one residual, and of one Jacobian."""
        residual = jacobian = 0
        for each in self.integrals:
            program = 4 * len(each.points.program.steps) * each.points.count
            residual += each.trial.size + each.test.size + program
            jacobian += (each.test.size + program) * len(each.mean)
            jacobian += each.test.size * len(each.trial) * bool(len(each.mean))
        return residual, jacobian

    def at(self, values: Mapping[str, Array], lift: Array) -> "SampleResidual":
        """Return the residual of some samples, from a `Reading`'s values and their lift."""
        return SampleResidual(self, [each.read(values, lift) for each in self.integrals])


@dataclass(frozen=True)
class SampleResidual:
    """The residual of some samples, as a function of their latent vectors."""

    cubature: Cubature
    terms: list[Terms]

    def __call__(self, y: Array) -> Array:
        """Return the residual, shape (samples, equations)."""
        pairs = zip(self.cubature.integrals, self.terms, strict=True)
        return sum(integral.residual(terms, y) for integral, terms in pairs)

    def select(self, samples: np.ndarray) -> "SampleResidual":
        """Keep some of the samples, on the host."""

        def rows(terms: Array) -> Array:
            return terms if terms.ndim < 3 or len(terms) == 1 else terms[samples]

        terms = [{name: rows(each) for name, each in given.items()} for given in self.terms]
        return SampleResidual(self.cubature, terms)

    def jacobian(self, y: Array) -> Array:
        """Return its derivative, shape (samples, equations, modes)."""
        pairs = zip(self.cubature.integrals, self.terms, strict=True)
        return sum(integral.jacobian(terms, y) for integral, terms in pairs if len(integral.mean))


@cache
def _slopes(program: Program, rows: int) -> Program:
    """Return the program for each output's derivative in each of the unknown's terms."""
    tape = Tape()
    outputs = tape.replay(program, lambda kind, key: (kind, key))
    columns = [tape.derivatives(outputs, tape.leaf(("variable", (None, r)))) for r in range(rows)]
    wanted = [node for row in zip(*columns, strict=True) for node in row]
    places = {node: place for place, node in enumerate(tape.needed(wanted))}
    steps = []
    for node in places:
        op, *args = tape.nodes[node]
        if op == "leaf":
            steps.append(args[0])
        elif op == "number":
            steps.append((op, *args))
        else:
            steps.append((op, *(places[arg] for arg in args)))
    return Program(tuple(steps), tuple(places[node] for node in wanted))
