"""The tables of several sites are one table, and a private one tells the others no cell."""

import json
import os
import sys
from pathlib import Path

import launch
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.privacy import repeated_hashes
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.distribute.vectors import read_block, read_penalty
from dkz_mpi.io.readers.shard_format import Member, ShardLabel, ShardNames, write_shard
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.shards.splitting import split_system
from dkz_mpi.run import main

TRIPS = "km,min,fare\n2,9,11\n5,14,21\n1,11,10\n"
several = pytest.mark.mpi(min_size=2)


@pytest.fixture
def sites(file, command):
    """`sites(texts, words)` reads a file for each text, all on one rank."""

    def read(texts, words="--b-column fare"):
        for number, text in enumerate(texts):
            file(text, f"{number}.csv")
        return command(f"{{rank}}.csv --files {len(texts)} {words}")

    return read


@pytest.mark.parametrize(
    "other",
    [
        "min,km,fare\n7,3,12\n",
        "FARE;Min ;km\n12;7;3\n",
        ",fare,km,min\n0,12,3,7\n",
        pd.DataFrame({"min": [7], "fare": [12], "km": [3]}).to_parquet(),
    ],
    ids=range(4),
)
def test_columns_are_matched_by_name(other, sites):
    found = sites([TRIPS, other])
    assert (found.names, found.A[-1], found.b[-1]) == (["km", "min"], [3, 7], 12)


def test_categories_are_matched_by_name(sites):
    found = sites(["g,h,fare\nup,a,1\n", "h,g,fare\nb,down,2\n"], "--b-column 3 --categories g,h")
    assert (found.names, found.A) == (["g=down", "g=up", "h=b"], [[0, 1, 0], [1, 0, 1]])


def test_right_hand_sides_are_matched_by_name(sites, file):
    file("u,v\n1,2\n", "b0.csv"), file("v,u\n4,3\n", "b1.csv")
    assert sites(["x\n1\n", "x\n2\n"], "b{rank}.csv").b == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("other", "words", "cause", "flags"),
    [
        ("miles,min,fare\n3,7,12\n", "fare", "has the columns 'miles'", "--columns min"),
        ("km,min,tip,fare\n3,7,1,12\n", "fare", "has the columns", "--columns km,min"),
        ("km,min,tip\n3,7,12\n", "last", "has the columns .*'tip'", None),
        ("3,7,12\n", "last", "does not name its columns", "--as-written"),
        ("km,min,fare\n-9999,7,12\n", "fare", "pass --missing -9999", "--as-written"),
        ("km,min,fare\n999,7,12\n", "fare", "pass --missing 999", "--as-written"),
        ("km,min,fare\n3,7,12\n11,41,54\n", "fare", "is the sum of the rows", "--as-written"),
    ],
)
def test_sites_that_are_refused_together(other, words, cause, flags, sites):
    with pytest.raises(InputError, match=rf"1\.csv.*{cause}"):
        sites([TRIPS, other], f"--b-column {words}")
    if flags:
        assert sites([TRIPS, other], f"--b-column {words} {flags}").b[3] == 12


def test_a_code_is_data_if_another_site_has_numbers_like_it(sites):
    assert sites(["km,fare\n999,1\n2,3\n", "km,fare\n850,2\n"]).A == [[999], [2], [850]]


def test_one_decimal_mark_holds_for_all_sites(sites):
    doubtful = "km;fare\n80;240.000\n"
    assert sites([doubtful, "km;fare\n1,5;7\n"]).b == [240000, 7]
    assert sites([doubtful, "km;fare\n1.5;7\n"]).b == [240, 7]
    assert sites(["km,fare\n1.5,7\n", "km;fare\n2,5;8\n"]).A == [[1.5], [2.5]]
    for texts in ([doubtful, "km,fare\n1.5,7\n"], ["km;fare\n1.5;7\n", "km;fare\n2,5;8\n"]):
        with pytest.raises(InputError, match="--decimal"):
            sites(texts)


def test_labels_are_judged_over_all_sites(sites):
    assert sites(["id,km,fare\n1,2,7\n2,5,9\n", "id,km,fare\n3,1,4\n"]).names == ["km"]
    with pytest.raises(InputError, match=r"labels that repeat.*--categories"):
        sites(["town,km,fare\nBonn,2,7\nUlm,5,9\n", "town,km,fare\nUlm,1,4\n"])
    with pytest.raises(InputError, match="has both 'Ulm' and 'ulm'"):
        sites(["town,fare\nUlm,9\n", "town,fare\nulm,4\n"], "--b-column fare --categories town")


def test_one_file_of_b_is_compared_with_the_labels_of_all_sites(sites, file):
    tables = ["name,x\nu,1\nv,2\n", "name,x\nw,4\n"]
    assert sites(tables, file("name,y\nu,7\nv,8\nw,9\n", "b.csv")).b == [7, 8, 9]
    with pytest.raises(InputError, match="row labels differ"):
        sites(tables, file("name,y\nw,9\nu,7\nv,8\n", "b.csv"))


@pytest.mark.parametrize("split", [False, True])
def test_outliers_count_the_rows_of_the_file(split, tmp_path):
    t = np.arange(30.0)
    y = np.where(np.isin(t, [2, 3, 20]), np.nan, 2 * t + 0.1 * np.sin(t**2) + 50 * (t % 23 == 4))
    pd.DataFrame({"t": t, "y": y}).to_csv(path := f"{tmp_path}/t.csv", index=False)
    words = [path, "--b-column", "y", "--drop-missing"]
    if split:
        words = [f"{tmp_path}/{{rank}}.npz"]
        split_system(path, None, *words, 3, b_column="y", flags=TableFlags(drop_missing=True))
    words += ["--loss", "huber", "--report", str(report := tmp_path / "report.json")]
    assert (main(words) if split else launch.run(*words, ranks=2).returncode) == 0
    outliers = json.loads(report.read_text())["outliers"]
    assert [(found["row"], found["system_row"]) for found in outliers] == [(4, 2), (27, 24)]


@several
def test_copies_that_differ_in_the_middle(world):
    x, loading = np.ones(50000), Loading.of(world)
    np.save("x.npy", x), np.save("A.npy", x[:, None])
    assert open_system(world, "A.npy", "x.npy").shape == (50000, 1)
    x[25000] += world.rank == world.size - 1
    np.save("x.npy", x), np.save("A.npy", x[:, None]), os.utime("x.npy", (0, 0))
    for site in range(world.size):
        np.save(f"A{site}.npy", x[:, None])
    for read in (
        lambda: open_system(world, "A.npy", b_ones=True),
        lambda: open_system(world, "A{rank}.npy", b_ones=True),
        lambda: read_block(loading, "x.npy", 50000, range(1), name="the bound"),
        lambda: read_penalty(loading, "x.npy", 50000, range(1)),
    ):
        with pytest.raises(InputError, match="is not the same file for"):
            read()


@several
def test_the_same_penalty_at_every_site(world):
    L = np.array([[1.0, -1, 0], [0, 1, -1]])
    with open(f"L{world.rank}", "wb") as file:
        sparse.save_npz(file, sparse.csr_array(L)) if world.rank else np.save(file, L)
    with pytest.raises(InputError, match="hold the same rows"):
        read_penalty(Loading.of(world), "L{rank}", 3, range(3))
    if world.rank == world.size - 1:
        os.remove(f"L{world.rank}")
    with pytest.raises(InputError, match="a missing last one would go unseen"):
        read_penalty(Loading.of(world), "L{rank}", 3, range(3))


def open_private(world, text, others=TRIPS, **flags):
    """The last rank has `text`, in a folder that no other sees."""
    Path(f"{world.rank}.csv").write_text(text if world.rank == world.size - 1 else others)
    source = open_system(world, "{rank}.csv", b_column="fare", flags=TableFlags(**flags))
    source.load(source.held[world.rank])
    return source


@several
@pytest.mark.parametrize(
    ("text", "place"),
    [
        (TRIPS + "3,secret,4\n", "line 5, column 2"),
        (TRIPS + "a secret footer\n", "line 5"),
        (TRIPS.replace("min", "secret"), "csv"),
        ("secret\nkm,min,secret\n1,2,3\n", "csv"),
        ("%%MatrixMarket matrix array real general\n1 1\nsecret\n", "line 3"),
    ],
)
def test_only_the_site_prints_a_cell(text, place, world, capfd):
    with pytest.raises(InputError, match=f"{place}: is refused") as refusal:
        open_private(world, text)
    assert "secret" not in str(refusal.value)
    assert ("secret" in capfd.readouterr().err) == (world.rank == world.size - 1)


@several
def test_no_title_or_label_travels_in_a_note(world):
    text = "A secret title\nname,km,min,fare\nsecret,m,s,EUR\nsecret a,2,9,1\nb,5,4,2\nc,1,1,8\n"
    notes = " ".join(open_private(world, text).notes)
    assert "skipped 1 line above" in notes and "secret" not in notes


@several
@pytest.mark.parametrize(
    ("column", "flags"),
    [
        ("up up up secret", {"categories": ("g",)}),
        ("up up up a a", {"categories": ("g",), "intercept": True}),
        ("0 0 7 0", {}),
        ("1 1 1 0", {"intercept": True}),
        ("4 5", {}),
    ],
)
def test_a_column_or_level_that_few_rows_hold(column, flags, world, capfd):
    def table(cells):
        return "g,fare\n" + "".join(f"{cell},{n * n + 9}\n" for n, cell in enumerate(cells.split()))

    usual = table("up up up" if "categories" in flags else "2 3 7")
    with pytest.raises(InputError, match=r"is refused.*--min-count") as refusal:
        open_private(world, table(column), usual, **flags)
    assert "secret" not in str(refusal.value)
    assert ("is held by only" in capfd.readouterr().err) == (world.rank == world.size - 1)
    own = 1 if world.rank == world.size - 1 else 3
    assert open_private(world, table(column), usual, min_count=own, **flags).column_names


@several
@pytest.mark.parametrize("rare", ["a", "c"], ids=["the reference", "a dummy"])
def test_private_shards_with_names_are_counted(rare, world):
    levels = [*"aaabbbccc" * (world.size - 1), *"aaabbbccc".replace(rare * 3, rare + "bb")]
    pd.DataFrame({"g": levels, "y": np.arange(len(levels)) ** 2 + 5}).to_csv("t.csv", index=False)
    if world.rank == 0:
        flags = TableFlags(intercept=True, categories=("g",))
        split_system("t.csv", None, "all/{rank}.npz", 1, b_column="y", flags=flags)
        whole = open_system(World(), "all/{rank}.npz")
        (rows,), names = whole.load([range(len(levels))]), ShardNames(whole.column_names)
    A, b, names = world.broadcast((rows.A.toarray(), rows.b, names) if world.rank == 0 else None, 0)
    own, edges = slice(9 * world.rank, 9 * world.rank + 9), tuple(range(0, len(levels) + 1, 9))
    arrays = [Member(name, v[own].shape, v.dtype, [v[own]]) for name, v in (("A", A), ("b", b))]
    with open(f"{world.rank}.npz", "wb") as file:
        write_shard(file, ShardLabel("id", world.rank, edges, 3), arrays, names)

    def load(**flags):
        source = open_system(world, "{rank}.npz", flags=TableFlags(**flags))
        return source.load(source.held[world.rank])

    with pytest.raises(InputError, match=rf"{world.size - 1}\.npz: is refused.*--min-count"):
        load()
    assert (A[own] == load(min_count=1)[0].A).all()


@several
@pytest.mark.parametrize(
    ("fares", "weights"), [("7 9 4 8 5", "0 1 1 1 1"), ("0 0 0 8 0", "1 1 1 1 1")]
)
def test_b_and_weights_in_other_files_are_counted(fares, weights, world):
    def load(fares, weights):
        is_last = world.rank == world.size - 1
        Path(f"A{world.rank}").write_text("km,toll\n2,1\n5,4\n1,2\n7,0\n3,0\n")
        for name, cells in (("b", fares), ("w", weights)):
            Path(f"{name}{world.rank}").write_text(cells if is_last else "3 1 4 1 5")
        source = open_system(world, "A{rank}", "b{rank}", row_weights="w{rank}")
        source.load(source.held[world.rank])
        return source.weights

    assert len(load("7 9 4 8 5", "1 1 1 0 1")[0]) == 5
    with pytest.raises(InputError, match=r"is refused.*--min-count"):
        load(fares, weights)


@several
@pytest.mark.parametrize("form", ["c.npy", "csr.npz", "coordinate.mtx", "commas.csv", "triplets"])
def test_min_count_that_is_given_covers_every_format(form, world, save):
    A, name = np.array([[2.0, 0], [5, 4], [1, 0], [7, 3]]), f"{world.rank}.{form}"
    if is_listed := form == "triplets":
        np.savetxt(name, np.c_[np.argwhere(A), A[A != 0]], "%d")
    else:
        save(name, A)

    def load(least):
        flags = TableFlags(triplets=is_listed, min_count=least)
        source = open_system(world, f"{{rank}}.{form}", b_ones=True, flags=flags)
        return source.load(source.held[world.rank])

    assert len(load(None)) == len(load(2)) == 1
    with pytest.raises(InputError, match=r"is refused.*--min-count"):
        load(3 if world.rank else None)


@several
def test_rows_that_are_to_stay_are_never_sent(world):
    def load(*paths, least=None):
        source = open_system(world, *paths, flags=TableFlags(min_count=least))
        return source.load((source.held or [[range(4)]] * world.size)[world.rank])

    np.save(f"A{world.rank}", np.arange(1.0, 9).reshape(4, 2))
    for site in range(world.size) if world.rank == 0 else ():
        np.save(f"b{site}", np.arange(1.0, 5))
    for paths, refused, allowed in [
        (("A0.npy", "b0.npy"), 3, None),
        (("A{rank}.npy", "b{rank}.npy"), None, 1),
    ]:
        assert load(*paths, least=allowed)[0].b.tolist() == [1, 2, 3, 4]
        with pytest.raises(InputError, match="is private, but its rows would be sent"):
            load(*paths, least=refused)


@several
@pytest.mark.parametrize("role", ["b", "weights"])
def test_private_row_labels_must_agree(role, world):
    def load(order):
        names = [f"secret {world.rank} {letter}" for letter in "uvw"]
        frame = pd.DataFrame({"x": [2, 5, 1], "y": [11, 21, 10]}, pd.Index(names, name="name"))
        frame[["x"]].to_csv(f"A{world.rank}"), np.save(f"{world.rank}.npy", np.ones(3))
        frame[["y"]].iloc[order if world.rank else [0, 1, 2]].to_csv(f"v{world.rank}")
        b = "v{rank}" if role == "b" else "{rank}.npy"
        source = open_system(world, "A{rank}", b, row_weights="v{rank}")
        source.load(source.held[world.rank])
        return source.weights

    assert load([0, 1, 2])[0].tolist() == [11, 21, 10]
    with pytest.raises(InputError, match="its row labels differ") as refusal:
        load([1, 0, 2])
    assert "secret" not in str(refusal.value)


@several
def test_labels_that_repeat_only_between_private_sites(world):
    def table(*towns):
        return "town,km,fare\n" + "".join(map("{},{}\n".format, towns, ["2,11", "5,21", "1,10"]))

    own = [f"town {world.rank} {letter}" for letter in "uvw"]
    assert open_private(world, table(*own), table(*own)).column_names == ["km"]
    with pytest.raises(InputError, match=r"is refused.*--drop-columns.*--categories"):
        open_private(world, table("town 0 v", *own[1:]), table(*own))
    assert open_private(world, table(*"abc"), table(*"abc"), drop_columns=("town",)).shape[1] == 1


@several
def test_what_travels_of_private_labels_is_never_the_same_twice(world):
    class Listening(World):
        def allgather(self, value):
            heard.extend(value if isinstance(value, list) else [])
            return super().allgather(value)

    heard, hashes = [], np.array([77, 1000 + world.rank], np.uint64)
    assert repeated_hashes(Listening(world.comm), [hashes], True).tolist() == [77]
    first, heard = heard, []
    assert repeated_hashes(Listening(world.comm), [hashes], True).tolist() == [77]
    assert first and heard and not set(first) & set(heard)


@several
def test_a_table_that_all_ranks_see_has_no_least_count(world, common):
    Path(f"{common}/{world.rank}.csv").write_text(f"g,fare\nlevel {world.rank},1\n")
    world.agree(None)
    flags = TableFlags(categories=("g",))
    source = open_system(world, f"{common}/{{rank}}.csv", b_column="fare", flags=flags)
    assert source.shape == (world.size, world.size)


def run_in_two_folders(folder, words, own=()):
    """Rank k works in `folder`/k, and rank 1 also gets its `own` words."""
    words = "-m", "dkz_mpi.run", *words
    second = ":", "-wdir", folder / "1", "-n", 1, sys.executable, *words, *own
    launcher = launch.MPIRUN, "-wdir", folder / "0"
    return launch.python(*words, *second, ranks=1, launcher=launcher, limit=60)


@pytest.mark.parametrize(
    ("flag", "text"),
    [("--bounds=0,copy", "5\n{}\n" + "5\n" * 5), ("--tree=copy", '{{"parents": [-1, 0, {}]}}')],
)
def test_the_command_refuses_copies_that_differ(flag, text, tmp_path):
    for site in range(2):
        (tmp_path / str(site)).mkdir()
        (tmp_path / f"{site}/copy").write_text(text.format(site))
    done = run_in_two_folders(tmp_path, [flag, "--method", "auto"])
    assert done.returncode == 2 and "copy: is not the same file" in done.stderr


def test_each_site_has_its_own_folder_and_least_count(tmp_path):
    for site, text in enumerate([TRIPS, "The secret trips\nmin,km,fare\n7,3,12\n"]):
        (tmp_path / str(site)).mkdir()
        (tmp_path / f"{site}/{site}.csv").write_text(text)

    def run(*own):
        words = "{rank}.csv", "--b-column", "fare", "--report", "r.json"
        return run_in_two_folders(tmp_path, words, own)

    done = run()
    assert done.returncode == 2 and done.stderr.count("dkz: error:") == 1
    done = run("--min-count", 1, "--intercept")
    assert done.returncode == 2 and "--intercept" in done.stderr
    done = run("--min-count", 1)
    assert done.returncode == 0, done.stderr
    assert "secret" not in done.stdout + (tmp_path / "0/r.json").read_text()
