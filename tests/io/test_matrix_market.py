"""Matrix Market: symmetries, re-saved text, and the place of each fault."""

import bz2
import gzip
import io
import lzma
import os
import threading

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from whole import read_system

from dkz_mpi.errors import InputError
from dkz_mpi.io.text import decode

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CLEAN = BANNER + "% café\n2 2 3\n1 1 1.5\n2 1 -280\n2 2 4\n"


@pytest.fixture(params=["one block", "several"])
def parser(request, monkeypatch):
    """Small files take the path of large ones too: several blocks."""
    if request.param == "several":
        monkeypatch.setattr(decode, "BLOCK", 64)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(codec.compress(CLEAN.encode("utf-16")) for codec in (gzip, bz2, lzma)),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \n\n", "\n\t")),
        *(CLEAN.replace("-280", word) for word in ("-2.8D+02", "-2.8d2", "-.28+003", "\u2212280")),
        CLEAN.replace("2 1 ", "% why\n2.0 +1 "),
        CLEAN.replace("1.5", "+1.5 % why"),
        CLEAN.replace("real", "integer"),
        CLEAN.replace(" ", "\t"),
        CLEAN.upper(),
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        "Exported by hand\n" + CLEAN,
    ],
)
def test_resaved(content, file, parser):
    A = read_system(file(content, "A.MTX")).A
    np.testing.assert_array_equal(A.toarray(), [[1.5, 0], [-280, 4]])


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_symmetries(layout, symmetry, draw, dense, file, parser):
    for seed in range(4):
        M = draw(seed, 3 + 2 * seed, 3 + 2 * seed)
        A = M + {"general": 0, "symmetric": M.T, "skew-symmetric": -M.T}.get(symmetry, M.T.conj())
        text = io.BytesIO()
        scipy.io.mmwrite(text, layout(A), symmetry=symmetry, precision=17)
        np.testing.assert_array_equal(dense(read_system(file(text.getvalue(), "A.mtx")).A), A)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        *(
            (f"2 1 {w}", "is not a number")
            for w in ("1,5", "1.2.3", "1e", "3-4", "7x", "0x10", "1_0")
        ),
        ("2 1", "has 2 numbers, but the banner calls for 3"),
        ("2 1.5", "has 2 numbers"),
        ("2 1 3 4", "has 4 numbers"),
        ("3 1 1", "the row index 3 is out of range"),
        ("1 0 1", "the column index 0 is out of range"),
        ("1.5 1 1", "the row index 1.5"),
        (f"{10**30} 1 1", "the row index 1e"),
        ("2 1 nan", "NaN"),
        ("2 1 1e999", "infinite"),
        ("2 1 \0", "zero bytes"),
    ],
)
def test_bad_entry_is_placed(line, message, file, parser):
    text = BANNER + "2 2 31\n" + "1 1 1\n" * 25 + line + "\n" + "1 1 1\n" * 5
    with pytest.raises(InputError, match=rf"A\.mtx, line 28: .*{message}"):
        read_system(file(text, "A.mtx"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 2 1\n1 1 1\n", "line 1: lacks a banner"),
        (BANNER.replace("real", "rael"), "line 1: 'rael' is not one of real"),
        (BANNER, "truncated"),
        (BANNER + "2 2\n", "line 2: expected the sizes"),
        (BANNER + "2 -2 1\n", "line 2: expected the sizes"),
        (BANNER + "2 2 3\n1 1 1\n2 2 1\n", "line 4: .*truncated.* 2 of the 3"),
        (BANNER + "2 2 1\n1 1 1\n\n2 2 1\n", "line 5: more entries than the 1"),
        (BANNER + "2 2 3\n1 1 1.0e+00\n1 2 2.0e-07\n2 2 3.0", "line 5: .*seems truncated"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", "is square"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n2 1 5\n1 2 5\n", "line 4: .*has both"),
        (BANNER + f"9 9 {10**15}\n", "line 2: .* PB of memory, and the limit of .* is "),
        (BANNER + f"{10**14} 9 1\n1 1 1\n", "line 2: .*the limit"),
        (BANNER + f"9 {10**25} 1\n1 1 1\n", "line 2: .*the limit"),
        (BANNER.replace("coordinate", "array") + "9000000 9000000\n1\n", "648 TB .*the limit"),
    ],
)
def test_bad_file(text, message, file):
    with pytest.raises(InputError, match=rf"A\.mtx.*{message}"):
        read_system(file(text, "A.mtx"))


def test_repeats_are_summed_and_reported(file):
    system = read_system(file(BANNER + "1 2 3\n1 2 1\n1 1 5\n1 2 2\n", "A.mtx"))
    assert system.A.toarray().tolist() == [[5, 3]] and "repeat a position" in system.notes[0]


def test_bounds_may_be_infinite(file, read_vector):
    path = file("%%MatrixMarket matrix array real general\n2 1\n-inf\n2\n", "low.mtx")
    assert read_vector(path, allow_infinite=True)[0].tolist() == [-np.inf, 2]


def test_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=(CLEAN, "utf-8"), daemon=True).start()
    assert read_system(pipe).A.nnz == 3
