"""``--trace``: the messages are those of the paper's formulas."""

import csv
import json

import numpy as np
import pytest
from launch import ROOT, run

from dkz_mpi import problems
from dkz_mpi.comm.world import World
from dkz_mpi.run import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    np.save("A.npy", A := rng.standard_normal((7, 3)) + 1j * rng.standard_normal((7, 3)))
    np.save("b.npy", A @ [1, 2, 3])


def read(path="t.csv"):
    """The messages' fields, and their numbers."""
    with open(path, newline="") as file:
        _, *rows = csv.reader(file)
    fields = [(int(row[0]), row[1], *map(int, row[2:6])) for row in rows]
    return fields, np.array([row[6:] for row in rows], float)


def papers_messages(A, b, omega, iterations):
    """Those of the binary tree of seven nodes, in order."""
    x = np.zeros(A.shape[1])
    for k in range(1, iterations + 1):
        estimates = {-1: x}
        for v in range(7):
            u, a = estimates[(v - 1) // 2], A[v]
            if v:
                yield k, "disperse", (v - 1) // 2, v, u
            estimates[v] = u + omega[v] * (b[v] - a @ u) / np.vdot(a, a) * a.conj()
        for v in (3, 4, 5, 6, 1, 2, 0):
            if v < 3:
                estimates[v] = (estimates[2 * v + 1] + estimates[2 * v + 2]) / 2
            if v:
                yield k, "pool", v, (v - 1) // 2, estimates[v]
        x = estimates[0]


@pytest.mark.parametrize("ranks", [None, 3, 7])
def test_the_demo_follows_the_papers_formulas(ranks):
    done = run("--nodes", 7, "--trace", "t.csv", "--report", "r.json", ranks=ranks)
    assert done.returncode == 0, done.stderr
    with open("r.json") as file:
        report = json.load(file)
    omega = [1.5] * 3 + [w for part in report["subnetworks"] for w in part["leaf_omega"]]
    (rows,) = problems.demo(7, World()).load([range(7)])
    expected = list(papers_messages(rows.A, rows.b, omega, report["iterations"]))
    fields, estimates = read()
    assert len(fields) == 12 * report["iterations"]
    assert [f[:4] for f in fields] == [message[:4] for message in expected]
    np.testing.assert_allclose(estimates, [message[4] for message in expected], atol=1e-12)
    assert ranks != 7 or all(f[2:4] == f[4:] for f in fields)


def test_complex_estimates_have_their_imaginary_parts_last():
    flags = "--method", "kaczmarz", "--nodes", "7", "--omega", "1.2", "--maxiter", "2"
    assert main(["A.npy", "b.npy", *flags, "--trace", "t.csv"]) == 1
    expected = [m[4] for m in papers_messages(np.load("A.npy"), np.load("b.npy"), [1.2] * 7, 2)]
    np.testing.assert_allclose(read()[1], np.c_[np.real(expected), np.imag(expected)], atol=1e-13)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--leaf-omega adaptive",
        "--tree chain",
        "--method kaczmarz --damp 1",
        "--problem tomography:size=16,angles=30 --method kaczmarz --nodes 3 --bounds 0,",
    ],
)
def test_it_changes_no_iterate(flags):
    assert main([*flags.split(), "--maxiter", "4", "--out", "plain.npy"]) == 1
    assert main([*flags.split(), "--maxiter", "4", "--out", "x.npy", "--trace", "t.csv"]) == 1
    np.testing.assert_allclose(np.load("x.npy"), np.load("plain.npy"), rtol=1e-13, atol=1e-15)
    assert {f[0] for f in read()[0]} == {1, 2, 3, 4}


def test_version_1_is_what_is_written():
    stored = ROOT / "tests" / "release" / "data" / "trace-v1.csv"
    assert main(["--nodes", "3", "--maxiter", "2", "--trace", "t.csv"]) == 1
    with open("t.csv") as now, open(stored) as then:
        assert now.readline() == then.readline()
    assert read()[0] == read(stored)[0]
    np.testing.assert_allclose(read()[1], read(stored)[1], rtol=1e-9)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("A.npy b.npy --trace t.csv", "needs --method kaczmarz"),
        ("A.npy A.npy --method kaczmarz --nodes 2 --trace t.csv", "one right-hand side"),
        ("A.npy b.npy --method kaczmarz --trace t.csv", "one node"),
        ("A{rank}.npy b{rank}.npy --method kaczmarz --trace t.csv", "one file a site"),
        ("--problem convection:size=20 --method kaczmarz --nodes 4 --trace t.csv", "--maxiter 52,"),
        ("--trace t.npy", "must end in .csv"),
        ("--trace t.csv --out t.csv", "would overwrite"),
    ],
)
def test_what_cannot_be_traced_is_refused_at_once(flags, cause, capsys, tmp_path):
    assert main(flags.split()) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "t.csv").exists()
