"""Tables as spreadsheets, pandas, R and MATLAB save them."""

import numpy as np
import pytest
from whole import read_system

from dkz_mpi.errors import InputError

A = [[1.5, -2, 1234.5], [0, 4.25, 6]]
CLEAN = "1.5,-2,1234.5\n0,4.25,6\n"
GERMAN = "1,5;-2;1234,5\n0;4,25;6\n"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        *((CLEAN.encode(code), None) for code in ("utf-8-sig", "utf-16", "utf-16-le")),
        *((CLEAN.replace("\n", end), None) for end in ("\r\n", "\r", "\n\n", "\n,,\n")),
        *((CLEAN.replace(",", gap), None) for gap in (";", "\t", "  ", " , ", "|", " \t")),
        (CLEAN.replace("\n", ",\n"), None),
        (CLEAN.replace("1.5", "0.15D+01"), None),
        (CLEAN.replace("1234.5", '"1,234.5"'), None),
        ("# a # b \r\n" * 60 + CLEAN, None),
        (CLEAN.replace("\n", "\n,,\n", 1), None),
        ("# made by numpy\n" + CLEAN + "# end\n", None),
        (GERMAN, "commas as decimal marks"),
        (GERMAN.replace(";", "\t"), "commas as decimal marks"),
        (GERMAN.replace(";", " "), "commas as decimal marks"),
        (GERMAN.replace("1234", "1.234"), "commas as decimal marks"),
        (GERMAN.replace("1234", "1\xa0234"), "commas as decimal marks"),
        ('"1,5",-2,"1234,5"\n0,"4,25",6\n', "commas as decimal marks"),
        ("sep=;\n" + GERMAN, None),
        (("Größe;Maß;€\n" + GERMAN).encode("cp1252"), "line 1 is the header"),
        ("Run 7; 2024-05-01\n\nx,y,z\n" + CLEAN, "skipped 1 line above the table"),
        ("Results,,\n" + CLEAN, "skipped 1 line above the table"),
        ("Exported,2024\n" + CLEAN, "skipped 1 line"),
        ("x,y,z\n-,kg,m\n" + CLEAN, "a line of units"),
        (",,x,y,z\n,,1.5,-2,1234.5\n,,0,4.25,6\n", "header"),
        (",0,1,2\n0,1.5,-2,1234.5\n1,0,4.25,6\n", "skipped column 1"),
        (",x,y,z\n17,1.5,-2,1234.5\n4,0,4.25,6\n", "skipped column 1"),
        (" 0 1 2\n0 1.5 -2 1234.5\n1 0 4.25 6\n", "skipped column 1"),
        ("0,1,2\n1.5,-2.0,1234.5\n0.0,4.25,6.0\n", "line 1 is the header"),
        ('"","V1","V2","V3"\n"1",1.5,-2,1234.5\n"2",0,4.25,6\n', "skipped column 1"),
        ('"V1" "V2" "V3"\n"1" 1.5 -2 1234.5\n"2" 0 4.25 6\n', "skipped column 1"),
        ("id,x,y,z\n1,1.5,-2,1234.5\n2,0,4.25,6\n", "skipped column 1"),
        ("name\tx\ty\tz\nRun 1\t1.5\t-2\t1234.5\nRun 2\t0\t4.25\t6\n", "skipped column 1"),
        ('site,"x\n(kg)",y,z\n"up\n""top""",1.5,-2,1234.5\nlow,0,4.25,6\n', "line 1 is the header"),
        ("mass,1.5,-2,1234.5\nheat,0,4.25,6\n", "skipped column 1"),
        ("x,y,z,\n1.5,-2,1234.5,\n0,4.25,6,checked\n", "skipped column 4"),
        ("day,x,y,z\n2024-01-05,1.5,-2,1234.5\n2024-01-06,0,4.25,6\n", "skipped column 1"),
        ("_c0,x,y,z\n7,1.5,-2,1234.5\n3,0,4.25,6\n", "skipped column 1"),
        ("_c0,_c1,_c2\n" + CLEAN, "line 1 is the header"),
        ("x,y,z\n-,-,-\n" + CLEAN, "a line of units"),
        ("Source,meter,\nRows,2,\n\nsize,,cost\nx,y,z\n" + CLEAN, "skipped 3 lines above"),
        ("x y z\n[m] [s] [kg]\n" + CLEAN.replace(",", " "), "line 1 is the header"),
    ],
)
def test_resaved(content, note, file):
    system = read_system(file(content, "A.CSV"))
    np.testing.assert_array_equal(system.A, A)
    assert note is None or note in "; ".join(system.notes)


@pytest.mark.parametrize(
    "text",
    [
        "1+2i,-3.5i\n4,5e-1-1e+2i\n",
        "(1+2j) (-0-3.5j)\n(4+0j) (0.5+-100j)\n",
        "1.0 + 2.0im  0 - 3.5im\n4 + 0im  0.5 - 100im\n",
        "1+2J;-3,5J\n4;0,5-100J\n",
    ],
)
def test_complex(text, file):
    np.testing.assert_array_equal(read_system(file(text)).A, [[1 + 2j, -3.5j], [4, 0.5 - 100j]])


@pytest.mark.parametrize(
    "text",
    [
        "0\n1.5\n-2.25\n",
        "0,1.5,-2.25",
        "0\n1,5\n-2,25\n",
        "b\n0,0\n1,5\n-2,25\n",
        "0\n0.0\n1.5\n-2.25\n",
        ",0\n0,0.0\n1,1.5\n2,-2.25\n",
        '"x"\n"1" 0\n"2" 1.5\n"3" -2.25\n',
        "name,b\nRun 1,0\nRun 2,1.5\nRun 3,-2.25\n",
        "Loads, in kN\nb\n0\n1.5\n-2.25\n",
    ],
)
def test_right_hand_side(text, file, read_vector):
    system = read_system(file("1\n2\n3\n"), file(text, "b.csv"))
    assert system.b.tolist() == read_vector(file(text, "x.csv"))[0].tolist() == [0, 1.5, -2.25]


@pytest.mark.parametrize(
    "text", ["0,1\n1,0\n", "1,2,3\n3,4,5\n4,6,8\n", "1,5\n2,6\n3,7\n", "0,1\n0.5,2.5\n"]
)
def test_equations_that_look_like_labels_stay(text, file):
    np.testing.assert_array_equal(
        read_system(file(text)).A, np.loadtxt(text.split(), delimiter=",")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        ("1,2,\n4,5,6\n", "line 1, column 3: the cell is empty"),
        (",2,3\n4,5,6\n", "line 1, column 1: the cell is empty"),
        ("1\t\t3\n4\t5\t6\n", "line 1, column 2: the cell is empty"),
        ("1,\n2,\n3,4\n", "line 1, column 2: the cell is empty"),
        ("x,b\n,1\n,2\n", "line 2, column 1: the cell is empty"),
        ("x,b\n1,\n2,\n", "line 2, column 2: the cell is empty"),
        ("1,2,3\n4,5\n7,8,9\n", "line 2: has 2 cells, but line 1 has 3"),
        ("1,2\n4,5,6\n7,8,9\n", "line 2: has 3 cells, but line 1 has 2"),
        ("1 2 3\n\n4 5", "line 3: has 2 cells.*truncated"),
        ("abc,2,3\n4,5,6\n", "line 1, column 1: 'abc' is not a number"),
        ("1,abc,def\n4,5,6\n", "line 1, column 2: 'abc' is not a number"),
        ("x\ty\nabout 4\t2\n4\t5\n", "line 2, column 1: 'about 4' is not a number"),
        ("r1,1,oops\nr2,3,4\nr3,5,6\n", "line 1, column 3: 'oops'"),
        ("NaN,NaN\n1,2\n", "line 1, column 1: the value is NaN"),
        ("#N/A,2\n3,4\n", "line 1, column 1: '#N/A' marks a missing value"),
        ("NA\n3\n", "line 1, column 1: 'NA' marks a missing value"),
        ("5%,1\n7%,2\n", "line 1, column 1: '5%' is not a number"),
        ("1,2\n3,(4)\n", r"line 2, column 2: '\(4\)' is not a number"),
        ("1,2\n3,4\n2 rows\n", "line 3: '2 rows' is not a row of numbers"),
        ("1,5;2.5\n3;4\n", "line 1, column 2: '2.5' does not fit the decimal commas"),
        ("1,234\t5\n6\t7\n", "line 1.*'1,234' may divide decimals or thousands"),
        ("0,1,2\n7,3,2\n", "line 1: '0,1,2' may be column numbers or an equation"),
        ("a,b,c,d\n1,2,3\n", "line 1: the header has 4 names"),
        ("row,col,value\n1,1,2.5\n", "list of entries"),
        ("a,b\n1,2\n3,4\nx,y,z\n1,2,3\n4,5,6\n7,8,0\n", "line 2: begins rows of numbers above"),
        ("Bonn,2\nUlm,3,10\nHof,4,5\n", "line 2: has 3 cells, but line 1 has 2"),
        ("x\n1,5\n2,5\n", "line 2: the comma .* --decimal"),
        ("Run 1,5\nRun 2,7\n", "line 1: the comma .* --decimal"),
        ("x,y\n", "no rows of numbers"),
        (" \n", "is empty"),
    ],
)
def test_fault_is_placed(text, message, file):
    with pytest.raises(InputError, match=rf"A\.csv.*{message}"):
        read_system(file(text))


@pytest.mark.parametrize("text", ["1,2\n3,4\n", "4,500\n7\n", "4,500\n7,250\n"])
def test_ambiguous_vector(text, file, read_vector):
    with pytest.raises(InputError, match=r"line 1.* may "):
        read_vector(file(text))


def test_decimal_commas_in_A_settle_those_in_b(file):
    assert read_system(file(GERMAN), file("1,2\n3,4\n", "b.csv")).b.tolist() == [1.2, 3.4]


def test_fault_far_down_a_large_table(file):
    with pytest.raises(InputError, match="line 30001, column 2"):
        read_system(file(("1.25," * 19 + "3\n") * 30000 + "1," + ",1" * 18 + "\n"))


def test_b_column(file, read_vector):
    path = file(",x,Load,y\n0,1,2,3\n1,4,5,6\n")
    for name, A, b in [("load", [[1, 3], [4, 6]], [2, 5]), ("last", [[1, 2], [4, 5]], [3, 6])]:
        system = read_system(path, b_column=name)
        assert (system.A.tolist(), system.b.tolist()) == (A, b)
    assert read_vector(f"{path}:y")[0].tolist() == [3, 6]
    with pytest.raises(InputError, match="no columns named 'b', among 'x', 'Load', 'y'"):
        read_system(path, b_column="b")
    with pytest.raises(InputError, match="drop one"):
        read_system(path, path, b_column="y")
    assert read_system(file("# x b\n1 2\n"), b_column="b").b.tolist() == [2]


def test_bounds_may_be_infinite_but_not_nan(file, read_vector):
    assert read_vector(file("-Inf\n2\n"), allow_infinite=True)[0].tolist() == [-np.inf, 2]
    with pytest.raises(InputError, match=r"line 2.*NaN"):
        read_vector(file("1\nnan\n"), allow_infinite=True)
