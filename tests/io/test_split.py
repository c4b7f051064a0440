"""The split command, and the shards that it writes."""

import json
import os
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import launch
import numpy as np
import pytest
import scipy.io
from scipy import sparse
from whole import read_system

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.shards import sorting, splitting
from dkz_mpi.io.shards.splitting import split_system
from dkz_mpi.io.text import decode

VERSION_1 = Path(__file__).parent / "data" / "version1.{rank}.npz"


@pytest.fixture
def small_runs(monkeypatch):
    monkeypatch.setattr(sorting, "RUN", 16)
    monkeypatch.setattr(sorting, "_BINS", 6)
    monkeypatch.setattr(splitting, "TILE", 9)
    monkeypatch.setattr(decode, "BLOCK", 200)


def test_shards_add_up_to_the_system(form, save, draw, dense, tmp_path, small_runs):
    for seed, (m, parts) in enumerate([(17, 3), (2, 4)]):
        A, b, out = draw(seed, m, 5), np.arange(1.0, m + 1), f"{tmp_path}/{seed}/A.{{rank:02}}.npz"
        split_system(save(tmp_path / form, A), save(tmp_path / "b.c.npy", b), out, parts)
        assert sorted(os.listdir(tmp_path / str(seed))) == [f"A.0{n}.npz" for n in range(parts)]
        system = read_system(out)
        np.testing.assert_array_equal(dense(system.A), A, strict=True)
        np.testing.assert_array_equal(system.b, b)


def test_unsorted_symmetric_file_with_repeats(file, tmp_path, small_runs):
    entries = np.sort(np.random.default_rng(0).integers(1, 30, (200, 2)))
    lines = "".join(f"{j} {i} {i - 2 * j}\n" for i, j in entries)
    path = file(f"%%MatrixMarket matrix coordinate real symmetric\n40 40 200\n{lines}", "A.mtx")
    shards, notes = split_system(path, None, f"{tmp_path}/{{rank}}.npz", 4)
    expected = sparse.csr_array(scipy.io.mmread(path))
    for shard in shards:  # SciPy can open a shard too
        assert (sparse.load_npz(shard.path) != expected[shard.rows]).nnz == 0
        assert abs(shard.entries - expected.nnz / 4) <= np.diff(expected.indptr).max()
    assert "repeat a position" in notes[0]
    assert "b = A·1" in read_system(f"{tmp_path}/{{rank}}.npz").notes[-1]


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "RUN", 4000)
    monkeypatch.setattr(sorting, "_BINS", 1000)
    monkeypatch.setattr(splitting, "TILE", 4000)
    monkeypatch.setattr(decode, "BLOCK", 40000)
    peaks = []
    for rows in (100, 3000, 18000):
        places = np.random.default_rng(0).integers(rows, size=(2, 5 * rows))
        scipy.io.mmwrite(tmp_path / "A.mtx", sparse.coo_array((np.ones(5 * rows), tuple(places))))
        tracemalloc.start()
        split_system(f"{tmp_path}/A.mtx", None, f"{tmp_path}/{{rank}}.npz", 2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


@pytest.mark.parametrize("seed", range(6))
def test_balance(seed, save, tmp_path):
    rng = np.random.default_rng(seed)
    lengths = rng.choice([0, 1, 2, 30], size=rng.integers(1, 60))
    A = (np.arange(30) < lengths[:, None]).astype(float)
    source = open_system(World(), save(tmp_path / "csr.npz", A), b_ones=True)
    for parts in (1, 2, 7, len(A), len(A) + 2):
        counts = source.balance(parts)
        assert len(counts) == parts and sum(counts) == len(A)
        assert min(counts) > 0 or parts > len(A)
        loads = [part.sum() for part in np.split(lengths, np.cumsum(counts)[:-1])]
        assert max(loads) <= lengths.sum() / parts + 30


def test_files_of_mixed_kinds_stack(tmp_path):
    (tmp_path / "0").write_text("1,2i\n")
    (tmp_path / "1").write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n2 1 3\n")
    assert read_system(tmp_path / "{rank}", files=2).A.toarray().tolist() == [
        [1, 2j],
        [0, 0],
        [3, 0],
    ]


def test_version_1_stays_readable():
    system = read_system(VERSION_1)
    assert system.A.toarray().tolist() == [[4, 0, -1.5], [0, 2.25, 0], [1, 0, 8]]
    assert system.b.tolist() == [1, 2, 3]


def test_version_2_stays_readable():
    source = open_system(World(), str(VERSION_1).replace("version1", "version2"))
    (rows,) = source.load([range(3)])
    assert (source.column_names, source.side_names) == (["p", "q"], ["winter", "summer"])
    assert rows.A.tolist() == [[1, 0], [0, 2], [1, 1]]
    assert rows.b.tolist() == [[1, 10], [4, 40], [3, 30]]


@pytest.mark.parametrize("sides", [1, 2])
def test_only_several_sides_need_version_2(sides, save, tmp_path):
    a, b = save(tmp_path / "c.npy", np.eye(3)), save(tmp_path / "b.c.npy", np.ones((3, sides)))
    (shard,), _ = split_system(a, b, f"{tmp_path}/{{rank}}.npz", 1)
    with zipfile.ZipFile(shard.path) as archive:
        assert json.loads(archive.read("shard.json"))["version"] == sides


def test_part_of_a_set_never_passes_as_the_whole(save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for out in ("s{rank}.npz", "other{rank}.npz"):
        split_system(save("c.npy", np.eye(8)), None, out, 4)
    with pytest.raises(InputError, match="only shard 0 of 4"):
        read_system("s0.npz")
    for source, message in [("s2.npz", "holds shard 2, not shard 3"), ("other3.npz", "same split")]:
        shutil.copy(source, "s3.npz")
        with pytest.raises(InputError, match=message):
            read_system("s{rank}.npz")
    os.remove("s3.npz")
    os.remove("s0.npz")
    with pytest.raises(InputError, match=r"shard 0, 3 of the 4 .* rows are missing"):
        read_system("s{rank}.npz")
    split_system("c.npy", None, "other{rank}.npz", 2)  # leaves two of the earlier split behind
    assert (np.eye(8) == read_system("other{rank}.npz").A).all()


def test_newer_version_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "0.npz", "w") as archive:
        archive.writestr("shard.json", json.dumps({"version": 3}))
    with pytest.raises(InputError, match=r"version 3.*upgrade"):
        read_system(tmp_path / "{rank}.npz")


def test_failed_split_leaves_the_earlier_shards(save, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    split_system(save("c.npy", np.eye(4)), None, "s/{rank}.npz", 2)
    with pytest.raises(InputError, match="row 4, column 4"):
        split_system(save("c.npy", np.diag([2, 2, 2, np.nan])), None, "s/{rank}.npz", 2)
    assert sorted(os.listdir("s")) == ["0.npz", "1.npz"]
    assert (np.eye(4) == read_system("s/{rank}.npz").A).all()


def test_larger_than_the_disk(file, tmp_path):
    path = file(f"%%MatrixMarket matrix coordinate real general\n{10**17} 2 1\n1 1 1\n", "A.mtx")
    with pytest.raises(InputError, match="800 PB of disk, and the limit"):
        split_system(path, None, f"{tmp_path}/{{rank}}.npz", 2)
    assert os.listdir(tmp_path) == ["A.mtx"]


def test_x_need_not_fit_on_the_machine_that_splits(file, tmp_path):
    text = f"%%MatrixMarket matrix coordinate real general\n2 {10**14} 2\n1 1 3\n2 {10**14} 4\n"
    shards, _ = split_system(file(text, "A.mtx"), None, f"{tmp_path}/{{rank}}.npz", 2)
    assert sparse.load_npz(shards[1].path).indices.tolist() == [10**14 - 1]


def test_command(file, tmp_path):
    file("x,y,b\n1,2,3\n4,5,6\n")

    def split(*args):
        return launch.python("-m", "dkz_mpi.split", *args, cwd=tmp_path)

    done = split("A.csv", "--b-column", "b", "--parts", 2, "--out", "s/{rank}.npz")
    assert done.returncode == 0 and "s/1.npz: 1 row, 2 entries" in done.stdout
    assert read_system(tmp_path / "s/{rank}.npz").b.tolist() == [3, 6]
    for args, message in [
        (("A.csv", "--parts", 2, "--out", "s.npz"), "needs {rank}"),
        (("A.csv", "--parts", 0, "--out", "{rank}.npz"), "--parts"),
        (("B.csv", "--parts", 2, "--out", "{rank}.npz"), "no such file"),
    ]:
        done = split(*args)
        assert done.returncode == 2 and done.stderr.count("\n") == 1
        assert done.stderr.startswith("dkz: error: ") and message in done.stderr
