"""Damage sample files at random, and check that each is read, or refused with one message.

    python tests/io/fuzz.py --seconds 600 table

A trial depends only on the seed, the parser and its number, so `--first N --trials 1` repeats it.
A hang or a crash prints a stack, and leaves the file and the trial's number in the folder named.
"""

import argparse
import contextlib
import faulthandler
import gzip
import io
import itertools
import os
import random
import resource
import shutil
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread would take some of the capped memory
os.environ["ARROW_DEFAULT_MEMORY_POOL"] = "system"  # the default one reserves most of it

import numpy as np
from conftest import WRITERS, petsc_bytes, tar_bytes
from scipy import sparse

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.sources import open_system
from dkz_mpi.io.distribute.vectors import read_block, read_penalty
from dkz_mpi.io.readers.tree_file import read_tree
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.shards.splitting import split_system

MEMORY, PATIENCE = 1500 * 10**6, 60  # bytes for the process, and seconds for one trial
A = np.array([[4, 0, -1.5], [0, 2.25e-7, 0], [1, 0, 8]])
TABLES = [
    "p,q,price\n1,0,1\n0,1,2\n2,1,4\n",
    'sep=;\nRun 7\n;x;"y; z";remark\n;kg;m;\nu;1,5;1.234,5;ok\nv;-2;4e-3;\nw;0;1;no\n',
    '"V1" "V2"\n"1" 1+2i (3-4j)\n"2" 1.5D+03 0\n"3" 1 + 2im 7\n',
    "# made by hand\n0,1,2\n1.0,2.0,3.0\n\n4.0,NA,6.0\n7.0,8.0,9.0\n",
    "id\ton\t2020\n101\tTrue\t$1\n102\tFalse\t2\n105\tTrue\t3\n",
    'site,"x\n(kg)",value\n"up\n""top""",1,2\nRun 2,3,4\nRun 3,5,6\n',
    "value,col,row\n4,1,1\n1,2,1\n1,1,2\n3,3,3\n",
    "2020|2021\n1.5|2.5\n3.5|4.5\n5.5|6.5\n",
    "1 1 4\n1 2 1\n2 1 1\n3 3 3\n",
    "1.25e-07\n-2.50e+00\n3.00e+00\n",
    ",,b\n,,1,5\n,,2,5\n,,3\n",
    '2024 survey\n,Unnamed: 0,g,%p,price\n0,0,3M,1,-999\n1,1,"a, b",,2\n#2,2,up,3,4\n3,3,up,5,1\n',
    "town;km;fare\nBonn;2;7.000\nUlm;3;10,5\nHof;-9999;4\nTotal;5;17\n",
    "x,y\n2021,2022\n1,2\n3,5\n4,7\n",
    "3 3 3\nrow col value\n1 1 4\n2 2 1\n3 3 3\n",
]
MARKET = [
    "%%MatrixMarket matrix coordinate complex hermitian\n% c\n3 3 2\n1 1 4 0\n3 1 1.5D+00 -2\n",
    "%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n",
    "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 3\n",
    "%%MatrixMarket vector coordinate integer general\n3 2\n1 5\n3 6\n",
    "%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n",
]
BOEING = [
    "t\n 5 1 1 1 1\nRSA 2 2 3 0\n(3I1) (3I1) (1P,3D9.2) (1P,2F6.0)\nFNN 1 0\n134\n122\n"
    " 4.00D 00-1.50D+00 2.00-100\n   70.  -80.\n",
    "t\n 5 1 1 0 3\npua 2 2 2 0\n(3I2) (3I2) (2F4.1)\nMNN 1 1\n 1 3 3\n 1 2\n 1 2\n 2\n 3.0\n",
]
LIBSVM = ["7 1:1 3:2.5\n-1 2:-3e-2\n+1\n", "# c\n1 qid:3 0:1 2:.5 # d\n2 qid:3 1:4\n3 0:1 0:2\n"]
TREES = [
    '{"version": 1,\n"parents": [-1, 0, 0], // top\n"weights": [1, 0.25, 0.75],\n/* c */\n'
    '"omega": [1, 1.5, 3e0],\n"rows": [0, 40, 60],\n"subnetworks": [[1], [2]],}\n'
]
FLAGS = [
    *[{}] * 4,
    {"b_column": "last"},
    {"b_column": "last", "allow_nan_b": True},
]
WITH_COLUMNS = ("table", "zip", "xlsx", "parquet")
TABLE_FLAGS = [
    *({"flags": TableFlags(header=header)} for header in (True, False)),
    *({"flags": TableFlags(triplets=True, header=header)} for header in (None, True)),
    {"flags": TableFlags(columns=("2-last",))},
    {"flags": TableFlags(drop_columns=("1",)), "b_column": "2"},
    {"flags": TableFlags(intercept=True, categories=("1",), drop_missing=True), "b_column": "last"},
    {"flags": TableFlags(categories=("g",), drop_missing=True), "b_column": "price"},
    {"flags": TableFlags(missing=("-999", "up"), drop_missing=True), "b_column": "price"},
    {"flags": TableFlags(union_columns=True, drop_columns=("g",)), "b_column": "last"},
    {"flags": TableFlags(clusters="1", drop_missing=True), "b_column": "last"},
    {"flags": TableFlags(clusters="2", columns=("2",)), "b_column": "last"},
    {"flags": TableFlags(skip_rows=1, comments=False)},
    {"flags": TableFlags(skip_footer=1, decimal=","), "b_column": "last"},
    {"flags": TableFlags(as_written=True, encoding="cp1252")},
]


def written(*endings):
    """A, and a column of it, in each form whose name ends so."""
    for form, matrix in itertools.product(WRITERS, (A, 1j * A[:, :1])):
        if form.endswith(endings):
            WRITERS[form](form, matrix)
            yield Path(form).read_bytes()


def shards():
    Path("named.csv").write_text(TABLES[0])
    np.save("B.npy", A)
    WRITERS["csr.npz"]("csr.npz", A)
    for a in ("named.csv", "csr.npz"):
        yield Path(split_system(a, "B.npy", "shard{rank}", 1)[0][0].path).read_bytes()


def frames(ending):
    """A table with text and gaps, as pandas saves it."""
    import pandas as pd

    frame = pd.DataFrame({"g": ["up", None, "3M"], "p": [1.5, 2, None], "price": [1, -999, 3]})
    for saved in (frame, frame.dropna(axis=1), frame.set_index("g")):
        savers = {"zip": saved.to_csv, "xlsx": saved.to_excel, "parquet": saved.to_parquet}
        savers[ending](f"frame.{ending}")
        yield Path(f"frame.{ending}").read_bytes()


def encoded(texts):
    return [text.encode() for text in texts]


def problem(b):
    return {"p/p.mtx": MARKET[0].encode(), "p/p.txt": b"notes", f"p/p_{b}.mtx": MARKET[4].encode()}


SAMPLES = {
    "table": lambda: [*encoded(TABLES), TABLES[1].encode("utf-16"), *written(".csv", ".txt")],
    "matrix_market": lambda: [*encoded(MARKET), *written(".mtx", ".mtx.gz")],
    "harwell_boeing": lambda: [*encoded(BOEING), *written(".rua")],
    "libsvm": lambda: encoded(LIBSVM),
    "tree": lambda: encoded(TREES),
    "petsc": lambda: [
        petsc_bytes(matrix, A[0], index=index)
        for matrix in (A, sparse.csr_array(A), sparse.csr_array(1j * A))
        for index in (">i4", ">i8")
    ],
    "tar": lambda: [
        tar_bytes(problem("b"))[:4096],
        gzip.compress(tar_bytes(problem("x")), mtime=0),
    ],
    "numpy": lambda: [*written(".npy", ".npz"), *shards()],
    "matlab": lambda: [*written("v4.mat", "v6.mat", "v7.mat")],
    **{ending: lambda ending=ending: [*frames(ending)] for ending in ("zip", "xlsx", "parquet")},
}


def damaged(data, rng):
    """Cut, swap, repeat or overwrite some bytes or some lines."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        by_line = rng.random() < 0.35
        parts = data.splitlines(keepends=True) if by_line else [*map(bytes, zip(data))]
        if not parts:
            break
        at, other = rng.randrange(len(parts)), rng.randrange(len(parts))
        span = slice(at, at + rng.choice([1, 1, 1, 2, 4, 8]))
        match rng.choice(["cut", "cut", "end", "swap", "swap", "repeat", "repeat", "overwrite"]):
            case "cut":
                del parts[span]
            case "end":
                del parts[at:]
            case "swap":
                parts[at], parts[other] = parts[other], parts[at]
            case "repeat":
                parts[span] *= rng.choice([2, 2, 2, 3, 9, 30, 5000 if len(data) < 300 else 2])
            case _:
                parts[at] = bytes([rng.choice(b'\0\1\x1b\x7f\x80\xff\n\t -.,;:09e%#"()[')])
        data = b"".join(parts)[:200_000]
    return data


def damaged_within(data, rng):
    """Damage one member of a zip archive, behind a checksum that is right."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
        chosen = rng.choice(old.namelist())
        for name in old.namelist():
            new.writestr(name, damaged(old.read(name), rng) if name == chosen else old.read(name))
    return out.getvalue()


def use(parser, rng):
    """Read the file in one of the roles that a file can have. Returns the notes."""
    if parser == "tree":
        assert read_tree("file0").parents.count(-1) == 1
        return []
    role = rng.choice(["A", "A", "A", "site", "B", "B", "x0", "penalty", "split"])
    name = rng.choice(["file0", "file0", "file0:last"]) if parser in WITH_COLUMNS else "file0"
    loading = Loading.of(World())
    if role == "x0":
        read_block(loading, name, 3, range(3), name="x0", columns=rng.choice([1, 3]), names="pqx")
        return loading.notes
    if role == "penalty":
        read_penalty(loading, name, 3, range(3))
        return loading.notes
    if role == "split":
        return split_system("file0", None, "part{rank}", 2)[1]
    options = rng.choice(FLAGS + TABLE_FLAGS if parser in WITH_COLUMNS else FLAGS)
    if role == "B":
        options = {key: value for key, value in options.items() if key == "allow_nan_b"}
    files = {"A": ["file0"], "site": ["file{rank}"], "B": ["eye.npy", name]}[role]
    source = open_system(
        World(), *files, b_ones=role != "B" and "b_column" not in options, **options
    )
    (rows,) = source.load([range(source.shape[0])])
    assert rows.A.shape == source.shape and len(rows.b) == source.shape[0]
    assert np.isfinite(rows.A.data if sparse.issparse(rows.A) else rows.A).all()
    return source.notes


def trial(parser, samples, key):
    """Whether the file was read. Anything but a sound refusal is raised."""
    rng = random.Random(key)
    data = rng.choice(samples)
    is_within = data.startswith(b"PK") and rng.random() < 0.7
    Path("file0").write_bytes((damaged_within if is_within else damaged)(data, rng))
    Path("trial").write_text(key)
    faulthandler.dump_traceback_later(PATIENCE, exit=True, file=sys.__stderr__)
    with contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            texts, was_read = use(parser, rng), True
        except InputError as error:
            texts, was_read = [str(error)], False
    assert all(map(str.isprintable, [*texts, *said.getvalue().split("\n")])), texts
    return was_read


def fuzz(parser, args):
    """Run the trials of one parser, and return how many failed."""
    samples, began = SAMPLES[parser](), time.monotonic()
    outcomes = dict.fromkeys(("read", "refused", "failed"), 0)
    for number in range(args.first, args.first + args.trials):
        if time.monotonic() - began > args.seconds or outcomes["failed"] == 10:
            break
        try:
            outcome = (
                "read" if trial(parser, samples, f"{args.seed} {parser} {number}") else "refused"
            )
        except Exception:
            outcome = "failed"
            print(f"{parser}, trial {number}: {Path('file0').read_bytes()[:400]!r}")
            traceback.print_exc(-3, file=sys.stdout)
        outcomes[outcome] += 1
    figures = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    print(f"{parser}: {sum(outcomes.values())} trials: {figures}", flush=True)
    return outcomes["failed"]


def main():
    flags = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    flags.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(SAMPLES))
    flags.add_argument("--seconds", type=float, default=600, help="for each parser, at most")
    flags.add_argument("--trials", type=int, default=10**9, help="for each parser, at most")
    flags.add_argument("--first", type=int, default=0, help="the number of the first trial")
    flags.add_argument("--seed", type=int, default=0)
    args = flags.parse_args()
    if unknown := set(args.parsers) - set(SAMPLES):
        flags.error(f"there is no parser {unknown.pop()}")
    os.chdir(folder := tempfile.mkdtemp(prefix="fuzz-"))
    print(f"working in {folder}", flush=True)
    np.save("eye.npy", np.eye(3))
    faulthandler.enable()
    warnings.simplefilter("error")
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    failures = sum(fuzz(parser, args) for parser in args.parsers or SAMPLES)
    faulthandler.cancel_dump_traceback_later()
    shutil.rmtree(folder)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
