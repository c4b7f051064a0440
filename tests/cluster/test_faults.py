"""A rank dies, fails or falls silent, and the job ends with one message."""

import re
import signal
import time

import pytest
from cluster.jobs import ENDLESS, PLAIN, ULFM, errors, needs_proc, needs_ulfm

pytestmark = needs_proc
TIMEOUT = ["--timeout", 2]


@pytest.mark.parametrize(("rank", "point", "count"), [(0, "load", 1), (2, "pass", 50)])
@pytest.mark.costly
def test_a_death_ends_the_job(start, system, rank, point, count):
    job = start(*system.args, *ENDLESS, ranks=3, mishaps=[(rank, point, count, "SIGKILL")])
    assert job.finish().returncode not in (0, 1, 2)
    job.wait_until_gone(ranks=3)
    assert not system.out.exists()


@needs_ulfm
def test_a_death_ends_the_job_also_where_the_launcher_would_go_on(solve, system):
    mishaps = [(0, "pass", 50, "SIGKILL")]
    done = solve(*system.args, *ENDLESS, ranks=3, launcher=ULFM, mishaps=mishaps)
    assert (done.returncode, len(errors(done))) == (3, 1)
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(("rank", "point", "count"), [(1, "pass", 50), (0, "sync", 1)])
@pytest.mark.costly
def test_a_bug_on_one_rank_is_one_traceback(solve, system, rank, point, count):
    done = solve(*system.args, *PLAIN, ranks=3, mishaps=[(rank, point, count, "raise")])
    assert done.returncode == 3
    assert errors(done) == [f"rank {rank}: ZeroDivisionError: a planned mishap"]
    assert done.stderr.count("Traceback") == 1


@pytest.mark.parametrize("rank", [0, 1])
@pytest.mark.costly
def test_a_bug_while_all_ranks_probe_leaves_none_waiting(solve, rank):
    done = solve("--tree", "binary", ranks=5, mishaps=[(rank, "probe", 1, "raise")])
    assert done.returncode == 3
    assert errors(done) == [f"rank {rank}: ZeroDivisionError: a planned mishap"]


@pytest.mark.parametrize(
    ("tree", "rank", "edge"),
    [
        ("chain", 3, r"node 3 \(rank 3 on \S+\) to node 2 \("),
        ("binary", 1, r"node 1 \(rank 1 on \S+\) to node 0 \("),
        ("star", 0, r"node 0 \(rank 0 on \S+\) to node [123] \("),
    ],
    ids=["leaf", "inner", "root"],
)
@pytest.mark.costly
def test_a_silent_rank_trips_the_timeout_at_its_own_edge(start, system, tree, rank, edge):
    mishaps = [(rank, "pass", 50, "SIGSTOP")]
    job = start(*system.args, *ENDLESS, *TIMEOUT, "--tree", tree, ranks=4, mishaps=mishaps)
    done = job.finish()
    assert done.returncode == 3
    (message,) = errors(done)
    assert re.match(f"timeout: nothing for over 2 s on the edge from {edge}", message)
    assert re.search(rf"; no answer from rank {rank} on \S+$", message)
    job.wait_until_gone(ranks=4)


def test_a_rank_silent_in_a_shared_step_is_named(solve, system):
    done = solve(*system.args, *TIMEOUT, ranks=3, mishaps=[(1, "result", 1, "SIGSTOP")])
    (message,) = errors(done)
    assert re.search(r"a step that all ranks share; no answer from rank 1 on \S+$", message)


@pytest.mark.parametrize("tree", ["chain", "parallel"])
@pytest.mark.costly
def test_slow_reading_saving_and_writing_trip_no_timeout(solve, system, tree):
    # The first sync is a checkpoint's, and comes while the ranks iterate.
    flags = [*PLAIN, "--timeout", 1, "--checkpoint", "ck", "--checkpoint-every", 1e-3]
    mishaps = [(0, "open", 1, 3), (0, "sync", 1, 3), (0, "output", 1, 3)]
    system.check(solve(*system.args, *flags, "--tree", tree, ranks=3, mishaps=mishaps))


def test_a_suspended_job_trips_no_timeout(start, system, tmp_path):
    sign = tmp_path / "waiting"
    mishaps = [(1, "pass", 50, "SIGSTOP"), (1, "pass", 50, sign)]
    job = start(*system.args, *PLAIN, *TIMEOUT, ranks=2, mishaps=mishaps)
    job.wait_for(sign.exists)
    time.sleep(0.2)  # rank 0 is then well into its wait
    job.signal_all(signal.SIGSTOP)
    time.sleep(4)  # the suspension itself
    job.signal_all(signal.SIGCONT)
    system.check(job.finish())
