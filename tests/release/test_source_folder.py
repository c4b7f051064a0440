"""In a source folder, ``python -m`` gets the kernel that was compiled from those sources."""

import shutil
from pathlib import Path

import launch
import pytest

from dkz_mpi.rows import compiled, select

SHOW = "from dkz_mpi.rows import select as s; print(s.NAME, s.builds()['baseline'].__file__)"


@pytest.fixture
def folders(tmp_path):
    """The kernel's, in a fresh checkout and where `pip install .` has put it."""
    package, kernels = Path(compiled.__file__).parent.parent, []
    for name in ("checkout", "site"):
        ignored = shutil.ignore_patterns("*.so", "*.stamp")
        shutil.copytree(package, tmp_path / name / "dkz_mpi", ignore=ignored)
        kernels.append(tmp_path / name / "dkz_mpi/rows")
    (tmp_path / "checkout/setup.py").touch()
    build(kernels[1])
    return kernels


def build(folder):
    for module in select.builds().values():
        shutil.copy(module.__file__, folder)
    (folder / compiled.STAMP).write_text(compiled.digest(folder))


def origin(checkout, site):
    """The folder of the kernel that a process in the checkout runs."""
    options = {"cwd": checkout.parents[1], "env": {"PYTHONPATH": str(site.parents[1])}}
    done = launch.python("-c", SHOW, **options)
    if "run pip install . in their folder" in done.stderr:
        return None
    assert done.stdout.startswith("cython-"), done.stderr
    return Path(done.stdout.split()[1]).parent


def change(folder):
    with open(folder / "cholesky/fronts.pxi", "a") as file:
        file.write("# changed\n")


def test_the_installed_kernel_serves_until_the_sources_change(folders):
    checkout, site = folders
    assert origin(*folders) == site
    change(checkout)
    assert origin(*folders) is None


def test_a_build_in_place_comes_first_unless_it_is_stale(folders):
    checkout, site = folders
    build(checkout)
    assert origin(*folders) == checkout
    for folder in folders:
        change(folder)
    build(site)
    assert origin(*folders) == site


def test_the_command_says_in_one_line_that_there_is_no_kernel(folders):
    checkout, _ = folders
    change(checkout)
    done = launch.python("-m", "dkz_mpi.run", cwd=checkout.parents[1])
    assert done.returncode == 2
    assert done.stderr.count("\n") == done.stderr.count("has not been compiled") == 1
