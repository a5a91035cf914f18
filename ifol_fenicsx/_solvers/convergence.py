"""When a Newton solve has converged: one rule for the ensemble engine and the PETSc reference.

The correction d = J^-1 F(u) is the error of u, to first order. The state u - d is accepted when

1. d is under the tolerance in every field, relative to that field, and the corrections contract
   (Deuflhard, Newton Methods for Nonlinear Problems, chapter 2); and
2. the linear model holds, row by row, as far again beyond it: F(u - 2 d) is near F(u) - 2 J d.

The first alone is fooled by a stiffness that ends just past the correction, as a penalty's does
when it lets go, and by a Jacobian that is out of date. Both fail the second.

Norms have the shape (fields,), or (fields, lanes).
"""

from typing import NamedTuple

import numpy as np

from ifol_fenicsx._problem.norms import LEAST_VARIATION, UNIFORM

REACH = 2.0
"""How many corrections away the linear model is tested."""

SLACK = 0.15
"""The model's defect that a row may have, as a fraction of REACH |J| |d|."""

ROUNDING = 64 * float(np.finfo(np.float64).eps)
"""The defect that rounding explains, as a fraction of |J| |u|."""

NEGLIGIBLE = 1e-12
"""Two relative corrections in a row that are smaller, with fresh Jacobians, need no such test."""

SINGULAR = 0.1
"""A Jacobian counts as singular when its condition number times the precision exceeds this."""

# Centring never asks for an error under this fraction of a field's norm, which rounding may forbid.
_ATTAINABLE = 1e-11
# Equal corrections are accepted at this fraction of the tolerance.
_CREEP = 1e-4
# A field is zero if it is this small beside the other terms of its equations.
_ZERO = 1e-10
# A state that has shrunk to this fraction of its start is on its way to zero.
_COLLAPSED = 1e-6


class StoppingRule(NamedTuple):
    """When a corrector stops.

    Attributes:
        rtol: The relative error allowed, which is verified. None is as little as rounding leaves.
        last_step: If not None, a solve from a learned guess ends unverified after a correction of
            this relative size (an inexact Newton method). Other samples still go on to `rtol`.
        centred: Whether both are relative to a field less its constant offset, as in `Norms`. That
            is so wherever the package chooses the accuracy, and never for a user's `rtol`.
    """

    rtol: float | None
    last_step: float | None = None
    centred: bool = False


def relative_error(steps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the relative size of a correction, in the worst field."""
    return np.where(steps == 0, 0.0, steps / sizes).max(axis=0)


def centring(
    steps: np.ndarray, sizes: np.ndarray, variations: np.ndarray, rtol: float
) -> np.ndarray:
    """Return each field's size without its constant offset, as a fraction of its norm.

    A uniform state may be only a first guess. It counts as a constant, whose offset is all of it,
    once its correction is as small as its variation.
    """
    least = min(max(LEAST_VARIATION, _ATTAINABLE / rtol), 1.0)
    varies = (np.maximum(variations, steps) > UNIFORM * sizes) & (sizes > 0)
    return np.where(varies, np.maximum(variations / sizes, least), 1.0)


def contraction(steps: np.ndarray, previous: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the ratio of a correction to the one before, both measured against the same sizes."""
    sizes = np.maximum(sizes, previous)
    now = relative_error(steps, sizes)
    return np.where(now == 0, 0.0, now / relative_error(previous, sizes))


def is_small(error: np.ndarray, ratio: np.ndarray, rtol: float) -> np.ndarray:
    """Return whether a relative correction, `ratio` times the one before it, meets condition 1.

    Corrections that stall at the rounding error need not contract, if both are well under `rtol`.
    But nearly equal ones may be creeping towards a solution that is error / |1 - ratio| away.
    """
    margin = np.clip(np.abs(1 - ratio), _CREEP, 0.1) * np.minimum(ratio, 1)
    return (error <= rtol) & ((ratio <= 0.3) | (error <= margin * rtol))


def stretch(error: np.ndarray) -> np.ndarray:
    """Return the factor by which to lengthen a correction so that rounding cannot hide a defect."""
    return np.maximum(1.0, NEGLIGIBLE / np.where(error > 0, error, 1.0))


def has_collapsed(sizes: np.ndarray, initial: np.ndarray) -> np.ndarray:
    """Return the fields that should be set to zero, which no relative error would ever reach.

    If zero is not their solution, the next correction has the solution's own size.
    """
    return (sizes > 0) & (sizes < _COLLAPSED * initial)


def may_be_zero(steps: np.ndarray, previous: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the fields whose corrections have stalled, while another field has converged."""
    settled = (sizes > 0) & (steps <= 10 * _ZERO * sizes)
    return ~settled & settled.any(axis=0) & (steps > 0.1 * previous)


def field_scales(
    steps: np.ndarray, sizes: np.ndarray, suspects: np.ndarray, couplings: np.ndarray
) -> np.ndarray:
    """Return what one sample's errors are relative to: each field's norm, unless that is rounding.

    A field that is zero, as the pressure in a shear flow, is computed as the rounding error of the
    other terms in its equations. Its scale is the size at which it would balance those terms.

    Args:
        steps: The norm of each field's correction.
        sizes: The norm of each field.
        suspects: The result of `may_be_zero`.
        couplings: Entry (g, f) is the norm of |J| e in the rows of field g, where e is constant in
            field f, and of norm 1.
    """
    scales = sizes.copy()
    # One zero field may drive another, so each gets a turn after each other.
    for field in np.tile(np.flatnonzero(suspects), suspects.sum()):
        own = couplings[:, field]
        rows = [field] if own[field] else np.flatnonzero(own)
        others = np.where(np.arange(len(sizes)) == field, 0.0, scales)
        balance = min(couplings[rows] @ others / own[rows], default=0.0)
        if max(sizes[field], steps[field]) <= _ZERO * balance:
            scales[field] = balance
    return scales
