"""Under ULFM, the job outlives its ranks, and never passes part of the system off as the whole."""

import os
import re
import signal
import subprocess

import launch
import numpy as np
import pytest
from cluster.jobs import PLAIN, ULFM, errors, leftovers, needs_proc, needs_ulfm
from posed import as_command, pose, written
from scipy import sparse

pytestmark = needs_proc
FLAGS = ["--survive", *PLAIN, "--tree", "binary"]


def kill(rank, point="pass", count=200):
    return rank, point, count, "SIGKILL"


def went_on_from(system):
    return int(re.search(r"went on from iteration (\d+)", " ".join(system.report["notes"]))[1])


def test_an_mpi_without_ulfm_is_refused(solve, system):
    done = solve(*system.args, "--survive", ranks=2)
    assert (done.returncode, ["ULFM" in text for text in errors(done)]) == (2, [True])


def test_one_process_needs_no_ulfm(solve, system):
    system.check(solve(*system.args, "--survive"))


@needs_ulfm
@pytest.mark.parametrize("rank", [6, 1, 0], ids=["leaf", "inner", "root"])
@pytest.mark.costly
def test_the_solve_goes_on_from_the_last_estimate(solve, system, rank):
    mishaps = [(rank, "pass", 150, 1.0), kill(rank)]  # the pause makes a copy of x fall due
    done = solve(*system.args, *FLAGS, ranks=7, launcher=ULFM, mishaps=mishaps)
    system.check(done)
    assert system.report["ranks"] == 6
    assert went_on_from(system) > 1
    assert done.stderr.count(f"lost rank {rank} on") == done.stdout.count("converged") == 1


@needs_ulfm
@pytest.mark.parametrize(
    ("rank", "point"),
    [(0, "request"), (0, "open"), (1, "load"), (2, "set-up"), (0, "result"), (0, "sync")],
)
@pytest.mark.costly
def test_a_death_in_any_phase(solve, system, tmp_path, rank, point):
    done = solve(*system.args, *FLAGS, ranks=3, launcher=ULFM, mishaps=[kill(rank, point, 1)])
    system.check(done)
    assert f"lost rank {rank} on" in done.stderr
    assert leftovers(tmp_path) == []


@needs_ulfm
def test_deaths_during_recovery_down_to_one_rank(solve, system):
    mishaps = [kill(0), kill(1, "group", 2), kill(3, "open", 2)]
    flags = ["--omega", "1,1.1,1.2,1.3", "--checkpoint", "ck", "--resume", "--timeout", 60]
    done = solve(*system.args, *FLAGS, *flags, ranks=4, launcher=ULFM, mishaps=mishaps)
    system.check(done)
    assert (system.report["ranks"], system.report["omega"]) == (1, [1, 1.1, 1.2, 1.3])


@needs_ulfm
@pytest.mark.parametrize("dead", [[0], [1, 3]], ids=["one", "both holders of a block"])
@pytest.mark.costly
def test_long_split_vectors_are_put_together_again_or_done_without(solve, system, tmp_path, dead):
    """x0 has a part in the null space, which a wrong piece of it or of the estimate would spoil."""
    n = 400_000
    A, x0 = sparse.hstack([system.A, sparse.csr_array((42, n - 42))]), np.arange(1.0, n + 1)
    x0[:42] = 0
    sparse.save_npz(tmp_path / "A.npz", A.tocsr())
    np.save(tmp_path / "x0.npy", x0)
    args = ["A.npz", *system.args[1:], "--survive", "--method", "cg", "--x0", "x0.npy"]
    mishaps = [kill(rank, count=20) for rank in dead]
    done = solve(*args, ranks=4, launcher=ULFM, mishaps=mishaps)
    assert done.returncode == 0, done.stderr
    assert ("went on from the start" in done.stdout) == (len(dead) == 2)
    np.testing.assert_allclose(np.load(system.out), np.append(system.x, x0[42:]), atol=1e-5)


@needs_ulfm
@pytest.mark.parametrize("point", ["pass", "sync"])
@pytest.mark.parametrize("features", ["many weights penalty errors", "many tree"])
@pytest.mark.costly
def test_a_posed_problem_outlives_a_rank(solve, tmp_path, features, point):
    posed = pose(1, {"no factor", *features.split()})
    mishaps = [kill(1, "pass", 20) if point == "pass" else kill(0, "sync", 1)]
    done = solve(*as_command(posed, tmp_path), "--survive", ranks=3, launcher=ULFM, mishaps=mishaps)
    assert "lost rank" in done.stderr
    posed.check(written(tmp_path))


@needs_ulfm
def test_bad_input_is_still_one_message(solve):
    done = solve("absent.npy", "--survive", ranks=3, launcher=ULFM)
    assert (done.returncode, len(errors(done))) == (2, 1)


@needs_ulfm
@pytest.mark.parametrize(("maxiter", "status"), [(2, 1), (-1, 2)])
@pytest.mark.costly
def test_only_one_rank_exits_with_the_job_s_status(solve, system, tmp_path, maxiter, status):
    """Open MPI's launcher can hang if several do."""
    script = """"$@"; status=$?; echo $status >status.$OMPI_COMM_WORLD_RANK
        until [ -s status.0 -a -s status.1 -a -s status.2 ]; do sleep 0.1; done; exit $status"""
    wrap = 'exec "$1" --with-ft ulfm "$2" "$3" sh -c "$0" sh "${@:4}"'
    launcher = ["bash", "-c", wrap, script, launch.MPIRUN]
    done = solve(*system.args, *FLAGS, "--maxiter", maxiter, ranks=3, launcher=launcher)
    statuses = [int((tmp_path / f"status.{rank}").read_text()) for rank in range(3)]
    assert (done.returncode, statuses) == (status, [status, 0, 0])


@needs_ulfm
def test_the_job_s_own_checkpoint_is_no_obstacle_after_a_death(solve, system):
    flags = ["--checkpoint", "ck", "--checkpoint-every", 1e-9]
    system.check(solve(*system.args, *FLAGS, *flags, ranks=3, launcher=ULFM, mishaps=[kill(2)]))


@needs_ulfm
def test_an_output_that_fails_after_a_death_is_reported_as_that(solve, system):
    system.report_path.symlink_to("/dev/full")
    done = solve(*system.args, *FLAGS, ranks=3, launcher=ULFM, mishaps=[kill(0)])
    (message,) = errors(done)
    assert (done.returncode, "cannot be written: No space left" in message) == (2, True)


def after(start, system, tmp_path, args, damage):
    """Run on three ranks. Part of the way through, do `damage` and kill the last rank."""
    sign = tmp_path / "paused"
    mishaps = [(2, "pass", 200, 1000), (2, "pass", 200, sign)]
    job = start(*args, *system.outputs, *FLAGS, ranks=3, launcher=ULFM, mishaps=mishaps)
    job.wait_for(sign.exists)
    damage()
    os.kill(job.pid(2), signal.SIGKILL)
    return job.finish()


def check_gave_up(done, system, rows):
    (message,) = errors(done)
    assert message.startswith(f"the lost rows ({rows} of 42) cannot be reloaded: ")
    assert (done.returncode, system.report_path.exists()) == (1, False)
    assert "No answer" in done.stdout
    assert np.linalg.norm(np.load(system.out) - system.x) < np.linalg.norm(system.x)


@needs_ulfm
@pytest.mark.parametrize("gone", [False, True])
@pytest.mark.costly
def test_shards_are_reloaded_or_named_as_missing(start, system, tmp_path, gone):
    shards = tmp_path / "A.{rank}.npz"
    launch.python("-m", "dkz_mpi.split", *system.files, "--parts", 3, "--out", shards)
    damage = (tmp_path / "A.2.npz").unlink if gone else lambda: None
    done = after(start, system, tmp_path, [shards], damage)
    check_gave_up(done, system, "29 to 42") if gone else system.check(done)


@needs_ulfm
def test_the_last_of_many_plain_files_is_missed(start, system, tmp_path):
    """Only --files says that there were six."""
    args = ["A.{rank}.npy", "--b-column", "last", "--files", 6]
    for site, rows in enumerate(np.split(np.column_stack([system.A, system.b]), 6)):
        np.save(tmp_path / f"A.{site}.npy", rows)
    done = after(start, system, tmp_path, args, (tmp_path / "A.5.npy").unlink)
    check_gave_up(done, system, "29 to 42")


@needs_ulfm
def test_input_that_has_changed_is_not_taken_for_the_same(start, system, tmp_path):
    done = after(start, system, tmp_path, system.files, lambda: np.save(system.files[1], -system.b))
    check_gave_up(done, system, "29 to 42")
    assert "has changed" in done.stderr


@needs_ulfm
def test_an_earlier_job_s_estimate_is_not_replaced(start, system, tmp_path):
    (earlier := tmp_path / "dkz_estimate.npy").write_text("precious")
    system.outputs = []
    done = after(start, system, tmp_path, system.files, system.files[1].unlink)
    spare = re.search(r"is in (dkz_x_\w+\.npy)", done.stdout)[1]
    assert (done.returncode, earlier.read_text()) == (1, "precious")
    assert np.load(tmp_path / spare).shape == (42,)


@needs_ulfm
def test_a_pipe_is_not_waited_for_a_second_time(start, system, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    np.savetxt(tmp_path / "b.csv", system.b)
    with subprocess.Popen(["cp", tmp_path / "b.csv", pipe]) as writer:
        try:
            done = after(start, system, tmp_path, [system.files[0], pipe], lambda: None)
        finally:
            writer.kill()
    check_gave_up(done, system, "29 to 42")
    assert "can be read only once" in done.stderr


@needs_ulfm
@pytest.mark.costly
def test_a_chosen_damping_outlives_a_death(solve, system):
    flags = *system.args, "--survive", "--damp", "auto"
    assert solve(*flags).returncode == 0
    alone = system.report["damp"]
    done = solve(*flags, ranks=3, launcher=ULFM, mishaps=[kill(1, "result", 1)])
    assert done.returncode == 0 and "lost rank 1 on" in done.stderr
    assert system.report["damp"] == pytest.approx(alone, 1e-4)
