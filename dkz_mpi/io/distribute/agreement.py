"""Make one matrix of all sites' files: match their columns, check their tables, code the levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.privacy import withholding
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.faults import listing, quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.table_rows import set_rows
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.tables.cells import in_order, name_key, near_twins
from dkz_mpi.io.tables.design import INTERCEPT, Design
from dkz_mpi.io.tables.labels import FileLabels, combined
from dkz_mpi.io.tables.marks import Convention, settle_mark
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.tables.validator import TableCheck, TableFacts
from dkz_mpi.phrases import plural
from dkz_mpi.system import Array

Files = dict[int, Contents]  # those that this rank has open, by number
_MOST_NAMED = 6  # columns with gaps that a note lists


class OpenFiles(NamedTuple):
    """The files that a path stands for. All but ``files`` and ``dropped`` is the same on all ranks.

    For each row that this rank has dropped from a file, ``dropped`` counts the kept rows above it.
    """

    files: Files
    columns: list[str] | None
    sides: list[str] | None
    conventions: set[Convention]
    row_labels: dict[int, FileLabels]
    dropped: dict[int, Array]


class _Heading(NamedTuple):
    """The columns of the file that all others must match."""

    where: str
    names: list[str]
    is_category: list[bool]
    sides: list[str] | None
    is_named: bool


def _heading(contents: Contents) -> _Heading:
    names, is_category = contents.columns or [], list[bool]()
    if table := contents.table:
        names = [table.name(at) for at in table.kept]
        is_category = [at in table.categories for at in table.kept]
    is_named = contents.columns is not None
    return _Heading(contents.A.where, names, is_category, contents.side_names, is_named)


def _order(own: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each wanted name is among ``own``. Case counts only if it tells columns apart."""
    for key in (str, name_key):
        keys, others = [*map(key, own)], [*map(key, wanted)]
        places = {name: at for at, name in enumerate(keys)}
        if keys == others:
            return [*range(len(keys))]
        if len(places) == len(keys) and sorted(keys) == sorted(others):
            return [places[name] for name in others]
    return None


def _match_columns(contents: Contents, first: _Heading, flags: TableFlags) -> None:
    """Put a table's columns in the order of the ``first`` file that names its own."""
    own, table = _heading(contents), contents.table
    if own.is_named:
        order = _order(own.names, first.names)
        if order is None or _order(own.sides or [], first.sides or []) is None:
            raise InputError(
                f"{own.where}: has the columns {listing(own.names + (own.sides or []))}, but "
                f"{first.where} has {listing(first.names + (first.sides or []))}; rename them, or "
                "name those that all sites have in --columns and --b-column"
            )
        if table:
            table.kept = [table.kept[at] for at in order]
    elif first.is_named and len(first.names) > 1 and contents.A.shape[0] and not flags.as_written:
        raise InputError(
            f"{own.where}: does not name its columns, though {first.where} does; give it a header, "
            "or pass --as-written to match them by position"
        )
    if flags.categories and _heading(contents).is_category != first.is_category:
        raise InputError(
            f"{own.where}: has other columns or categories than {first.where}; "
            "give them by name in --categories"
        )


def _settle_mark(table: Table, own: Collection[Convention], of_a: Collection[Convention]) -> None:
    """One decimal mark holds for all the files that have the same separator."""
    grid, evidence = table.grid, table.grid.evidence
    if evidence is None:
        return
    if evidence.proven == "," and (evidence.separator, ".") in own:
        raise InputError(
            f"{grid.path}: has decimal commas, but another site's file has decimal points; "
            "save them alike, or pass each site its own --decimal"
        )
    if evidence.doubtful:
        is_as_a = table.selection.decimal == "," and "," in evidence.doubtful[1]
        grid.decimal = "," if is_as_a else settle_mark(grid.path, evidence, {*own, *of_a})


def _note_dropped(spec: str, facts: Sequence[TableFacts]) -> str:
    kept = sum(sum(some.kept) for some in facts)
    dropped = sum(some.dropped for some in facts)
    counted = sum((some.gaps for some in facts), Counter[str]())
    gaps = sorted(counted.items(), key=lambda gap: (-gap[1], gap[0]))
    where = ", ".join(f"{count:,} in {quoted(name)}" for name, count in gaps[:_MOST_NAMED])
    if len(gaps) > _MOST_NAMED:
        where += ", ..."
    if dropped and not kept:
        raise InputError(
            f"{spec}: every row has a gap ({where}); --drop-columns leaves a column out"
        )
    note = f"{spec}: dropped {dropped:,} of {plural(kept + dropped, 'row')}"
    return f"{note}, for their gaps: {where}" if dropped else note


def _design(
    spec: str, first: _Heading, facts: Sequence[TableFacts], flags: TableFlags, notes: list[str]
) -> Design:
    """Treatment coding, as in R and statsmodels: the first level is the reference, with no column.

    Without an intercept, the first category keeps all its levels.
    """
    dummies: list[dict[str, int]] = []
    names = [name for name, is_one in zip(first.names, first.is_category, strict=False) if is_one]
    for at, name in enumerate(names):
        levels = in_order(set[str]().union(*(some.levels[at] for some in facts)))
        if not flags.as_written and (twins := near_twins(levels)):
            raise InputError(
                f"{spec}: {quoted(name)} has both {' and '.join(map(quoted, twins))} as levels; "
                "spell them alike if they are one, or pass --as-written if they are two"
            )
        note = f"{spec}: {quoted(name)} has {plural(len(levels), 'level')}"
        if levels and (flags.intercept or at):
            note += f"; the reference is {quoted(levels.pop(0))}"
        notes.append(note)
        dummies.append({level: place for place, level in enumerate(levels)})
    if flags.intercept and INTERCEPT in first.names:
        raise InputError(
            f"{first.where}: has a column named {INTERCEPT!r}; pass --drop-columns {INTERCEPT}, "
            "or drop --intercept"
        )
    return Design(flags.intercept, dummies)


def agree_on_files(
    world: World,
    spec: str,
    files: Files,
    flags: TableFlags,
    notes: list[str],
    of_a: Collection[Convention] = (),
) -> OpenFiles:
    """Check the tables among the files, and give them their rows. Collective; adds to ``notes``.

    ``of_a`` are the conventions of A's files, where these go with them.
    """
    tables = {n: found.table for n, found in sorted(files.items()) if found.table}
    evidence = [table.grid.evidence for table in tables.values() if table.grid.evidence]
    sizes = {n: (found.A.shape[0], found.columns is None) for n, found in files.items()}
    everyones = world.allgather((sizes, {(some.separator, some.proven) for some in evidence}))
    sizes = dict(sorted(item for some, _ in everyones for item in some.items()))
    conventions = set[Convention]().union(*(some for _, some in everyones))
    rows_before = [0, *accumulate(rows for rows, _ in sizes.values())]
    # Only the names of one file travel: the first that has any.
    number = min(sizes, key=lambda n: sizes[n][1])
    root = next(rank for rank, (some, _) in enumerate(everyones) if number in some)
    first = world.broadcast(_heading(files[number]) if world.rank == root else None, root)
    checks: dict[int, TableCheck] = {}
    with world.together(), np.errstate(over="ignore", invalid="ignore"):
        for n, found in sorted(files.items()):
            with withholding(site_path(spec, n), found.is_private):
                _match_columns(found, first, flags)
                if table := found.table:
                    _settle_mark(table, conventions, of_a)
                    stays = found.is_private and is_per_site(spec)  # else its rows are dealt out
                    checks[n] = TableCheck(table, n, found.reader, rows_before[n], stays)
    shares = world.allgather([check.facts for check in checks.values()])
    facts = sorted((some for own in shares for some in own), key=lambda some: some.number)
    with world.together(), np.errstate(over="ignore", invalid="ignore"):
        for n, check in checks.items():
            with withholding(site_path(spec, n), files[n].is_private):
                check.judge(facts)
        if flags.decimal is None and any(mark == "," for _, mark in conventions):
            notes.append(f"{spec}: read commas as decimal marks")
        if flags.drop_missing:
            notes.append(_note_dropped(spec, facts))
        design = _design(spec, first, facts, flags, notes)
    columns = first.names if first.is_named else None
    if flags.is_model and not (columns := design.names(first.names, first.is_category)):
        raise InputError(f"{first.where}: no column is left for A, so there is no system to solve")
    by_file: dict[int, list[TableFacts]] = {n: [] for n in sizes}
    for some in facts:
        by_file[some.number].append(some)
    dropped = {}
    for n, table in tables.items():
        set_rows(files[n], table, [count for some in by_file[n] for count in some.kept], design)
        kept_above = sum(sum(some.kept) for some in by_file[n][: files[n].reader[1]])
        dropped[n] = kept_above + np.concatenate(checks[n].dropped)
    filled = (n for n, (rows, _) in sizes.items() if rows)
    labels = {n: combined([f.row_labels for f in by_file[n] if any(f.kept)]) for n in filled}
    return OpenFiles(files, columns, first.sides, conventions, labels, dropped)
