"""A free intercept under a penalty, and a chosen weight that outlasts its run."""

import json
import shutil
from pathlib import Path

import launch
import numpy as np
import pytest

from dkz_mpi import solve
from dkz_mpi.run import main

STORED = Path(__file__).parents[1] / "cluster" / "data"
X = np.random.default_rng(0).normal(size=(30, 3))
Y = 80 + X @ [2, 0, -1] + np.random.default_rng(1).normal(size=30)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("t.csv", np.c_[X, Y], delimiter=",", header="a,b,c,y", comments="")


def run(*flags, table=("t.csv", "--b-column", "y", "--intercept")):
    main([*map(str, (*table, *flags)), "--out", "x.npy", "--report", "report.json"])
    return np.load("x.npy"), json.loads(Path("report.json").read_text())


@pytest.mark.parametrize("options", [{"damp": 4}, {"l1": 20}, {"damp": 2, "l1": 20}])
def test_the_intercept_is_not_shrunk(options):
    x, report = run(*(f"--{name}={value}" for name, value in options.items()))
    slopes = solve(X - X.mean(0), Y - Y.mean(), **options).x
    assert report["status"] == "least_squares"
    np.testing.assert_allclose(x, [Y.mean() - X.mean(0) @ slopes, *slopes], 1e-6)


def test_an_offset_moves_only_the_intercept_when_the_damping_is_chosen():
    x, report = run("--damp", "auto")
    np.savetxt("t.csv", np.c_[X, Y + 1e6], delimiter=",", header="a,b,c,y", comments="")
    shifted, other = run("--damp", "auto")
    assert other["damp"] == pytest.approx(report["damp"], 1e-5)
    np.testing.assert_allclose(shifted - [1e6, 0, 0, 0], x, atol=1e-6)


def test_the_user_s_penalty_holds_for_the_intercept_too():
    np.save("ones.npy", np.ones(4))
    x, _ = run("--damp", 4, "--penalty", "ones.npy")
    np.testing.assert_allclose(x, solve(np.c_[np.ones(30), X], Y, damp=4).x, 1e-6)


@pytest.mark.costly
def test_the_intercept_is_free_on_more_ranks_than_unknowns():
    flags = "t.csv", "--b-column", "y", "--intercept", "--l1", 20, "--out", "ranks.npy"
    done = launch.run(*flags, ranks=5)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.load("ranks.npy"), run("--l1", 20)[0], 1e-6)


def test_damped_sweeps_cannot_spare_it(capsys):
    assert main(["t.csv", "--b-column=y", "--intercept", "--damp=1", "--method=kaczmarz"]) == 2
    assert "would shrink the intercept" in capsys.readouterr().err


@pytest.mark.parametrize(
    "flags",
    [["--damp=auto"], ["--damp=auto", "--noise=0.01"], ["--l1=auto", "--noise=7"]],
)
def test_a_resumed_run_does_not_choose_again(flags, monkeypatch):
    x, first = run(*flags, "--checkpoint=saved")
    monkeypatch.delattr("dkz_mpi.regularise.choosing.WeightChooser.run")
    for _ in range(2):
        resumed, second = run(*flags, "--checkpoint=saved", "--resume")
        np.testing.assert_allclose(resumed, x, 1e-6)
        assert all(second[key] == first[key] for key in ("status", "damp", "l1", "trials"))


def test_it_does_for_another_noise_or_after_a_choice_that_was_cut_short():
    run("--damp=auto", "--noise=7", "--checkpoint=saved")
    report = run("--damp=auto", "--noise=8", "--checkpoint=saved", "--resume")[1]
    assert report["residual_norm"] == pytest.approx(8, 1e-3)
    run("--damp=auto", "--checkpoint=other", "--time-limit=1e-9")
    report = run("--damp=auto", "--checkpoint=other", "--resume")[1]
    assert report["damp"] == run("--damp=auto")[1]["damp"]


def test_version_2_stays_readable(monkeypatch):
    """version2.ckpt is from `version1.csv --b-column last --damp auto --noise 0.5`."""
    shutil.copy(STORED / "version2.ckpt", "saved")
    header = json.loads(Path("saved").read_bytes().splitlines()[1])
    monkeypatch.delattr("dkz_mpi.regularise.choosing.WeightChooser.run")
    flags = "--damp=auto", "--noise=0.5", "--checkpoint=saved", "--resume"
    report = run(*flags, table=(STORED / "version1.csv", "--b-column", "last"))[1]
    assert header["version"] == 2 and report["damp"] == header["choice"]["weight"]
    assert report["residual_norm"] == pytest.approx(0.5, 1e-5)
