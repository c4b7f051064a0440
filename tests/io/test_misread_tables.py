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
        "x,y\n# 7,8\n1,2\n3,5\n# 8,9\n4,9\n",
        "1,2\n3,5\n#8,9\n4,9\n",
        "x,,y\n1,7,2\n3,8,5\n4,7,9\n",
        "x,id,y\n1,0,2\n3,1,5\n4,2,9\n",
        ",name,x,y\n4,up,1,2\n5,down,3,5\n9,left,4,9\n",
        FRAME.to_string(),
        FRAME.set_axis(pd.Index([1, 2, 3], name="id")).to_string(),
        FRAME.set_axis(pd.MultiIndex.from_tuples([(0, 1), (0, 2), (1, 1)])).to_csv(),
        *(
            "name,x,y\n{},1,2\n{},3,5\n{},4,9\n".format(*labels)
            for labels in (("3M", "IBM", "GE"), ("IBM", "GE", "3M"), ("FR", "NA", "DE"))
        ),
    ],
)
def test_read_without_a_doubt(text, read):
    found = read(text)
    assert (found.A, found.b) == (X, Y)


ROWS = "1,2\n3,5\n4,9\n"


def labelled(header, *labels):
    return f"{header},x,y\n" + "".join(map("{},{}\n".format, labels, ROWS.split()))


@pytest.mark.parametrize(
    ("text", "cause", "words"),
    [
        (labelled("name", "a", "b", "#3"), "line 4: '#3' may begin a comment", "--comments no"),
        (labelled("name", "#1", "b", "c"), "line 2: '#1' may begin a comment", "--comments no"),
        ("x,y\n1,2\n#2,7\n3,5\n4,9\n", "line 3: '#2' may begin a comment", "--comments yes"),
        ("#1,1,2\nb,3,5\nc,4,9\n", "line 1: '#1' may begin a comment", "--comments no"),
        ("name,x,y\na,1,2\n%b,7,7\nc,3,5\nd,4,9\n", "line 3: '%b' may", "--comments yes"),
        ('"","X","x","y"\n"1",1,1,2\n"2",2,3,5\n"3",3,4,9\n', "name of a key", "--drop-columns X"),
        *(
            (labelled(key, *ids), "name of a key", f"--drop-columns {key}")
            for key in ("patient_id", "userId", "ID_site", "serial_no", "customerid")
            for ids in ((1, 2, 3), (104, 17, 104))
        ),
        (labelled("id", 101, 102, 105), "does not count the rows", "--drop-columns id"),
        (labelled("town", "Bonn", "Ulm", "Bonn"), "repeat.*--categories 1", "--drop-columns 1"),
        (labelled("town", "Bonn", "Ulm", "BONN"), "repeat.*--categories 1", "--drop-columns 1"),
        (labelled("town", "Bonn", "", "Ulm"), "line 3, column 1: has no label", "--drop-columns 1"),
        ("x,,y\n1,7.5,2\n3,2.5,5\n4,1,9\n", "has numbers, but no name", "--drop-columns 2"),
        (FRAME.set_axis([3, 7, 8]).to_string(), "may be a title", "--skip-rows 1 --drop-columns 1"),
        (
            FRAME.set_axis(pd.MultiIndex.from_tuples([("t", 10), ("y", 5)]), axis=1).to_csv(),
            "line 2, column 1: has no label",
            "--skip-rows 1 --header yes",
        ),
        (",2020,2021\n0,1,2\n1,3,5\n2,4,9\n", "as the corner of a header", "--header yes"),
        ("2021,2022\n" + ROWS, "line 1: may name the columns", "--header yes"),
        ("x,y\n2021,2022\n" + ROWS, "line 2: may name the columns", "--skip-rows 1 --header yes"),
        ("x,2022\n" + ROWS, "line 1, column 1: 'x' is not a number", "--header yes"),
        ("0,1\n4,9\n3,5\n1,2\n", "may be column numbers", "--header yes"),
        (f"x,y\n{ROWS}8,16\n", "line 5: is the sum", "--skip-footer 1"),
        (f"x,y\n{ROWS}\nsource: meter\n", "line 6: .* is not a row", "--skip-footer 1"),
        (labelled("name", *"abc") + "Total,8,\nMean,2.7,5.3\n", "line 5", "--skip-footer 2"),
    ],
)
def test_the_refusal_names_the_flag_that_settles_it(text, cause, words, read):
    with pytest.raises(InputError, match=cause) as refusal:
        read(text)
    flags = [word for word in words.split() if word.startswith("--")]
    assert "--drop-missing" in str(refusal.value) or any(f in str(refusal.value) for f in flags)
    found = read(text, f"--b-column last {words}")
    assert sorted(zip(found.A, found.b, strict=True)) == list(zip(X, Y, strict=True))


def test_a_long_table_whose_labels_are_dates(read):
    frame = pd.DataFrame({"x": np.arange(1500.0), "y": 2}, pd.date_range("2020", periods=1500))
    found = read(frame.rename_axis("day").to_csv())
    assert (found.names, found.A) == (["x"], frame[["x"]].values.tolist())


def test_a_name_shows_which_line_is_the_header(read):
    found = read(FRAME.set_axis([3, 7, 8]).to_string(), "--b-column y")
    assert (found.A, found.b, found.names) == (X, Y, ["x"])


@pytest.mark.parametrize("name", ["I", "i", "t", "n", "X", "eq"])
@pytest.mark.parametrize("first", [0, 1])
def test_a_column_that_counts_is_data_under_any_name_but_id(name, first, read):
    rows = [[first + k, t] for k, t in enumerate([20, 23, 21, 27, 22])]
    found = read(f"{name},T,V\n" + "".join(f"{i},{t},{i * t}.5\n" for i, t in rows))
    assert (found.names, found.A) == ([name, "T"], rows)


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
    assert (found.A, found.names) == (X, [name])


@pytest.mark.parametrize(
    ("text", "mark", "A"),
    [
        ("area;price\n50;150.000\n80;240.000\n", ",", [[50, 150000], [80, 240000]]),
        ("area;price\n50;150.000\n80;240.000\n", ".", [[50, 150], [80, 240]]),
        ("area;price\n50;150,125\n", ",", [[50, 150.125]]),
        ("area\tprice\n50\t150.000\n80\t240.500\n", ",", [[50, 150000], [80, 240500]]),
        ('area,price\n50,"150,000"\n', ".", [[50, 150000]]),
        ("x\n1,5\n2,25\n", ",", [[1.5], [2.25]]),
    ],
)
def test_a_decimal_mark_that_nothing_proves(text, mark, A, read):
    with pytest.raises(InputError, match=r"line 2: .*--decimal"):
        read(text, "--b-ones")
    assert read(text, f"--b-ones --decimal {mark}").A == A


def test_one_number_proves_the_decimal_mark(read, file):
    assert read("area;price\n50;150.000\n80,5;240.000\n").b == [150000, 240000]
    assert read("area;price\n50;150.000\n80.5;240.000\n").b == [150, 240]
    assert read("area,price\n50,150.000\n").b == read("50\t150.125\n50\t150\n").b[1:] == [150]
    with pytest.raises(InputError, match=r"'80\.5' does not fit the decimal commas"):
        read("area;price\n80.5;240.000\n", "--b-ones --decimal ,")
    file("150.000\n240.000\n", "b.csv")
    with pytest.raises(InputError, match=r"b\.csv, line 1: .*--decimal"):
        read("1;50,5\n1;80\n", "b.csv")
    assert read("1;50,5\n1;80\n", "b.csv --decimal ,").b == [150000, 240000]


@pytest.mark.parametrize("code", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_that_need_no_flag(code, read):
    assert read(f"Größe in €,y\n{ROWS}".encode(code)).names == ["Größe in €"]


def test_other_encodings_are_named(read, file):
    assert read(f"цена,y\n{ROWS}".encode("cp1251"), "--b-ones --encoding cp1251").names[0] == "цена"
    late = ("name,x\n" + "".join(f"row {n},1\n" for n in range(40000)) + "é,2\n").encode("cp1252")
    with pytest.raises(InputError, match="pass --encoding"):
        read(late, "--b-ones")
    assert read(late, "--b-ones --encoding cp1252").b[-1] == 2
    market = "%%MatrixMarket matrix array real general\n% 据半\n1 1\n7\n".encode("shift_jis")
    assert read(market, "--b-ones --encoding shift_jis").A == [[7]]
    with pytest.raises(InputError, match="'hex' is no encoding"):
        read(ROWS, "--encoding hex")


@pytest.mark.parametrize("text", [FRAME.to_csv(), "1,2\n3,5\n"])
def test_b_was_forgotten(text, read):
    with pytest.raises(InputError, match=r"no right-hand side.*--b-column.*--b-ones"):
        read(text, "")
    assert read(text, "--b-ones").b[:2] == [3, 8]
    with pytest.raises(InputError, match="--b-ones makes b"):
        read(text, "--b-ones --b-column last")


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
    found = read(f"{top}\n1 1 4\n2 1 1\n2 2 3\n", "--triplets --header yes --b-ones")
    assert found.A == [[4, 0], [1, 3]]


def test_the_sizes_of_triplets_give_the_shape(read):
    words = "--triplets --b-ones"
    wide = [[4, 0, 0], [0, 3, 0], [0, 0, 0]]
    for top in ("3 3 2", "row col value\n3 3 2"):
        with pytest.raises(InputError, match="may give the sizes or an entry; pass --header yes"):
            read(f"{top}\n1 1 4\n2 2 3\n", words)
        assert wide == read(f"{top}\n1 1 4\n2 2 3\n", f"{words} --header yes").A
        assert read(f"{top}\n1 1 4\n2 2 3\n", f"{words} --as-written").b == [4, 3, 2]
    assert wide == read("3 3\n0 0 4\n1 1 3\n", words).A
    with pytest.raises(InputError, match="line 3: the row index 3 is out of range"):
        read("2 2\n1 1 4\n3 2 3\n", words)
    with pytest.raises(InputError, match="announces 5 entries, but there are 2"):
        read("3 3 5\n1 1 4\n2 2 3\n", f"{words} --header yes")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,\n3,5\n", "line 2, column 2: the cell is empty.*--drop-missing"),
        ("x,site,y\n1,up,2\n3,down,5\n", "'up' is not a number.*--categories.*--missing"),
        ("12,7,3\n1,2\n3,5\n4,9\n", "line 2: has 2 cells.*--skip-rows 1"),
        ("1,2\nx,y\n3,5\n4,9\n", "line 2, column 1: 'x' is not a number"),
        ("x,y\n5kg,2\n3,5\n4,9\n", "line 2, column 1: '5kg' is not a number"),
        ("x,y\n5kg,2\n3kg,5\nn.d.,9\n", "line 2, column 1: '5kg' is not a number"),
        ("x,y,z\nlow,low,7\n1,2,3\n4,5,9\n", "line 2, column 1: 'low' is not a number"),
        ("x,y\nlow,7\nlow,high\n3,5\n4,9\n", "line 2, column 1: 'low' is not a number"),
        ("x,y\n1,000,2\n3,500,7\n", "the header has 2 names, but line 2 has 3"),
        ("2021;2022;2023\n1500;1800;2100\n1700;1900;2300\n", "may name the columns"),
        ("x,y\n<5,n.d.\n3,5\n4,9\n", "line 2, column 1: '<5' is not a number"),
        ("x,y\n#1,2\n#2,5\n", "--comments no"),
    ],
)
def test_a_refusal_names_the_cause(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)
