"""From a table to a regression: the intercept, the dummies and the rows with gaps."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.shards.splitting import split_system

TABLE = "site,x,dose,w,y\nup,1,10,1,2\ndown,3,2,2,5\nZoo,,2,3,7\nup,0,none,4,9\n"
FORMATS = ["csv", "zip", "xlsx", "parquet"]


def write(frame, path):
    if path.endswith("parquet"):
        frame.to_parquet(path, row_group_size=2)
    elif path.endswith("xlsx"):
        frame.to_excel(path, index=False)
    else:
        frame.to_csv(path, index=False)
    return path


@pytest.fixture(params=FORMATS)
def table(request, command):
    """`table(text)` saves it in each format in turn, and gives the name."""
    return lambda text=TABLE: write(pd.read_csv(io.StringIO(text)), f"t.{request.param}")


@pytest.mark.parametrize("b", ["--b-column y", "{}:y"])
def test_design(b, table, command):
    path = table()
    words = f"--categories dose,site --drop-missing --row-weights {path}:w"
    found = command(f"{path} {b.format(path)} {words} --intercept")
    assert found.names == ["intercept", "site=up", "x", "dose=10", "dose=none"]
    assert found.A == [[1, 1, 1, 1, 0], [1, 0, 3, 0, 0], [1, 1, 0, 0, 1]] and found.is_sparse
    assert (found.b, found.weights) == ([2, 5, 9], [1, 2, 4])
    assert "dropped 1 of 4 rows, for their gaps: 1 in 'x'" in found.notes
    assert "'site' has 2 levels; the reference is 'down'" in found.notes
    names = command(f"{path} --b-column y {words}").names
    assert names == ["site=down", "site=up", "x", "dose=10", "dose=none"]


def test_intercept_alone_keeps_A_dense(table, command):
    found = command(f"{table()} --b-column y --columns w --intercept")
    assert found.A == [[1, 1], [1, 2], [1, 3], [1, 4]] and not found.is_sparse
    assert command(f"{table()} --b-column y --drop-columns 1-4 --intercept").A == [[1]] * 4


def test_further_marks(table, command):
    path = table("g,x,y\n1,-999,1\n2,3,2\n-999,4,3\n1,5,4\n3,6,-999\n")
    found = command(f"{path} --b-column y --categories g --missing -999,3.0 --drop-missing")
    assert (found.names, found.A, found.b) == (["g=1", "x"], [[1, 5]], [4])


def test_gaps_in_weights_and_levels_drop_their_rows(table, command):
    path = table("g,w,y\n1,1,1\n,2,2\n2,,3\n2,4,4\n")
    found = command(f"{path} --b-column y --categories g --drop-missing --row-weights {path}:w")
    assert (found.names, found.b, found.weights) == (["g=1", "g=2"], [1, 4], [1, 4])


def test_names_are_not_mangled(table, command):
    names = ["=1+1", 'say "a, b"', "Größe", "می\u200cرود", "%fat", "tab\x7f"]
    frame = pd.DataFrame([[1, 2, 3, 4, 5, 'é, "x"', 7], [8, 9, 1, 2, 3, "-2", 5]])
    path = table(frame.set_axis([*names, "y"], axis=1).to_csv(index=False))
    found = command(f"{path} --b-column y --categories 6")
    assert found.names == [*names[:5], r"tab\x7f=-2", r'tab\x7f=é, "x"']


@pytest.mark.parametrize(
    ("text", "words", "names", "A"),
    [
        ("g;x;y\n1,5;2,5;1\na;3;2\n", "", ["g=1,5", "g=a", "x"], [[1, 0, 2.5], [0, 1, 3]]),
        ('g, x, y\n "a b", 1, 2\na b, 3, 4\n', "", ["g=a b", "x"], [[1, 1], [1, 3]]),
        ("g,y\n01,1\n1,2\n1.0,3\n", "--as-written", ["g=01", "g=1"], [[1, 0], [0, 1], [0, 1]]),
        ("g,y\nZürich,1\nZärich,2\n".encode("cp1252"), "", ["g=Zärich", "g=Zürich"], None),
        ("g,x,y\nup,,\nup,1,2\n", "--drop-missing", ["g=up", "x"], [[1, 1]]),
        ("g,x,y\n,kg,m\nup,1,2\n", "", ["g=up", "x"], [[1, 1]]),
        ("g,x,y\nup,n.d.,n.d.\nup,1,2\n", "--missing n.d. --drop-missing", ["g=up", "x"], None),
        ("1,2,3\n\ng,x,y\nup,1,2\n", "--skip-rows 2", ["g=up", "x"], [[1, 1]]),
        ("g,x,y\nup,1i,2\n", "", ["g=up", "x"], [[1, 1j]]),
        ("y,g\n1,Route 66 north\n2,Route 101 south\n", "", None, [[0, 1], [1, 0]]),
    ],
)
def test_text(text, words, names, A, file, command):
    found = command(f"{file(text)} --b-column y --categories g {words}")
    assert (found.names, found.A) == (names or found.names, A or found.A)


@pytest.mark.parametrize(
    "twins", [("north", "North"), ("up", "up."), ("up", "u p"), ("Straße", "STRASSE"), ("a1", "A1")]
)
def test_levels_that_may_be_one(twins, table, command):
    words = table("g,y\n{},1\n{},2\ndown,5\n".format(*twins)) + " --b-column y --categories g"
    with pytest.raises(InputError, match=r"has both .* --as-written"):
        command(words)
    assert len(command(f"{words} --as-written").names) == 3


@pytest.mark.parametrize(
    "twin", [" São Paulo ", "São  Paulo", "São\xa0Paulo", "Sa\u0303o Paulo", "\uff33ão Paulo"]
)
def test_spaces_and_unicode_forms_make_no_new_level(twin, table, command):
    path = table(f"g,y\nSão Paulo,1\n{twin},2\n")
    assert command(f"{path} --b-column y --categories g").names == ["g=São Paulo"]


@pytest.mark.parametrize("ending", FORMATS[:3])
def test_a_region_named_na(ending, command):
    path = write(pd.DataFrame({"g": ["EU", "NA", "EU"], "y": [1, 2, 5]}), f"t.{ending}")
    words = f"{path} --b-column y --categories g --drop-missing"
    with pytest.raises(InputError, match=r"line 3, column 1: 'NA' may be a gap or a level"):
        command(words)
    assert command(f"{words} --as-written").names == ["g=EU", "g=NA"]
    assert command(f"{words} --missing NA").b == [1, 5]


def test_na_in_a_row_that_is_dropped_anyway(file, command):
    path = file("g,y\nEU,1\nNA,NA\nEU,5\n")
    assert command(f"{path} --b-column y --categories g --drop-missing").b == [1, 5]


@pytest.mark.parametrize("header", ["town,km,fare", "km,fare,town", "km,town,fare"])
def test_towns_that_repeat(header, table, command):
    frame = pd.DataFrame({"town": ["Bonn", "Ulm", "Hof", "Bonn"], "km": [2, 3, 9, 4], "fare": 7})
    path = table(frame[header.split(",")].to_csv(index=False))
    with pytest.raises(InputError, match="--categories"):
        command(f"{path} --b-column fare")
    assert "town=Hof" in command(f"{path} --b-column fare --categories town").names


@pytest.mark.parametrize("code", ["-99.99", "-9999", "999", "-999.25", "1e+30"])
@pytest.mark.parametrize("row", ["{},4", "4,{}"])
def test_codes_for_a_gap(code, row, table, command):
    words = table(f"x,y\n1,2\n3,5\n{row.format(code)}\n7,9\n") + " --b-column y"
    for flags in ("", "--missing n.d."):
        with pytest.raises(
            InputError, match=f"(line 4|row 3), .* pass --missing {re.escape(code)} "
        ):
            command(f"{words} {flags}")
    assert len(command(f"{words} --as-written").A) == 4
    with pytest.raises(InputError, match="--drop-missing"):
        command(f"{words} --missing {code}")
    assert command(f"{words} --missing {code} --drop-missing").b == [2, 5, 9]


def test_codes_among_numbers_like_them_are_data(table, file, command):
    assert command(table("x,y\n99,-99\n60,-50\n80,20\n") + " --b-column y").b == [-99, -50, 20]
    incomes = table("x,y\n" + "".join(f"{x},1\n" for x in (0, 9000, -999, 52000, 700)))
    file("1\n3\n4\n"), file("2\n9999\n9\n", "b.csv"), file("2,9999,9\n", "row.csv")
    for words in (f"{incomes} --b-column y", "A.csv b.csv", "A.csv row.csv"):
        with pytest.raises(InputError, match=r"--missing -?9+ "):
            command(words)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,2\n3,5\n4,7\n",
        "x,y\n1,2\n3,5\n4,7\n2,2\n",
        "x,y\n1.5,-2\n3,5\n2,9\n6.5,12\n2.17,4\n",
        "shop,x,y\na,1,2\nb,3,5\nc,2,9\nInsgesamt,6,16\n",
        "shop,x,y\na,1,2\nb,3,5\nMean,2,3.5\n",
        "shop,x,y\na,1,2\nTotal 2024,9,9\nb,3,5\n",
        "x,y\n10.33,20.33\n10.33,31.33\n12.33,20.33\n33.0,72.0\n",
        "rate,x,y\n0.5,1,2\n0.7,3,5\n0.9,2,9\n0.7,6,16\n",
        "x,y\n-2,7\n5,-13\n3,-6\n",
        "x,y\n6,16\n1,2\n3,5\n2,9\n",
        "x,y\n1,3\n2,5.5\n3,8.5\n1,4\n2,6.1\n",
        "x,y\n2,7\n4,14\n6,21\n1,5\n",
        "p,q,y\n1,0,2.5\n0,1,4\n1,1,6.5\n2,1,9.3\n",
        "x,y\n7,1.5\n4,9.25\n12,3\n5,8.5\n17,11.5\n6,2\n",
        "x,y\n7,1.5\n4,9.25\n12,3\n5,8.5\n3,1\n20,12.5\n6,2\n",
    ],
)
def test_a_row_of_totals(text, table, command):
    words = f"{table(text)} --b-column y"
    with pytest.raises(InputError, match=r"as a row of totals is; .* --as-written"):
        command(words)
    assert len(command(f"{words} --as-written").b) == text.count("\n") - 1


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n10,25\n20,50\n30,75\n40,100\n",
        "p,q,y\n1,0,2.5\n0,1,4\n1,1,6.5\n2,1,9\n",
        "x,y\n1,2.1\n2,4.2\n3,6.3\n5,10.4\n",
        "p,q,r,y\n-1,1,0,1.204\n0,-1,1,2.101\n-1,0,1,3.306\n",
        "x,y\n" + "".join(f"{2**k},{3 * 2**k}\n" for k in range(12)),
        "x,y\n" + "".join(f"{100 / 2**k:.3f},{330 / 2**k:.3f}\n" for k in range(12)),
        "x,y\n0,0\n5,1.1\n10,1.9\n15,3\n20,4.4\n",
        "start,end,y\n2019,2021,5\n2018,2020,7\n2020,2023,1\n",
    ],
)
def test_rows_that_are_like_totals_or_names_by_nature(text, table, command):
    assert len(command(f"{table(text)} --b-column y").b) == text.count("\n") - 1


def test_a_bare_matrix_may_have_a_row_of_sums(file, command):
    assert command(file("1,2\n3,5\n4,7\n") + " --b-column last").b == [2, 5, 7]


def test_a_footer_is_skipped_in_every_format(table, command):
    assert command(table("x,y\n1,2\n3,5\n4,7\n") + " --b-column y --skip-footer 1").b == [2, 5]


@pytest.mark.parametrize("index", [None, [7, 2, 5], ["u", "v", "w"]])
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
@pytest.mark.parametrize("role", ["{}", "b.npy --row-weights {}"])
def test_row_labels_must_agree(index, writer, role, command):
    frame, _ = pd.DataFrame({"x": [1, 3, 8], "y": [2, 5, 9]}, index), np.save("b.npy", np.ones(3))
    frame[["x"]].to_csv("A.csv")
    getattr(frame[["y"]], writer)("same.xlsx"), getattr(frame[["y"]][::-1], writer)("other.xlsx")
    for name in ("other.xlsx", "other.xlsx:y"):
        with pytest.raises(InputError, match=r"its row labels differ from those of A\.csv"):
            command(f"A.csv {role.format(name)}")
    for words, y in [("same.xlsx", [2, 5, 9]), ("other.xlsx --as-written", [9, 5, 2])]:
        found = command(f"A.csv {role.format(words)}")
        assert (found.weights or found.b) == y


def test_keys_that_are_left_out_must_agree_too(file, command):
    file("x,patient_id\n1,17\n3,4\n"), file("patient_id,y\n4,5\n17,2\n", "b.csv")
    with pytest.raises(InputError, match="row labels differ"):
        command("A.csv b.csv --drop-columns patient_id")
    with pytest.raises(InputError, match="row labels differ"):
        split_system("A.csv", "b.csv", "{rank}.npz", 1, flags=TableFlags(columns=("x",)))
    file("id,x\n1,1\n2,3\n"), file(",y\n0,2\n1,5\n", "b.csv")
    assert command("A.csv b.csv").b == [2, 5]


def test_table_with_no_header(file, command):
    file("up,1,2\ndown,3,5\n")
    found = command("A.csv --b-column 3 --categories 1 --intercept")
    assert found.names == ["intercept", "column 1=up", "column 2"]


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        (TABLE, "--categories site,dose", "--drop-missing"),
        (TABLE, "--columns site", "--categories"),
        (TABLE, "--categories y", "cannot also be b"),
        (TABLE, "--categories town", "no columns named 'town'"),
        (TABLE, "--columns x --drop-missing --row-weights w.csv", "needs the weights as a column"),
        ("g,y\nup,1\n,2\n", "--categories g", "--drop-missing"),
        ("x,y\n1,\n,2\n", "--drop-missing", r"every row has a gap \(1 in 'x', 1 in 'y'\)"),
        ("x,y\n1,1\ninf,2\n", "--drop-missing", "infinite"),
        ("intercept,y\n1,2\n", "--intercept", "--drop-columns intercept"),
        ("x,y\n1,2\n", "--drop-columns x --drop-missing", "no column is left"),
    ],
)
def test_refused(text, words, message, table, command):
    with pytest.raises(InputError, match=message):
        command(f"{table(text)} --b-column y {words}")


def test_flags_need_a_table(file, command):
    np.save("A.npy", np.eye(2)), file("1,2\n"), file("1\n", "b.csv")
    for words, message in [
        ("A.npy --intercept", "is not a table, so drop --intercept"),
        ("A.csv --triplets --drop-missing", "not one of --triplets"),
        ("A.csv b.csv --drop-missing", "needs b as a column"),
        ("A.csv --skip-rows 5", "nothing below"),
        ("A.csv --skip-rows -1", "not a whole number from 0"),
        ("--categories g", "needs a file A"),
    ]:
        with pytest.raises(InputError, match=message):
            command(words)


def test_shards_keep_the_design(table, command):
    flags = TableFlags(intercept=True, categories=("site", "dose"), drop_missing=True)
    _, notes = split_system(table(), f"{table()}:y", "{rank}.npz", 2, flags=flags)
    whole = command(f"{table()} --b-column y --intercept --categories site,dose --drop-missing")
    shards = command("{rank}.npz")
    assert (shards.A, shards.b, shards.names) == (whole.A, whole.b, whole.names)
    assert any("dropped 1 of 4 rows" in note for note in notes)
    with zipfile.ZipFile("0.npz") as shard:
        assert "indptr.npy" in shard.namelist()


@pytest.mark.mpi
def test_sites_agree_on_the_levels(world, dense):
    """Each site has one level and its own format. All the rows of site 1 are dropped."""
    rank, last = world.rank, world.size - 1
    frame = pd.DataFrame({"g": [last - rank] * 2, "y": [np.nan if rank == 1 else rank, np.nan]})
    path = write(frame.astype(float) if rank % 2 else frame, f"t.{FORMATS[rank % 4]}")
    with open(path, "rb") as saved, open(f"{rank}.table", "wb") as copy:
        copy.write(saved.read())
    flags = TableFlags(categories=("g",), drop_missing=True, min_count=1)
    source = open_system(world, "{rank}.table", b_column="y", flags=flags)
    names = [f"g={level}" for level in range(world.size) if level != last - 1]
    assert source.column_names == names
    loaded = [dense(rows.A).tolist() for rows in source.load(source.held[rank])]
    assert loaded == [[[name == f"g={last - rank}" for name in names]]] * (rank != 1)
