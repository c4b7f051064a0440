"""The analysis explains a leaf that is admissible although it is above its bound."""

import pytest

from dkz_mpi.analyze import main


def report(capsys, words):
    assert main(words.split()) == 0
    return " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("words", ["", "--leaf-omega 2.9", "--leaf-omega 5.8 --scale 0.5"])
def test_leaves_above_their_bounds_are_explained(words, capsys):
    text = report(capsys, words)
    assert "need not stay below its bound" in text and "admissible yes" in text


@pytest.mark.parametrize(("omega", "verdict"), [(2.5, "yes"), (9, "no")])
def test_nothing_is_explained_if_bounds_and_verdict_agree(omega, verdict, capsys):
    text = report(capsys, f"--leaf-omega {omega}")
    assert f"admissible {verdict}" in text and "need not" not in text
