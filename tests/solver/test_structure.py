"""Rules for the code of the core."""

import ast
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from launch import ROOT, python
from structured import grid

from dkz_mpi import kaczmarz, solve
from dkz_mpi.auto import candidates
from dkz_mpi.monitor.monitor import Monitor
from dkz_mpi.precondition.base import Preconditioner
from dkz_mpi.precondition.cost import Cost

PACKAGE = ROOT / "dkz_mpi"
CORE = "accuracy", "auto", "iterations", "krylov", "matrix", "monitor", "regularise", "solver"
FILES = sorted(path for folder in CORE for path in (PACKAGE / folder).rglob("*.py"))
CLASSES = {
    node.name: node
    for path in FILES
    for node in ast.walk(ast.parse(path.read_text()))
    if isinstance(node, ast.ClassDef)
}


def stored(node):
    return {
        each.attr
        for each in ast.walk(node)
        if isinstance(each, ast.Attribute)
        and isinstance(each.ctx, ast.Store)
        and getattr(each.value, "id", "") == "self"
    }


def declared(kind):
    """In its constructor, as a dataclass's field, or by a base class."""
    names = {part.target.id for part in kind.body if isinstance(part, ast.AnnAssign)}
    names = names.union(*(stored(p) for p in kind.body if getattr(p, "name", "") == "__init__"))
    bases = [CLASSES[base.id] for base in kind.bases if getattr(base, "id", "") in CLASSES]
    return names.union(*map(declared, bases))


def test_every_attribute_is_set_in_its_constructor():
    late = {name: stored(kind) - declared(kind) for name, kind in CLASSES.items()}
    assert len(late) > 40 and {name: some for name, some in late.items() if some} == {}


def test_no_two_classes_have_one_name():
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")]
    names = Counter(n.name for tree in trees for n in tree.body if isinstance(n, ast.ClassDef))
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []


class Mine(Preconditioner):
    """The inverse of a grid's Laplacian, shifted. It knows nothing of the null space."""

    name = "mine"

    def cost(self):
        return Cost.known(1.0)

    def update(self):
        A = grid(20, 20).toarray()
        self.inverse, self.is_made = np.linalg.inv(A.T @ A + 1e-3 * np.eye(400)), True

    def apply(self, descent):
        return self.inverse @ descent


@pytest.mark.parametrize("precondition", ["auto", "mine"])
@pytest.mark.parametrize("check", [True, False])
def test_a_new_preconditioner_is_one_class_and_one_line(monkeypatch, precondition, check):
    monkeypatch.setattr(candidates, "PRECONDITIONERS", [*candidates.PRECONDITIONERS, Mine])
    A, b = grid(20, 20), np.random.default_rng(0).normal(size=760)
    result = solve(A, b, check=check, precondition=precondition)
    assert (result.status, result.preconditioner) == ("least_squares", "mine")
    assert result.iterations < 15
    assert result.x == pytest.approx(np.linalg.lstsq(A.toarray(), b, rcond=None)[0], abs=1e-6)


class Straying(Mine):
    """Its steps have a constant part, which is a null vector of the grid."""

    def apply(self, descent):
        applications.append(descent.ndim)
        scales = np.linspace(1, 1.01, 400)
        return (scales * (self.inverse @ (scales * descent.T).T).T).T


applications = []


@pytest.mark.parametrize("maxiter", [2, None])
def test_the_probe_shares_the_preconditioner_and_no_stray_x_is_kept(monkeypatch, maxiter):
    """Iterates stray until the probe has found the null vector. A checkpoint must not get them."""
    monkeypatch.setattr(candidates, "PRECONDITIONERS", [Straying])
    A, b = grid(20, 20), np.random.default_rng(0).normal(size=760)
    seen, saved, count = [], [], Monitor.count

    def counted(monitor, step):
        seen.append(abs(monitor.point.x.mean()))
        saved.append(abs(monitor.snapshot()[0].mean()))
        return count(monitor, step)

    monkeypatch.setattr(Monitor, "count", counted)
    applications.clear()
    result = solve(A, b, method="lsq", precondition="mine", maxiter=maxiter)
    assert result.success == (maxiter is None)
    assert max(seen) > 1e-5 and max(*saved, abs(result.x.mean())) < 1e-9
    assert applications.count(2) >= result.iterations - 2


TRACED_DEMO = """
import sys
from dkz_mpi.run import main

iterations = [set()]

def note(frame, event, _):
    code = frame.f_code
    if event == "call" and "dkz_mpi" in frame.f_globals.get("__name__", ""):
        if code.co_name == "disperse":
            iterations.append(set())
        iterations[-1].add((frame.f_globals["__name__"], code.co_name))

sys.setprofile(note)
main([])
sys.setprofile(None)
sweeps = [calls for calls in iterations if ("dkz_mpi.kaczmarz", "update") in calls]
counts = sorted(len({module for module, _ in calls}) for calls in sweeps)
with open(sys.argv[1], "a") as file:
    file.write(f"{len(counts)} {counts[len(counts) // 2]}\\n")
"""


@pytest.mark.parametrize("ranks", [None, 7])
def test_an_iteration_of_the_demo_runs_in_eight_files(ranks, tmp_path):
    """The few iterations that also measure the residual take more, so this counts the median."""
    done = python("-c", TRACED_DEMO, tmp_path / "counts", ranks=ranks)
    assert done.returncode == 0, done.stderr
    lines = [
        tuple(map(int, line.split())) for line in (tmp_path / "counts").read_text().split("\n")[:-1]
    ]
    assert len(lines) == (ranks or 1)
    assert all(sweeps > 60 and files <= 8 for sweeps, files in lines), lines


def test_the_method_kaczmarz_goes_through_the_paper_s_functions():
    seen = set()

    def note(frame, _event, _argument):
        if frame.f_code.co_filename == kaczmarz.__file__:
            seen.add(frame.f_code.co_name)

    sys.setprofile(note)
    try:
        solve(np.eye(7) + 0.1, np.ones(7), method="kaczmarz", tree="binary", nodes=7)
    finally:
        sys.setprofile(None)
    assert seen >= {"disperse", "update", "pool", "check"}
    assert len(Path(kaczmarz.__file__).read_text().splitlines()) <= 150
