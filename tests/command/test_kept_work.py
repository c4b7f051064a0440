"""Neither a start nor an x that was found is lost to what happens to the outputs."""

import os
import re
import subprocess
import zipfile
from pathlib import Path

import h5py
import launch
import numpy as np
import pandas as pd
import pytest
from cluster.jobs import errors, on_ranks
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
@pytest.mark.parametrize("flags", ["--x0 {0} --out {0}", "--out {0}", "--errors-out {0}"])
def test_an_archive_with_several_arrays_is_not_replaced(capsys, name, write, flags):
    write(name)
    before = Path(name).read_bytes()
    assert main([*SYSTEM, *flags.format(name).split()]) == 2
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
def test_an_archive_of_one_array_is_replaced_only_if_that_is_x0_or_an_earlier_x(name, write):
    write(name)
    assert main([*SYSTEM, "--out", name]) == 2
    assert main([*SYSTEM, "--x0", name, "--out", name]) == 0
    assert main([*SYSTEM, "--out", name]) == 0
    assert main([*SYSTEM, "--x0", name, "--out", "x.npy", "--maxiter", "0"]) == 0
    np.testing.assert_allclose(np.load("x.npy"), X)


@pytest.mark.parametrize(("name", "flags"), [("st.npy", []), ("st.{rank}.npy", ["--no-gather"])])
@pytest.mark.costly
def test_a_run_that_diverges_leaves_x0(name, flags):
    starts = {name.format(rank=rank): START[[rank]] if flags else START for rank in range(2)}
    for path, values in starts.items():
        np.save(path, values)
    done = launch.run(*SYSTEM, *DIVERGING, *flags, "--x0", name, "--out", name, ranks=2)
    spare = re.search(r"written to (\S+); (\S+) is as it was", done.stdout)
    assert (done.returncode, spare[2]) == (1, name)
    assert os.path.exists(spare[1])
    for path, values in starts.items():
        np.testing.assert_array_equal(np.load(path), values)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--out x.csv", "x.csv"),
        ("--coefficients x.csv", "x.csv"),
        ("--coefficients x.{rank}.csv", "x.0.csv"),
        ("--out x.{rank}.csv --no-gather", "x.1.csv"),
    ],
)
@pytest.mark.filterwarnings("ignore:the relaxation parameters are not admissible")
def test_a_run_that_diverges_replaces_no_file(capsys, flags, name):
    Path(name).write_text("1\n2\n")
    assert main([*SYSTEM, *DIVERGING, *flags.split()]) == 1
    assert "is left as it was" in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in Path().glob("x*")] == [(name, "1\n2\n")]


def test_x0_stays_until_the_solve_that_can_be_resumed_is_finished():
    np.save("x.npy", START)
    flags = [*SYSTEM, "--x0", "x.npy", "--out", "x.npy", "--checkpoint", "ck", "--resume"]
    assert main([*flags, "--method", "kaczmarz", "--maxiter", "1"]) == 1
    np.testing.assert_array_equal(np.load("x.npy"), START)
    assert main(flags) == 0
    np.testing.assert_allclose(np.load("x.npy"), X)


def test_no_stale_part_outlives_a_run_on_fewer_ranks():
    flags = ["--problem", "dense:rows=30,columns=5,sigma=0.1", "--no-gather"]
    flags += ["--out", "x.{rank}.npy", "--errors-out", "e{rank:02}.npz"]
    flags += ["--coefficients", "c.{rank}.csv"]
    assert launch.run(*flags, ranks=3).returncode == 0
    whole = np.concatenate([np.load(f"x.{rank}.npy") for rank in range(3)])
    table = pd.concat(pd.read_csv(f"c.{rank}.csv") for rank in range(3))
    assert table.name.tolist() == [0, 1, 2, 3, 4] and table.standard_error.min() > 0
    np.testing.assert_allclose(table.estimate, whole)
    assert main([*flags, "--x0", "x.{rank}.npy"]) == 0
    assert sorted(os.listdir()) == [*SYSTEM, "c.0.csv", "e00.npz", "x.0.npy"]
    np.testing.assert_allclose(np.load("x.0.npy"), whole)


@pytest.mark.parametrize(
    ("name", "cause"), [("x2024.npz", "would pass for"), ("x1.npz", "holds other arrays")]
)
def test_a_file_that_is_no_stale_part_is_not_deleted_as_one(capsys, name, cause):
    np.savez(name, times=[1, 2])
    assert main([*SYSTEM, "--no-gather", "--out", "x{rank}.npz"]) == 2
    assert f"{name} {cause}" in capsys.readouterr().err and os.path.exists(name)


def test_each_site_gets_all_coefficients_in_its_own_folder():
    Path("A.csv").write_text("km,toll,fare\n2,1,4\n0,4,8\n1,1,3\n")
    for rank in range(2):
        os.mkdir(f"site{rank}")
    flags = "--b-column", "fare", "--coefficients", "site{rank}/fit.csv"
    assert launch.run("A.csv", *flags, ranks=2).returncode == 0
    for rank in range(2):
        table = pd.read_csv(f"site{rank}/fit.csv", index_col="name")
        assert table.estimate.to_dict() == pytest.approx({"km": 1, "toll": 2})


def test_rank_in_the_name_of_x_needs_no_gather(capsys):
    assert main([*SYSTEM, "--out", "x.{rank}.npy"]) == 2
    assert "needs --no-gather" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flag",
    [
        "--bounds 0,1$RANK",
        "--damp 1$RANK",
        "$([ $RANK = 0 ] || echo --out x.npy)",
        "$([ $RANK = 1 ] || echo --report r.json)",
    ],
)
@pytest.mark.costly
def test_ranks_that_were_given_different_flags_are_refused(flag):
    done = launch.run(*SYSTEM, ranks=2, launcher=on_ranks(f'exec "$@" {flag}'))
    assert (done.returncode, ["different values of --" in e for e in errors(done)]) == (2, [True])


@needs_full
@pytest.mark.parametrize(("name", "flags"), [("x.csv", []), ("x.{rank}.h5", ["--no-gather"])])
@pytest.mark.costly
def test_x_is_kept_if_its_disk_is_full(name, flags):
    os.symlink("/dev/full", name.format(rank=1))
    done = launch.run(*SYSTEM, *flags, "--out", name, "--report", "r.json", ranks=2)
    (message,) = errors(done)
    spare = re.search(r"No space left on device; what it should hold is in (\S+)$", message)[1]
    assert done.returncode == 2 and os.path.exists("r.json")
    assert f"written to {spare}\n" in done.stdout and "converged" in done.stdout
    np.testing.assert_allclose(np.load(spare), X)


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
    assert spare.stat().st_mode & 0o077 == 0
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
@pytest.mark.parametrize(
    "says",
    ["echo 'status  {}: so it ended'", "echo 'dkz: warning: no answer, {}: so it ended' >&2"],
)
def test_the_batch_script_deletes_the_checkpoint_only_after_status_0(
    tmp_path, says, outcome, status, requeued
):
    slurm = {
        "srun": f"{says.format(outcome)}; exit {status}",
        "squeue": "echo RUNNING",
        "scontrol": "touch requeued",
    }
    for name, line in slurm.items():
        Path(name).write_text(f"#!/bin/sh\n{line}\n")
        Path(name).chmod(0o755)
    (checkpoint := Path("dkz-7.ckpt")).touch()
    env = {**os.environ, "PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
    done = subprocess.run(
        ["bash", launch.ROOT / "scripts/solve.sbatch", "--out", "x.npy"], env=env, timeout=60
    )
    assert (done.returncode, checkpoint.exists()) == (status, status != 0)
    assert os.path.exists("requeued") == requeued
