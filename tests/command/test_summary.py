"""What a solve prints, and the table of coefficients."""

import csv
from pathlib import Path

import launch
import numpy as np
import pytest

from dkz_mpi import solve
from dkz_mpi.__main__ import main as dkz
from dkz_mpi.run import main

STORED = Path(__file__).parent.parent / "release" / "data" / "coefficients-v1.csv"
NAMES = ["one", 'größe, "netto"', "=1+1"]
ROWS = np.array([[1, 0, 3, 1.1], [1, 1, 1, 2.9], [1, 2, 4, 5.2], [1, 3, 1, 6.8], [1, 4, 5, 9.3]])


@pytest.fixture
def fit(tmp_path):
    with open(tmp_path / "fit.csv", "w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([[*NAMES, "y"], *ROWS])
    return [str(tmp_path / "fit.csv"), "--b-column", "y"]


def read(path, delimiter=","):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def labels(text):
    return [line.split()[0] for line in text.splitlines() if not line.startswith((" ", "note"))]


def test_a_fit_says_little_unless_it_is_asked(fit, capsys):
    assert main(fit) == 0
    out = capsys.readouterr().out
    assert labels(out) == ["system", "iterations", "x", "residual", "condition", "status"]
    assert all(name in out for name in NAMES) and len(out.splitlines()) <= 11
    for flags, more in (["--omega", "1"], "tree"), (["--verbose"], "measured"):
        assert main([*fit, *flags]) == 0
        assert {"tree", "method", more} <= set(labels(capsys.readouterr().out))


def test_only_routine_notes_wait_for_verbose(fit, capsys):
    assert main([*fit, "--verbose"]) == 0
    out = capsys.readouterr().out
    assert "line 1 is the header" in out and "b is column 4" in out and "columns of A" in out
    Path(fit[0]).write_text("A title\nid,x,y\n1,1,2\n2,3,5\n3,4,9\n")
    assert main([fit[0], "--b-column", "last"]) == 0
    out = capsys.readouterr().out
    assert "skipped 1 line" in out and "b is column 3 ('y')" in out and "header" not in out


def test_quiet_prints_only_that_there_is_no_answer(fit, capsys):
    assert main([*fit, "--quiet"]) == 0
    assert capsys.readouterr() == ("", "")
    assert main([*fit, "--quiet", "--maxiter", "0"]) == 1
    out, err = capsys.readouterr()
    assert not out and "warning: no answer, max_iterations" in err


def test_coefficients_keep_their_names_as_text(fit, tmp_path):
    path = tmp_path / "found.csv"
    done = launch.run(*fit, "--standard-errors", "--coefficients", path, ranks=2)
    assert done.returncode == 0, done.stderr
    found, stored = read(path), read(STORED)
    assert found[0] == stored[0] == ["name", "estimate", "standard_error"]
    assert [row[0] for row in found[1:]] == [*NAMES[:2], "'=1+1"] == [r[0] for r in stored[1:]]
    numbers = [np.array([row[1:] for row in table[1:]], float) for table in (found, stored)]
    np.testing.assert_allclose(*numbers)
    np.testing.assert_allclose(numbers[0][:, 0], np.linalg.pinv(ROWS[:, :3]) @ ROWS[:, 3])


def test_coefficients_with_no_names_and_two_complex_sides(tmp_path):
    np.save(A := tmp_path / "A.npy", np.eye(2))
    np.save(B := tmp_path / "B.npy", [[1j, 2], [3, -4]])
    assert main([str(A), str(B), "--coefficients", str(tmp_path / "x.tsv")]) == 0
    header, *rows = read(tmp_path / "x.tsv", "\t")
    assert header == ["name", "estimate 0", "imaginary 0", "estimate 1", "imaginary 1"]
    np.testing.assert_allclose(np.array(rows, float), [[0, 0, 1, 2, 0], [1, 3, 0, -4, 0]])


@pytest.mark.parametrize(("name", "cause"), [("fit.csv", "would overwrite"), ("x.npy", ".csv or")])
def test_coefficients_are_refused_before_the_solve(fit, tmp_path, capsys, name, cause):
    assert main([*fit, "--coefficients", str(tmp_path / name)]) == 2
    assert cause in capsys.readouterr().err


def test_help_puts_first_things_first(capsys):
    for words in (["--help"], ["run", "--help"]):
        with pytest.raises(SystemExit):
            dkz(words)
    out = capsys.readouterr().out
    assert "\n  doctor  " in out and out.index("--coefficients") < out.index("--omega")


def test_a_result_prints_as_a_short_summary():
    import pandas as pd

    result = solve(pd.DataFrame(ROWS[:, :3], columns=NAMES), ROWS[:, 3], standard_errors=True)
    assert result.success and result.names == tuple(NAMES)
    lines = [" ".join(line.split()) for line in str(result).splitlines()]
    assert f"=1+1 {result.x[2]:.6g} {result.standard_errors[2]:.4g}" in lines and len(lines) <= 8
    assert len(str(solve(np.eye(99), np.eye(99))).splitlines()) <= 6


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("tol", "rtol"), ("iter_lim", "maxiter"), ("sample_weight", "row_weights"), ("dampp", "damp")],
)
def test_another_library_s_name_leads_to_ours(theirs, ours, capsys):
    with pytest.raises(TypeError, match=f"'{theirs}'; here it is '{ours}'"):
        solve([[1]], [1], **{theirs: 1})
    assert main([f"--{theirs}"]) == 2
    assert f"did you mean --{ours.replace('_', '-')}?" in capsys.readouterr().err
