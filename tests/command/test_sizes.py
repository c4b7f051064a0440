"""Impossible trees and generated systems are refused before they take memory or time."""

import json
import sys
import tracemalloc

import launch
import numpy as np
import pytest

from dkz_mpi import problems
from dkz_mpi.comm.world import World
from dkz_mpi.run import main

NODES, MEMORY = "the limit is 1,000,000", "of memory, and the limit of"
COMMANDS = {
    "run --nodes 1000000000": NODES,
    "run A.npy --nodes 1000001 --tree chain": NODES,
    "analyze A.npy --nodes 1000000000": NODES,
    "analyze --nodes 1000000000": "at most 3,000 equations",
    "run --nodes 20000": MEMORY,
    "run --tree rows.json": MEMORY,
    "run --problem dense:rows=1e30": "the limit is 1e+15",
    "run --problem tomography:size=1e300": "the limit is 1e+15",
    "run --problem dense:rows=1e6": MEMORY,
    "run --problem dense:rows=1,columns=1e9": MEMORY,
    "run --problem sparse:rows=1e9": MEMORY,
    "run --problem sparse:rows=1,columns=1e12": MEMORY,
    "run --problem network:size=1e15": MEMORY,
    "run --problem convection:size=1e15": MEMORY,
    "run --problem convection:size=400": MEMORY,
    "run --problem tomography:size=5000,angles=9": MEMORY,
    "run --problem tomography:size=1,angles=1e12": MEMORY,
}
CALLS = [
    "solve([[1]], [1], nodes=10**9)",
    "Solver([[1]], nodes=10**9, tree='star')",
    "analyze_relaxation([[1]], nodes=10**9)",
    "solve([[1]], [1], tree=range(-1, 10**30))",
    "solve([[1]], [1], tree=itertools.count(-1))",
    "solve([[1]], [1], tree={'parents': [-1], 'rows': itertools.repeat(1)})",
]
CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
"""
TRY_ALL = """
import contextlib, io, itertools, json, tracemalloc
import chardet, scipy.sparse
from dkz_mpi import *
from dkz_mpi.__main__ import main

said = {}
chardet.detect(b'{}')  # so that its tables are not counted
tracemalloc.start()
for words in json.loads(sys.argv[1]):
    with contextlib.redirect_stderr(io.StringIO()) as text:
        said[words] = main(words.split()), text.getvalue()
peak = tracemalloc.get_traced_memory()[1]
tracemalloc.stop()
for call in json.loads(sys.argv[2]):
    try:
        eval(call)
    except InputError as error:
        said[call] = 2, str(error)
print(json.dumps([said, peak]))
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on memory")


def test_each_limit_is_named_under_a_cap_on_memory_and_time(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(2))
    (tmp_path / "rows.json").write_text('{"parents": [-1], "rows": [1000000000000]}')
    cases = json.dumps(list(COMMANDS)), json.dumps(CALLS)
    done = launch.python("-c", CAPPED + TRY_ALL, *cases, cwd=tmp_path, env={"OMP_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stderr
    said, peak = json.loads(done.stdout)
    for case, limit in {**COMMANDS, **dict.fromkeys(CALLS, NODES)}.items():
        status, message = said[case]
        assert (status, limit in message, message.count("\n") <= 1) == (2, True, True), message
    assert peak < 20e6


def test_a_rank_is_judged_by_its_share():
    """Each rank may hold 2 GiB, which is less than this system and more than half of it."""
    code = (
        "from dkz_mpi.problems.generated import Generated;"
        "Generated.load = lambda *_: sys.exit(7); from dkz_mpi.run import main; sys.exit(main())"
    )
    words = "-c", CAPPED + code, "--problem", "dense:rows=150000"
    assert launch.python(*words, ranks=2).returncode == 7
    done = launch.python(*words)
    assert (done.returncode, done.stderr.count(MEMORY)) == (2, 1)


@pytest.mark.parametrize(
    "text",
    [
        "dense:rows=500,columns=1000",
        "sparse:rows=20000,columns=300",
        "convection:size=30",
        "tomography:size=50,angles=60",
    ],
)
def test_a_problem_takes_a_little_more_than_it_declares(text):
    recipe = problems.named(text, World()).recipe
    words = ["--problem", text, "--method", "kaczmarz", "--omega", "1", "--maxiter", "0"]
    main(words)  # so that no import is counted
    tracemalloc.start()
    try:
        main(words)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak / 5 < recipe.stored_bytes <= peak
