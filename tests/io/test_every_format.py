"""What holds for all formats: values come back exactly, and damage never gets past a message."""

import shutil
from pathlib import Path

import launch
import numpy as np
import pytest
from scipy import sparse
from whole import read_system

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.readers import npy, stored


def test_round_trip(form, save, draw, dense, tmp_path):
    for seed, (m, n) in enumerate(
        [(1, 1), (1, 5), (6, 1), (4, 4), (9, 3), (3, 9), (5, 5), (17, 11)]
    ):
        A = draw(seed, m, n)
        system = read_system(save(tmp_path / f"{seed}{form}", A))
        np.testing.assert_array_equal(dense(system.A), A, strict=True)
        np.testing.assert_allclose(system.b, A.sum(axis=1), atol=1e-14 * abs(A).max())
        assert any("b = A·1" in note for note in system.notes)
        if sparse.issparse(system.A):
            assert isinstance(system.A, sparse.csr_array) and system.A.has_canonical_format
            assert system.A.indices.dtype == system.A.indptr.dtype == np.int32
        else:
            assert system.A.flags.c_contiguous and system.A.dtype.isnative


@pytest.mark.parametrize("shape", [(5, 1), (1, 5)])
def test_vector_as_row_or_column(form, shape, save, draw, tmp_path, read_vector):
    b = draw(3, *shape)
    path = save(tmp_path / f"b{form}", b)
    np.testing.assert_array_equal(read_vector(path)[0], b.ravel(), strict=True)
    np.testing.assert_array_equal(
        read_system(save(tmp_path / "c.npy", np.eye(5)), path).b, b.ravel()
    )
    with pytest.raises(InputError, match=r"b has 5 entries, but .*c\.npy has 3 rows"):
        read_system(save(tmp_path / "c.npy", np.eye(3)), path)


def test_any_ranges_across_tiles(form, save, draw, dense, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "TILE", 5)
    monkeypatch.setattr(npy, "_SHORT_LINE", 12)
    for seed, shape in enumerate([(23, 7), (11, 19), (11, 2)]):
        A = draw(seed, *shape)
        path = save(tmp_path / f"{seed}{form}", A)
        for ranges in ([range(8, 11), range(0), range(1, 7)], [range(2, 3)]):
            source = open_system(World(), path, b_column="last")
            for rows, loaded in zip(filter(None, ranges), source.load(ranges), strict=True):
                assert loaded.start == rows.start
                np.testing.assert_array_equal(dense(loaded.A), A[rows, :-1])
                np.testing.assert_array_equal(loaded.b, A[rows, -1])


@pytest.mark.parametrize("name", ["A.DAT", "A", "a b:c [1].é"])
def test_name_does_not_matter(form, name, save, draw, dense, tmp_path):
    A = draw(0, 4, 3)
    path = shutil.move(save(tmp_path / form, A), tmp_path / (name + ".MAT" * (form == "v4.mat")))
    np.testing.assert_array_equal(dense(read_system(path).A), A)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_entry_is_placed(form, bad, save, tmp_path):
    A = np.ones((4, 3))
    A[2, 1] = bad
    with pytest.raises(InputError, match=rf"{form}.*(row 3, column 2|line \d+).*(NaN|finite)"):
        read_system(save(tmp_path / form, A))


def test_truncation_is_refused(form, save, draw, dense, tmp_path):
    A = draw(0, 5, 4)
    path = Path(save(tmp_path / form, A))
    whole = path.read_bytes()
    for size in {
        *np.random.default_rng(0).integers(len(whole), size=25),
        *range(len(whole) - 8, len(whole)),
    }:
        path.write_bytes(whole[:size])
        try:
            found = dense(read_system(path).A)
        except InputError as error:
            assert form in str(error)
            continue
        if form.endswith((".csv", ".txt")):  # a table has no count of its rows
            assert len(found) < 4 or np.array_equal(found, A[: len(found)])
        else:
            np.testing.assert_array_equal(found, A)


def test_damage_gives_a_message_or_a_matrix(form, save, draw, dense, tmp_path):
    rng = np.random.default_rng(1)
    A = draw(1, 5, 4)
    path = Path(save(tmp_path / form, A))
    whole, refused = path.read_bytes(), 0
    for trial in range(60):
        data, at = bytearray(whole), int(rng.integers(len(whole)))
        junk = bytes(rng.choice(list(b'\0\xff\n -.,;9e%x"'), rng.integers(1, 4)).tolist())
        data[at : at + [0, len(junk), 30][trial % 3]] = junk
        path.write_bytes(data)
        try:
            found = dense(read_system(path).A)
        except InputError as error:
            assert form in str(error) and "\n" not in str(error)
            refused += 1
            continue
        assert np.isfinite(found).all()
        if form.endswith((".npz", ".gz")):  # these have checksums
            np.testing.assert_array_equal(found, A)
    assert refused > 10


def test_dense_npy_needs_no_heavy_import(tmp_path):
    np.save(tmp_path / "A.npy", np.eye(2))
    script = (
        "import sys, whole; from dkz_mpi.io.readers import tree_file;"
        "import dkz_mpi.io.output.solution, dkz_mpi.io.shards.splitting;"
        "whole.read_system(sys.argv[1]); print({'scipy', 'h5py', 'mpi4py'} & set(sys.modules))"
    )
    assert launch.python("-c", script, tmp_path / "A.npy").stdout == "set()\n"
