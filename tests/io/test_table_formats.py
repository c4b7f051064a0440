"""Parquet, Excel and zipped tables: their parts, their types and their limits."""

import datetime
import decimal
import gzip
import re
import sys
import zipfile
from pathlib import Path

import launch
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from dkz_mpi import memory
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.readers import excel
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.text import decode
from dkz_mpi.system import share

FRAME = pd.DataFrame({"x": [0.1, 3, 1 / 3], "y": [2, 5, 9]})
X, Y = [[0.1], [3], [1 / 3]], [2, 5, 9]


def archive(members, name="t.zip", method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(name, "w", method) as file:
        for member, content in members.items():
            file.writestr(member, content)
    return name


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    return "t.xlsx"


def rewrite_sheet(pattern, replacement):
    """Give the first filled sheet what openpyxl does not write, but Excel does."""
    with zipfile.ZipFile("t.xlsx") as file:
        members = {name: file.read(name) for name in file.namelist()}
    sheet = "xl/worksheets/sheet2.xml"
    members[sheet], count = re.subn(pattern, replacement, members[sheet])
    assert count
    archive(members, "t.xlsx")


@pytest.mark.parametrize("index", [None, [7, 2, 5], ["u", "v", "w"], [[0, 0, 1], ["u", "v", "u"]]])
@pytest.mark.parametrize("writer", ["to_parquet", "to_excel"])
def test_a_frame_with_its_index(index, writer, command):
    getattr(
        FRAME.set_index(index and [*map(np.array, np.atleast_2d(index))]) if index else FRAME,
        writer,
    )("t.xlsx")
    found = command("t.xlsx --b-column last")
    assert (found.A, found.b, found.names) == (X, Y, ["x"])


def test_parquet_types(command):
    columns = {
        "id": [1, 2],
        "on": [True, False],
        "cost": [decimal.Decimal("1.25"), decimal.Decimal("-2")],
        "small": pa.array([0.5, -99.99], pa.float32()),
        "huge": [2**60, 1],
        "day": [datetime.datetime(2024, 1, 5), datetime.datetime(2024, 1, 6)],
        "kind": pa.array(["NA", "b"]).dictionary_encode(),
        "list": [[1], [2]],
    }
    pq.write_table(pa.table(columns), "t")
    found = command("t --b-column on --categories day,kind --drop-columns list,small")
    assert found.names == ["cost", "huge", "day=2024-01-05", "day=2024-01-06", "kind=b"]
    assert found.A == [[1.25, 2**60, 1, 0, 0], [-2, 1, 0, 1, 1]] and found.b == [1, 0]
    assert command("t --b-column on --columns small --missing -99.99 --drop-missing").A == [[0.5]]
    for words, message in [
        ("--columns cost --categories list", "holds 'list<"),
        ("--b-column on", r"\('day'\) holds 'timestamp.*, not numbers; .*--categories"),
        ("--skip-rows 1", "so drop --skip-rows"),
    ]:
        with pytest.raises(InputError, match=message):
            command(f"t {words}")


def test_parquet_as_b_and_as_triplets(command):
    FRAME.to_parquet("b", row_group_size=2)
    pd.DataFrame({"value": [4.0, 5, 6], "row": [0, 1, 2], "col": [0, 1, 0]}).to_parquet("A")
    found = command("A b:y --triplets --row-weights b:x")
    assert (found.A, found.b, found.weights) == ([[4, 0], [0, 5], [6, 0]], Y, [0.1, 3, 1 / 3])


@pytest.mark.mpi
def test_each_rank_reads_its_own_row_groups(world, dense, monkeypatch):
    rows, groups, read_group = 1200 * world.size, set(), pq.ParquetFile.read_row_groups
    frame = pd.DataFrame({"y": np.arange(rows * 1.0), "g": [f"{n % 3}" for n in range(rows)]})
    frame.loc[1::2, "y"] = np.nan
    frame.to_parquet("t", row_group_size=600)

    def noting(file, some, *args, **options):
        groups.update(some)
        return read_group(file, some, *args, **options)

    monkeypatch.setattr(pq.ParquetFile, "read_row_groups", noting)
    flags = TableFlags(categories=("g",), drop_missing=True)
    source = open_system(world, "t", b_column="y", flags=flags)
    (own,) = source.load([mine := share(rows // 2, world.size, world.rank)])
    assert groups == {2 * world.rank, 2 * world.rank + 1}
    assert own.b.tolist() == source.numbering.places.tolist() == [2 * n for n in mine]
    assert source.numbering.starts == [0, rows]
    names = [source.column_names[at] for at in dense(own.A).argmax(axis=1)]
    assert names == [f"g={2 * n % 3}" for n in mine]


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("column", "last", "cause"),
    [
        ("x", -99.99, "row 1400, .* pass --missing -99.99 if"),
        ("total", None, "row 1400: is the sum of the rows above"),
        ("town", "town 0", "labels that repeat"),
        ("id", 1401, "does not count the rows"),
    ],
)
def test_a_table_is_judged_by_the_rows_of_all_ranks(column, last, cause, world):
    x, y = np.random.default_rng(0).integers(1, 9, (2, 1400)).astype(np.float32)
    frame = pd.DataFrame({"id": range(1400), "town": [f"town {n}" for n in range(1400)]})
    frame = frame.assign(x=x, y=y)
    if column == "total":
        frame.loc[1399, ["x", "y"]] = x[:-1].sum(), y[:-1].sum()
    else:
        frame.loc[1399, column] = np.float32(last) if column == "x" else last
    frame.to_parquet("t", row_group_size=200)
    with pytest.raises(InputError, match=cause):
        open_system(world, "t", b_column="y")


def test_a_mark_for_gaps_in_a_parquet_decimal(command):
    x = [decimal.Decimal(text) for text in ("1.1", "-999.9", "2.3")]
    pq.write_table(pa.table({"x": x, "y": [2, 5, 9]}), "t")
    assert command("t --b-column y --missing=-999.9 --drop-missing").A == [[1.1], [2.3]]


def test_a_parquet_folder(command):
    pq.write_to_dataset(pa.table(FRAME), "data", basename_template="part-{i}.parquet")
    with pytest.raises(InputError, match=r"data: is a directory; .* Parquet dataset with \{rank\}"):
        command("data --b-column y")
    assert command("data/part-{rank}.parquet --b-column y").A == X


def test_parquet_with_a_damaged_record_of_a_column(tmp_path):
    """The column becomes required, so its histogram of gaps no longer fits."""
    pq.write_table(pa.table({"id": [1, 2, 3], "y": [2, 5, 9]}), path := tmp_path / "t.parquet")
    optional, required = b"%\x02\x18\x01y", b"%\x00\x18\x01y"
    assert optional in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(optional, required))
    done = launch.run(path, "--columns", "id", "--b-column", "y")
    assert done.returncode == 2 and "Parquet file is damaged" in done.stderr


@pytest.mark.parametrize("ids", [[1, 2, 3], [0, 1, 2]])
def test_parquet_with_an_id(ids, command):
    pq.write_table(pa.table({"id": ids, **FRAME}), "t", row_group_size=2)
    assert command("t --b-column y").names == ["x"]


def test_sheets(command):
    data = [["2024 survey"], [], [None, "x", "y"], *([None, *row] for row in FRAME.values.tolist())]
    workbook(Data=data, Loads=[["y"], [7], [8], [9]])
    with pytest.raises(InputError, match=r"has the sheets 'Data', 'Loads'; .* t\.xlsx:Data"):
        command("t.xlsx --b-column y")
    assert "t.xlsx:Data: line 3 is the header" in command("t.xlsx:Data --b-column y").notes
    for words, b in [
        ("t.xlsx:y", Y),
        ("t.xlsx:Data:y", Y),
        ("t.xlsx:Loads --columns x", [7, 8, 9]),
    ]:
        found = command(f"t.xlsx:Data {words}")
        assert (found.A, found.b) == (X, b)
    assert command("t.xlsx:Data t.xlsx:Loads:y").names == ["x", "y"]
    with pytest.raises(InputError, match="no sheet named 'Date', among 'Sheet', 'Data', 'Loads'"):
        command("t.xlsx:Date")


@pytest.mark.parametrize("words", ["--b-column y", "--b-column x --categories y"])
def test_a_formula_that_xlsxwriter_saved_as_0(words, command):
    def save(*result):
        with xlsxwriter.Workbook("t.xlsx") as book:
            (sheet := book.add_worksheet()).write_row(0, 0, ["x", "y"])
            sheet.write(1, 0, 3), sheet.write_formula(1, 1, "=A2*2", None, *result)

    save()
    with pytest.raises(InputError, match="line 2, column 2: is a formula with no saved result"):
        command(f"t.xlsx {words}")
    save(6)
    assert command("t.xlsx --b-column y").b == [6]


def test_merged_cells(command):
    def save(*ranges):
        with xlsxwriter.Workbook("t.xlsx") as book:
            (sheet := book.add_worksheet()).merge_range("A1:C1", "Trips")
            for row, cells in enumerate([["town", "x", "y"], [0, 1, 2], [0, 3, 5], ["Ulm", 2, 9]]):
                sheet.write_row(row + 1, 0, cells)
            for cells, value in ranges:
                sheet.merge_range(cells, value)

    words = "t.xlsx --b-column y --categories town --drop-missing"
    save(("A3:A4", "Bonn"))
    assert command(words).A == [[1, 0, 1], [1, 0, 3], [0, 1, 2]]
    save(("A3:A4", "Bonn"), ("B5:C5", 2))
    with pytest.raises(InputError, match="line 5: has cells merged across columns"):
        command(words)


def test_strict_open_xml(command):
    with zipfile.ZipFile(workbook(Data=[["x", "y"], [1, 2]])) as file:
        usual = b"schemas.openxmlformats.org/spreadsheetml/2006/main"
        strict = b"purl.oclc.org/ooxml/spreadsheetml/main"
        members = {name: file.read(name).replace(usual, strict) for name in file.namelist()}
    with pytest.raises(InputError, match="is in Strict Open XML"):
        command(archive(members, "t.xlsx"))


def test_a_number_of_a_sheet_is_never_taken_for_thousands(command):
    workbook(Data=[["x", "y"], ["1,5", 1.234]])
    with pytest.raises(InputError, match="does not fit the decimal commas"):
        command("t.xlsx --b-column y")


def test_formulas_and_errors(command):
    workbook(Data=[["name", "x", "y"], ["#1", 1, "=B2*2"], ["b", 3, "#DIV/0!"], ["c", 4, '=""']])
    with pytest.raises(InputError, match="line 2, column 3: is a formula with no saved result"):
        command("t.xlsx --b-column y --drop-missing")
    rewrite_sheet(rb"(B2\*2</f>)<v ?/?>(?:</v>)?", rb"\1<v>2</v>")
    rewrite_sheet(rb'<c r="C4">', rb'<c r="C4" t="str">')
    rewrite_sheet(rb'<dimension ref="[^"]*"', rb'<dimension ref="A1"')
    found = command("t.xlsx --b-column y --drop-missing")
    assert (found.A, found.b) == ([[1]], [2]) and "dropped 2 of 3 rows" in found.notes


def test_members(command):
    text, clutter = FRAME.to_csv(), {"__MACOSX/d/._t.csv": "\0", "d/": "", "d/README.txt": "Read"}
    assert command(f"{archive({'d/t.csv': text, **clutter})} t.zip:y").A == X
    matrix = "%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n"
    found = command(f"{archive({'t.csv': text, 'A.mtx': matrix})}:A.mtx t.zip:t.csv:y")
    assert (found.A, found.b) == ([[1], [2], [3]], Y)
    with pytest.raises(InputError, match=r"say which is meant, as in t\.zip:t\.csv"):
        command("t.zip")
    for members, how, message in [
        ({"t.csv": text}, zipfile.ZIP_BZIP2, "another method than deflate"),
        ({"t.csv.gz": gzip.compress(text.encode())}, zipfile.ZIP_STORED, "packed twice"),
        ({"t.parquet": FRAME.to_parquet()}, zipfile.ZIP_STORED, "unpack it"),
        ({"mimetype": "application/vnd.oasis.opendocument"}, zipfile.ZIP_STORED, "OpenDocument"),
    ]:
        with pytest.raises(InputError, match=message):
            command(archive(members, method=how))


@pytest.mark.parametrize("name", ["t.parquet", "t.xlsx", "t.zip"])
def test_truncated(name, command):
    FRAME.to_parquet("t.parquet"), FRAME.to_excel("t.xlsx"), FRAME.to_csv("t.zip")
    Path(name).write_bytes(Path(name).read_bytes()[:-30])
    with pytest.raises(InputError, match=f"{name}: this (zip|Parquet) file is damaged"):
        command(name)


@pytest.mark.parametrize(("name", "module"), [("t.parquet", "pyarrow"), ("t.xlsx", "openpyxl")])
def test_a_missing_extra_is_named(name, module, command, monkeypatch):
    FRAME.to_parquet("t.parquet"), FRAME.to_excel("t.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"needs {module}; pip install 'dkz_mpi\[tables\]'"):
        command(name)


def test_limits(command, monkeypatch):
    pq.write_table(pa.table({"x": np.zeros(10**6)}), "t.parquet", row_group_size=10**6)
    workbook(Data=[{"A": 1, "XFD": 1}, *[[1]] * 1100])
    monkeypatch.setattr(memory, "machine_memory", lambda: 5 * 10**7)
    with pytest.raises(InputError, match=r"16,384 columns up to row 1,024 would take .* Parquet"):
        command("t.xlsx")
    monkeypatch.setattr(memory, "machine_memory", lambda: 3 * 10**7)
    with pytest.raises(InputError, match=r"this rank's row groups would take .* row_group_size"):
        command("t.parquet")
    monkeypatch.setattr(excel, "MOST_ROWS", 100)
    with pytest.raises(InputError, match="more rows than the limit of 100"):
        command("t.xlsx")
    monkeypatch.setattr(decode, "ANY_EXPANSION", 1000), monkeypatch.setattr(decode, "MOST_RATIO", 2)
    for name in ("t.xlsx", archive({"t.csv": "1\n" * 10**4})):
        with pytest.raises(InputError, match="expands beyond the limit"):
            command(name)
