"""Agree on the A that tables make: which rows stay, and which levels get a column."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from dkz_mpi.comm.world import World
from dkz_mpi.errors import InputError
from dkz_mpi.io.distribute.opening import Files, Remarks
from dkz_mpi.io.distribute.sites import is_per_site, site_path
from dkz_mpi.io.faults import listing, quoted
from dkz_mpi.io.readers.contents import TableFlags
from dkz_mpi.io.readers.frame import INTERCEPT, Design, Table, TableRows
from dkz_mpi.io.readers.gaps import Spread
from dkz_mpi.io.readers.levels import in_order, near_twins
from dkz_mpi.phrases import plural
from dkz_mpi.system import share

_MOST_NAMED = 6  # columns with gaps that a note lists


class _Survey(NamedTuple):
    """All that a rank tells the others of its tables. ``counts`` are by file and by group.

    ``layouts`` has the names of the columns and which are categories, with a file that has them.
    ``spreads`` are given only of a file that other ranks read too.
    """

    counts: dict[tuple[int, int], int]
    dropped: int
    gaps: Counter[str]
    levels: list[set[str]]
    layouts: dict[tuple[tuple[str, ...], tuple[bool, ...]], int]
    warnings: list[str]
    spreads: list[Spread]


def _doubt_codes(spec: str, table: Table | None, spreads: list[Spread]) -> list[str]:
    doubts = reduce(Spread.joined, spreads).doubts(table.called) if table and spreads else []
    return [f"{spec}: {doubt}" for doubt in doubts]


def _survey(spec: str, files: Files, flags: TableFlags) -> _Survey:
    """Go through this rank's share of the groups of rows."""
    found, dropped = _Survey({}, 0, Counter(), [], {}, [], []), 0
    for number, contents in sorted(files.items()):
        if (table := contents.table) is None or not (table.sliced or flags.is_model):
            continue
        if flags.categories:
            found.layouts.setdefault((tuple(table.names), tuple(table.is_category)), number)
        found.levels.extend(set() for _ in range(sum(table.is_category) - len(found.levels)))
        spreads: list[Spread] = []
        for group in share(len(table.counts), *contents.reader):
            frame = table.read(group)
            found.counts[number, group] = len(frame.numbers)
            dropped += frame.dropped
            found.gaps.update(frame.gaps)
            for levels, factor in zip(found.levels, frame.factors, strict=False):
                levels.update(factor.levels)
            if table.sliced and frame.spread:  # other readers have judged their own
                spreads[:] = [reduce(Spread.joined, spreads, frame.spread)]
        if contents.reader[0] > 1:
            found.spreads.extend(spreads)
        else:
            found.warnings.extend(_doubt_codes(spec, table, spreads))
    return found._replace(dropped=dropped)


def _category_names(spec: str, surveys: Sequence[_Survey]) -> list[str]:
    """Refuse sites whose columns differ, since one's levels would be mixed with another's."""
    layouts = sorted((n, layout) for survey in surveys for layout, n in survey.layouts.items())
    first, (names, is_category) = layouts[0]
    for number, (others, kinds) in layouts:
        if kinds != is_category or [*map(str.lower, others)] != [*map(str.lower, names)]:
            raise InputError(
                f"{site_path(spec, number)}: has the columns {listing(others)}, but "
                f"{site_path(spec, first)} has {listing(names)}; --categories needs the same "
                "at every site, so list them in --columns"
            )
    return [name for name, chosen in zip(names, is_category, strict=True) if chosen]


def _note_dropped(spec: str, surveys: Sequence[_Survey], remarks: Remarks) -> None:
    kept = sum(count for survey in surveys for count in survey.counts.values())
    dropped = sum(survey.dropped for survey in surveys)
    counted = sum((survey.gaps for survey in surveys), Counter[str]())
    gaps = sorted(counted.items(), key=lambda gap: (-gap[1], gap[0]))
    where = ", ".join(f"{count:,} in {name}" for name, count in gaps[:_MOST_NAMED])
    where += ", ..." * (len(gaps) > _MOST_NAMED)
    if dropped and not kept:
        raise InputError(
            f"{spec}: every row has a gap ({where}); --drop-columns leaves a column out"
        )
    note = f"dropped {dropped:,} of {plural(kept + dropped, 'row')}"
    remarks.add([f"{spec}: {note}" + f", for their gaps: {where}" * bool(dropped)])


def _dummies(
    spec: str, surveys: Sequence[_Survey], intercept: bool, remarks: Remarks
) -> list[dict[str, int]]:
    """Treatment coding, as in R and statsmodels: the first level is the reference, with no column.

    Without an intercept, the first category keeps all its levels.
    """
    dummies: list[dict[str, int]] = []
    for at, name in enumerate(_category_names(spec, surveys)):
        levels = in_order(set[str]().union(*(s.levels[at] for s in surveys if s.levels)))
        note = f"{spec}: {quoted(name)} has {plural(len(levels), 'level')}"
        if twins := near_twins(levels):
            both = " and ".join(map(quoted, twins))
            doubt = f"{quoted(name)} has both {both} as levels; if they are one, spell them alike"
            remarks.add(warnings=[f"{spec}: {doubt}"])
        if levels and (intercept or at):
            note += f"; the reference is {quoted(levels.pop(0))}"
        remarks.add([note])
        dummies.append({level: place for place, level in enumerate(levels)})
    return dummies


def _check(table: Table, design: Design) -> None:
    if design.intercept and INTERCEPT in table.names:
        raise InputError(
            f"{table.where}: has a column named {INTERCEPT!r}; pass --drop-columns {INTERCEPT}, "
            "or drop --intercept"
        )
    if not design.width(table):
        raise InputError(f"{table.where}: no column is left for A, so there is no system to solve")


def apply_design(
    world: World, spec: str, files: Files, flags: TableFlags, remarks: Remarks
) -> None:
    """Give each table in ``files`` its intercept and its dummies, and the rows that stay.

    Collective. The ranks exchange the names of columns and levels, and counts of rows and gaps.
    """
    surveys = world.gathered(lambda: _survey(spec, files, flags))
    doubts = [warning for survey in surveys for warning in survey.warnings]
    if spreads := [spread for survey in surveys for spread in survey.spreads]:
        # Only the ranks that have the file open can name its columns.
        mine = _doubt_codes(spec, files[0].table if files else None, spreads)
        doubts = max(world.allgather(mine))
    remarks.add(warnings=doubts[:1])
    if not flags.is_model:
        return
    if flags.drop_missing:
        _note_dropped(spec, surveys, remarks)
    dummies = _dummies(spec, surveys, flags.intercept, remarks) if flags.categories else []
    if is_per_site(spec) and (dummies or flags.drop_missing):
        told = "its counts of rows and gaps" + ", and the names of its levels" * bool(dummies)
        remarks.add([f"{spec}: each site has told the others {told}, but none of its rows"])
    design = Design(flags.intercept, dummies)
    counts = {place: count for survey in surveys for place, count in survey.counts.items()}
    with world.together():
        for number, contents in files.items():
            assert contents.table is not None  # other formats refuse these flags
            groups = range(len(contents.table.counts))
            table = contents.table._replace(counts=[counts[number, group] for group in groups])
            _check(table, design)
            contents.A, contents.columns = TableRows(table, design), design.names(table)
            contents.b = contents.b and TableRows(table, role="b")
            contents.weights = contents.weights and TableRows(table, role="weights")
