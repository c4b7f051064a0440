"""A bounded step with a factor, which may solve on many faces of the box, heeds the time limit."""

import numpy as np
import pytest

from dkz_mpi import solve
from dkz_mpi.parallel import space
from dkz_mpi.precondition.active_set import ActiveSet


@pytest.mark.parametrize("size", [60, 400], ids=["pooled", "spread"])
def test_the_search_ends_once_the_time_is_up(monkeypatch, size):
    """The clock leaps as the search takes its second slope. It takes one after each face."""
    now, slopes, slope = [0.0], [], ActiveSet._slope

    def counted(box):
        slopes.append(box)
        now[0] = np.inf if len(slopes) > 1 else 0.0
        return slope(box)

    monkeypatch.setattr(space, "perf_counter", lambda: now[0])
    monkeypatch.setattr(ActiveSet, "_slope", counted)
    A = np.tril(np.ones((size, size)))
    b = np.random.default_rng(0).standard_normal(size)
    options = {"method": "lsq", "precondition": "factor", "bounds": (0, None)}
    result = solve(A, b, time_limit=1e3, **options)
    assert result.status == "time_limit" and len(slopes) <= 3 and (result.x >= 0).all()
    slopes.clear()
    assert solve(A, b, **options).status == "least_squares" and len(slopes) > 6
