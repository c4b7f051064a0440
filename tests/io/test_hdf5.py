"""HDF5 datasets whose numbers are elsewhere, packed, or behind a lock or a filter."""

import errno
import os

import h5py
import numpy as np
import pytest
from whole import read_system

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.distribute.vectors import read_penalty

A = np.arange(1.0, 9).reshape(4, 2)


@pytest.fixture
def write(tmp_path):
    def datasets(name="A.h5", attributes=(), **arrays):
        with h5py.File(tmp_path / name, "w") as file:
            file.update(arrays)
            for key in (key for key in arrays if key in ("A", "part")):
                file[key].attrs["encoding-type"] = "array"  # AnnData's, which is row-major
            file[[*arrays][-1]].attrs.update(attributes)
        return str(tmp_path / name)

    return datasets


def virtual(path, *sources):
    layout = h5py.VirtualLayout(A.shape, float)
    for rows, source in zip(np.array_split(range(len(A)), len(sources)), sources, strict=True):
        layout[rows[0] : rows[-1] + 1] = source
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("A", layout).attrs["encoding-type"] = "array"
    return path


def test_virtual_dataset(write, tmp_path):
    def unwritten():
        with h5py.File(tmp_path / "top.h5", "w") as file:
            file.create_dataset("part", (2, 2), float)

    write("top.h5", part=A[:2]), write("all.h5", part=A)
    top, moved = h5py.VirtualSource("top.h5", "part", (2, 2)), "/absent/all.h5"
    inner = virtual(tmp_path / "inner.h5", top, h5py.VirtualSource(moved, "part", A.shape)[2:])
    outer = virtual(tmp_path / "outer.h5", h5py.VirtualSource("inner.h5", "A", A.shape))
    for change, message in [
        (lambda: write("all.h5", part=A[:3]), "all.h5:part' is too small"),
        (lambda: write("top.h5", part=A[:1]), "top.h5:part' is too small"),
        (unwritten, "top.h5:part: this 2 x 2 dataset was never written"),
        (lambda: write("top.h5", other=A[:2]), "top.h5:part' is missing"),
        (lambda: os.remove(tmp_path / "top.h5"), "top.h5:part' is missing"),
    ]:
        write("top.h5", part=A[:2]), write("all.h5", part=A)
        assert (read_system(inner).A == A).all() and (read_system(outer).A == A).all()
        change()
        for path in (inner, outer):
            with pytest.raises(InputError, match=message):
                read_system(path)
    with pytest.raises(InputError, match="nest deeper"):
        read_system(virtual(inner, h5py.VirtualSource(".", "A", A.shape)))


def test_external_storage_and_links(tmp_path):
    (raw := tmp_path / "raw").write_bytes(A.tobytes())
    with h5py.File(path := tmp_path / "A.h5", "w") as file:
        file.create_dataset("A", A.shape, float, external=[(str(raw), 0, h5py.h5f.UNLIMITED)])
        file["A"].attrs["encoding-type"] = "array"
        file["unused"] = h5py.SoftLink("/nowhere")
    assert (read_system(path).A == A).all()
    with h5py.File(path, "a") as file:
        file["b"] = h5py.ExternalLink("absent.h5", "b")
    with pytest.raises(InputError, match=r"A\.h5:b: is a link"):
        read_system(path)
    raw.write_bytes(A[:3].tobytes())
    with pytest.raises(InputError, match="raw', which is missing or truncated"):
        read_system(path)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([[2, -4]]), {"scale_factor": np.float32([0.5]), "add_offset": 10}, [11, 8]),
        (np.float32([[1, 3]]), {"scale_factor": 0.1}, [0.1, 3 * 0.1]),
        (np.int8([[1, -1]]), {"_Unsigned": "true", "add_offset": 1.0}, [2, 256]),
        (np.array([[1.0, 0]]), {"_FillValue": 9.0, "missing_value": -999}, [1, 0]),
    ],
)
def test_packed_numbers(stored, attributes, expected, write):
    assert read_system(write(A=stored, attributes=attributes)).A.tolist() == [expected]


@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_marked_as_missing(key, write):
    path = write(A=A, b=np.int16([2, -99, 4, 6]), attributes={key: -99, "scale_factor": 0.5})
    with pytest.raises(InputError, match=r"b: entry 2 .* marked as missing"):
        read_system(path)
    (rows,) = open_system(World(), path, allow_nan_b=True).load([range(4)])
    np.testing.assert_array_equal(rows.b, [1, np.nan, 2, 3])
    with pytest.raises(InputError, match="scale_factor is not one finite number"):
        read_system(write(A=A, attributes={"scale_factor": [1, 2]}))


def test_only_some_records_are_complex(write, tmp_path):
    for names in ("r,i", "re,im", "Real,Imag", "real,imaginary"):
        assert (read_system(write(A=np.rec.fromarrays([A, -A], names=names))).A == A - 1j * A).all()
    for names in ("radius,intensity", "row,index", "i,r"):
        np.save(tmp_path / "A.npy", records := np.rec.fromarrays([A, A], names=names))
        for path in (write(A=records), tmp_path / "A.npy"):
            with pytest.raises(InputError, match="holds records with the fields"):
                read_system(path)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, 524, errno.EAGAIN])
def test_file_system_without_locks(code, write, monkeypatch):
    path, real = write(A=A), h5py.File

    def unlockable(*args, locking):
        if locking:
            raise OSError(code, f"Unable to open file (unable to lock file, errno = {code})")
        return real(*args, locking=locking)

    monkeypatch.setattr(h5py, "File", unlockable)
    if code == errno.EAGAIN:
        with pytest.raises(InputError, match="another program has it open"):
            read_system(path)
    else:
        assert (read_system(path).A == A).all()


def test_filter_that_needs_a_plugin(tmp_path):
    with h5py.File(path := tmp_path / "A.h5", "w") as file:
        options = {"chunks": A.shape, "compression": 300, "allow_unknown_filter": True}
        dataset = file.create_dataset("A", A.shape, float, **options)
        dataset.id.write_direct_chunk((0, 0), A.tobytes())
    with pytest.raises(InputError, match=r"filter 300, which needs a plugin; pip install"):
        read_system(path)


SQUARE = np.array([[1.0, 2], [3, 4]])


@pytest.mark.parametrize("writer", ["fortran", "hdf5r", "rhdf5"])
def test_what_fortran_and_r_wrote(writer, request):
    """HDF5 1.10's Fortran interface, hdf5r 1.3.8 and rhdf5 2.42 each wrote `SQUARE`."""
    path = request.path.parent / "data" / f"{writer}.h5"
    with pytest.raises(InputError, match=r"may be stored as its transpose.*:A:column-major"):
        read_system(path)
    for name in ("A:column-major", "column-major"):
        assert (read_system(f"{path}:{name}").A == SQUARE).all()
    assert (read_system(f"{path}:row-major").A == SQUARE.T).all()


def test_a_transpose_is_refused_wherever_it_would_not_show(tmp_path):
    def stored(matrix, **others):
        with h5py.File(path := f"{tmp_path}/A.h5", "w") as file:
            file.update(A=matrix.T, **others)
        return path

    np.save(b := tmp_path / "b.npy", np.ones(2))
    for matrix, how in [(SQUARE, {"b": b}), (A, {"b_column": "last"}), (A, {}), (A[:1], {})]:
        with pytest.raises(InputError, match="may be stored as its transpose"):
            read_system(stored(matrix), **how)
    with pytest.raises(InputError, match="may be stored as its transpose"):
        read_penalty(Loading.of(World()), stored(SQUARE), 2, range(2))
    with pytest.raises(InputError, match=r"b has 4 entries, .* FILE:column-major"):
        read_system(stored(A, b=np.ones(4)))
    assert (read_system(stored(A, b=np.ones(4)) + ":column-major").A == A).all()
    assert (read_system(stored(A), b).A == A.T).all()  # only that way round does b fit
    assert (read_system(stored(SQUARE + SQUARE.T)).A == SQUARE + SQUARE.T).all()
    with pytest.raises(InputError, match="both may be stored as their transposes"):
        read_system(stored(A, b=A.T))
    assert (read_system(stored(A, b=A.T) + ":column-major").b == A).all()
