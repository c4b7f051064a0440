"""l1, the Huber loss, a chosen weight and covariances, from the command."""

import json

import kinked
import launch
import numpy as np
import pytest
from paper import distance, generated
from posed import as_command, written

from dkz_mpi import differences, solve
from dkz_mpi.run import main

SCAN = "tomography:size=16,angles=12,sigma=0.1"


@pytest.mark.parametrize("seed", range(6))
def test_random_combinations(seed, tmp_path):
    posed = kinked.with_kinks(seed, kinked.combination(seed, "kinks"), seed % 3 > 0, seed % 3 < 2)
    assert main(as_command(posed, tmp_path)) == 0
    assert kinked.gap(posed, written(tmp_path).x, kinked.by_convex_solver(posed)) < 1e-5


@pytest.mark.parametrize(
    "options", [{"l1": 0.5}, {"damp": 1.0, "loss": "huber"}, {"damp": "auto", "noise": 2.0}]
)
@pytest.mark.costly
def test_a_checkpoint_is_taken_up_on_other_ranks(options, tmp_path):
    flags = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    flags += ["--problem", SCAN, "--penalty", "differences:16x16", "--out", tmp_path / "x.npy"]
    flags += ["--checkpoint", tmp_path / "saved"]
    main([*map(str, flags), "--maxiter", "1"])
    done = launch.run(*flags, "--resume", ranks=2)
    assert done.returncode == 0 and "resumed from" in done.stdout, done.stderr
    expected = solve(*generated(SCAN), penalty=differences((16, 16)), **options)
    assert distance(np.load(tmp_path / "x.npy"), expected.x) < 1e-5


def test_outliers_are_named_by_rank_and_row(tmp_path):
    t = np.arange(30.0)
    y = 2 * t + 0.1 * np.sin(t**2) + 50 * np.isin(t, [4, 27])
    for site, rows in enumerate(np.split(np.c_[t, y], [10, 20])):
        np.savetxt(tmp_path / f"site{site}.csv", rows, delimiter=",", header="t,y", comments="")
    flags = ["--b-column", "y", "--loss", "huber", "--report", tmp_path / "report.json"]
    done = launch.run(tmp_path / "site{rank}.csv", *flags, ranks=3)
    assert done.returncode == 0 and "2 7 27" in " ".join(done.stdout.split()), done.stderr
    assert json.loads((tmp_path / "report.json").read_text())["outliers"] == [
        {"rank": 0, "row": 4, "system_row": 4},
        {"rank": 2, "row": 7, "system_row": 27},
    ]


def test_the_choice_is_shown_reported_and_drawn(tmp_path, capsys):
    report, plot = tmp_path / "report.json", tmp_path / "choice.svg"
    assert main(["--problem", SCAN, "--damp", "auto", f"--report={report}", f"--plot={plot}"]) == 0
    found = json.loads(report.read_text())
    assert found["damp"] == min(found["trials"], key=lambda t: t["score"] or np.inf)["weight"]
    assert f"{found['damp']:.4g}, chosen from the data" in capsys.readouterr().out
    assert "cross-validation score" in plot.read_text()


def test_a_covariance_by_name_and_by_number(tmp_path, capsys):
    (table := tmp_path / "fit.csv").write_text("one,t,y\n1,0,1.1\n1,1,2.9\n1,2,5.2\n1,3,6.8\n")
    flags = [str(table), "--b-column", "y", "--report", str(report := tmp_path / "report.json")]
    assert main([*flags, "--covariance", "t,0"]) == 0
    expected = np.polyfit(range(4), [1.1, 2.9, 5.2, 6.8], 1, cov=True)[1]
    np.testing.assert_allclose(json.loads(report.read_text())["covariance"], expected)
    assert main([*flags, "--covariance", "slope"]) == 2
    assert "no unknown is named 'slope'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("penalty", "cause"),
    [("differences:16x", "give a grid"), ("differences:8x8", "64 points, but A has 256")],
)
def test_a_wrong_grid_is_refused(penalty, cause, capsys):
    assert main(["--problem", SCAN, "--l1", "1", "--penalty", penalty]) == 2
    assert cause in capsys.readouterr().err
