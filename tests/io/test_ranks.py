"""Loading on real ranks. Each works in a folder of its own, which stands for its own disk."""

import os
import resource
import shutil
import tracemalloc
from itertools import accumulate, pairwise

import numpy as np
import pytest
from scipy import sparse

from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute import finding, sources
from dkz_mpi.io.distribute.sites import Sites
from dkz_mpi.io.distribute.sources import SOLVE_BYTES
from dkz_mpi.io.readers.shard_format import Member, ShardLabel, write_shard
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.shards.splitting import split_system
from dkz_mpi.memory import machine_memory

pytestmark = pytest.mark.mpi


def open_system(world, *paths, files=None, sites=None, **options):
    """A matrix that has no right-hand side gets A·1."""
    sites = sites or Sites(range(world.size), world.size, files)
    return sources.open_system(world, *paths, b_ones=None, sites=sites, **options)


@pytest.fixture
def check(world, dense):
    def loads(source, A, b):
        """Load all rows, two blocks a rank unless they are held, and compare."""
        assert source.shape == A.shape
        held = source.held
        if held is None:
            edges = [0, *accumulate(source.balance(2 * world.size))]
            blocks = [range(*pair) for pair in pairwise(edges)]
            held = [blocks[rank :: world.size] for rank in range(world.size)]
        assert sorted(row for own in held for rows in own for row in rows) == list(range(len(A)))
        loaded = source.load(held[world.rank])
        everyones = world.allgather((list(source.notes), source.held))
        assert everyones == [everyones[0]] * world.size
        for rows, block in zip(filter(None, held[world.rank]), loaded, strict=True):
            assert block.start == rows.start
            np.testing.assert_array_equal(dense(block.A), A[rows], strict=True)
            np.testing.assert_allclose(block.b, b[rows], rtol=1e-13)
        return loaded

    return loads


def share(world, *names):
    """Give every rank a copy of files that rank 0 has."""
    for name in names:
        source = world.broadcast(os.path.abspath(name), 0)
        if world.rank:
            shutil.copy(source, name)
    world.agree(None)


@pytest.mark.parametrize(
    "form", ["coordinate.mtx", "commas.csv", "fortran.npy", "plain.h5", "csr.h5"]
)
@pytest.mark.parametrize("seen_by", ["all", "first", "last"])
def test_one_file(world, form, seen_by, save, draw, check):
    for seed, rows in enumerate([31, 2]):
        A, b = draw(seed, rows, 6), np.arange(1.0, rows + 1)
        if world.rank == (world.size - 1 if seen_by == "last" else 0):
            save(form, A), save("b.c.npy", b)
        if seen_by == "all":
            share(world, form, "b.c.npy")
        check(open_system(world, form, "b.c.npy"), A, b)


def test_single_precision_travels_as_it_is(world, save, check):
    A = np.arange(40, dtype=np.float32).reshape(20, 2)
    if world.rank == 0:
        save("csr.npz", A)
    check(open_system(world, "csr.npz"), A, A.sum(axis=1))


def test_reader_keeps_only_its_own_rows(world, save):
    if world.rank == 0:
        save("commas.csv", np.ones((world.size + 1, 4)))
    (block,) = open_system(world, "commas.csv").load([range(world.rank, world.rank + 1)])
    assert block.A.flags.owndata


def read_so_far():
    with open("/proc/self/io") as file:
        return int(file.readline().split()[1])


@pytest.mark.skipif(not os.path.exists("/proc/self/io"), reason="counts reads as Linux does")
@pytest.mark.parametrize("form", ["c.npy", "fortran.npy", "plain.h5", "petsc.dat"])
def test_each_rank_reads_only_its_slice(world, form, save):
    if world.rank == 0:
        save(form, np.ones((140000, 4)))
    share(world, form)
    source, before = open_system(world, form), read_so_far()
    source.load([range(20000 * world.rank, 20000 * (world.rank + 1))])
    assert 640000 <= read_so_far() - before < 1.5 * 640000


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("row", [0, 7, 13])
def test_fault_in_one_slice_reaches_every_rank(world, everywhere, row, save):
    A = np.ones((14, 3))
    A[row, 1] = np.nan
    if everywhere or world.rank == 0:
        save("c.npy", A)
    source = open_system(world, "c.npy")
    edges = [0, *accumulate(source.balance(world.size))]
    with pytest.raises(InputError, match=f"c.npy: row {row + 1}, column 2"):
        source.load([range(*edges[world.rank : world.rank + 2])])


def test_absent_or_differing_file(world, save):
    with pytest.raises(InputError, match="no such file"):
        open_system(world, "c.npy")
    save("c.npy", np.full((3, 3), world.rank))
    if world.size > 1:
        with pytest.raises(InputError, match="not the same file"):
            open_system(world, "c.npy")


@pytest.mark.parametrize(("a", "b"), [("{rank}", "{rank}"), ("{rank}", "all"), ("all", "{rank}")])
def test_a_file_a_site(world, a, b, save, draw, check):
    counts = [3, 0, 1, 4, 2, 1, 5][: world.size] + [1] * (world.size - 7)
    A, rhs = draw(0, sum(counts), 5), np.arange(1.0, sum(counts) + 1)
    spans = [range(*pair) for pair in pairwise([0, *accumulate(counts)])]
    for name, rows in [(world.rank, spans[world.rank])] + [("all", range(len(A)))] * (
        world.rank == 0
    ):
        save(f"A{name}.c.npy", A[rows]), save(f"b{name}.c.npy", rhs[rows])
    source = open_system(world, f"A{a}.c.npy", f"b{b}.c.npy")
    assert source.held == [[span] if span else [] for span in spans]
    check(source, A, rhs)


def test_one_equation_a_site(world, check):
    A = np.arange(3.0 * world.size).reshape(-1, 3)
    os.mkdir(f"site{world.rank}")
    np.savez(f"site{world.rank}/data.npz", row=A[world.rank], b=float(world.rank))
    check(open_system(world, "site{rank}/data.npz:row"), A, np.arange(world.size))


def test_sites_that_do_not_fit(world, save):
    last = world.size - 1
    (
        save(f"A{world.rank}.c.npy", np.ones((2, 3))),
        save(f"b{world.rank}.c.npy", np.ones(2 + (world.rank == last))),
    )
    with pytest.raises(
        InputError, match=rf"b{last}.c.npy: b has 3 entries, but A{last}.c.npy has 2"
    ):
        open_system(world, "A{rank}.c.npy", "b{rank}.c.npy")
    if world.rank == 0:
        save(f"A{world.size}.c.npy", np.ones((2, 4)))
    with pytest.raises(
        InputError, match=rf"A{world.size}.c.npy: has 4 columns, but A0.c.npy has 3"
    ):
        open_system(world, "A{rank}.c.npy", files=world.size + 1)
    if world.rank == last:
        os.remove(f"A{last}.c.npy")
    with pytest.raises(InputError, match=f"the file of site {last} "):
        open_system(world, "A{rank}.c.npy")


def test_more_files_than_ranks(world, save, draw, check):
    A = abs(draw(0, 18, 4))
    for site in range(9):
        save(f"{site}.c.npy", A[2 * site : 2 * site + 2])
    for files, cause in [(None, r"also 8\.c\.npy; .* --files"), (10, "the file of site 9 ")]:
        with pytest.raises(InputError, match=cause):
            open_system(world, "{rank}.c.npy", files=files)
    source = open_system(world, "{rank}.c.npy", files=9)
    assert max(map(len, source.held)) == -(-9 // world.size)
    check(source, A, A.sum(axis=1))


def test_a_common_folder_is_listed_once(world, common, save, check, monkeypatch):
    A = np.arange(18.0).reshape(9, 2)
    for site in range(9) if world.rank == 0 else []:
        save(f"{site}.c.npy", A[[site]])
    world.agree(None)
    monkeypatch.chdir(common)
    listings, list_files = [], finding.list_files
    monkeypatch.setattr(
        finding, "list_files", lambda spec: listings.append(spec) or list_files(spec)
    )
    source = open_system(world, f"{common}/{{rank}}.c.npy", files=9)
    assert len(listings) == (world.rank == 0)
    assert max(map(len, source.held)) == -(-9 // world.size)
    check(source, A, A.sum(axis=1))


@pytest.mark.skipif(
    not os.path.exists("/proc/self/cwd"), reason="needs a link that differs by rank"
)
def test_a_common_folder_of_links_to_own_disks(world, common, save, check):
    A = np.arange(2.0 * world.size + 2).reshape(-1, 2)
    for site in range(len(A)):
        if world.rank == min(site, world.size - 1):
            save(f"{site}.c.npy", A[[site]])
            os.symlink(f"/proc/self/cwd/{site}.c.npy", f"{common}/link{site}")
    world.agree(None)
    check(open_system(world, f"{common}/link{{rank}}", files=len(A)), A, A.sum(axis=1))


def test_hundreds_of_shards(world, common, check):
    if world.size != 3:
        pytest.skip("one count of ranks is enough")
    A, edges = np.arange(1200.0).reshape(-1, 2), tuple(range(601))
    for n in range(world.rank, len(A), world.size):
        with open(f"{common}/{n}.npz", "wb") as file:
            write_shard(file, ShardLabel("id", n, edges, 2), [Member("A", (1, 2), A.dtype, [A[n]])])
    world.agree(None)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (150, limits[1]))
    tracemalloc.start()
    try:
        source = open_system(world, f"{common}/{{rank}}.npz")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert peak < 4000 * len(A)  # the edges in all labels would take 15 kB a shard
    check(source, A, A.sum(axis=1))


@pytest.fixture
def shards(world, save, draw):
    A, b = draw(1, 21, 5), np.arange(21.0)
    if world.rank == 0:
        split_system(save("coordinate.mtx", A), save("b.c.npy", b), "s{rank}.npz", 4)
    share(world, *(f"s{number}.npz" for number in range(4)))
    return A, b


def test_four_shards_on_any_ranks(world, shards, check):
    source = open_system(world, "s{rank}.npz")
    assert max(map(len, source.held)) == -(-4 // world.size)
    assert sum(source.balance(5)) == 21
    check(source, *shards)


def test_shards_on_their_own_disks(world, shards, check):
    for number in {0, 1, 2, 3} - {world.rank}:
        os.remove(f"s{number}.npz")
    if world.size >= 4:
        check(open_system(world, "s{rank}.npz"), *shards)
    else:
        with pytest.raises(InputError, match=rf"shard {world.size}.* rows are missing"):
            open_system(world, "s{rank}.npz")


@pytest.mark.parametrize("name", ["{rank}.csr.npz", "{rank}.coordinate.mtx", "csr.h5", "s{rank}"])
def test_nothing_as_long_as_x_is_allocated(world, name, save):
    if world.size > 2:
        pytest.skip("more ranks only take longer")
    rows, n = world.size, 4 * 10**7
    places = np.repeat(range(rows), 3), np.tile([5, n - 2, n - 1], rows)
    A = sparse.csr_array((np.arange(1.0, 3 * rows + 1), places))
    if name.startswith("{rank}"):
        save(name.format(rank=world.rank), A[world.rank : world.rank + 1])
    elif world.rank == 0:
        split_system(save("csr.h5", A), None, "s{rank}", rows)
    world.agree(None)
    open_system(world, name, b_column="last")  # so that no library's own tables count
    tracemalloc.start()
    source = open_system(world, name, b_column="last", flags=TableFlags(min_count=1))
    (block,) = source.load([range(world.rank, world.rank + 1)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n / 4
    assert source.shape == (rows, n - 1) and block.A.indices.tolist() == [5, n - 2]
    assert [*block.A.data, *block.b] == [3 * world.rank + k for k in (1, 2, 3)]


def test_only_a_share_of_x_must_fit(world, save):
    def system(unknowns):
        if world.rank == 0:
            save("csr.npz", sparse.csr_array(([1.0], [0], [0, 1]), (1, unknowns)))
        return open_system(world, "csr.npz")

    with pytest.raises(
        InputError, match=r"csr.npz: .* for 100(,000){4} unknowns would take 4.8 PB"
    ):
        system(10**14)
    # With each rank on a host of its own, x may be as large as all their memory together.
    world.hosts = [f"host{rank}" for rank in range(world.size)]
    unknowns = world.size * (machine_memory() // SOLVE_BYTES)
    assert system(unknowns).shape == (1, unknowns)


def test_after_site_0_has_died(world, save, check):
    site, sites = world.rank + 1, world.size + 1
    A = np.arange(2.0 * sites).reshape(sites, 2)
    save(f"{site}.c.npy", A[[site]])
    with pytest.raises(InputError, match="the file of site 0 "):
        open_system(world, "{rank}.c.npy", sites=Sites(range(1, sites), sites))
    with pytest.raises(InputError, match=r"ranks that are left \(lost: 0\)"):
        open_system(world, "0.c.npy", sites=Sites(range(1, sites), sites))
    if site == world.size:
        save("0.c.npy", A[:1])
    source = open_system(world, "{rank}.c.npy", sites=Sites(range(1, sites), sites))
    assert source.held[-1] == [range(1), range(world.size, sites)]
    check(source, A, A.sum(axis=1))
