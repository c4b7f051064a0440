"""Several right-hand sides, missing values in b, weights, penalties and names."""

from itertools import accumulate, pairwise

import numpy as np
import pytest
from scipy import sparse
from whole import read_system

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.sites import Sites
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.distribute.vectors import read_block, read_penalty
from dkz_mpi.io.shards.splitting import split_system
from dkz_mpi.system import share

TABLE = "p,w,q,price\n1,1,0,1\n0,2,1,2\n1,0,1,3\n2,4,1,4\n"


def load(*files, **options):
    source = open_system(World(), *files, **options)
    return source, source.load([range(source.shape[0])])[0]


def test_columns_of_b_in_every_format(form, save, draw, tmp_path):
    B, a = draw(1, 5, 3), save(tmp_path / "A.c.npy", np.eye(5))
    b, out = save(tmp_path / f"B{form}", B), f"{tmp_path}/s{{rank}}.npz"
    split_system(a, b, out, 4)  # three of the shards have one row
    for source, rows in (load(a, b), load(out)):
        assert source.sides == 3 and "has 3 right-hand sides" in source.notes[-1]
        np.testing.assert_array_equal(rows.b, B, strict=True)


def test_shapes_of_b(save, tmp_path):
    def read(rows, *shape):
        a, b = save(tmp_path / "c.npy", np.eye(rows)), save(tmp_path / "b.c.npy", np.ones(shape))
        return read_system(a, b).b.shape

    assert [read(3, 3, 1), read(3, 1, 3), read(1, 1, 3)] == [(3,), (3,), (1, 3)]
    with pytest.raises(InputError, match=r"b is 2 x 3, but .* has 3 rows; .*transpose"):
        read(3, 2, 3)
    with pytest.raises(InputError, match="b has 3 entries"):
        read(1, 3)


def test_all_stored_sides_are_solved_for(tmp_path):
    np.savez(path := f"{tmp_path}/A.npz", A=np.eye(2), b=[[1, 2], [3, 4]])
    assert (
        read_system(path).b.tolist()
        == read_system(path, f"{path}:b").b.tolist()
        == [[1, 2], [3, 4]]
    )


def test_pandas_numbers_the_sides(file):
    b = file("0,1,2\n7,8,9\n4,5,6\n", "b.csv")
    assert read_system(file("1\n2\n"), b).b.tolist() == [[7, 8, 9], [4, 5, 6]]
    assert read_system(file("1\n2\n3\n"), b).b.tolist() == [[0, 1, 2], [7, 8, 9], [4, 5, 6]]


def test_names(file, tmp_path):
    a = file(",p,\x1b[2Jq\nx,1,2\ny,3,4\n")
    b = file("site,u,v\nx,5,6\ny,7,8\n", "b.csv")
    split_system(a, b, out := f"{tmp_path}/{{rank}}.npz", 2)
    for source, rows in (load(a, b), load(out)):
        assert (source.column_names, source.side_names) == (["p", r"\x1b[2Jq"], ["u", "v"])
        assert rows.b.tolist() == [[5, 6], [7, 8]]
    source, _ = load(a, b_column="p")
    assert (source.column_names, source.side_names, source.sides) == ([r"\x1b[2Jq"], ["p"], 1)
    source, _ = load(file("1,2\n"), b_ones=True)
    assert (source.column_names, source.side_names, source.sides) == (None, None, 1)


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_b_may_be_missing_in_every_format(form, bad, save, tmp_path):
    whole = np.arange(1.0, 10).reshape(3, 3)
    whole[1, 2] = bad
    a, b = save(tmp_path / form, whole), save(tmp_path / f"b{form}", whole[:, 2:])
    eye = save(tmp_path / "eye.c.npy", np.eye(3))
    for files, options in [((a,), {"b_column": "last"}), ((eye, b), {})]:
        np.testing.assert_array_equal(
            load(*files, **options, allow_nan_b=True)[1].b, [3, np.nan, 9]
        )
        with pytest.raises(InputError, match=r"NaN|finite"):
            load(*files, **options)
    with pytest.raises(InputError, match=r"NaN|finite"):
        load(a, allow_nan_b=True, b_ones=True)


@pytest.mark.parametrize("cell", ["", "NA", "#DIV/0!", '""'])
@pytest.mark.parametrize("row", range(3))
def test_missing_cells(cell, row, file):
    cells = [cell if at == row else f"{at}.5" for at in range(3)]
    expected = np.where(np.arange(3) == row, np.nan, [0.5, 1.5, 2.5])
    a = file("p,y\n" + "".join(f"7,{cell}\n" for cell in cells))
    b = file("y\n" + "".join((cell or '""') + "\n" for cell in cells), "b.csv")
    for files, column in [((a,), "y"), ((a, f"{a}:y"), None), ((file("1\n1\n1\n", "1"), b), None)]:
        np.testing.assert_array_equal(
            load(*files, b_column=column, allow_nan_b=True)[1].b, expected
        )
    with pytest.raises(InputError, match=f"line {row + 2}, column 2"):
        load(a, b_column="p", allow_nan_b=True)


def test_columns_that_b_and_the_weights_name_leave_A(file):
    path = file(TABLE)
    for files, column in [((path, f"{path}:price"), None), ((path,), "last")]:
        source, rows = load(*files, b_column=column, row_weights=f"{path}:W")
        assert rows.A.tolist() == [[1, 0], [0, 1], [1, 1], [2, 1]] and rows.b.tolist() == [
            1,
            2,
            3,
            4,
        ]
        assert (source.column_names, source.side_names) == (["p", "q"], ["price"])
        assert source.weights[0][[0, 2, 3]].tolist() == [1, 0, 4]
    with pytest.raises(InputError, match="both as b and as the weights"):
        load(path, b_column="last", row_weights=f"{path}:price")
    for spec, message in [(path, "name one"), (file("1\n2\n", "w"), "weights has 2 entries")]:
        with pytest.raises(InputError, match=message):
            load(path, b_column="last", row_weights=spec)


def test_one_file_of_weights_does_not_fit_moved_rows(save, tmp_path):
    A = sparse.diags([1.0, 2, 1], [-1, 0, 1], (40, 40)).toarray()
    order, out = np.random.default_rng(0).permutation(40), f"{tmp_path}/{{rank}}.npz"
    shards, _ = split_system(save(tmp_path / "csr.npz", A[order]), None, out, 2, partition=True)
    with pytest.raises(InputError, match=r"--partition has moved.*; give a file for each shard"):
        open_system(World(), out, b_ones=True, row_weights=save(tmp_path / "c.npy", order))
    for number, shard in enumerate(shards):
        with np.load(shard.path) as arrays:
            save(tmp_path / f"{number}.c.npy", order[arrays["row"]])
    source = open_system(World(), out, b_ones=True, row_weights=f"{tmp_path}/{{rank}}.c.npy")
    (rows,) = source.load([range(40)])
    assert (A[source.weights[0].astype(int)] == rows.A.toarray()).all()


def test_penalty_and_starts_in_every_format(form, save, draw, dense, tmp_path):
    for unknowns in (2, 4):
        L = draw(1, 3, unknowns)
        penalty = read_penalty(
            Loading.of(World()), save(tmp_path / form, L), unknowns, range(unknowns)
        )
        np.testing.assert_array_equal(dense(penalty.values), L, strict=True)
    X = read_block(Loading.of(World()), str(tmp_path / form), 3, range(1, 3), name="x0", columns=4)
    np.testing.assert_array_equal(X, L[1:], strict=True)
    with pytest.raises(InputError, match=r"x0 is 3 x 4, but .* 2 right-hand sides"):
        read_block(Loading.of(World()), str(tmp_path / form), 3, range(3), name="x0", columns=2)
    with pytest.raises(InputError, match=r"the penalty is 3 x 4, but .* 5 columns"):
        read_penalty(Loading.of(World()), str(tmp_path / form), 5, range(5))
    penalty = read_penalty(Loading.of(World()), save(tmp_path / form, L[:, :1]), 3, range(1, 3))
    np.testing.assert_array_equal(penalty.values, L[1:, 0], strict=True)


@pytest.mark.mpi
@pytest.mark.parametrize(("a", "b"), [("{rank}", "{rank}"), ("{rank}", "all"), ("all", "{rank}")])
def test_sides_and_weights_on_ranks(world, a, b, save, draw):
    counts = [1, 0, 1, 3, 2, 1, 1][: world.size]
    A, B, w = draw(0, sum(counts), 2), draw(1, sum(counts), 3), np.arange(sum(counts))
    spans = [range(*pair) for pair in pairwise([0, *accumulate(counts)])]
    mine = [(world.rank, spans[world.rank])] + [("all", range(len(A)))] * (world.rank == 0)
    for name, rows in mine:
        for letter, array in {"A": A, "B": B, "w": w}.items():
            save(f"{letter}{name}.c.npy", array[rows])
    source = open_system(world, f"A{a}.c.npy", f"B{b}.c.npy", row_weights=f"w{b}.c.npy")
    held = source.held[world.rank]
    assert source.sides == 3
    loaded, weights = source.load(held), source.weights
    for rows, block, some in zip(held, loaded, weights, strict=True):
        assert (block.b == B[rows]).all() and (some == w[rows]).all()


@pytest.mark.mpi
def test_each_site_has_one_table(world, common):
    with open(f"{common}/{world.rank}.csv", "w") as table:
        table.write(f"p,w,q,price\n5,{world.rank},6,7\n")
    world.agree(None)
    spec = f"{common}/{{rank}}.csv"
    source = open_system(world, spec, f"{spec}:price", row_weights=f"{spec}:w")
    held = source.held[world.rank]
    (rows,), (weights,) = source.load(held), source.weights
    assert (rows.A.tolist(), rows.b.tolist(), weights.tolist()) == ([[5, 6]], [7], [world.rank])
    assert source.column_names == ["p", "q"]


def test_a_penalty_of_one_row_is_a_row(form, save, dense, tmp_path):
    path = save(tmp_path / form, np.array([[1.0, -1, 2]]))
    assert dense(read_penalty(Loading.of(World()), path, 3, range(3)).values).tolist() == [
        [1, -1, 2]
    ]


@pytest.mark.parametrize("text", ["name,x\nq,2\np,1\n", "q,p\n2,1\n"])
def test_named_unknowns_must_be_in_the_order_of_a(text, file):
    loading, path = Loading.of(World()), file(text)
    assert read_block(loading, path, 2, range(2), name="x0", names=["q", "p"]).tolist() == [2, 1]
    with pytest.raises(InputError, match="names the unknowns, but not as A does"):
        read_block(loading, path, 2, range(2), name="x0", names=["p", "q"])
    with pytest.raises(InputError, match="names the unknowns, but not as A does"):
        read_penalty(loading, path, 2, range(2), ["p", "q"])


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["c.npy", "coordinate.mtx", "{rank}.c.npy"])
def test_penalty_and_starts_on_ranks(world, name, save, draw, dense):
    def written(array):
        world.agree(None)
        if world.rank == 0:
            parts = np.array_split(array, 2) if "{" in name else [array]
            for number, part in enumerate(parts):
                save(name.format(rank=number), part)
        world.agree(None)
        return name

    two_files = Loading.of(world)._replace(sites=Sites(range(world.size), world.size, 2))
    L, block = draw(0, 3, 5), share(5, world.size, world.rank)
    penalty = read_penalty(two_files, written(L), 5, block)
    shares = world.allgather((penalty.start, dense(penalty.values)))
    assert (np.vstack([values for _, values in shares]) == L).all() and penalty.rows == 3
    assert [start for start, _ in shares] == [0, *accumulate(len(v) for _, v in shares[:-1])]
    penalty = read_penalty(Loading.of(world), written(L.T[:, :1]), 5, block)
    np.testing.assert_array_equal(penalty.values, L[0, block], strict=True)
    assert read_block(Loading.of(world), name, 5, block, name="x0", columns=3).shape == (
        len(block),
    )
    X = read_block(Loading.of(world), written(L.T), 5, block, name="x0", columns=3)
    np.testing.assert_array_equal(X, L.T[block], strict=True)
