"""Solutions keep every digit, and a failed write never costs the previous file."""

import os
import shutil
import stat
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import launch
import numpy as np
import paper
import pytest
import scipy.io

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Loading
from dkz_mpi.io.distribute.vectors import read_block
from dkz_mpi.io.output.atomic import check_writable, hidden_beside, remove_leftovers, replacing
from dkz_mpi.io.output.solution import check_solution_path, write_solution

OTHERS = {
    "x.npy": lambda path, _: np.load(path),
    "x.MTX": lambda path, _: scipy.io.mmread(path),
    "x.Csv": np.loadtxt,
}


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_no_digit_is_lost(name, dtype, tmp_path, read_vector):
    anything = np.frombuffer(np.random.default_rng(0).bytes(4000))
    values = np.r_[0.0, 1.0, 5e-324, 1.7976931348623157e308, anything[np.isfinite(anything)][:400]]
    for x in (values.view(dtype), values.view(dtype)[:1], values.view(dtype)[::3]):
        write_solution(tmp_path / name, np.array_split(x, 3), len(x))
        np.testing.assert_array_equal(read_vector(tmp_path / name)[0], x, strict=True)
        np.testing.assert_array_equal(OTHERS[name](tmp_path / name, dtype).ravel(), x)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize("ending", ["npy", "mtx", "csv", "tsv", "npz", "mat", "h5"])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shape", [(5,), (5, 3)])
def test_several_solutions_go_to_every_format_and_come_back(ending, dtype, shape, tmp_path):
    X, path = (
        paper.draw(np.random.default_rng(0), shape, dtype is complex),
        tmp_path / f"x.{ending}",
    )
    write_solution(path, np.array_split(X, 7), 5)
    others = {
        "npy": np.load,
        "mtx": scipy.io.mmread,
        "npz": lambda path: np.load(path)["x"],
        "mat": lambda path: scipy.io.loadmat(path)["x"],
        "h5": lambda path: h5py.File(path)["x"][...],
    }
    read = others.get(
        ending, lambda path: np.loadtxt(path, dtype, delimiter=",\t"[ending == "tsv"])
    )
    np.testing.assert_array_equal(read(path).reshape(shape), X, strict=True)
    ours = read_block(Loading.of(World()), str(path), 5, range(5), name="x0", columns=X.size // 5)
    np.testing.assert_array_equal(ours, X, strict=True)


def test_bad_paths_are_refused_early(tmp_path):
    (tmp_path / "folder.npy").mkdir()
    for name, message in [
        ("x.txt", "must end in"),
        ("no/x.npy", "no folder"),
        ("folder.npy", "a folder"),
    ]:
        with pytest.raises(InputError, match=message):
            check_solution_path(tmp_path / name)


def test_checking_changes_nothing(tmp_path):
    (old := tmp_path / "old").write_text("kept")
    before = old.stat()
    for path in (old, tmp_path / "new", tmp_path / ("n" * 255), "/dev/null"):
        check_writable(path)
    assert os.listdir(tmp_path) == ["old"] and old.stat() == before


def test_previous_file_survives_a_full_disk(tmp_path):
    (path := tmp_path / "x.npy").write_text("previous")
    script = (
        "import resource, sys, numpy; from dkz_mpi.io.output.solution import write_solution;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096));"
        "write_solution(sys.argv[1], [numpy.ones(9999)], 9999)"
    )
    assert "OSError: [Errno 27]" in launch.python("-c", script, path).stderr
    assert os.listdir(tmp_path) == ["x.npy"] and path.read_text() == "previous"


def test_permissions_and_links(tmp_path):
    (tmp_path / "plain").touch()
    (link := tmp_path / "link").symlink_to("target")
    with replacing(link) as file:
        file.write(b"one")
    assert link.stat().st_mode == (tmp_path / "plain").stat().st_mode
    link.chmod(0o640)
    with replacing(link) as file:
        file.write(b"two")
    assert link.is_symlink() and link.read_text() == "two" and link.stat().st_mode & 0o777 == 0o640


def test_pipe_is_written_in_place(tmp_path):
    os.mkfifo(pipe := tmp_path / "x.csv")
    check_solution_path(pipe)
    threading.Thread(target=write_solution, args=(pipe, [np.ones(2)], 2), daemon=True).start()
    assert pipe.read_text() == "1.0\n1.0\n" and stat.S_ISFIFO(pipe.stat().st_mode)


def test_standard_output_keeps_what_it_has(capfd):
    print("before")
    with replacing("/dev/stdout") as file:
        file.write(b"after\n")
    assert capfd.readouterr().out == "before\nafter\n"


@pytest.mark.parametrize("names", [("x", "x"), ("n" * 48, "n" * 49), ("n" * 60 + "a", "n" * 60)])
def test_clearing_leftovers_spares_a_live_file(tmp_path, names):
    cleared, written = (tmp_path / name for name in names)
    with replacing(written) as file:
        remove_leftovers(cleared)
        file.write(b"whole")
    assert written.read_text() == "whole"


def test_only_a_file_s_own_leftovers_are_cleared(tmp_path):
    paths = [str(tmp_path / ("n" * 48 + ending)) for ending in ("", "a", "b")]
    left = [Path(hidden_beside(path, "0123abcd.tmp")) for path in paths]
    for path in left:
        path.touch()
    remove_leftovers(paths[1])
    assert [path.exists() for path in left] == [True, False, True]


def test_a_finished_file_that_cannot_take_its_place_is_kept_and_named(tmp_path):
    with pytest.raises(OSError) as caught, replacing(tmp_path / "x") as file:
        file.write(b"whole")
        (tmp_path / "x").mkdir()
    assert Path(caught.value.strerror.rpartition(" is in ")[2]).read_text() == "whole"


@pytest.mark.parametrize("flag", ["--report", "--checkpoint"])
def test_a_mounted_file_is_refused_before_the_solve(flag, tmp_path):
    mounts = (
        'mkdir -p disk && mount -t tmpfs -o size=4k none disk && touch disk/x "my x" && '
        'mount --bind disk/x "my x" && exec "$@"'
    )

    def mounted(*words):
        command = ["unshare", "--mount", "sh", "-c", mounts, "sh", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)

    if not shutil.which("unshare") or mounted("true").returncode:
        pytest.skip("needs root and unshare, to mount a file")
    done = mounted(sys.executable, "-m", "dkz_mpi.run", flag, "my x")
    assert (done.returncode, "cannot be replaced safely" in done.stderr) == (2, True), done.stderr
