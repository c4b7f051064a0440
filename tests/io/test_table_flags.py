"""The flags that say how to read a table."""

import numpy as np
import pytest

from dkz_mpi.__main__ import main
from dkz_mpi.errors import InputError

PRICES = "p,q,price\n1,0,1\n0,1,2\n1,1,3\n2,1,4\n"
YEARS = "2020,2021,2022\n1.5,2.5,3.5\n4.5,5.5,7.5\n"
KEYS = "id,p,q\n101,1,0\n102,0,1\n105,1,1\n"
TRIPLETS = "1 1 4\n1 2 1\n2 1 1\n2 2 3\n"


@pytest.fixture
def read(file, command):
    """`read(text, words)` is A and b of the text, as d.csv on the command line."""

    def system(text, words=""):
        file(text, "d.csv")
        has_b = "--b-column" in words or ".csv" in words
        found = command(f"d.csv {words} {'' if has_b else '--b-ones'}")
        return found.A, found.b

    return system


@pytest.mark.parametrize(
    ("text", "words", "A", "b"),
    [
        (PRICES, "d.csv:price", [[1, 0], [0, 1], [1, 1], [2, 1]], [1, 2, 3, 4]),
        (PRICES, "./d.csv:1 --columns price,Q", [[1, 0], [2, 1], [3, 1], [4, 1]], [1, 0, 1, 2]),
        ("1,2\n3,4\n", "d.csv:last", [[1], [3]], [2, 4]),
        ("on,x,ok\nTrue,2,FALSE\nfalse,3,TRUE\n", "--b-column last", [[1, 2], [0, 3]], [0, 1]),
        ("True,2\nFalse,3\n", "", [[1, 2], [0, 3]], [3, 3]),
        ("True,False\nTrue,True\n", "", [[1, 0], [1, 1]], [1, 2]),
        ("true,false\n3,4\n5,7\n", "--b-column true", [[4], [7]], [3, 5]),
        ("x,y,cost\n1,2,$1\n3,4,$2\n", "--drop-columns last", [[1, 2], [3, 4]], [3, 7]),
        (YEARS, "--header yes --b-column 2021", [[1.5, 3.5], [4.5, 7.5]], [2.5, 5.5]),
        (YEARS, "d.csv:2022 --header yes", [[1.5, 2.5], [4.5, 5.5]], [3.5, 7.5]),
        (YEARS, "--header no --columns 2", [[2021], [2.5], [5.5]], [2021, 2.5, 5.5]),
        ("# in kg\n2020 2021\n1.5 2\n", "--header yes --skip-rows 1", [[1.5, 2]], [3.5]),
        ("# x y\n1.5 2\n", "", [[1.5, 2]], [3.5]),
        ("x,y\n1,2\n1.5,2.5\n", "--header yes", [[1, 2], [1.5, 2.5]], [3, 4]),
        ("x,2020,2021\n1,2,3\n", "--header yes", [[1, 2, 3]], [6]),
        ("land,2020,2021\nPeru,1,2\n", "--header yes", [[1, 2]], [3]),
        ("0,1,2\n7,3,2\n", "--header no", [[0, 1, 2], [7, 3, 2]], [3, 12]),
        ("0,1,2\n7,3,2\n", "--header yes", [[7, 3, 2]], [12]),
        (KEYS, "--drop-columns id", [[1, 0], [0, 1], [1, 1]], [1, 1, 2]),
        (KEYS, "--columns 1-last --b-column q", [[101, 1], [102, 0], [105, 1]], [0, 1, 1]),
        ("x,day,y\n1,2024-01-05,2\n", "--drop-columns day", [[1, 2]], [3]),
        ("a,b,c,x\nu,v,w,1\nu,w,v,2\n", "--columns x", [[1], [2]], [1, 2]),
        (TRIPLETS, "--triplets", [[4, 1], [1, 3]], [5, 4]),
        ("2 2 4\n" + TRIPLETS, "--triplets --header yes", [[4, 1], [1, 3]], [5, 4]),
        ("row,col,value\n0,0,1.5\n1,1,2i\n1,1,1\n", "--triplets", [[1.5, 0], [0, 1 + 2j]], None),
        (",v,i,j\n0,5,1,2\n1,6,2,1\n", "--triplets --columns i,j,v", [[0, 5], [6, 0]], [5, 6]),
        ("value,col,row\n5,2,1\n6,1,2\n", "--triplets", [[0, 5], [6, 0]], [5, 6]),
        (",i,j,v\n0,1,2,5\n1,2,1,6\n", "--triplets", [[0, 5], [6, 0]], [5, 6]),
        ("row,col,value\n1,1,2.5\n", "--columns 1-3", [[1, 1, 2.5]], [4.5]),
    ],
)
def test_settled(text, words, A, b, read):
    assert read(text, words) == (A, b or np.sum(A, axis=1).tolist())


@pytest.mark.parametrize(
    ("text", "shape", "flag"),
    [
        (YEARS, (2, 3), "--header yes"),
        ("land,2020,2021\nPeru,1,2\nChile,3,4\n", (2, 2), "--header yes"),
        ("10;20;40\n1,5;2,5;3\n", (1, 3), "--header yes"),
        ("400.5,401.0,401.5,402.0\n0.1,0.7,0.2,0.3\n", (1, 4), "--header yes"),
        ("0,1,2\n3,4,5\n6,7,9\n", (2, 3), "--header yes"),
        ("0,1,2\n0.5,1.5,3.5\n", (2, 3), "--header no"),
        (KEYS, (3, 2), "--drop-columns id"),
        ("p,patient id\n1.5,7\n2.5,7\n", (2, 1), "--drop-columns 'patient id'"),
        (TRIPLETS, (2, 2), "--triplets"),
        ("r,c,weight\n0,0,1.5\n1,1,2\n2,2,3\n3,3,1\n", (4, 4), "--triplets"),
        ("col,row,value\n1,2,1.5\n", (2, 1), "--triplets"),
    ],
)
def test_doubtful_tables_are_refused_without_their_flag(text, shape, flag, read):
    with pytest.raises(InputError, match=flag.replace("--header no", "--header")):
        read(text)
    assert np.shape(read(text, flag)[0]) == shape


@pytest.mark.parametrize(
    "text", [PRICES, "4,1,0\n1,3,1\n0,1,2\n", "1,2,3\n4,5,6\n", "1,1,1\n1,0.5,0.25\n1,1.5,2.25\n"]
)
def test_ordinary_tables_need_no_flag(text, read):
    assert len(read(text)[0]) == sum(line[0].isdigit() for line in text.split())


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        *(
            (f"x,y\n{row}\n{row}\n", "", f"line 2, column {column}: .* not a number; --drop")
            for cell in ("$1", "-€2.50", "US$ 3", "EUR 4", "<5", "'6")
            for column, row in [(1, f"{cell},7"), (2, f"7,{cell}")]
        ),
        ("$1,$2\n3,4\n", "", r"line 1, column 1: '\$1'"),
        ("x,y,remark\n1,2,fine\n", "--b-column last", "column 3: 'fine' is not a number"),
        ("x,y,z\n1,2,a\n", "--b-column last --drop-columns z", "column 3: 'a' is not a number"),
        ("x,y\n1,2\n", "--header no", "line 1, column 1: 'x' is not a number"),
        ("1,2,3\n4,5\n", "--header yes", "the header has 3 names"),
        ("# x y\n1.5 2\n", "--header yes", "may mean this line or the comment"),
        (YEARS, "--b-column 2022", "no header.*--header yes"),
        (PRICES, "--columns p,r", "no columns named 'r', among 'p', 'q', 'price'"),
        (PRICES, "--columns 1-2,q", r"lists column 2 \('q'\) twice"),
        (PRICES, "--columns 3-1", "runs backwards"),
        (PRICES, "--columns p,,q", "not a list of columns"),
        (PRICES, "--drop-columns 1-3", "A is 4 x 0"),
        ("1,2,3\n4,5\n", "--columns 1", "line 2: has 2 cells"),
        ("1,1\n2,2\n", "--triplets", "has 2 columns for A"),
        ("1,1,1\n1.5,1,1\n", "--triplets", "line 2: the row index 1.5 .* a whole number"),
        ("1,1,1\n1,-1,1\n", "--triplets", "line 2: the column index -1 is out of range"),
        ("1e15,1,1\n", "--triplets", "the limit"),
        ("2 2 4\n" + TRIPLETS, "--triplets", "line 1: may give the sizes"),
        ("0,1,2\n1,0,3\n1,1,4\n", "--triplets", "line 1.*--header yes"),
        (TRIPLETS, "--triplets --b-column last", "give a file B"),
        ("%%MatrixMarket matrix array real general\n1 1\n1\n", "--columns 1", "not a table"),
    ],
)
def test_refused(text, words, message, read):
    with pytest.raises(InputError, match=message):
        read(text, words)


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("words", ["--b-column {}", "d.csv:{}", "--b-column 2 --drop-columns {}"])
def test_a_last_column_that_may_have_been_emptied(separator, words, read):
    text = "1,2,7,\n3,4,9,\n".replace(",", separator)
    with pytest.raises(InputError, match=r"end in a separator.* --b-column 3"):
        read(text, words.format("last"))
    assert read(text, "--b-column 3") == ([[1, 2], [3, 4]], [7, 9])


def test_a_header_shows_which_column_is_last(read):
    assert read("x,y,\n1,2,\n3,4,\n", "--b-column last") == ([[1], [3]], [2, 4])
    with pytest.raises(InputError, match="line 2, column 3: the cell is empty"):
        read("x,y,z\n1,2,\n3,4,\n", "--b-column last")


def test_a_separate_b(read, file):
    for text in ("2022\n8\n9\n", "8\n9\n", "load\n8\n9\n", "id,load\n101,8\n105,9\n"):
        file(text, "b.csv")
        assert read(YEARS, "b.csv --header yes")[1] == [8, 9]
    with pytest.raises(InputError, match=r"b has 2 entries, .* pass --triplets"):
        read(TRIPLETS, "b.csv")
    file("1,8.5\n2,9.5\n", "b.csv")
    with pytest.raises(InputError, match=r"counts the rows; give b\.csv:last"):
        read(TRIPLETS, "b.csv --triplets")
    assert read(TRIPLETS, "b.csv:last --triplets")[1] == [8.5, 9.5]
    assert read(TRIPLETS, "b.csv --triplets --as-written")[1] == [[1, 8.5], [2, 9.5]]


@pytest.mark.parametrize("b", ["y\n8\n9\n", "y\n8\n9\n17\n", "8\n9\nend\n"])
def test_b_may_have_the_footer_of_a(b, read, file):
    file(b, "b.csv")
    assert read("p,q\n1,2\n3,5\n4,7\n", "b.csv --skip-footer 1") == ([[1, 2], [3, 5]], [8, 9])


@pytest.mark.parametrize(
    "command", ["run --verbose", "analyze", "split --parts 1 --out {rank}.npz"]
)
def test_every_command_shows_the_columns(command, file, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = file('id,"p, net",q\n101,1,0\n102,0,1\n105,1,1\n')
    ones = [] if "split" in command else ["--b-ones"]
    assert main([*command.split(), path, "--columns", 'q,"p, net"', *ones]) == 0
    assert "the columns of A are 'q', 'p, net'" in capsys.readouterr().out
    assert main([*command.split(), path, "--b-column", "q"]) == 2
    assert capsys.readouterr().err.count("pass --drop-columns id") == 1
