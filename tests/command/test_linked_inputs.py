"""No output replaces a file in which an HDF5 input keeps its numbers."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest

from dkz_mpi.__main__ import main

A = np.diag([2.0, 4.0])


def write(path, **members):
    with h5py.File(path, "w") as file:
        file.update(members)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("data")
    write("data/0.h5", A=A, b=[2.0, 8.0])
    write("data/link.h5", A=h5py.ExternalLink("0.h5", "A"))
    write("chain.0.h5", A=h5py.ExternalLink("data/link.h5", "A"))
    write("group.h5", model=h5py.ExternalLink("data/0.h5", "/"))
    write("b.h5", b=h5py.ExternalLink("data/0.h5", "b"))
    write("loop.h5", A=A, again=h5py.ExternalLink("loop.h5", "/"))
    np.save("A.npy", A)
    layout = h5py.VirtualLayout(A.shape, float)
    layout[:] = h5py.VirtualSource("data/link.h5", "A", A.shape)
    with h5py.File("virtual.h5", "w") as file:
        file.create_virtual_dataset("A", layout)
    with h5py.File("raw.h5", "w") as file:
        file.create_dataset("A", A.shape, float, external=[("A.npy", 128, A.nbytes)])


@pytest.mark.parametrize(
    ("words", "out"),
    [
        ("data/link.h5", "data/0.h5"),
        ("chain.{rank}.h5", "data/0.h5"),
        ("group.h5:model/A", "data/0.h5"),
        ("virtual.h5", "data/0.h5"),
        ("raw.h5", "A.npy"),
        ("A.npy b.h5", "data/0.h5"),
        ("A.npy --x0 b.h5", "data/0.h5"),
    ],
)
def test_a_linked_file_is_kept(words, out, capsys):
    Path("x.npy").touch()
    ones = [] if words == "A.npy b.h5" else ["--b-ones"]
    assert main(["run", *words.split(), *ones, "--out", "x.npy"]) == 0
    before = contents()
    assert main(["run", *words.split(), "--out", out]) == 2
    assert f"links to {out}" in capsys.readouterr().err
    assert contents() == before


def test_a_file_that_only_passes_a_link_on_is_kept():
    before = contents()
    assert main(["run", "chain.0.h5", "--b-ones", "--out", "data/link.h5"]) == 2
    assert contents() == before


def test_a_shard_does_not_replace_a_linked_file(capsys):
    before = contents()
    assert main(["split", "chain.0.h5", "--parts", "1", "--out", "data/{rank}.h5"]) == 2
    assert "would overwrite the input" in capsys.readouterr().err
    assert contents() == before


def test_a_file_that_links_to_itself_is_solved():
    Path("x.npy").touch()
    assert main(["run", "loop.h5", "--b-ones", "--out", "x.npy"]) == 0
    np.testing.assert_allclose(np.load("x.npy"), [1, 1])
