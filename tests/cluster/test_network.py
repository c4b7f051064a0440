"""Seven ranks on three hosts that share nothing but files and a TCP network."""

import re
from contextlib import closing

import numpy as np
import pytest
from cluster.hosts import Hosts, available
from cluster.jobs import ENDLESS, IS_OPEN_MPI, PLAIN, errors, needs_ulfm

from dkz_mpi.tree.layout import plan

needs_hosts = pytest.mark.skipif(not available(), reason="needs root, util-linux and iproute2")


@pytest.fixture
def hosts(tmp_path):
    with closing(Hosts(3, tmp_path)) as made:
        yield made


@needs_hosts
def test_the_iterates_are_those_of_one_process(hosts, solve, system):
    args = [*system.args, *PLAIN, "--tree", "binary", "--nodes", 7, "--maxiter", 100]
    solve(*args)
    alone = np.load(system.out)
    done = solve(*args, ranks=7, launcher=hosts.launcher())
    assert (done.returncode, system.report["ranks"]) == (1, 7), done.stderr
    np.testing.assert_allclose(np.load(system.out), alone, rtol=0, atol=1e-12)
    assert all(hosts.packets_from(name) > 100 for name in hosts.names)
    homes = dict(map(tuple, re.findall(r"^[ |`-]+(\d) +(\d) +\d+-\d+", done.stdout, re.MULTILINE)))
    assert {homes[node] for node in "013"} == set("012"), "node1 holds a connected part"


@needs_hosts
def test_halos_that_set_off_early_between_hosts_change_no_iterate(hosts, solve, system):
    args = ["--problem", "convection:size=28", "--method", "lsq", "--maxiter", 6, *system.outputs]
    solve(*args)
    alone = np.load(system.out)
    assert solve(*args, ranks=7, launcher=hosts.launcher()).returncode == 1
    np.testing.assert_allclose(np.load(system.out), alone, rtol=0, atol=1e-12)


@needs_hosts
def test_a_solve_converges(hosts, solve, system):
    system.check(solve(*system.args, "--timeout", 60, ranks=7, launcher=hosts.launcher()))


@needs_hosts
def test_a_cut_link_trips_the_timeout_at_the_edge_that_crosses_it(hosts, start, system, tmp_path):
    sign = tmp_path / "iterating"
    flags = [*ENDLESS, "--tree", "chain", "--timeout", 3]
    job = start(
        *system.args, *flags, ranks=7, launcher=hosts.launcher(), mishaps=[(0, "pass", 50, sign)]
    )
    job.wait_for(sign.exists)
    hosts.cut("node3")
    job.wait_until_gone(ranks=7)  # also those that the launcher cannot reach
    if IS_OPEN_MPI:  # its mpirun waits for its daemon on that host
        hosts.mend("node3")
    done = job.finish()
    assert done.returncode == 3, done.stderr
    message, *from_beyond_the_cut = errors(done)
    assert len(from_beyond_the_cut) <= IS_OPEN_MPI
    assert message == (
        "timeout: nothing for over 3 s on the edge from node 5 (rank 5 on node3) to node 4 "
        "(rank 4 on node2); no answer from rank 5 on node3, rank 6 on node3"
    )


@needs_hosts
@needs_ulfm
def test_a_death_on_another_host_is_survived(hosts, solve, system):
    launcher, mishaps = hosts.launcher("--with-ft", "ulfm"), [(5, "pass", 10, "SIGKILL")]
    system.check(solve(*system.args, "--survive", ranks=7, launcher=launcher, mishaps=mishaps))
    assert system.report["ranks"] == 6


@pytest.mark.parametrize("shape", ["parallel", "binary", "chain"])
@pytest.mark.parametrize("dealt", ["in blocks", "in turn"])
def test_few_edges_cross_between_hosts_however_the_ranks_are_dealt(shape, dealt):
    places = [f"host{rank // 16 if dealt == 'in blocks' else rank % 4}" for rank in range(64)]
    layout = plan(shape, None, 6400, places)
    host = [places[rank] for rank in layout.homes]
    crossing = sum(host[v] != host[p] for v, p in enumerate(layout.tree.parents) if p >= 0)
    assert crossing <= (7 if shape == "binary" else 3)  # four hosts need 3
