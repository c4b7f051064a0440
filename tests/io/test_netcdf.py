"""netCDF-4 files, written by netCDF's own library."""

import warnings

import h5py
import numpy as np
import pytest
from whole import read_system

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sources import open_system

with warnings.catch_warnings():
    warnings.simplefilter("ignore", RuntimeWarning)  # of the NumPy that its wheel was built with
    import netCDF4

MASKED = np.ma.masked_array([2, 4, 0], [0, 0, 1])


@pytest.fixture
def write(tmp_path):
    """`write(b, type, **attributes)` stores b as it is, beside A = [[1], [2], [3]]."""

    def dataset(b, kind="f8", fill=None, **attributes):
        with netCDF4.Dataset(path := str(tmp_path / "A.nc"), "w") as file:
            file.createDimension("row", 3), file.createDimension("column", 1)
            file.createVariable("A", "f8", ("row", "column"))[:] = [[1], [2], [3]]
            variable = file.createVariable("b", kind, ("row",), fill_value=fill)
            variable[: len(b)] = b
            variable.setncatts(attributes)
        return path

    return dataset


def b_with_gaps(path):
    return open_system(World(), path, allow_nan_b=True).load([range(3)])[0].b


@pytest.mark.parametrize("kind", ["f8", "f4", "i2", "u2", "i4", "u4", "i8", "u8"])
@pytest.mark.parametrize(("b", "fill"), [(MASKED, None), (MASKED, False), ([2, 4], None)])
def test_masked_or_never_written(kind, b, fill, write):
    with pytest.raises(InputError, match=r"b: entry 3 .* marked as missing"):
        read_system(path := write(b, kind, fill))
    np.testing.assert_array_equal(b_with_gaps(path), [2, 4, np.nan])


@pytest.mark.parametrize("kind", ["f8", "i2", "u1"])
@pytest.mark.parametrize("b", [MASKED, [2, 4]])
def test_a_fill_value_of_0_marks_what_is_missing(kind, b, write):
    with pytest.raises(InputError, match=r"b: entry 3 .* marked as missing"):
        read_system(path := write(b, kind, fill=0))
    np.testing.assert_array_equal(b_with_gaps(path), [2, 4, np.nan])
    np.testing.assert_array_equal(b_with_gaps(write([2, 4, 0], missing_value=0)), [2, 4, np.nan])


def test_file_that_netcdf_has_not_signed(write):
    with h5py.File(path := write(MASKED), "a") as file:
        del file.attrs["_NCProperties"], file["b"].attrs["_Netcdf4Coordinates"]
    np.testing.assert_array_equal(b_with_gaps(path), [2, 4, np.nan])


def test_default_fill_is_data_elsewhere(write, tmp_path):
    assert read_system(write([1, 2, 255], "u1")).b.tolist() == [1, 2, 255]
    assert read_system(write([1, 2, 65535], "u2", fill=7)).b.tolist() == [1, 2, 65535]
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["A"] = np.uint16([[65535]])
    assert read_system(tmp_path / "plain.h5").A == 65535


@pytest.mark.parametrize(
    ("b", "kind", "attributes", "expected"),
    [
        ([-1, 4, 11], "f8", {"valid_range": [0.0, 10.0]}, [np.nan, 4, np.nan]),
        ([-1, 0, 11], "i4", {"valid_min": 0}, [np.nan, 0, 11]),
        ([-1, 0.1, 11], "f4", {"valid_max": np.float32(0.1)}, [-1, np.float32(0.1), np.nan]),
        ([2, 10, 11], "i2", {"valid_max": np.int16(10), "scale_factor": 0.5}, [1, 5, np.nan]),
        ([2, 20, 21], "i2", {"scale_factor": 0.5, "valid_range": [0.0, 10.0]}, [1, 10, np.nan]),
        ([1, -56, -1], "i1", {"valid_range": np.int16([0, 250])}, [1, 200, np.nan]),
        ([1, -56, -1], "i1", {"_Unsigned": "true", "valid_max": np.int8(-6)}, [1, 200, np.nan]),
        ([1, 2, 3], "f8", {"valid_range": "0 to 1"}, [1, 2, 3]),
    ],
)
def test_valid_range(b, kind, attributes, expected, write):
    np.testing.assert_array_equal(b_with_gaps(write(b, kind, **attributes)), expected)


def test_dimensions_and_coordinates_are_no_rivals(tmp_path):
    for name, shape, values in [("K", ("b", "x"), [[1], [2], [3]]), ("x", ("b",), [2, 4, 6])]:
        with netCDF4.Dataset(tmp_path / f"{name}.nc", "w") as file:
            file.createDimension("b", 3), file.createDimension("x", 1)
            file.createDimension("time", 3)
            file.createVariable("time", "f8", ("time",))[:] = [7, 8, 9]
            file.createVariable(name, "f8", shape)[:] = values
    system = read_system(tmp_path / "K.nc:row-major")
    assert system.b.tolist() == [1, 2, 3] and not any("time" in note for note in system.notes)
    for b, expected in [("x.nc", [2, 4, 6]), ("x.nc:x", [2, 4, 6]), ("x.nc:time", [7, 8, 9])]:
        assert read_system(tmp_path / "K.nc", tmp_path / b).b.tolist() == expected


@pytest.mark.parametrize("axes", [("row", "column"), ("column", "row"), ("row", "row")])
def test_the_dimension_of_b_shows_the_rows_of_a_square_matrix(axes, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "A.nc", "w") as file:
        file.createDimension("row", 2), file.createDimension("column", 2)
        file.createVariable("A", "f8", axes)[:] = [[1, 2], [3, 4]]
        file.createVariable("b", "f8", ("row",))[:] = [5, 6]
    if axes == ("row", "column"):
        assert read_system(path).A.tolist() == [[1, 2], [3, 4]]
    else:
        with pytest.raises(InputError, match="may be stored as its transpose"):
            read_system(path)
    assert read_system(f"{path}:column-major").A.tolist() == [[1, 3], [2, 4]]
