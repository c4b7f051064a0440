"""Each rank reads its own block of a vector."""

import os
import threading
import tracemalloc

import numpy as np
import pytest

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.vectors import read_block
from dkz_mpi.io.output.solution import write_solution


def own(world, length):
    """Uneven blocks, of which rank 1's is empty."""
    shares = np.cumsum(
        [0, *(3 * (rank != 1) + rank % 2 * (rank > 1) for rank in range(world.size))]
    )
    return range(*(shares * length // shares[-1])[world.rank : world.rank + 2].tolist())


def check(world, spec, x, **options):
    block = own(world, len(x))
    values = read_block(loading := Loading.of(world), spec, len(x), block, name="x0", **options)
    np.testing.assert_array_equal(values, x[block], strict=True)
    assert world.allgather(loading.notes) == [loading.notes] * world.size
    return loading.notes


@pytest.mark.parametrize("shape", [(9, 1), (1, 9)])
def test_every_format(form, shape, save, draw, tmp_path):
    x = draw(shape[0] // 2 + 1, *shape)
    values = read_block(Loading.of(World()), save(tmp_path / form, x), 9, range(2, 7), name="x0")
    np.testing.assert_array_equal(values, x.ravel()[2:7], strict=True)


@pytest.mark.parametrize("name", ["x.npy", "row.c.npy", "row.plain.h5"])
def test_a_binary_vector_is_never_held_whole(name, tmp_path, save):
    path, peaks = str(tmp_path / name), []
    for length in (9, 50000, 70000):  # the first imports the reader
        x = np.random.default_rng(0).random(length)
        save(path, x[None]) if name.startswith("row") else write_solution(path, [x], length)
        tracemalloc.start()
        values = read_block(Loading.of(World()), path, length, range(4, 8), name="x0")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert (values == x[4:8]).all()
    assert peaks[2] - peaks[1] < 2 * 20000


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.mtx"])
def test_seen_by_one_rank_or_by_all(world, common, name, draw):
    for seed, length in enumerate([23, 2]):
        x = draw(seed, length, 1).ravel()
        if world.rank == 0:
            write_solution(name, [x], len(x))
        world.agree(None)
        check(world, name, x)
        check(world, f"{common}/{name}", x)


@pytest.mark.mpi
@pytest.mark.parametrize("header", ["", "x\n", "%%MatrixMarket matrix array real general\n900 1\n"])
def test_pipe(world, header):
    def write():
        with open("pipe", "w") as pipe:
            pipe.write(header + "".join(f"{n}.0\n" for n in range(900)))

    if world.rank == 0:
        os.mkfifo("pipe")
        threading.Thread(target=write, daemon=True).start()
    notes = check(world, "pipe", np.arange(900.0))
    assert notes == ["pipe: line 1 is the header"] * (header == "x\n")


@pytest.mark.mpi
def test_any_number_of_files_stack(world):
    parts = [np.float32([1, 2, 3]), np.empty(0), np.array([4, 5.0]), np.array([6j]), np.ones(2)]
    for number, part in enumerate(parts):
        if world.rank == (number + 1) % world.size:
            np.save("x.npy", part) if number < 2 else write_solution("x.csv", [part], len(part))
            os.rename("x.npy" if number < 2 else "x.csv", f"x{number}")
        x = np.concatenate(parts[: number + 1])
        check(world, "x{rank}", x.astype(np.result_type(x, float)))


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["x.npy", "x.csv", "x.mtx"])
def test_faults_reach_every_rank(world, common, name):
    name = f"{common}/{name}"

    def refused(message, spec=name, length=4, **options):
        with pytest.raises(InputError, match=message):
            read_block(Loading.of(world), spec, length, own(world, length), name="x0", **options)

    refused(f"{name}: no such file")
    refused("the file of site 0 ", "x{rank}")
    x = np.array([1, 2, 3, -np.inf])
    if world.rank == 0:
        write_solution(name, [x], 4)
    world.agree(None)
    refused(f"{name}.* is infinite")
    refused(f"{name}: x0 has 4 entries, but A has 3 columns", length=3, allow_infinite=True)
    check(world, name, x, allow_infinite=True)
    if world.rank == 0:
        write_solution(name, [x * [1, 1, np.nan, 1]], 4)
    world.agree(None)
    refused(f"{name}.* is NaN", allow_infinite=True)
