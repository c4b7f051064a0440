"""Tree files, as editors save them and as people mistype them."""

import numpy as np
import pytest

from dkz_mpi.errors import InputError
from dkz_mpi.io.readers.tree_file import read_tree
from dkz_mpi.run import main

CLEAN = '{\n"parents": [-1, 0, 0],\n"weights": [1, 0.25, 0.75]\n}\n'


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le")),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("{", '{"version": 1, // the "first"'),
        CLEAN.replace("0.75]", "0.75,], /* two\nlines */"),
    ],
)
def test_resaved(content, file):
    tree = read_tree(file(content, "tree.JSON"))
    assert (tree.parents, tree.weights) == ((-1, 0, 0), (1, 0.25, 0.75))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"parents": [-1, 2, 1]}', "cycle"),
        ('{"parents": [-1, -1]}', "more than one root"),
        (CLEAN.replace("0.75", "0.5"), "sum to 0.75"),
        (CLEAN.replace("0.75", "NaN"), r"weights\[2\] must be a finite number"),
        (CLEAN.replace("weights", "wieghts"), "'wieghts'; the keys are parents, weights"),
        (CLEAN.replace("weights", "parents"), "'parents' is given twice"),
        (CLEAN.replace("],", "]"), "line 3, column 1: .*Expecting ','"),
        (CLEAN.replace('"', "'"), "line 2, column 1: .*double quotes"),
        (CLEAN[:-5], "truncated"),
        ('{"version": 2, "nodes": []}', "version 2.*upgrade"),
        ("[-1, 0]", "one JSON object"),
        pytest.param("[" * 100000, "nested too deeply", id="deep"),
        ("", "is empty"),
    ],
)
def test_fault(text, message, file):
    with pytest.raises(InputError, match=rf"tree\.json.*{message}"):
        read_tree(file(text, "tree.json"))


def test_the_command_reads_it_in_the_given_encoding(file):
    path = file(f"// 据半\n{CLEAN}".encode("shift_jis"), "tree.json")
    assert main(["--tree", path]) == 2
    assert main(["--tree", path, "--encoding", "shift_jis"]) == 0


def test_damage_gives_a_message_or_a_tree(file):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        data = bytearray(CLEAN.encode())
        data[rng.integers(len(data))] = rng.choice(list(b'\0\xff"[]{},:-0129e/ '))
        try:
            assert read_tree(file(bytes(data), "tree.json")).parents.count(-1) == 1
        except InputError as error:
            assert "tree.json" in str(error) and "\n" not in str(error)
            refused += 1
    assert refused > 300
