"""With DKZ_SAMPLE set, a test under mpirun takes a quarter of its cases, or all on two ranks."""

import os
import random
from collections import defaultdict

import pytest


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if not (os.environ.get("DKZ_SAMPLE") and config.getoption("--only-mpi")):
        return
    from mpi4py import MPI

    if (ranks := MPI.COMM_WORLD.size) == 2:
        return
    cases, kept = defaultdict(list), set()
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    for test, some in cases.items():
        kept.update(random.Random(f"{test} {ranks}").sample(some, (len(some) + 3) // 4))
    config.hook.pytest_deselected(items=[item for item in items if item not in kept])
    items[:] = [item for item in items if item in kept]
