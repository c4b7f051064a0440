"""Sites that each have some of the columns, and a column that labels clusters of rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.sites import Sites
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.selection import TableFlags

FIRST, SECOND = "C,A,y\n1,2,3\n4,0,7\n", "y,B,C\n8,5,6\n"


@pytest.fixture
def sites(file, command):
    def read(texts, words=""):
        for number, text in enumerate(texts):
            file(text, f"{number}.csv")
        return command(f"{{rank}}.csv --files {len(texts)} --b-column y {words}")

    return read


def test_a_column_that_a_site_lacks_is_0(sites):
    with pytest.raises(InputError, match="--union-columns"):
        sites([FIRST, SECOND])
    found = sites([FIRST, SECOND], "--union-columns")
    assert (found.names, found.A) == (["A", "B", "C"], [[2, 0, 1], [0, 0, 4], [0, 5, 6]])
    assert found.is_sparse and found.b == [3, 7, 8]
    assert sites([SECOND, FIRST], "--union-columns").names == found.names


def test_flags_may_name_columns_that_some_sites_lack(sites):
    found = sites([FIRST, SECOND], "--union-columns --columns B,A")
    assert (found.names, found.A) == (["B", "A"], [[0, 2], [0, 0], [5, 0]])
    assert sites([FIRST, SECOND], "--union-columns --columns B").A == [[0], [0], [5]]
    assert sites([FIRST, SECOND], "--union-columns --drop-columns B").names == ["A", "C"]


def test_names_that_are_numbers_or_differ_in_case(sites):
    numbered = sites(["10,9,y\n1,2,3.5\n", "9,100,y\n4,6,7.5\n"], "--union-columns")
    assert (numbered.names, numbered.A) == (["9", "10", "100"], [[2, 1, 0], [4, 0, 6]])
    assert sites(["t,T,y\n1,2,3\n", "T,y\n4,7\n"], "--union-columns").A == [[2, 1], [4, 0]]
    twins = ["a,y\n1,3\n", "A,y\n4,7\n"]
    assert sites(twins, "--union-columns --as-written").A == [[0, 1], [4, 0]]


@pytest.mark.parametrize(
    ("other", "words", "cause"),
    [
        ("a,y\n4,7\n", "", "has both 'A' and 'a' as columns"),
        ("B,B,y\n4,5,7\n", "", "needs a name for each column"),
        (SECOND, "--drop-columns D", "no site has a column named 'D'"),
        (SECOND, "--categories A", "has no columns named 'A'"),
        ("B,C,y\n1,9999,2\n", "", "--missing 9999"),
    ],
)
def test_a_union_that_is_refused(other, words, cause, sites):
    with pytest.raises(InputError, match=cause):
        sites([FIRST, other], f"--union-columns {words}")


@pytest.mark.mpi
def test_no_number_of_ranks_changes_the_union(world, common, dense):
    random, frames = np.random.default_rng(0), []
    for site in range(7):
        own = {f"s{k}": random.normal(size=4) for k in (9 - site, 11 - site, 10 - site)}
        rest = {"kind": [*"uvw", "uv"[site % 2]], "day": [1, 2, site, 2], "w": random.random(4)}
        frames.append(pd.DataFrame(own | rest | {"y": [site, np.nan, 1.5, 2.5]}))
        if world.rank == 0:
            frames[-1].to_csv(f"{common}/{site}.csv", index=False)
    world.agree(None)
    model = {"intercept": True, "categories": ("kind",), "drop_missing": True, "clusters": "day"}
    source = open_system(
        world,
        spec := f"{common}/{{rank}}.csv",
        b_column="y",
        row_weights=f"{spec}:w",
        flags=TableFlags(union_columns=True, **model),
        sites=Sites(range(world.size), world.size, 7),
    )
    loaded, numbering = source.load(source.held[world.rank]), source.numbering
    stations = sorted(f"s{k}" for k in range(3, 12))
    assert source.column_names == ["intercept", "kind=v", "kind=w", *stations]
    assert numbering.starts == [*range(0, 29, 4)] and not numbering.is_private
    assert {*(numbering.places // 4).tolist()} == {*numbering.own}
    own = pd.concat(frames).iloc[numbering.places]
    A = np.c_[np.ones(len(own)), own.kind == "v", own.kind == "w", own[stations].fillna(0)]
    assert (np.vstack([dense(rows.A) for rows in loaded]) == A).all()
    assert (np.concatenate(source.weights) == own.w).all()
    pairs = {
        p for some in world.allgather({*zip(own.day, source.clusters, strict=True)}) for p in some
    }
    assert len(pairs) == len(dict(pairs)) == len({code for _, code in pairs}) == 7


DAYS = "day,x,y\n1,2,3\n2,5,4\n1.0,7,9\n"


@pytest.mark.parametrize(
    ("words", "names"),
    [("", ["x"]), ("--categories day", ["day=1", "day=2", "x"]), ("--columns day,x", ["day", "x"])],
)
def test_clusters_are_no_part_of_a_unless_that_is_asked(words, names, sites):
    found = sites([DAYS], f"--clusters day {words}")
    assert found.names == names and found.clusters[0] == found.clusters[2] != found.clusters[1]


@pytest.mark.parametrize(
    ("label", "cause", "flag"),
    [
        ("", "line 2, column 1: the cell is empty", "--drop-missing"),
        ("NA", "may be a gap or a level", "--as-written"),
        ("Up", "differ only in case", "--as-written"),
    ],
)
def test_doubtful_labels_of_clusters(label, cause, flag, sites):
    texts = ["g,x,y\nup,2,3\ndown,5,4\n", f"g,x,y\n{label},7,9\ndown,1,1\n"]
    with pytest.raises(InputError, match=f"{cause}.*{flag}"):
        sites(texts, "--clusters g")
    found = sites(texts, f"--clusters g {flag}")
    assert len(found.clusters) == len(found.b) == len(set(found.clusters)) + 1


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("labels", "weights"), [("aaabb", "11111"), ("aaabbb", "111110")])
def test_a_private_cluster_of_few_rows(labels, weights, world):
    rows = zip(labels, weights, [2, 9, 4, 8, 3, 5], strict=False)
    Path(f"{world.rank}").write_text("g,w,x,y\n" + "".join(f"{g},{w},{x},7\n" for g, w, x in rows))

    def load(**flags):
        flags = TableFlags(clusters="g", **flags)
        source = open_system(world, "{rank}", b_column="y", row_weights="{rank}:w", flags=flags)
        source.load(source.held[world.rank])
        return source

    with pytest.raises(InputError, match=r"is refused.*--min-count"):
        load()
    assert load(min_count=2).numbering.is_private
