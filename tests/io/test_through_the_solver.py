"""Files as the solver's command meets them, under a launcher."""

import launch
import numpy as np
import pytest

from dkz_mpi.io.shards.splitting import split_system


def test_shards_to_solution(save, tmp_path, read_vector):
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(20, 6)), rng.normal(size=6)
    a, b = save(tmp_path / "coordinate.mtx", A), save(tmp_path / "b.spaces.txt", A @ x)
    split_system(a, b, f"{tmp_path}/{{rank}}.npz", 4)
    done = launch.run("{rank}.npz", "--out", "x.csv", ranks=3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(read_vector(tmp_path / "x.csv")[0], x, atol=1e-6)


@pytest.mark.parametrize(
    ("form", "place"), [("c.npy", "row 6, column 2"), ("commas.csv", "line 6")]
)
def test_bad_entry_gives_one_message_and_status_2(form, place, save, tmp_path):
    A = np.ones((6, 2))
    A[5, 1] = np.nan
    done = launch.run(save(tmp_path / form, A), "--b-ones", ranks=2)
    assert done.returncode == 2 and done.stderr.count("dkz: error:") == 1
    assert form in done.stderr and place in done.stderr and "Traceback" not in done.stderr
