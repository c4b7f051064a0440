"""Make one matrix of all sites' files: check their tables together, and code their levels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.matching import Heading, code_levels, match_columns, united
from dkz_mpi.io.distribute.privacy import Privacy, repeated_hashes
from dkz_mpi.io.distribute.sites import site_path
from dkz_mpi.io.distribute.stacked import merged_dicts
from dkz_mpi.io.faults import quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.design import Design, table_contents
from dkz_mpi.io.readers.triplets import refuse_triplets
from dkz_mpi.io.selection import Convention, TableFlags
from dkz_mpi.io.tables.labels import FileLabels
from dkz_mpi.io.tables.marks import settle_mark
from dkz_mpi.io.tables.table import Table
from dkz_mpi.io.tables.validator import TableCheck, TableFacts
from dkz_mpi.phrases import first_few, plural


class OpenFiles(NamedTuple):
    """The files that a path stands for. ``files``, ``privacy`` and ``own`` are this rank's.

    Files are kept by number, and ranks that share a Parquet file number their parts of it.
    ``starts`` and ``own`` are as in a `RowNumbering`.
    """

    files: dict[int, Contents]
    privacy: Privacy
    starts: list[int]
    own: list[int]
    columns: list[str] | None
    sides: list[str] | None
    conventions: set[Convention]
    row_labels: dict[int, FileLabels]


def _note_dropped(spec: str, rows: int, facts: Collection[TableFacts]) -> str:
    dropped = sum(some.dropped for some in facts)
    counted = sum((Counter(some.gaps) for some in facts), Counter[str]())
    gaps = sorted(counted.items(), key=lambda gap: (-gap[1], gap[0]))
    where = first_few((f"{count:,} in {quoted(name)}" for name, count in gaps), 6)
    if dropped == rows > 0:
        raise InputError(
            f"{spec}: every row has a gap ({where}); --drop-columns leaves a column out"
        )
    note = f"{spec}: dropped {dropped:,} of {plural(rows, 'row')}"
    return f"{note}, for their gaps: {where}" if dropped else note


def _check_clusters(world: World, spec: str, checks: Collection[TableCheck]) -> None:
    """Refuse a cluster whose label has two spellings. Only hashes of them travel. Collective."""
    own = set[tuple[int, int]]().union(*(check.clusters for check in checks))
    spellings = world.merge_on_first(own, set.union)
    if world.any(len(dict(spellings)) < len(spellings)):
        raise InputError(
            f"{spec}: has labels of --clusters that differ only in case, spacing or spelling, as "
            "'north' and 'North' do; spell them alike, or pass --as-written if they are two"
        )


def agree_on_files(
    world: World,
    files: Mapping[int, Contents | Table],
    privacy: Privacy,
    flags: TableFlags,
    notes: list[str],
) -> OpenFiles:
    """Check the tables among this rank's files, and make matrices of them. Collective."""
    spec, headings = privacy.spec, {n: Heading.of(found) for n, found in files.items()}
    sizes = merged_dicts(world, {n: (h.rows, h.is_named) for n, h in headings.items()})
    starts = [0, *accumulate(rows for rows, _ in sizes.values())]
    if flags.union_columns:
        common = united(spec, [*merged_dicts(world, headings).values()], flags)
    else:  # only the names of one file travel: the first that has any
        first = max(sizes, key=lambda n: sizes[n][1])
        common = merged_dicts(world, {n: headings[n] for n in headings if n == first})[first]
    evidence = [f.grid.evidence for f in files.values() if isinstance(f, Table) and f.grid.evidence]
    marks = world.allgather({(some.separator, some.proven) for some in evidence})
    conventions = set[Convention]().union(*marks)
    checks: dict[int, TableCheck] = {}
    with world.together(), np.errstate(all="ignore"):
        for n, found in files.items():
            with privacy.withholding(n):
                match_columns(found, common, flags)
                if isinstance(found, Table):
                    if proof := found.grid.evidence:
                        found.grid.decimal = settle_mark(found.selection, proof, conventions)
                    refuse_triplets(found)
                    checks[n] = TableCheck(found, starts[n], n in privacy.staying)
    facts = merged_dicts(world, {n: check.facts for n, check in checks.items()})
    levels = set[tuple[int, str]]().union(*(check.levels for check in checks.values()))
    if flags.categories:
        levels = world.broadcast(world.merge_on_first(levels, set.union), 0)
    if flags.clusters is not None:
        _check_clusters(world, spec, checks.values())
    distinct = [check.distinct for check in checks.values()]
    repeated = repeated_hashes(world, distinct, privacy.has_private_sites)
    design, shared, made = Design(common.names if common.is_named else [], ()), list[str](), {}
    with world.together(), np.errstate(all="ignore"):
        for n in [*checks]:
            with privacy.withholding(n):
                checks.pop(n).judge(n, facts, repeated)
        if flags.decimal is None and any(mark == "," for _, mark in conventions):
            shared.append(f"{spec}: read commas as decimal marks")
        if flags.drop_missing:
            shared.append(_note_dropped(spec, starts[-1], facts.values()))
        if flags.is_model:
            design = code_levels(spec, common, levels, flags, shared)
        for n, f in files.items():
            made[n] = f if isinstance(f, Contents) else table_contents(f, design, starts[n])
    # What is true of many sites' files is said once.
    own = [
        type(note)(note.replace(site_path(spec, n), spec)) for n in made for note in made[n].notes
    ]
    everyones = [note for some in world.allgather([*dict.fromkeys(own)]) for note in some]
    notes.extend(dict.fromkeys(everyones + shared))
    labels = {n: facts[n].row_labels if n in facts else {} for n in sizes if sizes[n][0]}
    names = design.names or None, common.sides or None
    return OpenFiles(made, privacy, starts, [*made], *names, conventions, labels)
