"""Messages help, and never cost the solve."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest

from dkz_mpi.__main__ import main


def run_with_progress(folder, *words, **streams):
    """Run the command, with its first line of progress due at once."""
    code = (
        "import sys; from dkz_mpi.cli.commands.run import progress; progress._FIRST_LINE = 0;"
        "from dkz_mpi.run import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", code, "--out", "x.npy", "--checkpoint", "ck", *words]
    return subprocess.run(command, cwd=folder, timeout=60, text=True, **streams)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_costs_neither_the_solve_nor_its_status(tmp_path, unbuffered):
    reader, pipe = os.pipe()
    os.close(reader)
    env = {**os.environ, "PYTHONUNBUFFERED": unbuffered}
    done = run_with_progress(tmp_path, stdout=pipe, stderr=pipe, env=env)
    os.close(pipe)
    assert (done.returncode, sorted(os.listdir(tmp_path))) == (0, ["ck", "x.npy"])
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), np.arange(1, 8), rtol=1e-6)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize(("full", "status"), [("stderr", 0), ("stdout", 2)])
def test_a_full_log_does_not_cost_the_solve(tmp_path, full, status):
    with open("/dev/full", "w") as log:
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, full: log}
        done = run_with_progress(tmp_path, **streams)
    assert (done.returncode, (tmp_path / "x.npy").exists()) == (status, True)
    assert not status or done.stderr.endswith("cannot be written: No space left on device\n")


@pytest.mark.parametrize(
    ("words", "meant"),
    [
        ("run --metod cg", "--method"),
        ("run --max_iter=3", "--maxiter"),
        ("run --checkp ck", "--checkpoint"),
        ("run -out x.npy --no-gahter", "--out and --no-gather"),
        ("analyze --omgea 1", "--omega"),
        ("run --zzz", None),
    ],
)
def test_a_mistyped_word_gets_a_suggestion(capsys, words, meant):
    assert main(words.split()) == 2
    assert re.findall(r"did you mean (.*)\?", capsys.readouterr().err) == [meant] * bool(meant)
