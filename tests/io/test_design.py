"""From a table to a regression: the intercept, the dummies and the rows with gaps."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.readers.contents import TableFlags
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
    assert (found.b, found.weights, found.said) == ([2, 5, 9], [1, 2, 4], "")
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
    assert "--missing -999 " in command(f"{path} --b-column y").said


def test_gaps_in_weights_and_levels_drop_their_rows(table, command):
    path = table("g,w,y\n1,1,1\n,2,2\n2,,3\n2,4,4\n")
    found = command(f"{path} --b-column y --categories g --drop-missing --row-weights {path}:w")
    assert (found.names, found.b, found.weights) == (["g=1", "g=2"], [1, 4], [1, 4])


def test_names_are_not_mangled(table, command):
    names = ["=1+1", 'say "a, b"', "Größe", "می\u200cرود", "%fat", "tab\x7f"]
    frame = pd.DataFrame([[1, 2, 3, 4, 5, 'é, "x"', 7], [8, 9, 1, 2, 3, "=2", 5]])
    path = table(frame.set_axis([*names, "y"], axis=1).to_csv(index=False))
    found = command(f"{path} --b-column y --categories 6")
    assert found.names == [*names[:5], r"tab\x7f==2", r'tab\x7f=é, "x"']


@pytest.mark.parametrize(
    ("text", "words", "names", "A"),
    [
        ("g;x;y\n1,5;2,5;1\na;3;2\n", "", ["g=1,5", "g=a", "x"], [[1, 0, 2.5], [0, 1, 3]]),
        ('g, x, y\n "a b", 1, 2\na b, 3, 4\n', "", ["g=a b", "x"], [[1, 1], [1, 3]]),
        ("g,y\n01,1\n1,2\n1.0,3\n", "", ["g=01", "g=1"], [[1, 0], [0, 1], [0, 1]]),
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
    assert (found.names, found.A, found.said) == (names or found.names, A or found.A, "")


@pytest.mark.parametrize("twin", ["Up", "up.", "u p", "\uff55\uff50"])
def test_levels_that_may_be_one(twin, file, command):
    path = file(f"g,y\nup,1\n{twin},2\ndown,3\n")
    found = command(f"{path} --b-column y --categories g")
    assert len(found.names) == 3 and repr(twin) in found.said and "spell them alike" in found.said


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
        ("A.csv --skip-rows -1", "not a number of lines"),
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
    flags = TableFlags(categories=("g",), drop_missing=True)
    source = open_system(world, "{rank}.table", b_column="y", flags=flags)
    names = [f"g={level}" for level in range(world.size) if level != last - 1]
    assert source.column_names == names and "but none of its rows" in " ".join(source.notes)
    loaded = [dense(rows.A).tolist() for rows in source.load(source.held[rank])]
    assert loaded == [[[name == f"g={last - rank}" for name in names]]] * (rank != 1)


@pytest.mark.mpi(min_size=2)
def test_sites_with_other_columns_are_refused(world):
    with open(f"{world.rank}.csv", "w") as file:
        file.write("g,h,y\nup,a,1\n" if world.rank else "h,g,y\na,up,1\n")
    flags = TableFlags(categories=("g", "h"))
    with pytest.raises(InputError, match=r"1\.csv: has the columns 'g', 'h', .* --columns"):
        open_system(world, "{rank}.csv", b_column="y", flags=flags)
    source = open_system(
        world, "{rank}.csv", b_column="y", flags=flags._replace(columns=("g", "h"))
    )
    assert source.column_names == ["g=up"]
