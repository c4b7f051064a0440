"""Make one matrix of all sites' files: match their columns, check their tables, code the levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.privacy import repeated_hashes, withholding
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.distribute.stacked import merged_dicts
from dkz_mpi.io.faults import escaped, listing, quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.design import Dummies, table_contents
from dkz_mpi.io.readers.triplets import refuse_triplet_cells
from dkz_mpi.io.selection import Convention, TableFlags
from dkz_mpi.io.tables.cells import in_order, name_key, near_twins
from dkz_mpi.io.tables.labels import FileLabels
from dkz_mpi.io.tables.marks import settle_mark
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.tables.validator import TableCheck, TableFacts
from dkz_mpi.phrases import plural

INTERCEPT = "intercept"
_MOST_NAMED = 6  # columns with gaps that a note lists


class OpenFiles(NamedTuple):
    """The files that a path stands for. All but ``files`` and ``private`` is the same on all ranks.

    Those are this rank's, by number. Ranks that share a Parquet file number their parts of it.
    """

    files: dict[int, Contents]
    private: Collection[int]
    columns: list[str] | None
    sides: list[str] | None
    conventions: set[Convention]
    row_labels: dict[int, FileLabels]
    notes: list[str]


class _Heading(NamedTuple):
    """The columns of a file."""

    where: str
    rows: int
    is_named: bool
    names: list[str]
    is_category: list[bool]
    sides: list[str]


def _heading(found: Contents | Table) -> _Heading:
    if isinstance(found, Contents):
        names, sides = found.columns or [], found.side_names or []
        return _Heading(found.A.where, found.A.shape[0], bool(names), names, [], sides)
    grid, names = found.grid, [*map(found.name, found.kept)]
    sides = [found.name(found.beside["b"])] if grid.header and "b" in found.beside else []
    is_category = [at in found.categories for at in found.kept]
    return _Heading(grid.path, len(grid.rows), bool(grid.header), names, is_category, sides)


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


def _match_columns(found: Contents | Table, first: _Heading, flags: TableFlags) -> None:
    """Put a table's columns in the order of the ``first`` file that names its own."""
    own = _heading(found)
    if own.is_named:
        order = _order(own.names, first.names)
        if order is None or _order(own.sides, first.sides) is None:
            raise InputError(
                f"{own.where}: has the columns {listing(own.names + own.sides)}, but "
                f"{first.where} has {listing(first.names + first.sides)}; rename them, or "
                "name those that all sites have in --columns and --b-column"
            )
        if isinstance(found, Table):
            found.kept = [found.kept[at] for at in order]
    elif first.is_named and len(first.names) > 1 and own.rows and not flags.as_written:
        raise InputError(
            f"{own.where}: does not name its columns, though {first.where} does; give it a header, "
            "or pass --as-written to match them by position"
        )
    if flags.categories and _heading(found).is_category != first.is_category:
        raise InputError(
            f"{own.where}: has other columns or categories than {first.where}; "
            "give them by name in --categories"
        )


def _note_dropped(spec: str, rows: int, facts: Collection[TableFacts]) -> str:
    dropped = sum(some.dropped for some in facts)
    counted = sum((Counter(some.gaps) for some in facts), Counter[str]())
    gaps = sorted(counted.items(), key=lambda gap: (-gap[1], gap[0]))
    where = ", ".join(f"{count:,} in {quoted(name)}" for name, count in gaps[:_MOST_NAMED])
    if len(gaps) > _MOST_NAMED:
        where += ", ..."
    if dropped == rows > 0:
        raise InputError(
            f"{spec}: every row has a gap ({where}); --drop-columns leaves a column out"
        )
    note = f"{spec}: dropped {dropped:,} of {plural(rows, 'row')}"
    return f"{note}, for their gaps: {where}" if dropped else note


def _code_levels(
    spec: str,
    first: _Heading,
    held: Collection[tuple[int, str]],
    flags: TableFlags,
    notes: list[str],
) -> tuple[list[str], Dummies]:
    """Treatment coding, as in R and statsmodels: the first level is the reference, with no column.

    Without an intercept, the first category keeps all its levels. Also returns the names of A's
    columns.
    """
    if flags.intercept and INTERCEPT in first.names:
        raise InputError(
            f"{first.where}: has a column named {INTERCEPT!r}; pass --drop-columns {INTERCEPT}, "
            "or drop --intercept"
        )
    names, dummies = [INTERCEPT] if flags.intercept else [], list[dict[str, int]]()
    for name, is_category in zip(first.names, first.is_category, strict=True):
        if not is_category:
            names.append(name)
            continue
        levels = in_order({level for k, level in held if k == len(dummies)})
        if not flags.as_written and (twins := near_twins(levels)):
            raise InputError(
                f"{spec}: {quoted(name)} has both {' and '.join(map(quoted, twins))} as levels; "
                "spell them alike if they are one, or pass --as-written if they are two"
            )
        note = f"{spec}: {quoted(name)} has {plural(len(levels), 'level')}"
        if levels and (flags.intercept or dummies):
            note += f"; the reference is {quoted(levels.pop(0))}"
        notes.append(note)
        names += [f"{name}={escaped(level)}" for level in levels]
        dummies.append({level: place for place, level in enumerate(levels)})
    if not names:
        raise InputError(f"{first.where}: no column is left for A, so there is no system to solve")
    return names, dummies


def agree_on_files(
    world: World,
    spec: str,
    files: Mapping[int, Contents | Table],
    private: Collection[int],
    flags: TableFlags,
) -> OpenFiles:
    """Check the tables among this rank's files, and make matrices of them. Collective."""
    tables = {n: found for n, found in files.items() if isinstance(found, Table)}
    headings = {n: _heading(found) for n, found in files.items()}
    sizes = merged_dicts(
        world, {n: (h.rows, not h.is_named, world.rank) for n, h in headings.items()}
    )
    evidence = [table.grid.evidence for table in tables.values() if table.grid.evidence]
    marks = world.allgather({(some.separator, some.proven) for some in evidence})
    conventions = set[Convention]().union(*marks)
    rows_before = [0, *accumulate(rows for rows, _, _ in sizes.values())]
    # Only the names of one file travel: the first that has any.
    number = min(sizes, key=lambda n: sizes[n][1])
    first = world.broadcast(headings.get(number), sizes[number][2])
    staying = private if is_per_site(spec) else ()  # the rows of one file for all are dealt out
    checks: dict[int, TableCheck] = {}
    with world.together(), np.errstate(over="ignore", invalid="ignore"):
        for n, found in files.items():
            with withholding(site_path(spec, n), n in private):
                _match_columns(found, first, flags)
                if isinstance(found, Table):
                    if proof := found.grid.evidence:
                        found.grid.decimal = settle_mark(found.selection, proof, conventions)
                    checks[n] = TableCheck(found, rows_before[n], n in staying)
                    refuse_triplet_cells(found)
    facts = merged_dicts(world, {n: check.facts for n, check in checks.items()})
    levels = set[tuple[int, str]]().union(*(check.levels for check in checks.values()))
    if flags.categories:
        levels = world.broadcast(world.merge_on_first(levels, set.union), 0)
    repeated = repeated_hashes(world, [check.distinct for check in checks.values()], bool(staying))
    columns, notes = first.names if first.is_named else None, list[str]()
    dummies: Dummies = ()
    with world.together(), np.errstate(over="ignore", invalid="ignore"):
        for n in tables:
            with withholding(site_path(spec, n), n in private):
                checks.pop(n).judge(n, facts, repeated)
        if flags.decimal is None and any(mark == "," for _, mark in conventions):
            notes.append(f"{spec}: read commas as decimal marks")
        if flags.drop_missing:
            notes.append(_note_dropped(spec, rows_before[-1], facts.values()))
        if flags.is_model:
            columns, dummies = _code_levels(spec, first, levels, flags, notes)
        made = {
            n: f if isinstance(f, Contents) else table_contents(f, dummies)
            for n, f in files.items()
        }
    labels = {n: facts[n].row_labels if n in facts else {} for n in sizes if sizes[n][0]}
    # What is true of many sites' files is said once.
    own = [
        type(note)(note.replace(site_path(spec, n), spec)) for n in made for note in made[n].notes
    ]
    notes[:0] = [note for some in world.allgather([*dict.fromkeys(own)]) for note in some]
    notes = [*dict.fromkeys(notes)]
    return OpenFiles(made, private, columns, first.sides or None, conventions, labels, notes)
