"""METIS leaves a rank its signals and its output."""

import os
import signal
from pathlib import Path

import launch
import numpy as np
import pytest
import scipy.sparse as sp
from cluster.jobs import errors, needs_proc

from dkz_mpi import differences
from dkz_mpi.precondition.gram import metis

UNDER_FIRE = """
import os, signal, subprocess, threading, time
import numpy as np
from dkz_mpi import differences
from dkz_mpi.precondition.gram import metis

D = differences((25, 25, 25)).tocsr()
graph = (D.T @ D).tocsr()
graph.setdiag(0)
graph.eliminate_zeros()
caught = []
signal.signal(signal.SIGTERM, lambda *_: caught.append(1))
threading.Thread(target=time.sleep, args=[100], daemon=True).start()
fire = subprocess.Popen(["sh", "-c", "trap '' TERM; while kill -TERM 0; do sleep 0.002; done"])
try:
    while not caught:
        time.sleep(0.01)
    order = metis.nested_dissection(graph.indptr, graph.indices)
    parts = metis.partition(graph.astype(bool), np.ones(4), graph.diagonal() + 1)
finally:
    fire.kill()
    fire.wait()
print(sorted(order) == list(range(25**3)), set(parts.tolist()))
"""


def test_sigterm_to_the_whole_process_group_reaches_the_caller_s_handler():
    done = launch.python("-c", UNDER_FIRE)  # which has a process group of its own
    assert (done.returncode, done.stdout, done.stderr) == (0, "True {0, 1, 2, 3}\n", "")


def children(job):
    """The job's processes that run METIS."""
    commands = {pid: Path(f"/proc/{pid}/cmdline") for pid in job.processes()}
    return [pid for pid, path in commands.items() if b"metis_child" in read(path)]


def read(path):
    try:
        return path.read_bytes()
    except OSError:
        return b""


@needs_proc
@pytest.mark.parametrize("ranks", [None, 2])
def test_sigterm_during_metis_saves_and_writes_x(start, system, tmp_path, ranks):
    A = differences((24, 24, 24)).tocsr()  # with far links, which minimum degree orders badly
    A = sp.vstack([A, A[:, np.random.default_rng(0).permutation(A.shape[1])]], "csr")
    sp.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "b.npy", A @ np.arange(A.shape[1]))
    args = "A.npz", "b.npy", "--precondition", "factor", "--checkpoint", "ck"
    job = start(*args, *system.outputs, ranks=ranks)
    job.wait_for(lambda: children(job))
    launcher = {job.process.pid} if ranks else set()
    for pid, environment in job.processes().items():  # as Slurm signals a step
        is_of_rank = any(b"_RANK=" in variable for variable in environment)
        if pid not in launcher and (is_of_rank or not ranks):
            os.kill(pid, signal.SIGTERM)
    done = job.finish()
    assert (done.returncode, errors(done), system.report["status"]) == (1, [], "interrupted")
    assert system.out.exists() and (tmp_path / "ck").exists() and not children(job)


def test_more_parts_than_can_be_filled_print_nothing(capfd):
    path = sp.diags_array([np.ones(15), np.ones(15)], offsets=[-1, 1], format="csr")
    parts = metis.partition(path, np.ones(8), np.r_[10**6, np.ones(15)])
    assert len(parts) == 16 and set(parts) < set(range(8))
    assert capfd.readouterr() == ("", "")
