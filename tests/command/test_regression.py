"""A table with gaps, text and awkward names gives statsmodels' fit in one command."""

import launch
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

AWKWARD = ["=1+1", 'mass, "net"', "Größe"]
WORDS = ["--b-column", "y", "--intercept", "--categories", "site,grade", "--drop-missing"]
WORDS += ["--missing", "-999", "--standard-errors", "--coefficients", "fit.csv"]
NAMES = ["intercept", "=1+1", "site=Zürich", "site=north", *AWKWARD[1:], "grade=10", "grade=33"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(90, 3)), columns=AWKWARD)
    frame.insert(1, "site", rng.choice(["Zürich", "3M, east", "north"], 90))
    frame.loc[:29, "site"] = rng.choice(["Zürich", "north"], 30)  # without the reference level
    frame["grade"] = rng.choice([2, 10, 33], 90)
    frame["w"] = rng.uniform(1, 3, 90)
    frame["y"] = frame[AWKWARD] @ [1, -2, 3] + frame.site.str.len() + rng.normal(size=90)
    for row, name in [(0, "=1+1"), (7, "site"), (41, "grade"), (55, "w"), (89, "y")]:
        frame[name] = frame[name].mask(frame.index == row)
    frame.loc[20, "Größe"] = -999
    return frame


def check(folder, frame, *words, ranks):
    done = launch.run(*words, *WORDS, ranks=ranks, cwd=folder, limit=60)
    assert (done.returncode, done.stderr) == (0, "") and "dropped 6 of 90 rows" in done.stdout
    rows = frame.replace(-999, np.nan).dropna()
    site, grade = (pd.get_dummies(rows[name], drop_first=True) for name in ("site", "grade"))
    X = np.column_stack([np.ones(len(rows)), rows[AWKWARD[0]], site, rows[AWKWARD[1:]], grade])
    fit = sm.WLS(rows.y, X.astype(float), rows.w).fit()
    found = pd.read_csv(folder / "fit.csv")
    assert found.name.tolist() == [name.replace("=1+1", "'=1+1") for name in NAMES]
    np.testing.assert_allclose(found.estimate, fit.params, rtol=1e-6)
    np.testing.assert_allclose(found.standard_error, fit.bse, rtol=1e-6)
    assert all(f" {name} " in done.stdout for name in NAMES)
    assert "the columns of A" not in done.stdout and "not part of A" not in done.stdout


@pytest.mark.parametrize("name", ["t.csv", "t.csv.zip", "t.parquet", "t.xlsx"])
@pytest.mark.costly
def test_one_file(name, frame, tmp_path):
    if name == "t.parquet":
        frame.to_parquet(tmp_path / name, row_group_size=16)
    else:
        (frame.to_excel if name == "t.xlsx" else frame.to_csv)(tmp_path / name)
    check(tmp_path, frame, name, "--row-weights", f"{name}:w", ranks=2)


def test_three_sites_of_which_one_lacks_a_level(frame, tmp_path):
    for site in range(3):
        frame[30 * site : 30 * site + 30].to_csv(tmp_path / f"{site}.csv", index=False)
    check(tmp_path, frame, "{rank}.csv", "--row-weights", "{rank}.csv:w", ranks=3)
