"""Right-hand sides, weights, penalties and standard errors, from files."""

import launch
import numpy as np
import paper
import pytest
import statsmodels.api as sm
from posed import as_command, combination, pose, written

from dkz_mpi.run import main


@pytest.mark.parametrize("seed", range(25))
def test_random_combinations(seed, tmp_path):
    posed = pose(seed, combination(seed))
    assert main(as_command(posed, tmp_path)) == 0
    posed.check(written(tmp_path))


@pytest.mark.parametrize(
    ("ranks", "features"),
    [(2, "many weights penalty errors x0"), (3, "many real diagonal bounds tree weights")],
)
def test_on_several_ranks(ranks, features, tmp_path):
    posed = pose(1, features.split())
    done = launch.run(*as_command(posed, tmp_path), ranks=ranks)
    assert done.returncode == 0, done.stderr
    posed.check(written(tmp_path))


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.costly
def test_a_start_saves_iterations_and_moves_no_centre(ranks, tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "A.npy", A := rng.normal(size=(60, 40)))
    np.save(tmp_path / "b.npy", b := rng.normal(size=60))
    np.save(tmp_path / "x.npy", x := np.linalg.solve(A.T @ A + 4 * np.eye(40), A.T @ b))
    flags = ["--damp", "2", "--method", "lsq", "--maxiter", "3", "--start", "x.npy"]
    done = launch.run("A.npy", "b.npy", *flags, "--out", "x.npy", ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), x, atol=1e-9)


def test_a_regression_shows_its_standard_errors_by_name(tmp_path, capsys):
    rng, path = np.random.default_rng(0), tmp_path / "cars.csv"
    A = np.c_[np.ones(60), rng.integers(2005, 2021, 60), rng.uniform(5e3, 2e5, 60)]
    weights, price = rng.random(60), A @ [-2e6, 1e3, -0.05] + rng.normal(0, 500, 60)
    weights[3], price[3] = 0, np.nan
    header = "one,year,mileage,unused,price,w"
    np.savetxt(
        path, np.c_[A, 0 * weights, price, weights], "%.17g", ",", header=header, comments=""
    )
    flags = ["--b-column", "price", "--row-weights", f"{path}:w", "--standard-errors"]
    assert main([str(path), *flags]) == 0
    fit = sm.WLS(price, A, weights, missing="drop").fit()
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert f"mileage {fit.params[2]:.6g} {fit.bse[2]:.4g}" in lines
    assert "unused 0 not determined" in lines


def test_the_summary_names_the_columns_that_have_no_answer(tmp_path, capsys):
    (tmp_path / "A.csv").write_text("1,0\n1,1\n1,2\n")
    (tmp_path / "B.csv").write_text("quiet,loud\n0,1\n0,5\n0,2\n")
    assert main([str(tmp_path / "A.csv"), str(tmp_path / "B.csv"), "--maxiter", "0"]) == 1
    out = capsys.readouterr().out
    assert "2 right-hand sides: 1 converged, 1 max_iterations" in out
    assert "no answer for loud" in out


def test_weights_for_a_generated_system(tmp_path):
    spec, weights = "dense:rows=30,columns=4", np.arange(30.0)
    A, b = paper.generated(spec)
    np.save(tmp_path / "w.npy", weights)
    flags = ["--row-weights", tmp_path / "w.npy", "--damp", 9, "--out", tmp_path / "x.npy"]
    assert launch.run("--problem", spec, *flags, ranks=2).returncode == 0
    expected = np.linalg.solve(A.T * weights @ A + 81 * np.eye(4), A.T @ (weights * b))
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), expected, 1e-7)


def test_a_negative_weight_is_named_once_with_its_row(tmp_path):
    posed = pose(0, {"weights"})
    posed.weights[-1] = -1
    done = launch.run(*as_command(posed, tmp_path), ranks=2)
    assert done.returncode == 2
    assert done.stderr.count(f"negative number in entry {len(posed.b) - 1}") == 1


def test_standard_errors_by_solves_show_their_progress(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("dkz_mpi.cli.commands.run.progress._FIRST_LINE", 0)
    monkeypatch.setattr("dkz_mpi.cli.commands.run.progress._LONGEST_GAP", 0)
    posed = pose(0, {"errors", "no factor"})
    assert main(as_command(posed, tmp_path)) == 0
    out, err = capsys.readouterr()
    assert f"standard errors: 1 of {posed.A.shape[1]} solves" in err
    assert f"standard errors took {posed.A.shape[1]} solves" in out
