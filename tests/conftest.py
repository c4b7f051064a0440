"""With DKZ_SAMPLE set, some tests take only a seeded part of their cases.

That is a sixth under mpirun, except on two ranks, and a quarter of that for one marked `costly`.
On one or two ranks the cases on half of the ranks are left out, since a half is then one rank.
"""

import gc
import math
import os
import random
from collections import defaultdict

import pytest


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not os.environ.get("DKZ_SAMPLE"):
        return
    ranks = None
    if config.getoption("--only-mpi"):
        from mpi4py import MPI

        ranks = MPI.COMM_WORLD.size
    cases, kept = defaultdict(list), set()
    for item in items:
        if ranks not in (1, 2) or "reversed halves" not in item.name:
            cases[item.nodeid.partition("[")[0]].append(item)
    for test, some in cases.items():
        lots = random.Random(f"{test} {ranks}")
        if some[0].get_closest_marker("costly"):
            some = lots.sample(some, math.ceil(len(some) / 4))
        kept.update(item for item in some if ranks in (None, 2) or lots.random() < 1 / 6)
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]


def pytest_collection_finish():
    gc.freeze()  # or each full collection would go through all that the libraries have made


def pytest_configure(config):
    config.addinivalue_line("markers", "costly: each case takes seconds, so CI runs only some")
