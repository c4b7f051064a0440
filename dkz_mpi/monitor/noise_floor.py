"""End a reconstruction whose residual has levelled off above the noise that the caller gave."""

from __future__ import annotations

from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.result import Status

_FIRST = 12  # iterations before it may end a solve
_LEVEL = 0.02  # the share of the residual that the second half of the iterations has gained at most
_OUT_OF_REACH = 5  # how many such gains the noise is away
# A gradient that the second half has shortened this much will soon pass its test.
_CONVERGING = 0.03


class NoiseFloor:
    """Ends a solve with `Status.ABOVE_NOISE`, from measurements that the solve makes anyway."""

    def __init__(self, noise: float) -> None:
        self._noise, self._seen = noise, list[tuple[int, float, float]]()

    def __call__(self, monitor: Monitor) -> Status | None:
        if not monitor.point.is_measured:
            return None
        seen, count, residual = self._seen, monitor.log.iteration, monitor.point.residual
        seen.append((count, residual, monitor.log.gradient))
        while len(seen) > 1 and 2 * seen[1][0] <= count:
            del seen[0]
        then, earlier, gradient = seen[0]
        gain = abs(earlier - residual)
        is_level = gain < _LEVEL * residual and _OUT_OF_REACH * gain < residual - self._noise
        is_converging = monitor.log.gradient < _CONVERGING * gradient < float("inf")
        is_due = count >= max(_FIRST, 2 * then)
        return Status.ABOVE_NOISE if is_due and is_level and not is_converging else None
