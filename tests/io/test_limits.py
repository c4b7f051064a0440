"""Small files that stand for huge ones are refused, under a cap on memory and on time."""

import gzip
import json
import struct
import sys
import tarfile
import zipfile
import zlib
from pathlib import Path

import launch
import numpy as np
import pytest
from whole import read_system

from dkz_mpi import memory
from dkz_mpi.errors import InputError
from dkz_mpi.io.readers import shard_format
from dkz_mpi.io.readers.tree_file import read_tree
from dkz_mpi.io.text import decode

BANNER = "%%MatrixMarket matrix coordinate real general\n"
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from dkz_mpi.run import main
print([main(words) for words in json.loads(sys.argv[1])])
"""


def swollen(piece, start=""):
    """Two gigabytes of text, as a gzip file of many members."""
    member = gzip.compress((piece * (10**6 // len(piece))).encode())
    return gzip.compress(start.encode()) + member * 2000


def matlab_claiming(size):
    stream = zlib.compress(struct.pack("<II", 14, size) + bytes(64))
    return b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(stream)) + stream


def tar_claiming(size):
    (info := tarfile.TarInfo("p/notes.txt")).size = size
    return gzip.compress(info.tobuf() + bytes(1024))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_refused_under_a_cap(file, tmp_path):
    ulimit = "the limit of this process (ulimit) is 1 GB"
    cases = {
        "wide.mtx": (BANNER + "2 50000000 2\n1 1 1\n2 2 1\n", ulimit),
        "tall.mtx": (BANNER + "25000000 2 2\n1 1 1\n2 2 1\n", ulimit),
        "wide.svm": ("1 50000000:1\n", ulimit),
        "rows.csv.gz": (swollen("1,2\n"), ulimit),
        "rows.svm.gz": (swollen("1 2:3\n"), ulimit),
        "rows.rua.gz": (swollen(" 1 2\n"), ulimit),
        "line.csv.gz": (swollen("1,"), "line 1: is longer than the limit of 100,000,000"),
        "claims.mat": (matlab_claiming(4 * 10**9), ulimit),
        "claims.tar.gz": (tar_claiming(10**12), "1 GB or 200 times its size"),
        "--tree tree.json.gz": (swollen(" " * 99 + "\n", "{"), ulimit),
        "A.csv A.csv --x0 x.csv.gz": (swollen("1\n"), ulimit),
    }
    file("1\n")
    for words, (content, _) in cases.items():
        file(content, words.split()[-1])
    commands, threads = json.dumps([words.split() for words in cases]), "OPENBLAS_NUM_THREADS"
    done = launch.python("-c", CAPPED, commands, cwd=tmp_path, env={threads: "1"})
    assert done.stdout == f"{[2] * len(cases)}\n", done.stderr
    for line, (words, (_, limit)) in zip(done.stderr.splitlines(), cases.items(), strict=True):
        assert line.startswith(f"dkz: error: {words.split()[-1]}") and limit in line


def test_expansion(file, monkeypatch):
    monkeypatch.setattr(decode, "ANY_EXPANSION", 1000)
    text = BANNER + "\n" * 10**6 + "1 1 1\n1 1 5\n" + " \n" * 10**5
    assert read_system(file(text, "A.mtx")).b == [5]
    with pytest.raises(InputError, match=r"A\.mtx: expands beyond the limit"):
        read_system(file(gzip.compress(text.encode()), "A.mtx"))


def test_label_of_a_shard(tmp_path, monkeypatch):
    monkeypatch.setattr(shard_format, "LONGEST_LABEL", 99)
    with zipfile.ZipFile(tmp_path / "0.npz", "w") as archive:
        archive.writestr("shard.json", " " * 100)
    with pytest.raises(InputError, match=r"0\.npz: its shard\.json is longer than the limit"):
        read_system(tmp_path / "{rank}.npz")


def test_npy_header(file):
    with pytest.raises(InputError, match="expected 4294967295 bytes"):
        read_system(file(b"\x93NUMPY\2\0\xff\xff\xff\xff{", "A.npy"))


@pytest.mark.parametrize("text", ["/* " * 30000, '"' + '\\"' * 30000], ids=["comment", "string"])
def test_what_never_ends_is_scanned_once(text, file):
    with pytest.raises(InputError, match="line 1, column 1"):
        read_tree(file(text, "tree.json"))
    with pytest.raises(InputError, match="is not a number"):
        read_system(file("1\n" + "1" * len(text) + "x\n"))


def test_the_limits_of_all_enclosing_cgroups_count(monkeypatch):
    files = {
        "/proc/self/cgroup": "3:cpu:/other\n0::/job/step\n",
        "/proc/meminfo": "MemTotal:  900 kB\nMemAvailable:  800 kB\n",
        "/sys/fs/cgroup/memory.max": "max\n",
        "/sys/fs/cgroup/job/memory.max": "5000\n",
        **{f"/sys/fs/cgroup/{at}memory.high": "max\n" for at in ("", "job/", "job/step/")},
        "/sys/fs/cgroup/job/memory.stat": "anon 1000\nanon_thp 700\nfile 900\nshmem 200\n",
        "/sys/fs/cgroup/job/step/memory.max": "max\n",
    }
    monkeypatch.setattr(Path, "read_text", lambda path: files[str(path)])
    assert (memory.machine_memory(), memory.free_on_machine()) == (5000, 3800)
    files["/sys/fs/cgroup/job/memory.max"] = "max\n"
    assert memory.free_on_machine() == 800 * 1024


def test_system_without_ulimit_or_sysconf(monkeypatch, save, tmp_path):
    script = "import sys; sys.modules['resource'] = None; from dkz_mpi import memory;"
    done = launch.python("-c", script + "memory.require_memory(10**18, 'x')")
    assert "InputError: x would take" in done.stderr and "this machine" in done.stderr
    monkeypatch.delattr("os.sysconf")
    monkeypatch.setattr(memory, "_cgroups", list)
    assert memory.machine_memory() == sys.maxsize
    assert read_system(save(tmp_path / "c.npy", np.eye(2))).b.tolist() == [1, 1]
