"""How a lane's solve stands, and how a failure is worded."""

from enum import IntEnum


class Status(IntEnum):
    """How a lane stands."""

    RUNNING = 0
    CONVERGED = 1
    PAUSED = 2
    UNDEFINED = 3
    NO_CORRECTION = 4
    LINE_SEARCH = 5
    STALLED = 6
    SINGULAR = 7
    TOO_MANY = 8
    UNSTABLE = 9
    UNBALANCED = 10


IMPRECISE = Status.NO_CORRECTION, Status.STALLED, Status.SINGULAR
"""The failures that a better linear solver may mend."""

REASONS = {
    Status.UNDEFINED: "the form is undefined at the first guess, as when a cell is inverted",
    Status.NO_CORRECTION: "the linear solver failed",
    Status.LINE_SEARCH: "the line search failed",
    Status.STALLED: "the corrections stopped shrinking",
    Status.SINGULAR: "the Jacobian is singular or nearly so",
    Status.TOO_MANY: "Newton's method took too many steps",
    Status.UNSTABLE: "Newton's method reached an unstable equilibrium",
    Status.UNBALANCED: "a net load is left on the null space",
}
