"""scripts/solve.sbatch under a real Slurm. scripts/test-slurm starts one and runs these."""

import os
import pty
import re
import shutil
import subprocess
import time
from contextlib import suppress

import launch
import pytest
from cluster.jobs import ENDLESS, IS_OPEN_MPI, errors

pytestmark = pytest.mark.skipif(
    not os.environ.get("DKZ_TEST_SLURM"), reason="scripts/test-slurm runs these"
)


MPI_TYPE = "pmix" if IS_OPEN_MPI else "pmi2"
SCRIPT = launch.ROOT / "scripts/solve.sbatch"


def slurm(*words, **options):
    return subprocess.run(
        list(map(str, words)), capture_output=True, text=True, check=True, timeout=60, **options
    ).stdout.strip()


def wait_for(condition, limit=200):
    deadline = time.monotonic() + limit
    while not condition():
        assert time.monotonic() < deadline, slurm("scontrol", "show", "job")
        time.sleep(0.5)


class Batch:
    def __init__(self, folder, *args, options=(), mpi=MPI_TYPE, script=SCRIPT):
        env = {**os.environ, "SLURM_MPI_TYPE": mpi}
        self.id = slurm("sbatch", "--parsable", *options, script, *args, cwd=folder, env=env)
        self.checkpoint, self._log = folder / f"dkz-{self.id}.ckpt", folder / f"slurm-{self.id}.out"

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", self.id))[1]

    @property
    def log(self):
        return self._log.read_text() if self._log.exists() else ""

    def finish(self):
        wait_for(lambda: self.field("JobState") in ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"))
        status = int(self.field("ExitCode").partition(":")[0])
        return subprocess.CompletedProcess(self.id, status, self.log, self.log)


def stop_ranks(job):
    """Send the solver's step what `--signal` sends before the time limit."""
    steps = slurm("squeue", "--steps", "--noheader", "--format=%i").split()
    (step,) = (step for step in steps if re.fullmatch(rf"{job}\.\d+", step))
    slurm("scancel", "--signal=TERM", step)


@pytest.fixture
def hook(tmp_path, monkeypatch):
    """Has each rank run some Python as it starts."""

    def install(code):
        (tmp_path / "hook").mkdir()
        (tmp_path / "hook" / "sitecustomize.py").write_text(code)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path / "hook"))

    return install


# Rank 1 lingers after MPI has ended, when the others have exited.
LATE_RANK = """
import ctypes, os
if os.environ.get("SLURM_PROCID") == "1":
    libc = ctypes.CDLL(None)
    libc["__cxa_atexit"](libc.sleep, ctypes.c_void_p(3), None)
"""


def test_a_job_solves_with_the_compiled_kernel_and_tidies_up(system, tmp_path):
    ignored = shutil.ignore_patterns("*.so")
    shutil.copytree(launch.ROOT / "dkz_mpi", tmp_path / "dkz_mpi", ignore=ignored)
    job = Batch(tmp_path, *system.args)
    system.check(job.finish())
    assert (system.report["ranks"], job.checkpoint.exists()) == (7, False)
    assert system.report["kernel"].startswith("cython")


def test_an_answer_that_has_no_file_stays_in_the_checkpoint(system, tmp_path):
    job = Batch(tmp_path, *system.files, options=["--ntasks=2"])
    assert (job.finish().returncode, job.checkpoint.exists()) == (0, True)


@pytest.mark.parametrize(("maxiter", "status"), [(2, 1), (-1, 2)])
def test_a_job_with_no_answer_keeps_its_status_if_a_rank_is_late(
    system, tmp_path, hook, maxiter, status
):
    hook(LATE_RANK)
    job = Batch(tmp_path, *system.args, "--maxiter", maxiter, options=["--ntasks=2"])
    assert (job.finish().returncode, job.field("Restarts")) == (status, "0")


def test_a_stop_while_loading_requeues_but_not_for_ever(system, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    job = Batch(tmp_path, system.files[0], pipe, options=["--ntasks=2"])
    ends = []

    def is_read():
        assert job.field("JobState") != "FAILED", job.log
        with suppress(OSError):
            ends.append(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK))
        return ends

    for restarts in "01":
        wait_for(is_read)
        assert job.field("Restarts") == restarts
        stop_ranks(job.id)
        wait_for(lambda: job.field("JobState") != "RUNNING")
        os.close(ends.pop())
    done = job.finish()
    assert (job.field("JobState"), job.field("Restarts")) == ("FAILED", "1")
    assert ["more --time" in message for message in errors(done)] == [True]
    assert not list(tmp_path.glob("*.stalled"))


def test_an_array_requeues_only_the_element_that_was_stopped(system, tmp_path):
    (script := tmp_path / "array.sbatch").write_text(
        '#!/bin/bash\n[ "$SLURM_ARRAY_TASK_ID" = 1 ] || exec echo ran\nexec "$@"\n'
    )
    options = ["--ntasks=2", "--array=0-1", "--requeue", "--open-mode=append"]
    job = Batch(tmp_path, "bash", SCRIPT, *system.args, *ENDLESS, options=options, script=script)
    logs = [tmp_path / f"slurm-{job.id}_{element}.out" for element in range(2)]
    wait_for(lambda: logs[1].exists() and "relative residual" in logs[1].read_text())
    assert f"JobId={job.id} " in slurm("scontrol", "show", "job", f"{job.id}_1")
    stop_ranks(f"{job.id}_1")
    wait_for(lambda: "Restarts=1" in slurm("scontrol", "show", "job", f"{job.id}_1"))
    finished = slurm("scontrol", "show", "job", f"{job.id}_0")
    slurm("scancel", job.id)
    assert "JobState=COMPLETED" in finished and "Restarts=0" in finished


def test_a_quiet_job_requeues_too(system, tmp_path):
    flags = "--quiet", "--checkpoint-every", 0.5
    job = Batch(tmp_path, *system.args, *ENDLESS, *flags, options=["--ntasks=2"])
    wait_for(job.checkpoint.exists)
    stop_ranks(job.id)
    wait_for(lambda: job.field("Restarts") == "1" or job.field("JobState") == "FAILED")
    restarts = job.field("Restarts")
    slurm("scancel", job.id)
    assert restarts == "1", job.log


def test_commands_in_the_shell_of_srun_pty_run_alone_and_srun_there_joins(tmp_path):
    commands = "dkz --version >version; dkz run >alone; srun --overlap -n2 dkz run >joined; exit\n"
    ours, theirs = pty.openpty()
    env = {**os.environ, "SLURM_MPI_TYPE": MPI_TYPE}
    words = ["srun", "-n2", "--pty", "bash", "--norc"]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], theirs)
    with subprocess.Popen(words, cwd=tmp_path, env=env, **streams) as shell:
        try:
            while b"bash-" not in os.read(ours, 4096):
                assert shell.poll() is None
            os.write(ours, commands.encode())
            shell.wait(90)
        finally:
            shell.kill()
            os.close(ours)
            os.close(theirs)
    assert (tmp_path / "version").read_text().startswith("dkz_mpi ")
    assert "on 1 rank" in (tmp_path / "alone").read_text()
    assert "on 2 ranks" in (tmp_path / "joined").read_text()


@pytest.mark.skipif(IS_OPEN_MPI, reason="Open MPI may abort as it starts, in its own words")
def test_srun_without_pmi_gets_one_message(system, tmp_path):
    done = Batch(tmp_path, *system.args, options=["--ntasks=3"], mpi="none").finish()
    assert (done.returncode, ["--mpi=pmi2" in text for text in errors(done)]) == (2, [True])


def test_the_time_limit_requeues_and_a_cancelled_job_is_taken_up(system, tmp_path, hook):
    hook(LATE_RANK)
    options = ["--ntasks=2", "--time=2", "--signal=TERM@60"]
    job = Batch(tmp_path, *system.args, *ENDLESS, "--checkpoint-every", 1e4, options=options)
    wait_for(lambda: job.field("Restarts") == "1")
    reached, said = system.report["iterations"], job.log.count("relative residual")
    wait_for(lambda: job.log.count("relative residual") > said)
    saved = job.checkpoint.read_bytes()
    slurm("scancel", "--signal=USR1", job.id)
    wait_for(lambda: job.checkpoint.read_bytes() != saved)
    assert job.field("JobState") == "RUNNING"
    slurm("scancel", job.id)
    job.finish()
    assert job.field("JobState") == "CANCELLED"
    assert f"resumed from iteration {reached} " in system.report["notes"][-1]

    reached = system.report["iterations"]
    later = Batch(tmp_path, *system.args, "--checkpoint", job.checkpoint, options=["--ntasks=3"])
    system.check(later.finish())
    assert f"resumed from iteration {reached} " in system.report["notes"][-1]
