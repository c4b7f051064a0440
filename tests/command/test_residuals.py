"""The table of residuals, the marks on what the data do not determine, and errors by flags."""

import os
from pathlib import Path

import launch
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cluster.jobs import errors, on_ranks

from dkz_mpi.__main__ import main as dkz
from dkz_mpi.run import main

STORED = Path(__file__).parent.parent / "release" / "data"
IN_OWN_FOLDER = on_ranks('cd "site$RANK" && exec "$@"')
TRIPS = "km,w,fare\n1,1,3\n2,1,NA\n2,2,4\n3,0,9\n3,1,7\n,1,8\n"
FIT = ["--b-column", "fare", "--intercept", "--drop-missing"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def trips():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"km": rng.uniform(1, 9, 60), "day": rng.choice(list("abcd"), 60)})
    frame["fare"] = 3 + 2 * frame.km + rng.normal(size=60) * frame.km
    frame.loc[[0, 19, 20, 41, 59], "km"] = np.nan
    return frame


def assert_residuals(found, frame, fit):
    assert found.row.tolist() == list(range(len(frame)))
    np.testing.assert_allclose(found.fitted, fit.fittedvalues.reindex(frame.index), 1e-7)
    np.testing.assert_allclose(found.residual, fit.resid.reindex(frame.index), 0, 1e-6)


def test_version_1_has_dropped_rows_empty_and_no_residual_for_a_weight_of_0():
    Path("t.csv").write_text(TRIPS)
    assert main(["t.csv", *FIT, "--row-weights", "t.csv:w", "--residuals", "r.csv"]) == 0
    nan = np.nan
    expected = {"row": range(6), "fitted": [2.5, nan, 4.5, 6.5, 6.5, nan]}
    expected = pd.DataFrame(expected | {"residual": [0.5, nan, -0.5, nan, 0.5, nan]})
    for path in ("r.csv", STORED / "residuals-v1.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(path), expected)
    assert "\n1,,\n" in Path("r.csv").read_text()


@pytest.mark.parametrize(
    ("flags", "how"),
    [
        ("--errors estimated", "nonrobust"),
        ("--errors known", "fixed scale"),
        ("--errors robust --tree binary --nodes 7 --shuffle 1", "HC1"),
        ("--clusters day", "cluster"),
    ],
)
def test_errors_and_residuals_are_those_of_statsmodels(trips, flags, how):
    trips.to_csv("t.csv", index=False)
    outputs = ["--coefficients", "c.csv", "--residuals", "r.tsv", "--columns", "km"]
    assert main(["t.csv", *FIT, *flags.split(), *outputs]) == 0
    groups = {"groups": trips.dropna().day.factorize()[0]} if how == "cluster" else None
    fit = smf.ols("fare ~ km", trips).fit(cov_type=how, cov_kwds=groups)
    np.testing.assert_allclose(pd.read_csv("c.csv").standard_error, fit.bse, 1e-8)
    assert_residuals(pd.read_csv("r.tsv", sep="\t"), trips, fit)


@pytest.mark.parametrize("source", ["t.csv", "t.{rank}.csv", "s.{rank}.npz"])
@pytest.mark.parametrize("name", ["r.csv", "r.{rank}.csv"])
@pytest.mark.costly
def test_rows_keep_their_numbers_on_several_ranks(trips, source, name):
    frame, fit = trips[["km", "fare"]], smf.ols("fare ~ km", trips).fit()
    frame.to_csv("t.csv", index=False)
    for k in range(3):
        frame[20 * k : 20 * k + 20].to_csv(f"t.{k}.csv", index=False)
    flags = {"t.csv": [*FIT, "--nodes", 5], "t.{rank}.csv": [*FIT, "--files", 3]}.get(source, [])
    if not flags:
        assert dkz(["split", "t.csv", *FIT, "--parts", "3", "--partition", "--out", source]) == 0
    Path("r.2.csv").write_text("of an earlier run")
    done = launch.run(source, *flags, "--residuals", name, ranks=2)
    assert done.returncode == 0, done.stderr
    assert os.path.exists("r.2.csv") == (name == "r.csv")
    found = pd.concat(map(pd.read_csv, sorted({name.format(rank=rank) for rank in range(2)})))
    if source == "t.{rank}.csv":
        assert found.row.max() == 19
        alone = 3 - found.file.dropna().unique().sum()  # the file that a rank has by itself
        found = found.assign(row=found.row + 20 * found.file.fillna(alone)).sort_values("row")
    # Shards do not know of rows that were dropped from the end of the file.
    assert_residuals(found, trips[: 59 if source == "s.{rank}.npz" else 60], fit)


@pytest.mark.parametrize("flags", ["", "--real", "--l1 0.1", "--damp 1 --penalty differences:2"])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_any_problem_has_residuals_for_each_side(flags, imaginary):
    N = np.random.default_rng(0).normal
    np.save("A.npy", A := N(size=(7, 2)) + imaginary * N(size=(7, 2)))
    np.save("B.npy", B := N(size=(7, 2)))
    assert main(["A.npy", "B.npy", *flags.split(), "--out", "x.npy", "--residuals", "r.csv"]) == 0
    found, fitted = pd.read_csv("r.csv"), A @ np.load("x.npy")
    assert found.shape == (7, 9 if imaginary else 5)
    for name, expected in (("fitted", fitted), ("residual", B - fitted)):
        np.testing.assert_allclose(found[[f"{name} 0", f"{name} 1"]], expected.real)
        np.testing.assert_allclose(found.get(f"{name} imaginary 1", 0), expected.imag[:, 1])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--residuals t.csv", "would overwrite A"),
        ("--residuals r.csv --coefficients r.csv", "would overwrite --residuals"),
        ("--residuals r.npy", ".csv or .tsv"),
        ("--residuals no/r.csv", "there is no folder"),
        ("--clusters one", "at least 2"),
    ],
)
def test_refusals_change_no_file(capsys, flags, cause):
    Path("t.csv").write_text("km,one,fare\n1,1,3\n2,1,4\n4,1,7\n")
    assert main(["t.csv", "--b-column", "fare", *flags.split()]) == 2
    assert cause in capsys.readouterr().err and os.listdir() == ["t.csv"]


def test_what_the_data_do_not_determine_is_marked_unasked(capsys):
    Path("t.csv").write_text("km,miles,toll,fare\n8,5,0,16\n16,10,1,35\n4,2.5,1,11\n0,0,2,6\n")
    assert main(["t.csv", "--b-column", "fare", "--coefficients", "c.csv"]) == 0
    out = capsys.readouterr().out
    marked = [line.split()[0] for line in out.splitlines() if line.endswith("not determined")]
    assert marked == ["km", "miles"] and "do not determine 2 of the unknowns" in out
    found = pd.read_csv("c.csv")
    assert found.note.fillna("").tolist() == ["not determined"] * 2 + [""]
    pd.testing.assert_frame_equal(found, pd.read_csv(STORED / "coefficients-v2.csv"))


@pytest.mark.parametrize(("version", "columns"), [(1, 3), (2, 3)])
def test_stored_coefficients_open_as_a_start(version, columns):
    path = STORED / f"coefficients-v{version}.csv"
    np.save("A.npy", np.eye(columns))
    flags = ["--b-ones", "--start", f"{path}:estimate", "--maxiter", "0", "--out", "x.npy"]
    assert main(["A.npy", *flags]) == 1
    np.testing.assert_allclose(np.load("x.npy"), pd.read_csv(path).estimate, 1e-15)


def test_a_levelling_network_over_three_sites():
    """Each row is a difference of two heights, but the first, which ties A to the datum."""
    rng, heights = np.random.default_rng(0), dict(zip("ABCDE", [10, 12.5, 9, 14, 11], strict=True))
    frames = []
    for site, stations in enumerate(["ABC", "DCB", "CDE"]):
        frame = pd.DataFrame(np.tile([[-1, 1, 0], [0, -1, 1], [1, 0, -1]], (3, 1)))
        frame.columns = list(stations)
        frame.loc[0] = [1, 0, 0] if site == 0 else frame.loc[0]
        weights = 1 / rng.uniform(0.001, 0.004, 9) ** 2
        rises = frame @ pd.Series(heights)[frame.columns] + rng.normal(size=9) / np.sqrt(weights)
        frames.append(frame.assign(rise=rises.mask(frame.index == 4 + site), weight=weights))
        os.mkdir(f"site{site}")
        frames[-1].to_csv(f"site{site}/runs.{site}.csv", index=False)
    words = ["runs.{rank}.csv", "--b-column", "rise", "--row-weights", "runs.{rank}.csv:weight"]
    words += ["--union-columns", "--drop-missing", "--errors", "known"]
    words += ["--coefficients", "heights.{rank}.csv", "--residuals"]

    done = launch.run(*words, "left.csv", ranks=2, launcher=IN_OWN_FOLDER)
    assert (done.returncode, ["put {rank}" in error for error in errors(done)]) == (2, [True])
    done = launch.run(*words, "left.{rank}.csv", ranks=3, launcher=IN_OWN_FOLDER)
    assert done.returncode == 0, done.stderr

    rows = pd.concat(frames).dropna(subset="rise").fillna(0)
    A, W = rows[list(heights)].to_numpy(), np.diag(rows.weight)
    inverse = np.linalg.inv(A.T @ W @ A)
    x = pd.Series(inverse @ A.T @ W @ rows.rise, list(heights))
    for site, frame in enumerate(frames):
        names = [f"{stem}.{site}.csv" for stem in ("heights", "left", "runs")]
        assert sorted(os.listdir(f"site{site}")) == names
        found = pd.read_csv(f"site{site}/{names[0]}", index_col="name").loc[list(heights)]
        np.testing.assert_allclose(found.estimate, x, 1e-10)
        np.testing.assert_allclose(found.standard_error, np.sqrt(inverse.diagonal()), 1e-8)
        left, stations = pd.read_csv(f"site{site}/{names[1]}"), frame.columns[:3]
        assert list(left) == ["row", "fitted", "residual"] and left.row.tolist() == [*range(9)]
        np.testing.assert_allclose(
            left.residual, frame.rise - frame[stations] @ x[stations], 0, 1e-9
        )
