"""What a checkpoint holds, what it is refused for, and that nothing destroys it."""

import errno
import fcntl
import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cluster.jobs import ENDLESS, System, errors, leftovers
from posed import as_command, pose, written
from scipy import sparse

from dkz_mpi.run import main

DATA = Path(__file__).parent / "data"
SAVE, RESUME = ["--checkpoint", "ck"], ["--checkpoint", "ck", "--resume"]
PLAIN = ["--method", "kaczmarz", "--omega", "1", "--nodes", "3"]


@pytest.fixture
def here(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, which is quick, as a job of one rank."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        status = main([str(word) for word in args])
        return subprocess.CompletedProcess(args, status, *capsys.readouterr())

    return run


def parse(path):
    """Read a checkpoint by the description in docs/faults.md alone."""
    contents = Path(path).read_bytes()
    assert hashlib.sha256(contents[:-32]).digest() == contents[-32:]
    magic, line, data = contents[:-32].split(b"\n", 2)
    assert magic == b"dkz_mpi checkpoint"
    header = json.loads(line)
    return header, np.frombuffer(data, header["dtype"])


def test_the_file_is_as_documented(here, system):
    assert here(*system.args, *PLAIN, "--maxiter", 9, *SAVE).returncode == 1
    header, x = parse("ck")
    assert (header["version"], header["shape"]) == (1, [42, 42])
    assert header["history"][-1] == [9, pytest.approx(np.linalg.norm(system.b - system.A @ x))]
    assert np.array_equal(x, np.load(system.out))


def test_resuming_on_other_ranks_gives_the_iterates_of_an_unbroken_run(here, solve, system):
    here(*system.args, *PLAIN, "--maxiter", 50)
    unbroken = np.load(system.out)
    first = solve(*system.args, *PLAIN, "--maxiter", 20, *RESUME, ranks=3)
    assert "fresh start" in first.stdout
    second = solve(*system.args, *PLAIN, "--maxiter", 50, *RESUME, ranks=2)
    assert "resumed from iteration 20" in second.stdout
    np.testing.assert_allclose(np.load(system.out), unbroken, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "flags", [[], ["--method", "cg"], ["--method", "lsq"], ["--damp", 0.3], ["--bounds", "0,"]]
)
def test_every_method_resumes_to_its_own_answer(here, system, flags):
    args = [*system.args, "--rtol", 1e-11, "--precondition", "none", *flags]
    assert here(*args).returncode == 0
    unbroken = np.load(system.out)
    assert here(*args, "--maxiter", 4, *SAVE).returncode == 1
    resumed = here(*args, *RESUME)
    assert resumed.returncode == 0
    assert "resumed from iteration 4" in resumed.stdout
    np.testing.assert_allclose(np.load(system.out), unbroken, atol=1e-7)


def test_a_solve_from_a_start_resumes_to_the_shortest_solution(here):
    rng = np.random.default_rng(1)
    np.save("A.npy", A := rng.standard_normal((20, 30)))
    np.save("start.npy", rng.standard_normal(30))
    args, start = ["A.npy", "--b-ones", "--out", "x.npy", *RESUME], ["--start", "start.npy"]
    assert here(*args, *start, "--maxiter", 3).returncode == 1
    assert ["--start" in message for message in errors(here(*args))] == [True]
    assert here(*args, *start).returncode == 0
    np.testing.assert_allclose(np.load("x.npy"), np.linalg.pinv(A) @ A.sum(1), atol=1e-6)


@pytest.mark.parametrize("stops", [[], [5]], ids=["at once", "after another stop"])
def test_a_damped_solve_resumes_to_the_shortest_solution_without_damping(here, stops):
    """With damping the columns are scaled, so the saved x has a part in the null space."""
    rng = np.random.default_rng(1)
    np.save("A.npy", A := rng.standard_normal((300, 400)) * np.logspace(0, 2, 400))
    args = ["A.npy", "--b-ones", "--out", "x.npy", "--rtol", 1e-11, *RESUME]
    assert here(*args, "--damp", 1, "--maxiter", 3).returncode == 1
    for maxiter in stops:
        assert here(*args, "--precondition", "none", "--maxiter", maxiter).returncode == 1
    assert here(*args, "--precondition", "none").returncode == 0
    np.testing.assert_allclose(np.load("x.npy"), np.linalg.pinv(A) @ A.sum(1), atol=1e-6)


def test_a_complex_wide_system_resumes_to_the_solution_nearest_x0(here):
    rng = np.random.default_rng(1)
    A, x0 = rng.standard_normal((20, 30, 2)) @ [1, 1j], rng.standard_normal(30)
    np.save("A.npy", A)
    np.save("x0.npy", x0)
    args = ["A.npy", "--b-ones", "--x0", "x0.npy", "--out", "x.npy", *RESUME]
    assert [here(*args, "--maxiter", 3).returncode, here(*args).returncode] == [1, 0]
    nearest = x0 + np.linalg.pinv(A) @ A @ (1 - x0)
    np.testing.assert_allclose(np.load("x.npy"), nearest, atol=1e-6)


@pytest.mark.parametrize(
    ("features", "flags"),
    [
        ("many weights x0", []),
        ("many penalty errors real", ["--precondition", "none"]),
        ("many bounds", ["--method", "lsq"]),
        ("damp weights", ["--method", "kaczmarz"]),
        ("damp bounds many", ["--method", "kaczmarz"]),
    ],
)
def test_a_posed_problem_resumes_to_its_answer(here, tmp_path, features, flags):
    posed = pose(1, features.split())
    args = [*as_command(posed, tmp_path), *flags]
    assert here(*args, "--maxiter", 1, *SAVE).returncode == 1
    assert np.array_equal(parse("ck")[1], np.load("x.npy").ravel())
    assert "resumed from iteration 1" in here(*args, *RESUME).stdout
    posed.check(written(tmp_path))


@pytest.mark.parametrize("name", ["A", "b", "x0", "row_weights", "penalty"])
def test_any_change_to_a_posed_problem_is_noticed(here, tmp_path, name):
    args = as_command(pose(1, {"many", "complex", "weights", "penalty", "x0"}), tmp_path)
    here(*args, "--maxiter", 1, *SAVE)
    array = np.load(f"{name}.npy")
    array.flat[np.nanargmax(abs(array))] += 1j if np.iscomplexobj(array) else 1
    np.save(f"{name}.npy", array)
    assert "belongs to a different" in errors(here(*args, *RESUME))[0]


@pytest.mark.parametrize("flag", ["--real", "--no-min-norm"])
def test_an_estimate_of_another_kind_is_refused(here, system, flag):
    here(*system.args, "--maxiter", 1, flag, *SAVE)
    assert flag in errors(here(*system.args, *RESUME))[0]


def test_a_stored_checkpoint_of_several_columns_stays_readable(here):
    shutil.copy(DATA / "version1-columns.ckpt", "ck")
    files = [DATA / "version1.csv", DATA / "version1.csv"]
    done = here(*files, "--method", "lsq", "--maxiter", 1, "--out", "x.npy", *RESUME)
    assert "resumed from iteration 1" in done.stdout
    assert np.array_equal(np.load("x.npy").ravel(), parse(DATA / "version1-columns.ckpt")[1])


def test_version_1_stays_readable(here):
    """data/version1.ckpt is from `version1.csv --b-column last --method kaczmarz --maxiter 5`."""
    shutil.copy(DATA / "version1.ckpt", "ck")
    args = [DATA / "version1.csv", "--b-column", "last", "--out", "x.npy", *RESUME]
    assert "resumed from iteration 5" in here(*args, "--maxiter", 5).stdout
    assert np.array_equal(np.load("x.npy"), parse(DATA / "version1.ckpt")[1])
    assert here(*args).returncode == 0
    np.testing.assert_allclose(np.load("x.npy"), [1, 2, 3, 4], atol=1e-6)


@pytest.mark.parametrize("flags", [SAVE, RESUME])
def test_a_stored_checkpoint_of_a_finished_solve_stays_readable(here, flags):
    shutil.copy(DATA / "version1-finished.ckpt", "ck")
    done = here(DATA / "version1.csv", "--b-column", "last", "--out", "x.npy", *flags)
    assert (done.returncode, "resumed from" in done.stdout) == (0, flags == RESUME)
    np.testing.assert_allclose(np.load("x.npy"), [1, 2, 3, 4], atol=1e-6)


def test_the_same_system_in_another_format_is_accepted(here, system):
    here(*system.args, "--maxiter", 3, *SAVE)
    sparse.save_npz("A.npz", sparse.csc_array(system.A))
    done = here("A.npz", *system.args[1:], *RESUME)
    system.check(done)
    assert "resumed from iteration 3" in done.stdout


@pytest.mark.parametrize("change", ["one bit of A", "b", "row order", "shape", "x0", "bounds"])
def test_a_checkpoint_of_another_solve_is_refused_and_kept(here, system, tmp_path, change):
    here(*system.args, "--maxiter", 3, *SAVE)
    before, A, b = Path("ck").read_bytes(), system.A, system.b
    if change == "one bit of A":
        A[40, 7] = np.nextafter(A[40, 7], 1)
    A, b = {"b": (A, -b), "row order": (A[::-1], b[::-1]), "shape": (A[1:], b[1:])}.get(
        change, (A, b)
    )
    np.save(system.files[0], A)
    np.save(system.files[1], b)
    flags = {"x0": ["--x0", system.files[1]], "bounds": ["--bounds", "0,"]}.get(change, [])
    done = here(*system.args, *flags, *RESUME)
    assert done.returncode == 2
    assert ["belongs to a different" in message for message in errors(done)] == [True]
    assert Path("ck").read_bytes() == before


@pytest.mark.parametrize("end", [["--maxiter", 3], ["--time-limit", 1e-9], "version1.ckpt"])
def test_an_unfinished_solve_is_not_overwritten_without_resume(here, system, end):
    if isinstance(end, str):  # which does not say whether it is finished
        shutil.copy(DATA / end, "ck")
    else:
        assert here(*system.args, *PLAIN, *end, *SAVE).returncode == 1
    before, done = Path("ck").read_bytes(), here(*system.args, *SAVE)
    assert (done.returncode, ["pass --resume" in text for text in errors(done)]) == (2, [True])
    assert Path("ck").read_bytes() == before


def test_a_finished_solve_makes_way_for_another(here, system, tmp_path):
    system.check(here(*system.args, *PLAIN, *SAVE, "--checkpoint-every", 1e-9))
    assert parse("ck")[0]["finished"] is True
    other = System(tmp_path, seed=1)
    other.check(here(*other.args, *SAVE))


def test_a_refusal_is_said_once_on_many_ranks(here, solve, system, tmp_path):
    here(*System(tmp_path, seed=1).args, "--maxiter", 3, *SAVE)
    done = solve(*system.args, *RESUME, ranks=3)
    assert (done.returncode, len(errors(done))) == (2, 1)


def test_damage_anywhere_is_refused(here, system):
    here(*system.args, "--maxiter", 3, *SAVE)
    good = Path("ck").read_bytes()
    places = np.linspace(0, len(good) - 1, 12).astype(int)
    flipped = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in places]
    for bad in [*flipped, *(good[:at] for at in places), good + b"\0"]:
        Path("ck").write_bytes(bad)
        done = here(*system.args, *RESUME)
        assert (done.returncode, ["damaged" in text for text in errors(done)]) == (2, [True])
        assert Path("ck").read_bytes() == bad


def test_a_later_version_is_refused(here, system):
    body = b'dkz_mpi checkpoint\n{"version": 3}\n'
    Path("ck").write_bytes(body + hashlib.sha256(body).digest())
    assert errors(here(*system.args, *RESUME)) == ["ck: checkpoint version 3 needs a newer dkz_mpi"]


@pytest.mark.parametrize("path", ["thesis.tex", "no/such/folder", ".", os.devnull])
def test_a_path_that_is_no_place_for_a_checkpoint_is_refused(here, system, path):
    Path("thesis.tex").write_text("precious")
    done = here(*system.args, "--checkpoint", path)
    assert (done.returncode, len(errors(done))) == (2, 1)
    assert Path("thesis.tex").read_text() == "precious"


def test_a_checkpoint_serves_one_living_job(here, start, system, tmp_path):
    sign = tmp_path / "iterating"
    mishaps = [(0, "pass", 10, 1000), (0, "pass", 10, sign)]
    job = start(*system.args, *ENDLESS, *SAVE, mishaps=mishaps)
    job.wait_for(sign.exists)
    os.symlink("ck", "link")
    for path in ("ck", "link"):
        done = here(*system.args, "--checkpoint", path)
        (message,) = errors(done)
        assert f"another job is using this checkpoint (process {job.process.pid} on " in message
        assert (done.returncode, system.out.exists()) == (2, False)
    os.unlink(message.rpartition("If that job is gone, delete ")[2])  # as if its host had died
    system.check(here(*system.args, *SAVE))
    job.close()
    system.check(here(*system.args, *RESUME))
    assert not list(tmp_path.glob(".*"))


def test_without_a_lock_another_job_s_checkpoint_is_not_overwritten(here, start, system, tmp_path):
    sign = tmp_path / "iterating"
    job = start(*system.args, *ENDLESS, *SAVE, mishaps=[(0, "pass", 10, sign)])
    job.wait_for(sign.exists)
    (tmp_path / ".ck.lock").unlink()
    assert here(*System(tmp_path, seed=1).args, "--maxiter", 3, *SAVE).returncode == 1
    other = Path("ck").read_bytes()
    job.process.terminate()
    assert job.finish().stderr.count("another job has written its own there") == 1
    assert Path("ck").read_bytes() == other


def test_a_disk_without_locks_takes_checkpoints(here, system, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)
    system.check(here(*system.args, *SAVE))
    assert parse("ck")[0]["shape"] == [42, 42]


def test_jobs_killed_in_a_write_keep_the_checkpoint_and_leave_no_pile(
    here, solve, system, tmp_path
):
    here(*system.args, *PLAIN, "--maxiter", 3, *SAVE)
    before = Path("ck").read_bytes()
    for _ in range(2):
        solve(*system.args, *PLAIN, *RESUME, mishaps=[(0, "sync", 1, "SIGKILL")])
        assert len(leftovers(tmp_path)) == 1
        assert Path("ck").read_bytes() == before
    system.check(here(*system.args, *RESUME))
    assert leftovers(tmp_path) == []


def test_long_blocks_are_written_in_order_during_the_solve(solve, system, tmp_path):
    """The job is killed as its second checkpoint is all but written. The first is the one left."""
    args = ["--problem", "convection:size=40", "--method", "cg", "--omega", 1, "--nodes", 3]
    flags = [*SAVE, "--checkpoint-every", 1e-9]
    solve(*args, *flags, ranks=3, mishaps=[(0, "sync", 3, "SIGKILL")])
    header, x = parse(tmp_path / "ck")
    solve(*args, "--maxiter", header["history"][-1][0], *system.outputs)
    np.testing.assert_allclose(x, np.load(system.out), rtol=0, atol=1e-10)


def test_a_full_disk_keeps_the_previous_checkpoint_and_the_solve(here, system, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs -o size=4k none "$0" && "$@"', disk]
    if not shutil.which("unshare") or subprocess.run([*mount, "true"], timeout=60).returncode:
        pytest.skip("needs root and unshare, to mount a small disk")
    here(*system.args, *PLAIN, "--maxiter", 3, *SAVE)
    script = 'cp ck disk/ck && "$@" && cmp ck disk/ck && test "$(ls -A disk)" = ck'
    flags = [*PLAIN, "--checkpoint", "disk/ck", "--resume", "--checkpoint-every", "0.001"]
    command = [*mount, "sh", "-c", script, "sh", sys.executable, "-m", "dkz_mpi.run"]
    done = subprocess.run(
        [*command, *system.args, *flags], capture_output=True, text=True, timeout=90
    )
    system.check(done)
    assert done.stderr.count("no new checkpoint could be written: No space left") == 1
