"""Shards in which rows that share columns lie together."""

import launch
import numpy as np
import pytest
from scipy import sparse
from whole import read_system

from dkz_mpi import memory
from dkz_mpi.errors import InputError
from dkz_mpi.io.shards.splitting import split_system


@pytest.fixture
def split(tmp_path, save, capfd):
    """`split(A, parts)` checks that the shards hold the system, and returns them with the notes."""

    def run(A, parts, form="csr.npz"):
        b, out = np.arange(1.0, A.shape[0] + 1), f"{tmp_path}/{{rank}}.npz"
        files = save(tmp_path / form, A), save(tmp_path / "b.c.npy", b)
        shards, notes = split_system(*files, out, parts, partition=True)
        system = read_system(out)
        order = system.b.astype(int) - 1
        assert sorted(order) == list(range(len(b))) and len(shards) == parts
        assert (sparse.csr_array(system.A) != sparse.csr_array(A)[order]).nnz == 0
        for shard in shards:
            with np.load(shard.path) as members:
                assert list(members.get("row", shard.rows)) == list(order[shard.rows])
        assert capfd.readouterr() == ("", "")  # METIS prints its complaints
        return [sparse.csr_array(system.A)[s.rows.start : s.rows.stop] for s in shards], notes

    return run


def halo(blocks):
    touched = [set(block.indices) for block in blocks]
    return sum(map(len, touched)) - len(set().union(*touched))


def in_order(A, parts):
    return [A[rows] for rows in np.array_split(range(A.shape[0]), parts)]


def grid(size):
    """Differences between neighbours on a square grid: twice as many rows as columns."""
    step = sparse.eye_array(size - 1, size) - 2 * sparse.eye_array(size - 1, size, k=1)
    same = sparse.eye_array(size)
    A = sparse.vstack([sparse.kron(step, same, "csr"), sparse.kron(same, step, "csr")], "csr")
    return A[np.argsort(A.indices[A.indptr[:-1]], kind="stable")]


def shuffled(A):
    rng = np.random.default_rng(0)
    return sparse.csr_array(A)[rng.permutation(A.shape[0])][:, rng.permutation(A.shape[1])]


@pytest.mark.parametrize("parts", [2, 7, 16])
@pytest.mark.parametrize("kind", ["tall", "wide", "complex"])
def test_shuffled_grid_gets_a_thin_halo(split, kind, parts):
    A = {"tall": grid(30), "wide": sparse.csr_array(grid(30).T), "complex": 1j * grid(30)}[kind]
    blocks, (note,) = split(shuffled(A), parts)
    assert halo(blocks) <= 1.5 * halo(in_order(A, parts))
    assert note.endswith(f"and {halo(blocks):,} partitioned")
    assert max(block.nnz for block in blocks) <= 1.03 * A.nnz / parts + 4


def test_dense_and_empty_rows_and_columns(split):
    A = sparse.hstack([grid(30), np.ones((1740, 2)), sparse.csr_array((1740, 50))])
    A = sparse.vstack([A, np.ones((2, 952)), sparse.csr_array((300, 952))])
    blocks, _ = split(shuffled(A), 16)
    ordinary = [block[np.diff(block.indptr) < 900] for block in blocks]
    assert halo(ordinary) < halo(in_order(grid(30), 16))
    assert sorted(block.nnz for block in blocks)[-3] < 1.1 * A.nnz / 16
    assert max(block.nnz for block in blocks) < 1.2 * 952


def test_independent_systems_come_apart(split):
    blocks, _ = split(shuffled(sparse.block_diag([grid(6)] * 8)), 4, "csr.h5")
    assert halo(blocks) == 0


def test_rows_are_swept_as_a_front(split):
    A = sparse.diags_array([np.arange(1.0, 101), np.ones(100)], offsets=[0, 1], shape=(100, 101))
    for block in split(shuffled(A), 3)[0]:
        assert set(abs(np.diff(block.sum(axis=1)))) == {1}


def test_any_small_matrix(split):
    rng = np.random.default_rng(0)
    for _ in range(12):
        m, n, parts = rng.integers(1, [25, 25, 9]).tolist()
        A = (rng.random((m, n)) < rng.random((m, 1)) ** rng.integers(1, 9)).astype(float)
        blocks, _ = split(A, parts)
        assert sum(block.shape[0] > 0 for block in blocks) == min(m, parts)
        assert max(block.nnz for block in blocks) <= 1.03 * A.sum() / parts + 2 * A.sum(1).max()


def test_same_shards_each_time(split):
    first, second = (split(shuffled(grid(20)), 5, "coordinate.mtx")[0] for _ in range(2))
    assert (sparse.vstack(first) != sparse.vstack(second)).nnz == 0


@pytest.mark.parametrize(
    ("A", "parts", "form", "note"),
    [
        (np.eye(6), 2, "c.npy", "is dense, so --partition has nothing to gain"),
        (np.ones((6, 3)), 2, "csr.npz", "the halo is 3 in the given order, and partitioning finds"),
        (np.ones((2, 3)), 5, "csr.npz", "the halo is 3 in the given order, and partitioning finds"),
        (np.zeros((6, 3)), 2, "csr.npz", "the halo is 0 "),
    ],
)
def test_nothing_to_gain(split, A, parts, form, note, tmp_path):
    assert note in split(A, parts, form)[1][0]
    system = read_system(tmp_path / "{rank}.npz", tmp_path / "b.c.npy")
    assert system.b.tolist() == list(range(1, len(A) + 1))


def test_b_in_the_old_order_is_refused(split, tmp_path):
    split(shuffled(grid(6)), 2)
    with pytest.raises(InputError, match=r"b\.c\.npy: does not fit the shards"):
        read_system(tmp_path / "{rank}.npz", tmp_path / "b.c.npy")
    for number in range(2):
        with np.load(tmp_path / f"{number}.npz") as members:
            np.save(tmp_path / f"b{number}.npy", members["row"] + 1)
    again = read_system(tmp_path / "{rank}.npz", tmp_path / "b{rank}.npy")
    assert (again.b == read_system(tmp_path / "{rank}.npz").b).all()


def test_fault_is_placed_in_the_given_order(split):
    A = shuffled(grid(6))
    A.data[A.indptr[17]] = np.nan
    with pytest.raises(InputError, match="row 18, "):
        split(A, 2)


def test_larger_than_memory(split, monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 20 * 10**6)
    with pytest.raises(InputError, match=r"partitioning 79600 rows .* MB of memory.* is 20 MB"):
        split(grid(200), 2)


def test_command(split, save, tmp_path):
    A, x = shuffled(grid(6)), np.arange(36.0)
    files = save(tmp_path / "csr.npz", A), save(tmp_path / "b.c.npy", A @ x)
    flags = "--parts", 3, "--partition", "--out", "s{rank}.npz"
    assert (
        "the halo is" in launch.python("-m", "dkz_mpi.split", *files, *flags, cwd=tmp_path).stdout
    )
    system = read_system(tmp_path / "s{rank}.npz")
    np.testing.assert_allclose(system.A @ x, system.b)
