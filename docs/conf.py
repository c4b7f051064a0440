"""The site's settings. Build it with scripts/docs.

The pages are plain Markdown, so that they also read well as files. What only the site needs is
made here: the sidebar, pages for the files outside docs/, and the commands' flags.
"""

import argparse
import contextlib
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

import dkz_mpi
from dkz_mpi.__main__ import main
from dkz_mpi.cli.parser import Parser

project = "dkz_mpi"
author = "The dkz_mpi developers"
release = dkz_mpi.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
myst_heading_anchors = 3
highlight_language = "text"
default_role = "py:obj"

autodoc_default_options = {"members": True, "undoc-members": True, "member-order": "bysource"}
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_type_aliases = {"Array": "Array"}  # in place of its long definition
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"
# Types that have no entry here: those of other packages, and aliases.
nitpick_ignore_regex = [
    ("py:class", r"(collections\.abc|numpy|os|typing|MPI)\..*"),
    ("py:class", r"Any|Array|Basis|Callable|NodeUpdate|Sequence|TreeLike"),
    ("py:class", r"bool|float|int|object|str|tuple"),
]

html_theme = "furo"
html_title = f"dkz_mpi {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
copybutton_prompt_text = r"\$ |>>> "
copybutton_prompt_is_regexp = True

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
OUTSIDE = DOCS / "_outside"
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")
"""The path of a relative link, without its anchor."""


def page_of(target: Path) -> Path:
    """What stands for a file or folder on the site."""
    if target.is_relative_to(DOCS) or not target.is_relative_to(ROOT) or not target.exists():
        return target
    name = "-".join(target.relative_to(ROOT).parts).removesuffix(".md").replace(".", "-")
    return OUTSIDE / f"{name.strip('-')}.md"


def targets(text: str, folder: Path) -> list[Path]:
    return [(folder / path).resolve() for path in LINK.findall(text)]


def relinked(text: str, old: Path, new: Path) -> str:
    """A text from the folder ``old``, with links that lead to pages from the folder ``new``."""
    return LINK.sub(lambda link: os.path.relpath(page_of((old / link[0]).resolve()), new), text)


def as_markdown(target: Path) -> str:
    """A page as it is, a folder as a list, and any other file as code."""
    if target.suffix == ".md":
        return target.read_text("utf-8")
    if target.is_dir():
        names = sorted(path.name for path in target.glob("[!._]*"))
        body = "".join(f"- [{name}]({target.name}/{name})\n" for name in names)
    else:
        text = target.read_text("utf-8")
        language = "python" if target.suffix == ".py" else "bash" if text[:2] == "#!" else "text"
        body = f"````{language}\n{text}````\n"
    return f"---\norphan: true\nnosearch: true\n---\n# {target.relative_to(ROOT)}\n\n{body}"


def copy_outside_files(app: Sphinx) -> None:
    """Make a page of everything outside docs/ that a page links to."""
    shutil.rmtree(OUTSIDE, ignore_errors=True)
    OUTSIDE.mkdir()
    waiting = [t for page in DOCS.glob("*.md") for t in targets(page.read_text("utf-8"), DOCS)]
    while waiting:
        target = waiting.pop()
        if (page := page_of(target)) != target and not page.exists():
            text = as_markdown(target)
            page.write_text(relinked(text, target.parent, OUTSIDE), "utf-8")
            waiting += targets(text, target.parent)


def sidebar(index: str) -> Iterator[str]:
    """A group for each section of the first page, with the pages in its list."""
    for section in index.split("\n## ")[1:]:
        if rows := re.findall(r"^- \[(.*?)\]\((.*?)\.md\)", section, re.MULTILINE):
            entries = "".join(f"{title} <{page}>\n" for title, page in rows)
            yield f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{entries}```\n"


def adapt_page(app: Sphinx, name: str, source: list[str]) -> None:
    source[0] = relinked(source[0], (DOCS / name).parent, (DOCS / name).parent)
    if name == "index":
        source[0] += "".join(sidebar(source[0]))


def describe_status(app: Sphinx, what: str, name: str, thing: Any, _: Any, lines: list) -> None:
    """Add what each member means, in the solver's own words."""
    if thing is dkz_mpi.Status:
        for status in thing:
            meaning = re.sub(r"^(?!x ).", lambda first: first[0].upper(), status.message)
            lines += ["", f".. attribute:: {status.name}", "", f"   {meaning}."]
        lines.append("")


def hide_constructor(app: Sphinx, what: str, name: str, thing: Any, *_: Any) -> tuple | None:
    """Of the classes, a caller makes only `Solver`."""
    return ("", None) if what == "class" and thing is not dkz_mpi.Solver else None


def find_names_anywhere(app: Sphinx, page: nodes.document) -> None:
    """Let a docstring say `Outcome` without the name of its module."""
    for link in page.findall(addnodes.pending_xref):
        if link["reftype"] == "obj":
            link["refspecific"] = True


def parser_of(command: str) -> argparse.ArgumentParser:
    """The parser that would print the command's help."""
    caught = mock.patch.object(Parser, "print_help", autospec=True)
    with caught as print_help, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return print_help.call_args.args[0]


class Command(SphinxDirective):
    """The description and the flags of one of the ``dkz`` commands."""

    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        parser = parser_of(self.arguments[0])
        parser.prog = f"dkz {self.arguments[0]}"
        usage = parser.format_usage().removeprefix("usage: ")
        usage = re.sub(r"\n +", "\n    ", usage.strip())
        found = [nodes.paragraph(text=parser.description), nodes.literal_block(usage, usage)]
        for group in parser._action_groups:
            actions = [a for a in group._group_actions if a.dest not in ("help", "version")]
            if actions:
                flags = nodes.definition_list("", *map(self.flag, actions), classes=["flags"])
                found += [nodes.rubric(text=group.title), flags]
        # Smart quotes would turn the hyphens of a flag into a dash.
        return [nodes.container("", *found, support_smartquotes=False)]

    @staticmethod
    def flag(action: argparse.Action) -> nodes.Node:
        value = action.metavar or "|".join(action.choices or ())
        words = f"{', '.join(action.option_strings)} {value}".strip()
        term = nodes.term("", "", nodes.literal(text=words))
        meaning = nodes.definition("", nodes.paragraph(text=action.help))
        return nodes.definition_list_item("", term, meaning)


def setup(app: Sphinx) -> None:
    app.add_directive("dkz-command", Command)
    app.connect("builder-inited", copy_outside_files)
    app.connect("source-read", adapt_page)
    app.connect("doctree-read", find_names_anywhere)
    app.connect("autodoc-process-docstring", describe_status)
    app.connect("autodoc-process-signature", hide_constructor)
