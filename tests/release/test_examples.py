"""Each worked example prints what its page shows, and finds the x of another method."""

import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
from launch import ROOT, python
from pages import DOCS, blocks, commands, not_printed
from scipy import linalg, sparse
from scipy.sparse.linalg import lsqr

PAGE = DOCS / "examples.md"
# Runs a script, and saves some of its variables on each rank.
KEEPER = """
import pickle, runpy, sys
script, *names = sys.argv[1:]
found = runpy.run_path(script, run_name="__main__")
with open(f"{found['comm'].rank if 'comm' in found else 0}.pickle", "wb") as file:
    pickle.dump({name: found[name] for name in names}, file)
"""


@pytest.fixture
def example(tmp_path):
    """Run an example as its page does. Returns the named variables of each rank."""

    def run(name, *variables):
        script = f"examples/{name}.py"
        (transcript,) = (text for text in blocks(PAGE, "console") if script in text)
        ((command, shown),) = commands(transcript)
        ranks = re.fullmatch(rf"(?:mpirun -n (\d+) )?python {script}", command)[1]
        done = python("-c", KEEPER, ROOT / script, *variables, ranks=ranks, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert shown and not_printed(shown, done.stdout) == []
        assert (tmp_path / f"{name}.png").exists() == (DOCS / "images" / f"{name}.png").exists()
        files = sorted(tmp_path.glob("*.pickle"))
        return [SimpleNamespace(**pickle.loads(file.read_bytes())) for file in files]

    return run


def assert_near(x, expected, tolerance):
    assert np.linalg.norm(x - expected) <= tolerance * np.linalg.norm(expected)


def test_slices(example):
    ranks = example("slices", "A", "B", "result")
    A, B = sparse.vstack([r.A for r in ranks]), np.vstack([r.B for r in ranks])
    X = ranks[0].result.x
    assert_near(X[:, -1], lsqr(A, B[:, -1], damp=3, atol=1e-8, btol=1e-8)[0], 1e-4)
    # No x is further from the minimiser than its gradient over damp^2.
    distances = np.linalg.norm(A.T @ (B - A @ X) - 9 * X, axis=0) / 9
    assert np.all(distances <= 1e-4 * np.linalg.norm(X, axis=0))


def test_flights(example):
    (found,) = example("flights", "A", "rows", "day", "result")
    model = sm.WLS(found.rows["mean"], found.A, weights=found.rows["count"])
    expected = model.fit(method="qr", cov_type="cluster", cov_kwds={"groups": found.day})
    assert_near(found.result.x, expected.params, 1e-7)
    np.testing.assert_allclose(found.result.standard_errors[:18], expected.bse[:18], rtol=1e-7)


def test_smooth(example):
    found, _ = example("smooth", "A", "b", "L", "small", "smooth")
    A, L = found.A, found.L
    for result, penalty in (found.small, 0.05**2 * np.eye(1600)), (found.smooth, 0.2**2 * L.T @ L):
        normal = (A.T @ A).toarray() + penalty
        assert_near(result.x, linalg.solve(normal, A.T @ found.b, assume_a="pos"), 1e-6)


def test_deblur(example):
    """A convolution that wraps around is diagonal in the Fourier basis."""
    ranks = example("deblur", "smear", "b", "result")
    gains = np.fft.fft2([np.roll(np.pad(r.smear, (0, 113)), (-7, -7), (0, 1)) for r in ranks])
    data = np.fft.fft2([r.b.reshape(128, 128) for r in ranks])
    spectrum = (gains.conj() * data).sum(0) / ((abs(gains) ** 2).sum(0) + 0.05**2)
    assert_near(ranks[0].result.x, np.fft.ifft2(spectrum).real.ravel(), 1e-4)


def test_sites(example):
    ranks = example("sites", "A", "y", "together")
    A, y = np.vstack([r.A for r in ranks]), np.concatenate([r.y for r in ranks])
    for rank in ranks:
        assert_near(rank.together.x, np.linalg.lstsq(A, y, rcond=None)[0], 1e-7)


def test_the_page_quotes_each_script():
    scripts = {path: path.read_text() for path in (ROOT / "examples").glob("*.py")}
    quoted = [[p for p, text in scripts.items() if code in text] for code in blocks(PAGE, "python")]
    assert sorted(quoted) == [[path] for path in sorted(scripts)]


def test_clocks(example):
    """x is a minimiser, and the shortest one."""
    ranks = example("clocks", "A", "b", "deviations", "result")
    x = ranks[0].result.x
    gradient = sum(r.A.T @ ((r.b - r.A @ x) / r.deviations**2) for r in ranks)
    assert np.linalg.norm(gradient) <= 1e-7 * np.linalg.norm(x) and abs(x.mean()) < 1e-9


def test_gauss_newton(example):
    """It ends where the gradient vanishes, with the true shape."""
    ranks = example("gauss_newton", "J", "misfit", "places", "truth")
    assert np.abs(sum(r.J.T @ r.misfit for r in ranks)).max() < 1e-6
    found, true = (v - v.mean(0) for v in (ranks[0].places, ranks[0].truth))
    assert np.abs(found @ linalg.orthogonal_procrustes(found, true)[0] - true).max() < 0.02


def test_few_views(example):
    """Stopped early, it leaves about the noise, with less variation than the truth has."""
    ranks = example("few_views", "A", "b", "sharp", "truth")
    x = ranks[0].sharp.x
    residual = np.concatenate([r.b - r.A @ x for r in ranks])
    assert residual.std() == pytest.approx(0.1, rel=0.05) and x.min() >= 0
    images = [v.reshape(64, 64) for v in (x, ranks[0].truth)]
    found, true = (sum(np.abs(np.diff(image, axis=k)).sum() for k in (0, 1)) for image in images)
    assert found < true


def test_faulty_site(example):
    """The clipped residuals balance at each mark, and every wrong reading is named."""
    ranks = example("faulty_site", "A", "b", "robust", "is_wrong", "mine")
    x, scale = ranks[0].robust.x, ranks[0].robust.loss_scale
    gradient = sum(r.A.T @ np.clip(r.b - r.A @ x, -scale, scale) for r in ranks)
    assert np.abs(gradient).max() < 1e-5 * scale
    assert all(set(np.flatnonzero(r.is_wrong[r.mine])) <= set(r.robust.outliers) for r in ranks)


def test_own_update(example):
    found, *_ = example("own_update", "results", "truth")
    for result in found.results.values():
        assert_near(result.x, found.truth, 1e-6)


def test_projector(example):
    pytest.importorskip("astra")
    found, _ = example("projector", "swept", "truth")
    assert_near(found.swept.x, found.truth, 0.08)
