"""The paper's experiments: their figures against dense operators, and the command."""

from dataclasses import replace

import launch
import numpy as np
import pytest
from relaxation.dense import Model

from dkz_mpi.experiments import main, paper, pictures, tables

# Medians of the best radius and of that at uniform 1.5, from a separate study with other draws.
MEDIANS = {
    (paper.NEARLY_ORTHOGONAL, "I"): (0.363, 0.687),
    (paper.NEARLY_ORTHOGONAL, "II"): (0.382, 0.476),
    (paper.RANDOM, "I"): (0.970, 0.996),
    (paper.RANDOM, "II"): (0.981, 0.993),
}


@pytest.fixture(scope="module")
def lines():
    return {key: [row[0] for row in rows] for key, rows in tables.compute(0, 15).items()}


def test_the_tables_agree_with_a_separate_study_within_their_quartiles(lines):
    for (system, network), rows in lines.items():
        low, high = (paper.Figures(*row) for row in np.percentile(rows, [25, 75], axis=0))
        best, uniform = MEDIANS[system, network]
        assert low.radius <= best <= high.radius
        assert low.uniform_radius <= uniform <= high.uniform_radius


def test_the_tables_radii_and_residuals_are_those_of_dense_operators(lines):
    for (system, network), rows in lines.items():
        figures = rows[1]
        A, b = paper.draw_system(system, 5, 0, 1)
        one, two = figures.omega_1, figures.omega_2
        parents, omega = {
            "I": ([-1, 0, 0, 1, 1], [1.5, 1.5, one, two, two]),
            "II": ([-1, 0, 0, 1, 2], [1.5, 1.5, 1.5, two, one]),
        }[network]
        for values, (radius, residual) in ((omega, figures[2:4]), (1.5, figures[4:])):
            model = Model(A, b, parents, values)
            (P, h), x = model.iteration(), np.zeros(5)
            for _ in range(1500 if system == "U[0,1]" else 10):
                x = P @ x + h
            assert radius == pytest.approx(model.radius(), abs=1e-6)
            assert residual == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-4, abs=1e-11)


def test_the_curves_and_the_maps_are_those_of_dense_operators(lines):
    figure_module = pytest.importorskip("matplotlib.figure")
    pictures.radius_curves(figure := figure_module.Figure(), 3, 1)
    for system, axes in zip(paper.SYSTEMS, figure.axes, strict=True):
        model = Model(*paper.draw_system(system, 7, 3, 0), [-1, 0, 0, 1, 1, 2, 2], 1.5)
        leaf, extended, uniform, _ = axes.lines
        assert uniform.get_ydata()[0] == pytest.approx(model.radius())
        for curve, kept in ((leaf, 3), (extended, 1)):
            omega, radius = curve.get_xydata()[29]
            changed = replace(model, omega=[1.5] * kept + [omega] * (7 - kept))
            assert radius == pytest.approx(changed.radius())
    A, b = paper.draw_system(paper.NEARLY_ORTHOGONAL, 5, 0, 0)
    parents, first, second = paper.NETWORKS["I"]
    radius, omegas = pictures.radius_function(A, parents), np.arange(1, 6, 0.2)
    model = Model(A, b, [-1, 0, 0, 1, 1], [1.5, 1.5, 1, 3, 3])
    assert radius((first, 1), (second, 3)) == pytest.approx(model.radius())
    least = min(radius((first, x), (second, y)) for x in omegas for y in omegas)
    assert lines[paper.NEARLY_ORTHOGONAL, "I"][0].radius <= least + 1e-3


def test_adaptive_errors_fall_in_every_iteration_and_end_below_the_best_fixed_ones():
    figure_module = pytest.importorskip("matplotlib.figure")
    pictures.error_curves(figure := figure_module.Figure(), 0, 1)
    curves = [[line.get_ydata() for line in axes.lines] for axes in figure.axes]
    assert len(curves) == 3
    for _, fixed, adaptive in curves:
        assert (np.diff(adaptive) < 0)[adaptive[1:] > 1e-10].all() and adaptive[20] < fixed[20]
    A, b = paper.draw_system(paper.NEARLY_ORTHOGONAL, 5, 0, 0)
    P, z = Model(A, b, [-1, 0, 0, 1, 1], 1.5).iteration()[0], np.linalg.solve(A, b)
    dense = [np.linalg.norm(np.linalg.matrix_power(P, k) @ z) for k in range(31)]
    assert curves[0][0] == pytest.approx(dense / np.linalg.norm(z))


def test_the_tables_need_no_matplotlib_and_depend_only_on_the_seed(tmp_path, capsys):
    code = (
        "import sys; sys.modules['matplotlib'] = None; from dkz_mpi.experiments import main; "
        "sys.exit(main(['--draws', '1']) or main(['--out', '.']))"
    )
    done = launch.python("-c", code, cwd=tmp_path, limit=60)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "needs Matplotlib" in done.stderr
    assert "0.3653" in done.stdout
    pytest.importorskip("matplotlib")
    assert main(["--draws", "1", "--out", str(tmp_path / "new")]) == 0
    assert capsys.readouterr().out.splitlines()[:-1] == done.stdout.splitlines()[:-1]
    assert [path.read_bytes()[1:4] for path in (tmp_path / "new").iterdir()] == [b"PNG"] * 3


@pytest.mark.parametrize("words", [["--draws", "0"], ["--seed", "-1"], ["--out", __file__]])
def test_bad_flags_are_refused_before_any_work(words, capsys):
    assert main(words) == 2
    assert not capsys.readouterr().out
