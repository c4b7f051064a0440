"""What making a preconditioner costs. It follows from counts and from no clock, so runs repeat.

The unit of work is the time that a pass over A takes for one entry, on the busiest rank.
"""

from __future__ import annotations

import math
from typing import NamedTuple

STAGE = 1_000_000
"""What Python and messages add to each stage of a set-up."""
SECONDS = 1e-9
"""About what a unit of work takes. It only keeps a step from overrunning the time limit."""


class Cost(NamedTuple):
    """The work that is left: at least, at most, and for the next stage alone.

    That stage may show that the preconditioner is not worth making.
    """

    least: float
    most: float
    next: float

    @classmethod
    def known(cls, work: float) -> Cost:
        """For a set-up with one stage left, which takes so much ``work``."""
        return cls(work, work, work)


NEVER = Cost.known(math.inf)
