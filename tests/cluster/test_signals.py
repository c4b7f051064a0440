"""What each signal does, sent to the launcher or to one rank."""

import os
import signal

import pytest
from cluster.jobs import ENDLESS, IS_OPEN_MPI, errors, needs_proc

pytestmark = needs_proc
SAVE = ["--checkpoint", "ck", "--checkpoint-every", 1000]


def iterating(start, system, tmp_path, ranks):
    sign = tmp_path / "iterating"
    job = start(*system.args, *ENDLESS, *SAVE, ranks=ranks, mishaps=[(0, "pass", 100, sign)])
    job.wait_for(sign.exists)
    return job


def check_resumes(solve, system):
    done = solve(*system.args, *SAVE, "--resume")
    system.check(done)
    assert "resumed from iteration" in done.stdout


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.costly
def test_a_stop_saves_and_writes_the_last_iterate(start, solve, system, tmp_path, ranks, number):
    if IS_OPEN_MPI and ranks:
        pytest.skip("Open MPI's mpirun kills the ranks 0.25 s later, which makes this a race")
    job = iterating(start, system, tmp_path, ranks)
    os.killpg(job.process.pid, number)  # as a terminal sends Ctrl-C
    done = job.finish()
    assert (done.returncode, errors(done), system.report["status"]) == (1, [], "interrupted")
    assert system.out.exists()
    check_resumes(solve, system)


def test_usr1_saves_and_goes_on_and_a_stop_to_any_one_rank_ends_the_job(start, system, tmp_path):
    job, path = iterating(start, system, tmp_path, 3), tmp_path / "ck"
    for target in (job.process.pid, job.pid(2)):
        os.kill(target, signal.SIGUSR1)
        job.wait_for(path.exists)
        path.unlink()
    os.kill(job.pid(1), signal.SIGTERM)
    assert (job.finish().returncode, system.report["status"]) == (1, "interrupted")
    assert path.exists()


def test_usr1_is_harmless_with_nothing_to_save(solve, system):
    points = ["meet", "open", "set-up", "pass", "result"]
    system.check(solve(*system.args, ranks=2, mishaps=[(1, at, 1, "SIGUSR1") for at in points]))


def test_a_stop_during_the_output_lets_it_finish(solve, system):
    system.check(solve(*system.args, mishaps=[(0, "sync", 1, "SIGTERM")]))


def test_ctrl_c_during_the_load_is_one_message(solve, system):
    done = solve(*system.args, ranks=3, mishaps=[(rank, "load", 1, "SIGINT") for rank in range(3)])
    assert (done.returncode, errors(done)) == (3, ["interrupted"])
    assert "Traceback" not in done.stderr
