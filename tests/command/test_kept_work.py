"""Neither a start nor an x that was found is lost to what happens to the outputs."""

import os
import re
import subprocess
import zipfile
from pathlib import Path

import h5py
import launch
import numpy as np
import pytest
from cluster.jobs import errors
from scipy import sparse
from scipy.io import savemat

from dkz_mpi.run import main

X, START = np.array([1.0, 2.0]), np.array([0.9, 2.1])
SYSTEM = ["A.npy", "b.npy"]
DIVERGING = ["--method", "kaczmarz", "--omega", "1e200"]
needs_full = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    A = np.array([[2.0, 1.0], [0.0, 4.0]])
    np.save("A.npy", A)
    np.save("b.npy", A @ X)


def hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def npz_with_a_text(path):
    np.savez(path, x=START)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("notes.txt", "from the last run")


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("st.npz", lambda path: np.savez(path, x=START, times=[1, 2, 3])),
        ("st.npz", lambda path: np.savez(path, x0=START, title="run 3")),
        ("st.npz", npz_with_a_text),
        ("st.mat", lambda path: savemat(path, {"x": START, "title": "run 3"})),
        ("st.mat", lambda path: savemat(path, {"x": START, "k": 3}, format="4")),
        ("st.mat", lambda path: savemat(path, {"state": {"x": START, "k": 3}})),
        ("st.h5", lambda path: hdf5(path, {"x": START, "k": 3})),
        ("st.h5", lambda path: hdf5(path, {"run/x": START, "run/title": "third"})),
    ],
)
def test_an_archive_with_more_than_x0_is_not_replaced(capsys, name, write):
    write(name)
    before = Path(name).read_bytes()
    assert main([*SYSTEM, "--x0", name, "--out", name]) == 2
    assert f"{name} holds other arrays too" in capsys.readouterr().err
    assert Path(name).read_bytes() == before


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("st.npz", lambda path: np.savez(path, start=START)),
        ("st.npz", lambda path: sparse.save_npz(path, sparse.csr_array(START[:, None]))),
        ("st.mat", lambda path: savemat(path, {"x0": START})),
        ("st.h5", lambda path: hdf5(path, {"run/x": START})),
    ],
)
def test_an_archive_with_x0_alone_is_replaced(name, write):
    write(name)
    assert main([*SYSTEM, "--x0", name, "--out", name]) == 0
    assert main([*SYSTEM, "--x0", name, "--out", "x.npy", "--maxiter", "0"]) == 0
    np.testing.assert_allclose(np.load("x.npy"), X)


@pytest.mark.parametrize(("name", "flags"), [("st.npy", []), ("st.{rank}.npy", ["--no-gather"])])
def test_a_run_that_diverges_leaves_x0(name, flags):
    starts = {name.format(rank=rank): START[[rank]] if flags else START for rank in range(2)}
    for path, values in starts.items():
        np.save(path, values)
    done = launch.run(*SYSTEM, *DIVERGING, *flags, "--x0", name, "--out", name, ranks=2)
    spare = re.search(r"written to (\S+); (\S+) still holds x0", done.stdout)
    assert (done.returncode, spare[2]) == (1, name)
    assert os.path.exists(spare[1].format(rank=1))
    for path, values in starts.items():
        np.testing.assert_array_equal(np.load(path), values)


@needs_full
@pytest.mark.parametrize(("name", "flags"), [("x.csv", []), ("x.{rank}.h5", ["--no-gather"])])
def test_x_is_kept_if_its_disk_is_full(name, flags):
    os.symlink("/dev/full", name.format(rank=1))
    done = launch.run(*SYSTEM, *flags, "--out", name, "--report", "r.json", ranks=2)
    (message,) = errors(done)
    spare = re.search(r"No space left on device; what it should hold is in (\S+)$", message)[1]
    assert done.returncode == 2 and os.path.exists("r.json")
    assert f"written to {spare}\n" in done.stdout and "converged" in done.stdout
    parts = [np.load(spare.format(rank=rank)) for rank in range(1 + len(flags))]
    np.testing.assert_allclose(np.concatenate(parts), X)


@needs_full
def test_the_standard_errors_are_kept_too(capsys):
    flags = ["--problem", "dense:rows=30,columns=3,sigma=0.1", "--out", "x.npy", "--errors-out"]
    assert main([*flags, "good.npy"]) == 0
    os.symlink("/dev/full", "full.npy")
    capsys.readouterr()
    assert main([*flags, "full.npy"]) == 2
    said = capsys.readouterr()
    assert "written to x.npy" in said.out
    np.testing.assert_array_equal(np.load(said.err.split()[-1]), np.load("good.npy"))


@needs_full
def test_x_goes_home_if_the_working_folder_is_gone(tmp_path, monkeypatch, capsys):
    for folder in ("home", "gone"):
        os.mkdir(folder)
    os.symlink("/dev/full", "x.npy")
    monkeypatch.chdir("gone")
    (tmp_path / "gone").rmdir()
    paths = [str(tmp_path / name) for name in (*SYSTEM, "x.npy")]
    assert main([*paths[:2], "--out", paths[2]]) == 2
    (spare,) = (tmp_path / "home").iterdir()
    assert capsys.readouterr().err.endswith(f"is in {spare}\n")
    np.testing.assert_allclose(np.load(spare), X)


@pytest.mark.parametrize(
    ("outcome", "status", "requeued"),
    [
        ("converged", 0, False),
        ("time_limit", 1, False),
        ("interrupted", 1, True),
        ("converged", 2, False),
        ("interrupted", 2, False),
        ("converged", 3, False),
        ("converged", 137, False),
    ],
)
def test_the_batch_script_deletes_the_checkpoint_only_after_status_0(
    tmp_path, outcome, status, requeued
):
    slurm = {
        "srun": f"echo 'status  {outcome}: so it ended'; exit {status}",
        "squeue": "echo RUNNING",
        "scontrol": "touch requeued",
    }
    for name, line in slurm.items():
        Path(name).write_text(f"#!/bin/sh\n{line}\n")
        Path(name).chmod(0o755)
    (checkpoint := Path("dkz-7.ckpt")).touch()
    env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    done = subprocess.run(["bash", launch.ROOT / "scripts/solve.sbatch"], env=env, timeout=60)
    assert (done.returncode, checkpoint.exists()) == (status, status != 0)
    assert os.path.exists("requeued") == requeued
