"""Tree files: JSON, as editors on any system save it."""

from __future__ import annotations

import json
import os
import re
from typing import Any

from dkz_mpi.errors import InputError
from dkz_mpi.inputs.values import whole
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.text.decode import open_text
from dkz_mpi.tree.tree import Tree

VERSION = 1
_EXAMPLE = '{"parents": [-1, 0, 0]}'
_WORD_BYTES = 100  # of memory, for a number as Python holds it and for the copies of its text
# Strings and comments match even if they do not end, or each try would scan to the end again.
_STRING = r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
_COMMENT = re.compile(rf"({_STRING})|(?://|#).*|/\*(?s:.*?)\*/|(/\*(?s:.*))")
_LAST_COMMA = re.compile(rf"({_STRING})|(?<=[^\s,\[{{])\s*,(?=\s*[\]}}])")


def _blank(match: re.Match[str]) -> str:
    """Strings stay. Anything else becomes spaces, so that lines and columns keep their numbers."""
    return match[0] if match.lastindex else "\n".join(" " * len(s) for s in match[0].split("\n"))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if key in fields:
            raise InputError(f"the key {quoted(key)} is given twice")
        fields[key] = value
    return fields


def _tree(fields: object) -> Tree:
    if not isinstance(fields, dict):
        raise InputError(f"a tree file holds one JSON object, such as {_EXAMPLE}")
    version = whole(fields.pop("version", VERSION), "version", 1)
    if version > VERSION:
        raise InputError(
            f"the tree has version {version}, and this dkz_mpi reads up to {VERSION}; upgrade it"
        )
    return Tree.from_mapping(fields)


def read_tree(path: str | os.PathLike[str], encoding: str | None = None) -> Tree:
    """The tree in a JSON file, which may have comments and trailing commas."""
    path = os.fspath(path)
    with open_text(path, encoding) as file:
        text = "".join(block for _, block in file.held(_WORD_BYTES))
    text = _LAST_COMMA.sub(_blank, _COMMENT.sub(_blank, text))
    if not text.strip():
        raise InputError(f"{path}: is empty; a tree file looks like {_EXAMPLE}")
    try:
        return _tree(json.loads(text, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        rest = error.doc[error.pos :].strip().partition("\n")[0]
        found = f"at {quoted(rest)}" if rest else "where the file ends, so it may be truncated"
        where = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: is not JSON {found} ({error.msg})") from None
    except RecursionError:
        raise InputError(f"{path}: the lists are nested too deeply for a tree file") from None
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None
