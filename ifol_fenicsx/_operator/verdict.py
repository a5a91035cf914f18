"""What the samples of a multifidelity estimate say, and whether that can be believed."""

from collections.abc import Iterator, Sequence

import numpy as np

from ifol_fenicsx._operator.controls import Controls
from ifol_fenicsx._operator.tails import Tails

ENOUGH = 64
"""A variance from fewer samples is in doubt."""

# So is one that rests on fewer of its samples than this, or has tails of a greater shape.
_EFFECTIVE, _HEAVY = 10.0, 0.5
# The first term's shape must be under that by so many standard errors.
_MARGIN = 2.5
# A variance in doubt counts so many times, for stopping and for sharing out the work.
_CAUTION = 25.0
# Beyond this shape, more samples hardly help. Tails are not blamed on fewer samples than this.
_HOPELESS, _SURE = 0.7, 512
# A mean that is within so many standard errors of zero may be zero.
_SIGNIFICANT = 4.0


class Term:
    """The samples of one term: the difference of a level from the one below it.

    Attributes:
        sums: The sums of the difference and of its square, and the same of its two parts.
    """

    def __init__(self, width: int, groups: int) -> None:
        self.count = 0
        self.sums = np.zeros((3, 2, width))
        self.tails = Tails(groups)

    @property
    def variances(self) -> np.ndarray:
        """Those of the difference and of its two parts."""
        squares = self.sums[:, 1] - self.sums[:, 0] ** 2 / self.count
        return np.maximum(squares, 0) / (self.count - 1)


class Verdict:
    """The estimate so far. Collective.

    Args:
        controls: The levels.
        terms: Their samples.
        rtol: The relative standard error to reach.
        random: Whether the problem has any inputs.

    Attributes:
        value: The mean of each quantity.
        squared_error: The square of its standard error.
        errors: The relative standard error of each field, or of each other quantity.
        shares: For each term, the part of the square of that which it may be to blame for.
        reached: Whether the error is under `rtol`, with all caution.
        unseen: Whether it is not, and all samples have had one value.
        zero: Whether the mean cannot be told from zero.
        heavy: Whether the tails are so heavy that the standard error means little.
        hopeless: Whether they are, and more samples would not help.
    """

    def __init__(
        self, controls: Controls, terms: Sequence[Term], rtol: float, random: bool
    ) -> None:
        base, counts = terms[0].tails, np.array([term.count for term in terms])
        self._solved = counts[-1]
        self.value = controls.centre + sum(term.sums[0, 0] / term.count for term in terms)
        squares = controls.sums(self.value**2)

        # An event may be missing from any term's samples, so each counts one that it has not seen.
        ranges = np.max([term.tails.high - term.tails.low for term in terms], axis=0)
        constant = (ranges == 0) & random
        if controls.fields:
            constant &= constant.all()
        jumps = np.where(constant, np.where(squares > 0, squares**0.5, 1.0), ranges * base.stepped)
        missed = (jumps / counts[:, None]) ** 2
        seen = np.array([term.variances[0] / term.count for term in terms])
        whole = controls.each(squares)
        parts = np.divide(self.value**2, whole, out=np.ones_like(whole), where=whole > 0)
        self.squared_error = seen.sum(axis=0) + parts * controls.each(missed.sum(axis=0))

        seen = controls.sums(seen)
        sizes = np.maximum(squares, 1e-30 * (seen + missed).sum(axis=0) + 1e-300)
        self.errors = np.sqrt((seen + missed).sum(axis=0) / sizes)
        shapes = np.array([term.tails.shape for term in terms])
        doubts = np.array([term.tails.effective for term in terms]) < _EFFECTIVE
        doubts |= (shapes > _HEAVY) | (counts[:, None] < ENOUGH)
        # Heavy tails look lightest just when the samples lack them, and the mean is most wrong.
        doubts[0] |= shapes[0] + _MARGIN * (1 + shapes[0]) / base.size**0.5 > _HEAVY
        doubts[1:] &= ~base.stepped
        self.shares = (np.where(doubts, _CAUTION, 1.0) * seen + missed) / sizes
        self.reached = self.shares.sum(axis=0) <= rtol**2
        self.unseen = constant & ~self.reached

        one_signed = False
        if not controls.fields:
            one_signed = (base.low >= -controls.centre) | (base.high <= -controls.centre)
        self.zero = (self.errors > 1 / _SIGNIFICANT) & np.logical_not(one_signed) & ~constant
        worst = self.shares.argmax(axis=0)
        self._shapes = shapes[worst, np.arange(len(worst))]
        # A guess's errors, and rounding errors, may have any tails if they are small enough.
        matters = ~self.reached | ((worst == 0) & (self.errors > rtol / _CAUTION))
        self.heavy = (self._shapes > _HEAVY) & (counts[worst] >= _SURE) & matters
        self.hopeless = self.heavy & ((self._shapes > _HOPELESS) | (self.errors <= rtol))

    def complaints(self) -> Iterator[str]:
        """Say why a standard error cannot be believed."""
        if self.unseen.any():
            yield (
                f"A quantity had one value in all {self._solved:,} samples. If it can take "
                f"another, the probability of that is under {3 / self._solved:.2g}, with 95% "
                "confidence."
            )
        if self.heavy.any():
            order = 1 / self._shapes[self.heavy].max()
            yield (
                f"A quantity has heavy tails: its moments seem infinite from order {order:.2g} on. "
                "A few samples decide its mean, and the standard error may be far too small."
            )
