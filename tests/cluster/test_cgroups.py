"""The limits of a control group, shown to a process in a mount namespace of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

SHOW = "from dkz_mpi import memory; print(memory.machine_memory(), memory.free_on_machine())"


@pytest.mark.parametrize(("high", "most"), [(5000, "max"), (5000, 9000), ("max", 5000)])
def test_the_lower_of_memory_high_and_memory_max_counts(tmp_path, high, most):
    if sys.platform != "linux" or "0::" not in Path("/proc/self/cgroup").read_text():
        pytest.skip("needs version 2 of Linux's control groups")
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True, timeout=60).returncode:
        pytest.skip("needs the right to make a mount namespace")
    for name, text in {"high": high, "max": most, "stat": "anon 1000\nshmem 200"}.items():
        (tmp_path / f"memory.{name}").write_text(f"{text}\n")
    script = 'mount --bind "$0" /sys/fs/cgroup && exec "$@"'
    command = ["unshare", "--mount", "sh", "-c", script, tmp_path, sys.executable, "-c", SHOW]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.stdout == "5000 3800\n", done.stderr
