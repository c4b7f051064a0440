"""No output is a file that the run reads, or that another output writes."""

import os
from pathlib import Path

import launch
import numpy as np
import pytest
from cluster.jobs import on_ranks

from dkz_mpi.run import main

FILES = {
    "A.csv": "2,0\n0,4\n",
    "b.csv": "2\n8\n",
    "x0.csv": "0\n0\n",
    "loads.csv": "u,v\n2,4\n8,4\n",
    "b.0.csv": "2\n",
    "b.1.csv": "8\n",
    "site00/b.csv": "2\n",
    "site01/b.csv": "8\n",
    "tree.json": '{"parents": [-1, 0]}',
}


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    os.symlink("b.1.csv", "soft.csv")
    os.link("b.1.csv", "hard.csv")
    os.symlink("loads.csv", "linked.0.csv")
    os.symlink("new.npy", "dangling")
    os.symlink(".", "here")


@pytest.mark.parametrize(
    ("words", "clash"),
    [
        ("loads.csv:u --out loads.csv", "--out B"),
        ("b.csv --report here/A.csv", "--report A"),
        ("b.csv --checkpoint b.csv", "--checkpoint B"),
        ("b.{rank}.csv --out b.0.csv", "--out B"),
        ("b.{rank}.csv --out b.2.csv", "--out B"),
        ("b.{rank}.csv:u --out here/b.2.csv", "--out B"),
        ("b.{rank}.csv --out soft.csv", "--out B"),
        ("b.{rank}.csv --out hard.csv", "--out B"),
        ("b.{rank}.csv --out b.{rank}.csv --no-gather", "--out B"),
        ("b.0.csv --out b.{rank}.csv --no-gather", "--out B"),
        ("b.1.csv --out b.{rank}.csv --no-gather", "--out B"),  # it would go as a stale part
        ("b.1.csv --coefficients b.{rank}.csv", "--coefficients B"),
        ("linked.{rank}.csv:u --out loads.csv", "--out B"),
        ("site{rank:02}/b.csv --out site01/b.csv", "--out B"),
        ("--bounds b.csv, --out b.csv", "--out --bounds"),
        ("--bounds 0,loads.csv:v --out loads.csv", "--out --bounds"),
        ("--row-weights b.csv --errors-out b.csv", "--errors-out --row-weights"),
        ("--penalty b.csv --damp 1 --errors-out b.csv", "--errors-out --penalty"),
        ("--out x.csv --errors-out x.csv", "--out --errors-out"),
        ("--tree tree.json --report tree.json", "--report --tree"),
        ("--x0 x0.csv --report x0.csv", "--report --x0"),
        ("--x0 loads.csv:u --out loads.csv", "--out --x0"),
        ("b.csv --x0 b.csv --out b.csv", "--out B"),
        ("--out new.npy --checkpoint dangling", "--out --checkpoint"),
        ("--out x.{rank}.npy --no-gather --report x.0.npy", "--out --report"),
        ("--report p.svg --plot ./p.svg", "--report --plot"),
    ],
)
def test_a_clash_is_refused_and_nothing_changes(capsys, words, clash):
    before = contents()
    assert main(["A.csv", *words.split()]) == 2
    assert "{} would overwrite {}: ".format(*clash.split()) in capsys.readouterr().err
    assert contents() == before


@pytest.mark.parametrize(
    ("words", "out"),
    [
        ("b.csv --x0 x0.csv --out x0.csv", "x0.csv"),
        ("b.{rank}.csv --out b.all.csv", "b.all.csv"),
        ("b.{rank}.csv --out b.00.csv", "b.00.csv"),
        ("b.csv --tree chain --report chain --bounds 0,9 --checkpoint 9 --out x.csv", "x.csv"),
    ],
)
def test_what_destroys_nothing_is_allowed(words, out):
    assert main(["A.csv", *words.split()]) == 0
    np.testing.assert_allclose(np.loadtxt(out), [1, 2], atol=1e-6)


@pytest.mark.parametrize(
    "out", ["../site01/b.1.csv", "x.{rank}.csv --no-gather"], ids=["rank 0's", "its own"]
)
def test_a_file_that_only_another_rank_reads_is_safe(out):
    for rank in range(2):
        os.rename(f"b.{rank}.csv", f"site0{rank}/b.{rank}.csv")
    os.symlink("b.1.csv", "site01/x.1.csv")
    before, words = contents(), ["../A.csv", "b.{rank}.csv", "--out", *out.split()]
    done = launch.run(*words, ranks=2, launcher=on_ranks('cd "site0$RANK" && exec "$@"'))
    assert (done.returncode, done.stderr.count("--out would overwrite B")) == (2, 1), done.stderr
    assert contents() == before
