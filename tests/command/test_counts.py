"""Counts on the command line: how they may be written, and how large they may be."""

import json
import os
from types import SimpleNamespace

import numpy as np
import pytest

from dkz_mpi.__main__ import main

SPLIT = ["split", "A.npy", "--out", "{rank}.npz", "--parts"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", np.eye(2))


def test_maxiter_may_have_an_exponent(tmp_path):
    assert main(["run", "--maxiter", "1e4"]) == 0
    assert main(["run", "--maxiter", "1.2e1", "--rtol", "0", "--report", "r.json"]) == 1
    assert json.loads((tmp_path / "r.json").read_text())["iterations"] == 12


@pytest.mark.parametrize("count", ["1.5", "1e-4", "1e999", "many"])
def test_maxiter_must_be_whole(count, capsys):
    assert main(["run", "--maxiter", count]) == 2
    assert "maxiter must be a whole number" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "limit"), [(SPLIT, "100,000"), (["experiments", "--draws"], "10,000")]
)
def test_a_huge_count_is_refused_at_once(words, limit, capsys):
    assert main([*words, "1000000000"]) == 2
    assert f"{words[-1]} is 1,000,000,000, and the limit is {limit}\n" in capsys.readouterr().err
    assert os.listdir() == ["A.npy"]


def test_shards_whose_labels_would_fill_the_disk_are_refused(monkeypatch, capsys):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=10**9))
    assert main([*SPLIT, "20000"]) == 2
    assert "20,000 shards would take 1.2 GB of disk" in capsys.readouterr().err
    assert os.listdir() == ["A.npy"]


def test_an_x_too_long_for_matlab_goes_to_a_spare_file(monkeypatch, capsys):
    monkeypatch.setattr("dkz_mpi.io.output.solution._MOST_IN_MAT", 32)
    assert main(["run", "A.npy", "--b-ones", "--out", "x.mat"]) == 0
    assert main(["run", "A.npy", "A.npy", "--out", "x.mat"]) == 2
    message = capsys.readouterr().err
    assert "at most 2 GB" in message and np.load(message.split()[-1]) == pytest.approx(np.eye(2))
