"""Finding and dealing out files costs a rank no more than their number does."""

import os
import tracemalloc
from collections import Counter

import numpy as np
import pytest

from dkz_mpi.io.distribute.finding import assign, list_files
from dkz_mpi.io.distribute.sites import Sites, as_runs, listed

SITES = 1024


def by_the_rule(seers, sites):
    """The assignment as its rule reads: the file's own site, else the idlest, else the nearest."""
    count, load, readers = len(seers), Counter(), {}
    homes = [n * sites.total // max(count, sites.total) for n in range(count)]
    for n in sorted(range(count), key=lambda n: homes[n] not in sites.living):
        away = {rank: abs(sites.living[rank] - homes[n]) for rank in seers[n]}
        readers[n] = min(seers[n], key=lambda rank: (away[rank] > 0, load[rank], away[rank]))
        load[readers[n]] += 1
    return [readers[n] for n in range(count)]


def test_assignment_follows_its_rule():
    rng = np.random.default_rng(0)
    for _ in range(300):
        total, count = rng.integers(1, [12, 30]).tolist()
        living = np.unique(rng.integers(total, size=2 * total)).tolist()
        disks = np.unique(rng.integers(4, size=len(living)), return_inverse=True)[1]
        stored = rng.random((disks.max() + 1, count)) < rng.random()
        stored[rng.integers(len(stored), size=count), range(count)] = True
        views = {}
        for rank, disk in enumerate(disks):
            views.setdefault(frozenset(np.flatnonzero(stored[disk]).tolist()), []).append(rank)
        seers = [np.flatnonzero(column).tolist() for column in stored[disks].T]
        assert assign(views, count, Sites(living, total)) == by_the_rule(
            seers, Sites(living, total)
        )


@pytest.mark.parametrize("case", ["shared", "own disks", "one sees all", "half have died"])
def test_thousands_of_sites(case):
    everyone, living = list(range(SITES)), range(SITES // 2 if case == "half have died" else SITES)
    views, expected = {
        "shared": ({frozenset(everyone): everyone}, everyone),
        "own disks": ({frozenset([n]): [n] for n in everyone}, everyone),
        "one sees all": ({frozenset(everyone): [0], frozenset(): everyone[1:]}, [0] * SITES),
        "half have died": ({frozenset(everyone): [*living]}, [*living, *reversed(living)]),
    }[case]
    tracemalloc.start()
    readers = assign(views, SITES, Sites(living, SITES))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert readers == expected
    assert peak < 1000 * SITES


def test_runs():
    assert listed(as_runs([7, 1, 2, 3, 10**30])) == f"1 to 3, 7, {10**30}"


def test_listing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ["A.0.h5", "A.1.h5", "A.3.h5", "A.x.h5", "b002", "s0/A", "s1/A", "s2/other"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    assert list_files("A.{rank}.h5:beam/K") == (range(2), range(3, 4))
    assert list_files(f"{tmp_path}//b{{rank:03}}") == (range(2, 3),)
    assert list_files("s{rank}/A") == (range(2),)
    assert list_files("absent/{rank}") == ()
    os.symlink("on another host", "A.2.h5")
    assert list_files("A.{rank}.h5") == (range(2), range(3, 4))
