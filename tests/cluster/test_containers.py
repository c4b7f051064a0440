"""scripts/containers on a real engine. scripts/test-containers sets podman up and runs these."""

import json
import os
import signal
import subprocess
import time

import launch
import numpy as np
import pandas as pd
import pytest
from cluster.jobs import ENDLESS, System, errors

pytestmark = pytest.mark.skipif(
    not os.environ.get("DKZ_TEST_CONTAINERS"), reason="scripts/test-containers runs these"
)
LIMIT = 400


def podman(*args):
    return subprocess.run(
        ["podman", *args], capture_output=True, text=True, check=True, timeout=LIMIT
    ).stdout


def containers(folder, *args):
    return subprocess.Popen(
        [launch.ROOT / "scripts" / "containers", *map(str, args)],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A job in the background ignores Ctrl-C, and no shell that it starts can undo that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process):
    """Wait for the script, and see that it has left nothing behind."""
    done = launch.finish(process, LIMIT)
    assert podman("ps", "-aq") == podman("volume", "ls", "-q") == podman("pod", "ls", "-q") == ""
    assert podman("network", "ls", "-q").split() == ["podman"]
    return done


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "it's my $folder"
    folder.mkdir()
    os.chown(folder, 1000, 1000)
    return folder


def test_the_demo_runs_in_the_source_folder():
    done = finish(containers(launch.ROOT))
    assert done.returncode == 0, done.stderr
    assert "7 nodes on 7 ranks" in done.stdout
    assert "kernel cython" in done.stdout


@pytest.fixture
def compose():
    """Runs a compose command in the source folder, as a user does by hand."""

    def run(*words, **variables):
        return subprocess.run(
            ["podman-compose", *words],
            cwd=launch.ROOT,
            env={**os.environ, **variables},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=LIMIT,
        )

    yield run
    run("down", "--volumes")
    subprocess.run(["podman", "rmi", "localhost/dkz_mpi"], capture_output=True, timeout=LIMIT)


def test_compose_up_solves_the_demo_and_ends_and_can_do_so_again(compose):
    for words in (["up"], ["up", "--exit-code-from", "rank0"]):
        done = compose(*words)
        assert done.returncode == 0, done.stderr
        assert "7 nodes on 7 ranks" in done.stdout and "converged:" in done.stdout
        assert words != ["up"] or podman("ps", "-q") == ""


def test_compose_up_has_the_solver_s_status(compose, tmp_path):
    (broken := tmp_path / "broken.yml").write_text(
        "services: {rank0: {environment: {MPI4PY_LIBMPI: /no/such/libmpi.so}}}"
    )
    done = compose("-f", "docker-compose.yml", "-f", broken, "up", "--exit-code-from", "rank0")
    assert (done.returncode, "no MPI library" in done.stdout + done.stderr) == (2, True)


def test_root_can_keep_the_containers_up_between_commands(compose, folder):
    variables = {"DKZ_DATA": str(folder), "DKZ_UID": "0", "DKZ_GID": "0", "DKZ_STAY": "1"}
    assert compose("up", "--detach", "--build", **variables).returncode == 0
    for words in (["doctor"], ["run", "--out", "x.npy"]):
        done = compose("exec", "-T", "rank0", "dkz-host", "launch", *words, **variables)
        assert done.returncode == 0, done.stdout + done.stderr
    assert (folder / "x.npy").stat().st_uid == 1000


def test_the_answer_is_that_of_one_host_and_names_stay_text(folder):
    system = System(folder)
    a, out = "A $(touch oops) 'x\";.npy", "x `touch oops` * é.npy"
    system.files[0].rename(folder / a)
    args = [a, system.files[1].name, "--tree", "binary", "--nodes", 7, "--report", "report.json"]
    args += ["--method", "cg"]  # auto takes fewer round trips between hosts
    system.check(launch.run(*args, "--out", system.out, cwd=folder))
    iterations = system.report["iterations"]
    system.report_path.unlink()
    done = finish(containers(folder, *args, "--out", out))
    assert done.returncode == 0, done.stderr
    assert (system.report["ranks"], system.report["iterations"]) == (7, iterations)
    np.testing.assert_allclose(np.load(folder / out), np.load(system.out), rtol=0, atol=1e-10)
    assert ((folder / out).stat().st_uid, (folder / "oops").exists()) == (1000, False)


def test_bad_input_has_the_solver_s_status(folder):
    done = finish(containers(folder, "absent.mtx"))
    assert (done.returncode, errors(done)) == (2, ["absent.mtx: no such file"])


def test_an_output_that_would_vanish_with_its_container_is_refused(folder):
    done = finish(containers(folder, "--out", "/tmp/x.npy"))
    assert (done.returncode, ["current folder" in text for text in errors(done)]) == (2, [True])


def test_each_container_has_one_ordinary_rank_and_ctrl_c_saves(folder):
    system = System(folder)
    flags = ["--checkpoint", "ck", "--checkpoint-every", 0.1, "--report", "report.json"]
    process = containers(folder, *(path.name for path in system.files), *ENDLESS, *flags)
    try:
        deadline = time.monotonic() + LIMIT
        while not (folder / "ck").exists():
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        running = json.loads(podman("inspect", *podman("ps", "-q").split()))
        assert len(running) == 7
        for container in running:
            assert not container["HostConfig"]["PortBindings"]
            table = [
                line.split() for line in podman("top", container["Id"], "user,comm").splitlines()
            ]
            assert {user for user, _ in table[1:]} == {"dkz"}
            assert [command for _, command in table].count("python") == 1
    finally:
        os.killpg(process.pid, signal.SIGINT)
        done = finish(process)
    assert (done.returncode, system.report["status"]) == (1, "interrupted")


def test_the_image_has_no_ssh_key():
    search = "find /etc/ssh /home /root /public-keys -name '*key*' -type f -o -name 'id_*'"
    image = "localhost/dkz_mpi:user1000"
    assert podman("run", "--rm", "--network=none", "--user=0", image, "sh", "-c", search) == ""


def test_the_image_reads_parquet_and_excel(folder):
    table = pd.DataFrame({"km": [1.0, 2, 4], "fare": [3.0, 6, 12]})
    table.to_parquet(folder / "trips.parquet")
    table.to_excel(folder / "trips.xlsx", index=False)
    run = "run", "--rm", "--network=none", f"--volume={folder}:/data", "localhost/dkz_mpi:user1000"
    for name in ("trips.parquet", "trips.xlsx"):
        podman(*run, "dkz", "run", name, "--b-column", "fare", "--out", f"{name}.npy")
        np.testing.assert_allclose(np.load(folder / f"{name}.npy"), [3])
