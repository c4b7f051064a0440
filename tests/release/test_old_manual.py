"""The examples and the code blocks of release 1.2.0 still run.

What today's manual has unchanged is run by the tests of the docs, and so not again here.
"""

import gzip
import re
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from launch import MPIRUN, ROOT, python
from pages import DOCS, FENCE, blocks, commands, not_printed, shell
from scipy import io, sparse

from dkz_mpi.__main__ import main

OLD = Path(__file__).parent / "data/1.2.0"
MANUAL = OLD / "manual.md"
TODAY = {
    code
    for page in [*ROOT.glob("*.md"), *DOCS.glob("*.md")]
    for _, code in FENCE.findall(page.read_text())
}


def has_changed(code):
    """Whether today's manual lacks this block, or has another version of a script that it runs."""
    scripts = re.findall(r"examples/\w+\.py", code)
    return code not in TODAY or any(
        not (ROOT / name).exists() or (ROOT / name).read_text() != (OLD / name).read_text()
        for name in scripts
    )


@pytest.mark.parametrize("code", [*filter(has_changed, blocks(MANUAL, "python"))], ids=len)
def test_programs(code, tmp_path):
    done = python("-W", "error", "-c", code, ranks=3 if "mpi4py" in code else None, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert not_printed(re.findall(r"print\(.*\)  # (.*)", code), done.stdout) == []


@pytest.mark.parametrize("transcript", [*filter(has_changed, blocks(MANUAL, "console"))], ids=len)
def test_transcripts(transcript, tmp_path):
    """A script must print what it did. The command's own summary is not for programs to read."""
    (tmp_path / "examples").symlink_to(OLD / "examples")
    for command, shown in commands(transcript):
        printed = shell(command, tmp_path)
        assert "examples/" not in command or not_printed(shown, printed) == []


def test_every_example_has_its_transcript():
    scripts = {f"examples/{path.name}" for path in (OLD / "examples").glob("*.py")}
    assert scripts == set(re.findall(r"examples/\w+\.py", MANUAL.read_text())) != set()


def test_the_tutorial(tmp_path):
    steps = FENCE.findall((OLD / "tutorial.md").read_text())
    if steps == FENCE.findall((DOCS / "tutorial.md").read_text())[1 : 1 + len(steps)]:
        pytest.skip("today's tutorial has the same steps")
    if "HYDRA" not in shell(f"{shlex.quote(MPIRUN)} --version", tmp_path):
        pytest.skip("its hostfile is for MPICH")
    for language, code in steps:
        if language == "python":
            (tmp_path / "fit.py").write_text(code)
        for command, _ in commands(code) if language == "console" else ():
            shell(command, tmp_path)
        if language == "sh":
            shell(code, tmp_path)
    trips = pd.read_csv(tmp_path / "trips.csv")
    A = np.column_stack([np.ones(len(trips)), trips.km, trips.minutes, trips.tariff == "night"])
    expected = np.linalg.lstsq(A, trips.fare, rcond=None)[0]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "x.csv"), expected, rtol=1e-7)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """A folder with the files that the manual's commands name. They all have x = 1, 2, 3, 4."""
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    A = rng.uniform(-9, 9, (40, 4)).round(2)
    b = A @ [1, 2, 3, 4]
    # Each of four leaves has its own unknown, so that the manual's leaf omega is admissible.
    apart = A * np.eye(4).repeat(10, axis=0)
    io.mmwrite(folder / "A.mtx", sparse.coo_array(apart))
    io.mmwrite(folder / "b.mtx", (apart @ [1, 2, 3, 4])[:, None])
    (folder / "A.mtx.gz").write_bytes(gzip.compress((folder / "A.mtx").read_bytes()))
    np.savetxt(folder / "b.csv", apart @ [1, 2, 3, 4])
    with h5py.File(folder / "model.h5", "w") as file:
        file["beam/K"], file["beam/load"] = A, b
    table = pd.DataFrame(A, columns=["km", "minutes", "stops", "bags"])
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        table[::-1].to_excel(book, sheet_name="Sheet1", index=False)
        table.to_excel(book, sheet_name="Sheet2", index=False)
    pd.DataFrame({"summer": -b, "winter": b}).to_csv(folder / "loads.csv", index=False)
    table.assign(price=b, count=rng.integers(1, 9, 40)).to_csv(folder / "sales.csv", index=False)
    table.assign(fare=b, tariff=["day", "night"] * 20).to_csv(folder / "trips.csv", index=False)
    (folder / "data").mkdir()
    for site in range(4):
        own = table.assign(fare=b, town=["Bonn", "Ulm"] * 20)[10 * site : 10 * site + 10]
        own.to_csv(folder / f"data/trips.{site}.csv", index=False)
    return folder


@pytest.mark.parametrize("script", blocks(MANUAL, "sh"), ids=lambda script: script[-40:].strip())
def test_commands(script, inputs, tmp_path, monkeypatch):
    """Those that do not depend on their number of ranks run in this process, which is quick."""
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for line in filter(None, script.splitlines()):
        words = shlex.split(re.split(r'dkz\)?"? ', line)[1])
        out = ["--out", "x.npy"] if words[0] == "run" and "--out" not in words else []
        if re.match("mpirun .*({rank}|--leaf-omega)", line):
            shell(f"{line} {shlex.join(out)}", tmp_path)
        else:
            assert main([*words, *out]) == 0
        if words[0] == "run":
            x = np.load("x.npy")
            np.testing.assert_allclose(x[abs(x) > 1e-4], [1, 2, 3, 4], rtol=1e-4)
            Path("x.npy").unlink()
