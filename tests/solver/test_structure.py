"""Rules for the code of `solver/`."""

import ast

import numpy as np
import pytest
from launch import ROOT
from structured import grid

from dkz_mpi import solve
from dkz_mpi.solver.auto import rungs
from dkz_mpi.precondition.base import Preconditioner

FILES = sorted((ROOT / "dkz_mpi" / "solver").rglob("*.py"))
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


def test_a_new_preconditioner_is_one_class_and_one_line(monkeypatch):
    A = grid(20, 20).toarray()[:, 1:]

    class Mine(Preconditioner):
        name, scales = "mine", np.ones(399)

        def __init__(self, _findings):
            super().__init__()

        def apply(self, descent):
            return np.linalg.solve(A.T @ A, descent)

    monkeypatch.setattr(rungs, "RUNGS", (*rungs.RUNGS, Mine))
    b = np.random.default_rng(0).normal(size=len(A))
    result = solve(A, b, check=False)
    assert (result.status, result.preconditioner) == ("least_squares", "mine")
    assert result.x == pytest.approx(np.linalg.lstsq(A, b, rcond=None)[0])
