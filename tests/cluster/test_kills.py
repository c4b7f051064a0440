"""Kill jobs at random moments. DKZ_KILLS sets how many, and `pytest -s` shows each."""

import os
import random
import signal
import time
from contextlib import suppress

import pytest
from cluster.jobs import ENDLESS, PLAIN, ULFM, System, leftovers, needs_proc, needs_ulfm

pytestmark = needs_proc
KILLS = range(int(os.environ.get("DKZ_KILLS", 3)))
RESUME = ["--checkpoint", "ck", "--resume", "--checkpoint-every", 1e-3]


@pytest.mark.parametrize("seed", KILLS)
@pytest.mark.costly
def test_a_killed_job_resumes_to_the_answer(start, solve, tmp_path, seed):
    """The plain iteration is far from done at any kill. The default method then finishes."""
    rng, system, checkpoint = random.Random(seed), System(tmp_path, condition=1000), tmp_path / "ck"
    how = ["in a write", "one rank", "the whole job"][seed % 3]
    before, after = rng.sample(range(2, 5), 2)
    args = [*system.args, *ENDLESS, *RESUME]
    if how == "in a write":  # each write syncs twice: the unfinished file, and then the folder
        solve(*args, ranks=before, mishaps=[(0, "sync", rng.choice([3, 5, 7]), "SIGKILL")])
        assert leftovers(tmp_path)
    else:
        job, rank = start(*args, ranks=before), rng.randrange(before)
        # Without the wait for a first checkpoint, most kills would come while Python starts.
        job.wait_for(checkpoint.exists if rng.random() < 0.8 else lambda: job.pid(rank))
        time.sleep(rng.random())
        if how == "one rank":
            os.kill(job.pid(rank), signal.SIGKILL)
            assert job.finish().returncode != 0
        job.close()
    unfinished, had_checkpoint = len(leftovers(tmp_path)), checkpoint.exists()
    system.check(solve(*system.args, *RESUME, "--rtol", 1e-10, ranks=after))
    note = system.report["notes"][-1]
    assert note.startswith("resumed from") == had_checkpoint
    assert leftovers(tmp_path) == []
    print(f"\nkilled {how}, {unfinished} unfinished; {before} ranks, then {after}: {note}")


@needs_ulfm
@pytest.mark.parametrize("seed", KILLS)
@pytest.mark.costly
def test_a_job_survives_a_kill_at_any_moment(start, tmp_path, seed):
    system = System(tmp_path, condition=16)
    rng, sign = random.Random(seed), tmp_path / "under way"
    rank = rng.choice([[3, 4, 5, 6], [1, 2], [0]][seed % 3])  # a leaf, an inner rank, the root
    point = ("pass", rng.randrange(1, 300)) if rng.random() < 0.7 else ("request", 1)
    # Another rank pauses at the end, so that the kill is not too late however fast the solve is.
    mishaps = [(0, *point, sign), ((rank + 1) % 7, "result", 1, 1.0)]
    args = [*system.args, *PLAIN, "--tree", "binary", "--survive"]
    for _ in range(5):
        sign.unlink(missing_ok=True)
        job = start(*args, ranks=7, launcher=ULFM, mishaps=mishaps)
        job.wait_for(sign.exists)
        time.sleep(rng.uniform(0, 0.5))
        if victim := job.pid(rank):
            with suppress(ProcessLookupError):
                os.kill(victim, signal.SIGKILL)
        done = job.finish()
        system.check(done)
        if f"lost rank {rank} on" in done.stderr:
            print(f"\n{system.report['notes']}")
            return
    pytest.fail("the job always ended first")
