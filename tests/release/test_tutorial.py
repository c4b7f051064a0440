"""The tutorial runs as written, in one shell.

With DKZ_FRESH=1 it starts in a fresh clone, and its first block installs the package too.
"""

import os
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from launch import MPIRUN, ROOT
from pages import DOCS, FENCE, commands, not_printed, shell

NEXT = "-- next step --\n"


def steps():
    """The script of each step, and the lines that it is shown to print."""
    text = (DOCS / "tutorial.md").read_text()
    for block in FENCE.finditer(text):
        language, code = block.groups()
        if language == "console":
            yield from commands(code)
        elif language == "python":
            name = re.search(r"this as `(\w+\.py)`:\s*\Z", text[: block.start()])[1]
            yield f"printf %s {shlex.quote(code)} > {name}", []
        else:
            assert language == "sh"
            yield code, []


def test_the_tutorial(tmp_path):
    (install, _), *rest = steps()
    is_fresh = os.environ.get("DKZ_FRESH") == "1"
    if is_fresh:
        install = f"git clone -q {shlex.quote(str(ROOT))} .\n{install}".replace("~/", "$PWD/home/")
    elif "HYDRA" in shell(f"{shlex.quote(MPIRUN)} --version", tmp_path):
        install = install.splitlines()[-1]
    else:
        pytest.skip("the tutorial installs MPICH, and its hostfile is for that")
    script = f"\nprintf %s '{NEXT}'\n".join([install, *(code for code, _ in rest)])
    _, *outputs = shell(script, tmp_path, limit=1200 if is_fresh else 120).split(NEXT)

    for (code, shown), printed in zip(rest, outputs, strict=True):
        assert not_printed(shown, printed) == [], code
    assert not is_fresh or "kernel cython-" in outputs[0]
    folder = tmp_path / "tutorial"
    trips, fit = (pd.read_csv(folder / name) for name in ("trips.csv", "fit.csv"))
    A = np.column_stack([np.ones(len(trips)), trips.km, trips.minutes, trips.tariff == "night"])
    expected = sm.OLS(trips.fare, A).fit()
    np.testing.assert_allclose(np.loadtxt(folder / "x.csv"), expected.params, rtol=1e-7)
    np.testing.assert_allclose(fit.estimate, expected.params, rtol=1e-7)
    np.testing.assert_allclose(fit.standard_error, expected.bse, rtol=1e-7)
