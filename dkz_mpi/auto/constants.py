"""Every number by which ``auto`` chooses. They decide the speed, and never the answer.

Work is counted in the time that a pass over A takes for one entry, which is about a nanosecond.
"""

from __future__ import annotations

from typing import NamedTuple


class Constants(NamedTuple):
    # What a preconditioner may cost.
    share_of_spent: float = 0.25
    """Of the work so far, which is worth paying even at the end, since a factor is also a check."""
    extrapolation: float = 32
    """A rate is believed for at most so many times the passes over which it was seen."""
    gamble: float = 5
    """A stage of a set-up that may come to nothing costs at most this part of what is expected."""
    faces: float = 30
    """Factors that a solve within bounds takes."""
    affordable: float = 3e8
    """Work that a factor may take for the sake of accuracy alone."""
    last_resort: float = 3e10
    """Work that it may take once iterating has failed, or else ``times_spent`` that so far."""
    times_spent: float = 100

    # The opening sweeps.
    opening: int = 3
    """Iterations that they get on any system."""
    wanted_sweeps: float = 1.5e7
    """Work that they get if the caller has chosen their kind, or may want to stop early."""
    slow_sweep: float = 0.5
    """An iteration of cg costs two sweeps, so plain ones win while each shortens the step so."""
    slow_chosen_sweep: float = 0.95
    """The same for tuned or adaptive sweeps that the caller asked for."""
    level_sweep: float = 0.9
    """A residual that a sweep shortens less than this has levelled off, as it does on noise."""
    many_leaves: int = 32
    """From here on, pooling dilutes the sweeps of a tall system so much that LSQR is quicker."""
    projected_sweeps: int = 40
    """At most, for an image within bounds."""

    # Scaling the columns, which needs the null space if x is to be the shortest.
    operator_spread: float = 10
    """That of the columns' norms which their estimates can show, although they are even."""
    uneven_columns: float = 1e3
    """The spread beyond which unscaled steps are hopeless."""
    few_null_vectors: int = 8
    """That are always worth a probe each."""
    hopeless_steps: int = 10_000
    """That a probe may take where unscaled steps are hopeless."""
    useful_steps: int = 80
    """That a probe may seem to need with a preconditioner which nobody has asked for."""

    # Semiconvergence: iterations before a jump to a minimiser that is mostly noise.
    early_small: int = 3
    """For a small regression, which is to have its answer within five."""
    early: int = 12
    early_ill_posed: int = 50
    ill_posed: float = 1e4
    """The condition from which a system counts as that."""


CONSTANTS = Constants()
