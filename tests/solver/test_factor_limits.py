"""A factor heeds real limits: ``ulimit`` and the clock."""

import sys

import launch
import numpy as np
import pytest

from dkz_mpi import solve
from dkz_mpi.parallel import space
from dkz_mpi.precondition.cholesky import lower

UNDER_ULIMIT = """
import re, resource, numpy as np, scipy.linalg, dkz_mpi
A = np.random.default_rng(0).standard_normal((9000, 3000), np.float32)
b = A @ np.ones(3000)
dkz_mpi.solve(A[:900, :300], b[:900], precondition="factor")
used = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (used + 50_000_000,) * 2)
result = dkz_mpi.solve(A, b, method="lsq", precondition="factor")
print(result.status, abs(result.x - 1).max() < 1e-5, *result.notes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_ulimit():
    done = launch.python("-c", UNDER_ULIMIT)
    assert done.stdout.startswith("converged True no factor was made: it would take"), done.stderr


def test_the_kernel_looks_at_the_clock_while_it_works(monkeypatch):
    """The clock leaps as the dense Gram matrix is begun, which is then never finished."""
    now, finished, add = [0.0], [], lower.LowerFactor._add_dense_rows

    def late(*arguments):
        now[0] = np.inf
        finished.append(add(*arguments))

    monkeypatch.setattr(space, "perf_counter", lambda: now[0])
    monkeypatch.setattr(lower.LowerFactor, "_add_dense_rows", late)
    A = np.random.default_rng(0).standard_normal((2500, 1500))
    result = solve(A, np.ones(2500), method="lsq", precondition="factor", time_limit=1e3)
    assert result.status == "time_limit" and now[0] and not finished
