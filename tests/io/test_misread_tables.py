"""Tables that would pass for another system, and ordinary ones that are easy to refuse."""

import io

import numpy as np
import pandas as pd
import pytest

from dkz_mpi.errors import InputError

FRAME = pd.DataFrame({"x": [1, 3, 4], "y": [2, 5, 9]})
X, Y = [[1], [3], [4]], [2, 5, 9]


@pytest.fixture
def read(file, command):
    def system(text, words="--b-column last"):
        file(text, "d.csv")
        return command(f"d.csv {words}")

    return system


def saved(frame, times):
    for _ in range(times):
        frame = pd.read_csv(io.StringIO(text := frame.to_csv()))
    return text


@pytest.mark.parametrize(
    "text",
    [
        saved(FRAME, 2),
        saved(FRAME.set_axis([7, 2, 5]), 3),
        pd.read_csv(io.StringIO(FRAME.to_csv()))[["x", "Unnamed: 0", "y"]].to_csv(index=False),
        FRAME.set_axis(pd.MultiIndex.from_tuples([(0, "u"), (0, "v"), (1, "u")])).to_csv(),
        "...1,x,y\n4,1,2\n5,3,5\n9,4,9\n",
        *(
            f"{title}\n{header}1,2\n3,5\n4,9\n"
            for title in ("2024 survey", "2024 2025 survey", "Survey of 2024 and 2025", "3rd run,")
            for header in ("x,y\n", "")
        ),
        "2024\n1st of May\nx,y\n1,2\n3,5\n4,9\n",
        "2024 survey\nx y\n1 2\n3 5\n4 9\n",
        "2024,survey\nx,y\n1,2\n3,5\n4,9\n",
        '{"source": "meter"}\nx,y\n1,2\n3,5\n4,9\n',
        "x,y\n#7,8\n1,2\n3,5\n#8,9\n4,9\n",
        *(
            "name,x,y\n{},1,2\n{},3,5\n{},4,9\n".format(*labels)
            for labels in (("3M", "IBM", "GE"), ("IBM", "GE", "3M"), ("FR", "NA", "DE"))
        ),
    ],
)
def test_read_without_a_doubt(text, read):
    found = read(text)
    assert (found.A, found.b, found.said) == (X, Y, "")


@pytest.mark.parametrize(
    ("text", "doubt", "words"),
    [
        ("name,x,y\na,1,2\nb,3,5\n#3,4,9\n", "line 4 was skipped as a comment", "--comments no"),
        ("name,x,y\n#1,1,2\nb,3,5\nc,4,9\n", "line 2 was skipped as a comment", "--comments no"),
        ("name,x,y\na,1,2\n%b,7,7\nc,3,5\nd,4,9\n", "line 3 was skipped", "--comments yes"),
        ('"","X","x","y"\n"1",1,1,2\n"2",2,3,5\n"3",3,4,9\n', "may only label", "--drop-columns 2"),
        ('"X","x","y"\n1,1,2\n2,3,5\n3,4,9\n', "may only label", "--drop-columns 1"),
        (
            FRAME.set_axis(pd.MultiIndex.from_tuples([(0, 1), (0, 2), (1, 1)])).to_csv(),
            "may only label",
            "--drop-columns 2",
        ),
        (FRAME.set_axis([3, 7, 8]).to_string(), "may be a header", "--drop-columns 1"),
        (
            FRAME.set_axis(pd.Index([3, 7, 8], name="id")).to_string(),
            "may be a header",
            "--drop-columns 1",
        ),
        (
            FRAME.set_axis(pd.MultiIndex.from_tuples([("t", 10), ("y", 5)]), axis=1).to_csv(),
            "line 2 was read as an equation",
            "--skip-rows 1 --header yes",
        ),
        ("x,y,firm\n1,2,IBM\n3,5,3M\n4,9,GE\n", "holds text", "--drop-columns 3"),
    ],
)
def test_the_warning_names_the_flag_that_settles_it(text, doubt, words, read):
    b = "--b-column y" if "firm" in text else "--b-column last"
    said = read(text, b).said
    assert doubt in said and words in said and said.count("\n") == 1
    found = read(text, f"{b} {words}")
    assert (found.A, found.b, found.said) == (X, Y, "")


def test_a_name_shows_which_line_is_the_header(read):
    found = read(FRAME.set_axis([3, 7, 8]).to_string(), "--b-column y")
    assert (found.A, found.b, found.names, found.said) == (X, Y, ["x"], "")


def test_a_last_row_with_no_label_may_be_a_sum(read):
    assert "line 4 was read as data" in read("shop,x,y\nup,1,2\ndown,3,5\n,4,7\n").said


def test_a_column_with_no_name_goes_by_its_number(read):
    assert read("x,,y\n1,7.5,2\n3,2.5,5\n").names == ["x", "column 2"]


def test_ordinary_names_are_no_index(read):
    found = read("X,Y,Z\n1,5,2\n2,3,5\n3,4,9\n")
    assert (found.names, found.said) == (["X", "Y"], "")


@pytest.mark.parametrize(
    ("header", "words", "name"),
    [
        ("%fat,y", "", "%fat"),
        ("%fat,y", "--columns fat", "%fat"),
        ("%fat,y\nkg,m", "", "%fat"),
        ("%,y", "", "%"),
        ("# x,y", "", "x"),
        ("% made by MATLAB\n%x,y", "", "x"),
        ("# of rooms,y", "--columns '# of rooms'", "of rooms"),
        ("# of rooms,y", "--comments no", "# of rooms"),
        ("x,y\n# checked twice", "", "x"),
    ],
)
def test_a_first_name_with_the_mark_of_a_comment(header, words, name, read):
    found = read(f"{header}\n1,2\n3,5\n4,9\n", f"--b-column y {words}")
    assert (found.A, found.names, found.said) == (X, [name], "")


@pytest.mark.parametrize("code", ["-99.99", "-9999", "999", "-999.25", "1e+30"])
@pytest.mark.parametrize("row", ["{},4", "4,{}"])
def test_codes_for_a_gap(code, row, read):
    text = f"x,y\n1,2\n{row.format(code)}\n3,5\n4,9\n"
    found = read(text)
    assert len(found.A) == 4 and f"pass --missing {code} if it marks a gap" in found.said
    assert read(text, "--b-column y --missing NA").said == ""
    with pytest.raises(InputError, match=r"line 3, .* marks a missing value; --drop-missing"):
        read(text, f"--b-column y --missing {code}")
    found = read(text, f"--b-column y --missing {code} --drop-missing")
    assert (found.A, found.b, found.said) == (X, Y, "")


def test_codes_among_numbers_like_them_are_data(read, file):
    assert read("x,y\n99,-99\n60,-50\n80,20\n").said == ""
    incomes = "x,y\n" + "".join(f"{y},1\n" for y in (0, 9000, -999, 52000, 700, 31000))
    assert "--missing -999 " in read(incomes).said
    file("2\n-9999\n9\n", "b.csv")
    assert "b.csv: column 1 has -9999" in read("1\n3\n4\n", "b.csv").said


def test_b_was_forgotten(read, file):
    assert "pass --b-column y\n" in read(FRAME.to_csv(), "").said
    assert "pass --b-column NAME\n" in read("1,2\n3,5\n", "").said
    file("2\n5\n", "b.csv")
    assert read("1,2\n3,5\n", "b.csv").said == read("1 1 4\n2 2 3\n", "--triplets").said == ""


@pytest.mark.parametrize("orient", ["records", "columns", "split", "values", "table", "lines"])
@pytest.mark.parametrize("indent", [0, 2])
def test_json_is_named(orient, indent, read):
    how = {"orient": "records", "lines": True} if orient == "lines" else {"orient": orient}
    with pytest.raises(InputError, match=r"d\.csv: is JSON"):
        read(FRAME.to_json(**how, indent=indent))


@pytest.mark.parametrize(
    "top", ["2 2 3", "2 2", "% rows columns entries\n2 2 3", "2,2,3", "2 2 3\nrow col value"]
)
def test_triplets_under_their_sizes(top, read):
    found = read(f"{top}\n1 1 4\n2 1 1\n2 2 3\n", "--triplets --header yes")
    assert (found.A, found.said) == ([[4, 0], [1, 3]], "")


def test_doubtful_sizes_of_triplets(read):
    text, words = "row col value\n2 2 2\n1 1 4\n2 2 3\n", "--triplets --header yes"
    assert "line 2: may give the sizes or an entry; pass --skip-rows 2" in read(text, words).said
    assert np.diag([4, 3]).tolist() == read(text, "--triplets --skip-rows 2").A
    assert "its sizes are 3 x 3" in read("3 3 2\n1 1 4\n2 2 3\n", words).said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,\n3,5\n", "line 2, column 2: the cell is empty.*--drop-missing"),
        ("x,site,y\n1,up,2\n3,down,5\n", "'up' is not a number.*--categories.*--missing"),
        ("12,7,3\n1,2\n3,5\n4,9\n", "line 2: has 2 cells.*--skip-rows 1"),
        ("1,2\nx,y\n3,5\n4,9\n", "line 2, column 1: 'x' is not a number"),
        ("x,y\n5kg,2\n3,5\n4,9\n", "line 2, column 1: '5kg' is not a number"),
        ("x,y\n5kg,2\n3kg,5\nn.d.,9\n", "line 2, column 1: '5kg' is not a number"),
        ("x,y\n#1,2\n#2,5\n", "--comments no"),
    ],
)
def test_a_refusal_names_the_cause(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)
