"""On real ranks: the multilevel preconditioner ends at the shortest x in a few dozen iterations."""

import numpy as np
import pytest
import scipy.sparse as sp
from paper import distance, draw
from scipy.sparse.linalg import aslinearoperator
from structured import grid, links, on_ranks, second_differences

from dkz_mpi import InputError, differences, problems, solve
from dkz_mpi.auto import candidates
from dkz_mpi.comm.world import World
from dkz_mpi.precondition.cost import Cost
from dkz_mpi.precondition.gram import rows as scaled
from dkz_mpi.precondition.gram.matrix import SparseGram
from dkz_mpi.precondition.multilevel import hierarchy
from dkz_mpi.precondition.multilevel.cycle import Multilevel

pytestmark = pytest.mark.mpi

N = 720
MULTILEVEL = {"precondition": "multilevel", "method": "lsq"}


@pytest.fixture(autouse=True)
def several_levels(monkeypatch):
    monkeypatch.setattr(hierarchy, "COARSEST", 20)


def uneven(rng, A):
    return sp.diags_array(10 ** rng.uniform(-1, 1, A.shape[0])) @ A


def scattered(rng, parts):
    """Each sensor is linked to three with close numbers, within its part. Then all are shuffled."""
    one, size = np.arange(N).repeat(3), N // parts
    other = one - one % size + (one + np.tile([1, 2, 1 + size // 9], N)) % size
    return uneven(rng, links(one, other, N))[rng.permutation(3 * N)][:, rng.permutation(N)]


def dummies(rng, covariates=0):
    worker = np.arange(N - 80 - covariates).repeat(4)
    firm = np.where(rng.random(len(worker)) < 0.1, worker // 8 + 1, worker // 8) % 80
    rows, ones = np.arange(len(worker)), np.ones(len(worker))
    sets = [sp.csr_array((ones, (rows, group))) for group in (worker, firm)]
    return sp.hstack([*sets, sp.csr_array(rng.normal(size=(len(rows), covariates)))])


KINDS = {
    "2-D": lambda rng: uneven(rng, grid(24, 30)),
    "3-D": lambda rng: uneven(rng, grid(8, 9, 10)),
    "anchored": lambda rng: sp.vstack([uneven(rng, grid(24, 30)), sp.eye_array(1, N)]),
    "shuffled": lambda rng: scattered(rng, 1),
    "120 parts": lambda rng: scattered(rng, 120),
    "idle sensors": lambda rng: sp.hstack([grid(20, 30), sp.csr_array((1150, 120))]),
    "dummies": dummies,
    "covariates": lambda rng: dummies(rng, 2),
    "sum fixed": lambda rng: sp.vstack([grid(24, 30), np.ones((1, N)), rng.normal(size=(2, N))]),
    "contrast fixed": lambda rng: sp.vstack([grid(24, 30), [(-1) ** np.arange(N)]]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("feature", ["plain", "weights", "damp", "penalty", "complex b, binary"])
@pytest.mark.costly
def test_each_feature_on_each_network(world, kind, feature):
    rng = np.random.default_rng(0)
    A = sp.csr_array(KINDS[kind](rng))
    b, x0 = draw(rng, A.shape[0], "complex" in feature), rng.normal(size=N)
    weights = 10 ** rng.uniform(-1, 1, len(b)) if feature == "weights" else None
    L, damp = sp.eye_array(N, format="csr"), 0.01 * (feature in ("damp", "penalty"))
    L = L[::2] if feature == "penalty" else L
    setup = MULTILEVEL | {"tree": "binary" if "binary" in feature else "auto"}
    penalty = L if feature == "penalty" else None
    result = on_ranks(world, A, b, penalty, weights, setup, x0=x0, damp=damp)
    assert (result.status, result.preconditioner) == ("least_squares", "multilevel")
    assert result.iterations <= 40
    if world.rank == 0:
        roots = np.ones(len(b)) if weights is None else np.sqrt(weights)
        whole = np.vstack([roots[:, None] * A.toarray(), damp * L.toarray()])
        rhs = np.append(roots * (b - A @ x0), np.zeros(L.shape[0]))
        assert distance(result.x, x0 + np.linalg.lstsq(whole, rhs, rcond=1e-12)[0]) < 1e-6


@pytest.mark.parametrize(("name", "phase"), [("multilevel", 1), ("factor", 1), ("factor", 1j)])
def test_long_rows_on_every_rank_go_a_few_at_a_time(world, monkeypatch, name, phase):
    monkeypatch.setattr(scaled, "CHUNK", 0)
    rng = np.random.default_rng(0)
    long_rows = rng.normal(size=(21, N)) + phase * rng.normal(size=(21, N))
    A = sp.vstack([grid(24, 30), long_rows], "csr")
    A, b = A[rng.permutation(A.shape[0])], rng.normal(size=A.shape[0])
    result = on_ranks(world, A, b, setup={"precondition": name, "method": "lsq"})
    assert distance(result.x, np.linalg.lstsq(A.toarray(), b, None)[0]) < 1e-6
    assert result.preconditioner == name and result.iterations <= (3 if name == "factor" else 25)


def test_networks_so_small_that_a_rank_has_one_unknown_or_none(world):
    for n in (2, 3, 5, 9, 16):
        A, x = differences(n).tocsr(), np.arange(n) ** 2.0
        result = on_ranks(world, A, A @ x, None, None, MULTILEVEL)
        assert result.preconditioner == "multilevel" and distance(result.x, x - x.mean()) < 1e-6


def test_it_serves_bounds_and_many_right_hand_sides(world):
    A = sp.csr_array(KINDS["anchored"](rng := np.random.default_rng(1)))
    b, bounds = rng.normal(size=(A.shape[0], 5)), (np.where(np.arange(N) < 3, 2, -np.inf), np.inf)
    result, exact = (
        on_ranks(world, A, b, setup={"precondition": name}, bounds=bounds)
        for name in ("multilevel", "factor")
    )
    assert result.preconditioner == "multilevel" and distance(result.x, exact.x) < 1e-6


def test_auto_takes_it_where_a_factor_is_too_full(world, monkeypatch):
    monkeypatch.undo()
    source = problems.named("network:size=40", World())
    _, A, b = source.load([range(source.shape[0])])[0]
    result = on_ranks(world, A, b)
    assert (result.status, result.preconditioner) == ("converged", "multilevel")
    assert result.iterations <= 40 and distance(result.x, source.solution) < 1e-6


def test_the_levels_of_a_well_mixed_network_do_not_fill(world, monkeypatch):
    entries, build = [], hierarchy.Hierarchy.__init__

    def counted(self, ranks, matrix, *rest):
        build(self, ranks, matrix, *rest)
        entries.append(world.allreduce(np.array([self.entries, matrix.rows.nnz])))

    monkeypatch.setattr(hierarchy.Hierarchy, "__init__", counted)
    rng, n = np.random.default_rng(0), 20_000
    each = sp.eye_array(n, format="csr")
    A = each[np.arange(n).repeat(3)] - each[rng.integers(n, size=3 * n)]
    x = rng.normal(size=n)
    result = on_ranks(world, A, A @ x, setup=MULTILEVEL)
    assert result.success and distance(result.x, x - x.mean()) < 1e-6
    assert entries[0][0] < 16 * entries[0][1]


def test_a_network_with_one_long_row(world):
    A = sp.vstack([grid(60, 60), sp.csr_array(np.ones((1, 3600)))], "csr")
    x = np.random.default_rng(0).normal(size=3600)
    result = on_ranks(world, A, A @ x, setup=MULTILEVEL)
    assert result.success and distance(result.x, x) < 1e-6


def test_auto_sees_within_a_few_cycles_when_it_fails(world, monkeypatch):
    cycles = []

    class Tempting(Multilevel):
        """It claims to cost nothing, and is made although the rows are no network's."""

        def cost(self):
            return Cost.known(0.0)

        def update(self):
            while not self.cache.kept(SparseGram).is_formed:
                self.analyse()
            self.is_asked = True
            super().update()
            self.is_asked = False

        def apply(self, descent):
            cycles.append(1)
            return super().apply(descent)

    monkeypatch.setattr(candidates, "PRECONDITIONERS", [Tempting])
    A, x = second_differences(3000), np.sin(np.arange(3000) / 99)
    A = sp.vstack([A, sp.eye_array(3000, format="csr")[::1000]], "csr")
    result = on_ranks(world, A, A @ x)
    assert result.preconditioner == "factor" and distance(result.x, x) < 1e-6
    assert 0 < len(cycles) <= 25


@pytest.mark.parametrize("tree", ["auto", "binary"])
@pytest.mark.parametrize(
    ("form", "reason"),
    [(lambda A: 1j * A, "real rows"), (sp.csr_array.toarray, "sparse rows")],
)
def test_where_it_cannot_apply_it_is_refused_with_the_reason(world, form, reason, tree):
    A = grid(20, 20)
    with pytest.raises(InputError, match=f"multilevel does not apply: it needs {reason}"):
        on_ranks(world, form(A), np.ones(760), setup={"precondition": "multilevel", "tree": tree})


def test_an_operator_is_refused(world):
    with pytest.raises(InputError, match="multilevel needs the rows"):
        solve(aslinearoperator(grid(4, 4)), np.ones(24), comm=world, precondition="multilevel")
