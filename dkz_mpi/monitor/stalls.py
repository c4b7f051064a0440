"""Why a solve has stalled, in the words of its note."""

from __future__ import annotations

from enum import Enum


class Stall(Enum):
    TOLERANCE = "the residual is down to rounding, and rtol asks for less. Loosen rtol"
    CONDITION = (
        "the columns are so nearly dependent that rounding hides the error of x. Set damp, drop "
        "or centre such columns, or loosen rtol"
    )
    LIGHT_ROWS = (
        "some rows are so much lighter than others that rounding hides what they say of x. Use "
        "closer weights, or precondition factor"
    )
    NO_GAIN = (
        "the iteration has stopped gaining, since rounding swamps its steps. Rescale A, or try "
        "method auto with precondition factor"
    )
    MEMORY = "memory ran out while x was being refined"
    UNCHECKED = (
        "x passes the test on its residual, but no probe or factor could show how accurate it is. "
        "If a small residual is all that you need, turn check off"
    )
    UNMATCHED = (
        "rmatvec is not the adjoint of matvec, so the iteration cannot reach the least-squares "
        "solution. x is the best that it has found"
    )
    STIFF = "the penalty is too stiff, or loss_scale too small, for rounding"
    STIFF_WITHOUT_FACTOR = (
        "the penalty is too stiff, or loss_scale too small, for steps without a factor"
    )
    OVERFLOW = "the weights of a step would overflow; rescale A or the penalty, and b"
    NO_RANK = (
        "the scale depends on the rank, but A has too many dependent columns to count them without "
        "a factor; give loss_scale"
    )
