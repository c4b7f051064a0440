"""The solving command, as a user runs it."""

import json
import os
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from launch import DATA, needs_data, python, run

from dkz_mpi.run import main

A = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2], [1, 1, 1]])
ENDLESS = "--problem", "convection:size=6", "--method", "kaczmarz", "--rtol", 0, "--maxiter", 10**12


@pytest.fixture
def folder(tmp_path, monkeypatch):
    np.save(tmp_path / "A.npy", A)
    np.save(tmp_path / "b.npy", A @ [1, -2, 3])
    monkeypatch.chdir(tmp_path)
    return tmp_path


def report(folder):
    return json.loads((folder / "r.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("ranks", [None, 1, 2, 7])
@pytest.mark.costly
def test_the_demo_fits_a_screen(folder, ranks):
    done = run("--report", "r.json", "--out", "x.npy", ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    lines = done.stdout.splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    assert done.stdout.count("status      converged") == 1
    x = np.load("x.npy")
    np.testing.assert_allclose(x, np.arange(1, (ranks if ranks in (2, 7) else 7) + 1), rtol=1e-6)
    assert (report(folder)["ranks"], report(folder)["method"]) == (ranks or 1, "kaczmarz")
    fast, uniform = re.search(
        r"(\d+) with over-relaxed leaves, against (\d+)", done.stdout
    ).groups()
    assert len(x) != 7 or int(fast) < int(uniform)
    assert ranks != 7 or re.search(r"`- 6 +6 +6 +0\.5 +3\.", done.stdout)


@pytest.mark.parametrize("name", ["A.npy", "A.npz", "A.mtx"])
@pytest.mark.costly
def test_files_on_more_ranks_than_rows(folder, name):
    sp.save_npz("A.npz", sp.csr_array(A))
    scipy.io.mmwrite("A.mtx", sp.coo_array(A))
    done = run(name, "b.npy", "--out", "x.npy", "--report", "r.json", ranks=5)
    assert (done.returncode, done.stderr) == (0, "")
    np.testing.assert_allclose(np.load("x.npy"), [1, -2, 3], rtol=1e-6)
    fields = report(folder)
    assert set(fields["seconds"]) == {"load", "setup", "solve"}
    assert fields["history"][-1] == [fields["iterations"], fields["residual_norm"]]
    assert fields["traffic"]["bytes"] > 0 and len(fields["traffic"]["waiting"]) == 5


@pytest.mark.parametrize("ranks", [None, 3])
def test_sparse_blocks_with_gaps_in_their_columns(folder, ranks):
    rng = np.random.default_rng(0)
    S = sp.csr_array(rng.standard_normal((30, 90)) * (rng.random((30, 90)) < 0.1))
    sp.save_npz("S.npz", S)
    assert (
        run(
            "S.npz", "--b-ones", "--nodes", 5, "--rtol", 1e-12, "--out", "x.npy", ranks=ranks
        ).returncode
        == 0
    )
    np.testing.assert_allclose(np.load("x.npy"), np.linalg.pinv(S.toarray()) @ S.sum(1), atol=1e-9)


def test_a_tree_file_whose_root_is_not_on_rank_0(folder):
    tree = {
        "parents": [2, 2, -1],
        "weights": [0.3, 0.7, 0],
        "omega": [2.5, 1, 1],
        "rows": [1, 2, 1],
    }
    (folder / "tree.json").write_text(json.dumps(tree))
    np.save("x0.npy", [1, 2, 3])
    for ranks in (None, 3):
        flags = "--tree", "tree.json", "--method", "cg", "--maxiter", 1, "--x0", "x0.npy"
        assert run("A.npy", "b.npy", *flags, "--out", f"{ranks}.npy", ranks=ranks).returncode == 1
    np.testing.assert_allclose(np.load("3.npy"), np.load("None.npy"), rtol=1e-13)


def test_without_b_it_solves_for_ones_only_if_asked(folder, capsys):
    assert main(["A.npy", "--out", "x.npy"]) == 2 and not os.path.exists("x.npy")
    assert main(["A.npy", "--b-ones", "--out", "x.npy"]) == 0
    assert "b = A·1" in capsys.readouterr().out
    np.testing.assert_allclose(np.load("x.npy"), 1, rtol=1e-6)


@pytest.mark.parametrize("bounds", ["0,", "-0.0,inf", "lower.npy,1e9"])
def test_bounds(folder, bounds):
    from scipy.optimize import nnls

    np.save("lower.npy", [-np.inf, 0, 0])
    assert main(["A.npy", "b.npy", "--bounds", bounds, "--out", "x.npy"]) == 0
    np.testing.assert_allclose(np.load("x.npy"), nnls(A, np.load("b.npy"))[0], atol=1e-7)


def test_no_answer_is_status_1_and_the_last_iterate_is_written(folder):
    flags = "--method", "kaczmarz", "--omega", "1e200", "--out", "x.npy", "--report", "r.json"
    done = run("A.npy", "--b-ones", *flags, ranks=2)
    assert done.returncode == 1 and done.stderr.count("dkz: ") == 1
    assert "warning: the relaxation parameters are not admissible" in done.stderr
    assert report(folder)["status"] == "diverged" and np.load("x.npy").shape == (3,)


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["missing.mtx"], "missing.mtx"),
        (["A.npy", "--omega", "-1e-3"], "omega must be"),
        (["A.npy", "b.npy", "--omega", "1,1"], "omega has 2 entries"),
        (["A.npy", "--metod", "cg"], "unrecognized"),
        (["nan.npy"], "nan.npy"),
        ([*ENDLESS, "--out", "nowhere/x.npy"], "cannot be written"),
    ],
)
@pytest.mark.costly
def test_bad_input_on_ranks_is_one_line_and_status_2(folder, args, cause):
    np.save("nan.npy", np.vstack([A, [0, np.nan, 0]]))
    done = run(*args, ranks=3)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("dkz: ") == 1 and cause in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["A.npy", "b.npy", "--out", "./b.npy"], "--out would overwrite B"),
        (["A.npy", "--out", "x.npy", "--report", "x.npy"], "--out would overwrite --report"),
        (["A.npy", "--report", "."], "folder"),
        (["A.npy", "--plot", "p.bmp"], ".png"),
        (["A.npy", "--problem", "dense"], "not both"),
        (["A.npy", "--b-ones", "--x0", "b.npy"], "x0 has 4 entries"),
        (["A.npy", "--bounds", "0"], "LOWER,UPPER"),
        (["A.npy", "--no-gather", "--out", "x.npy"], "needs {rank}"),
        (["A.npy", "--resume"], "--checkpoint"),
        (["--problem", "dense:rows=1e12"], "memory"),
    ],
)
def test_flags_that_do_not_fit(folder, capsys, args, cause):
    assert main(args) == 2
    assert cause in capsys.readouterr().err
    assert sorted(os.listdir()) == ["A.npy", "b.npy"]


def test_help_appears_once_and_dkz_reaches_the_same_command():
    assert run("--help", ranks=2).stdout.count("usage:") == 1
    done = python("-m", "dkz_mpi", "run", "--maxiter", 1, ranks=2)
    assert done.returncode == 1 and "max_iterations" in done.stdout
    assert python("-m", "dkz_mpi", "solve").returncode == 2


def test_the_plot(folder):
    from matplotlib.image import imread

    assert main(["--problem", "tomography:size=12,angles=20", "--plot", "t.png"]) == 0
    assert main(["A.npy", "--b-ones", "--plot", "a.png"]) == 0
    assert imread("t.png").shape[1] > imread("a.png").shape[1]


def test_progress_is_lines_in_a_log():
    done = run(*ENDLESS, "--time-limit", 2.5, ranks=2)
    assert re.match(r"dkz: kaczmarz: iteration \d+, \d+ s, relative residual ", done.stderr)
    assert "time_limit" in done.stdout


def test_blas_threads_do_not_multiply_across_ranks():
    code = (
        "import os, sys; from dkz_mpi.run import main; assert 'numpy' not in sys.modules;"
        "main([]); sys.stdout.write('threads ' + os.environ['OMP_NUM_THREADS'] + '\\n')"
    )
    unset = {"OPENBLAS_NUM_THREADS": "", "OMP_NUM_THREADS": ""}
    assert python("-c", code, ranks=2, env=unset).stdout.count("threads 1") == 2


@needs_data
@pytest.mark.parametrize("name", ["cage8", "ash219"])
@pytest.mark.costly
def test_the_papers_iteration_on_public_matrices(folder, name):
    done = run(
        DATA / "real" / f"{name}.mtx",
        "--b-ones",
        "--method",
        "kaczmarz",
        "--report",
        "r.json",
        ranks=7,
    )
    assert done.returncode == 0
    assert report(folder)["status"] == "converged" and report(folder)["kernel"].startswith("cython")


def test_each_rank_can_write_its_part_of_x_and_read_it_back(folder):
    flags = "--problem", "convection:size=5", "--report", "r.json"
    assert run(*flags, "--out", "x.{rank}.csv", "--no-gather", ranks=2).returncode == 0
    assert main([*flags, "--x0", "x.{rank}.csv", "--out", "x.mtx"]) == 0
    assert report(folder)["iterations"] == 0
    parts = np.concatenate([np.loadtxt(f"x.{rank}.csv") for rank in range(2)])
    assert (parts == scipy.io.mmread("x.mtx").ravel()).all() and len(parts) == 125
