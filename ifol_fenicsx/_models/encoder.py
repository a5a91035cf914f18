"""The encoder of a basis model: latent steps on one cubature, and their error from another.

The error indicator is the residual that is left, on other points and tested with further modes. So
it sees steps that have not converged, the first cubature's error, and most of the basis's own. Its
cost does not depend on the mesh. Training calibrates it against solutions.
"""

from ifol_fenicsx._models import steps
from ifol_fenicsx._models.cubature import Cubature
from ifol_fenicsx._models.draft import Weights
from ifol_fenicsx._models.points import namespace
from ifol_fenicsx._models.reader import Reading, side_by_side
from ifol_fenicsx._runtime.pytree import Array, record, static


@record
class Coordinates:
    """The coordinates y in which steps are taken, where the typical Jacobian is the identity.

    Attributes:
        forward: Takes the coefficients of the modes to y, in which a solution has about the size 1.
        backward: Takes y back.
    """

    forward: Array
    backward: Array


@record
class Encoder:
    """Finds latent vectors. Nothing in it belongs to a mesh, so every rank has all of it.

    Attributes:
        coordinates: Those of the steps.
        cubature: The residual that the steps are taken on.
        check: The residual of the indicator, which has more equations.
        errors: For each field, a matrix whose product with that residual has the error's norm.
        sizes: For each field, one whose product with [1, lift, y] has the field's centred norm.
        weights: The learned steps'.
        calibration: The true error over the indicator, for one solve and for a history.
        learned: The number of learned steps.
        newton: The number of Newton steps after them.
        states: The inputs that each time step changes, whose codes the steps do not read.
    """

    coordinates: Coordinates
    cubature: Cubature
    check: Cubature
    errors: Array
    sizes: Array
    weights: Weights
    calibration: Array
    learned: int = static()
    newton: int = static()
    states: tuple[str, ...] = static()

    @property
    def operations(self) -> int:
        """About the multiplications for one sample, with its indicator."""
        residual, jacobian = self.cubature.operations
        size = len(self.coordinates.forward)
        steps = self.learned * (residual + 2 * size**2)
        newton = self.newton * (jacobian + residual + size**3) + bool(self.newton) * residual
        return steps + newton + self.check.operations[0]

    def features(self, reading: Reading, y: Array) -> Array:
        """Return what the learned steps know of each sample."""
        codes = side_by_side(reading.codes, y.shape[0], y, without=self.states)
        return namespace(y).concat([codes, y], axis=1)

    def __call__(self, reading: Reading, lift: Array, y: Array) -> Array:
        """Improve some samples' first latent vectors."""
        residual = self.cubature.at(reading.values, lift)
        if self.learned:
            precondition = steps.preconditioner(self.weights, self.features(reading, y))
            y = steps.learned_steps(residual, precondition, y, self.learned)[0]
        return steps.newton_steps(residual, y, self.newton)

    def gaps(self, reading: Reading, lift: Array, y: Array) -> Array:
        """Return each field's indicated error, before calibration, shape (samples, fields)."""
        return norms(self.errors, self.check.at(reading.values, lift)(y))

    def field_sizes(self, lift: Array, y: Array) -> Array:
        """Return what those are relative to."""
        xp = namespace(y)
        return norms(self.sizes, xp.concat([xp.ones_like(y[:, :1]), lift, y], axis=1))

    def estimate(
        self, reading: Reading, lift: Array, y: Array, first: Array | None = None
    ) -> Array:
        """Return the relative error of y in the worst field; or that of `first`, which led to y."""
        gaps = self.calibration[0] * self.gaps(reading, lift, y)
        if first is not None:
            gaps = (gaps**2 + norms(self.errors[:, : y.shape[1]], first - y) ** 2) ** 0.5
        return relative(gaps, self.field_sizes(lift, y))


def norms(factors: Array, vectors: Array) -> Array:
    """Return the norm of each vector's product with each matrix, shape (vectors, matrices)."""
    return ((vectors @ factors) ** 2).sum(axis=-1).T ** 0.5


def relative(gaps: Array, sizes: Array) -> Array:
    """Return the worst field's ratio, which is infinite in place of NaN."""
    xp = namespace(gaps)
    ratios = xp.where(gaps == 0, 0, gaps / sizes).max(axis=-1)
    return xp.where(xp.isnan(ratios), xp.inf, ratios)
