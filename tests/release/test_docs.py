"""The docs' examples run and print what the docs show, and the reference is whole."""

import dataclasses
import doctest
import re
import typing

import pytest
from launch import ROOT, python
from pages import DOCS, blocks, commands, not_printed, shell

import dkz_mpi
import dkz_mpi.analysis.api
import dkz_mpi.api
from dkz_mpi.__main__ import COMMANDS

PAGES = sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")])
REFERENCE = (DOCS / "reference.md").read_text()


def examples(language):
    """Those that stand alone. The tutorial and the worked examples have tests of their own."""
    pages = [page for page in PAGES if page.stem not in ("tutorial", "examples")]
    found = [pytest.param(text, id=page.name) for page in pages for text in blocks(page, language)]
    assert found
    return found


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples(code, tmp_path):
    done = python("-W", "error", "-c", code, ranks=3 if "mpi4py" in code else None, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    shown = re.findall(r"print\(.*\)  # (.*)", code)
    assert all(line in done.stdout.splitlines() for line in shown), done.stdout


@pytest.mark.parametrize("transcript", examples("console"))
def test_console_examples(transcript, tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    steps = list(commands(transcript))
    assert steps
    for command, shown in steps:
        assert not_printed(shown, shell(command, tmp_path)) == []


@pytest.mark.parametrize("module", [dkz_mpi.api, dkz_mpi.analysis.api])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def records(kind):
    """The names of a record's type, and of the records within it."""
    if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
        yield kind.__name__
        for hint in typing.get_type_hints(kind).values():
            for inner in (hint, *typing.get_args(hint)):
                yield from records(inner)


def test_every_public_name_is_in_the_reference():
    listed = re.findall(r"^\.\. auto\w+:: (?:\w+\.)*(\w+)$", REFERENCE, re.MULTILINE)
    within = {name for public in dkz_mpi.__all__ for name in records(getattr(dkz_mpi, public))}
    per_column = dkz_mpi.solve([[1]], [[1, 2]]).per_column
    returned = per_column, per_column[0], dkz_mpi.differences(2)
    within |= {type(each).__name__ for each in returned}
    assert sorted(listed) == sorted({*dkz_mpi.__all__, *within})


def test_every_command_is_in_the_reference():
    assert re.findall(r"^```{dkz-command} (\w+)$", REFERENCE, re.MULTILINE) == list(COMMANDS)
