"""Match the columns of all sites' files by name, and name the columns of A that they make."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from dkz_mpi.errors import InputError
from dkz_mpi.io.faults import escaped, listing, quoted
from dkz_mpi.io.readers.contents import Contents
from dkz_mpi.io.readers.design import Design
from dkz_mpi.io.selection import TableFlags
from dkz_mpi.io.tables.cells import in_order, name_key, near_twins, normal_form
from dkz_mpi.io.tables.table import Table
from dkz_mpi.phrases import plural

INTERCEPT = "intercept"


class Heading(NamedTuple):
    """The columns of a file. ``categories`` are among the ``names``, and ``sides`` are b's."""

    where: str
    rows: int
    is_named: bool
    names: list[str]
    sides: list[str]
    categories: frozenset[str] = frozenset()
    lacking: frozenset[str] = frozenset()  # as in a `ColumnChoice`

    @classmethod
    def of(cls, found: Contents | Table) -> Heading:
        if isinstance(found, Contents):
            names, sides = found.columns or [], found.side_names or []
            return cls(found.A.where, found.A.shape[0], bool(names), names, sides)
        grid, names = found.grid, [*map(found.name, found.kept)]
        sides = [found.name(found.beside["b"])] if grid.header and "b" in found.beside else []
        categories = frozenset(map(found.name, found.categories))
        named = bool(grid.header)
        return cls(grid.path, len(grid.rows), named, names, sides, categories, found.lacking)


def united(spec: str, headings: Sequence[Heading], flags: TableFlags) -> Heading:
    """The columns that any site has: in the order of ``--columns``, or else sorted."""
    for name in sorted(frozenset.intersection(*(heading.lacking for heading in headings))):
        raise InputError(f"{spec}: no site has a column named {quoted(name)}")
    spellings: dict[str, set[str]] = {}  # by their key, those that one file tells apart
    everyones = set[str]()
    for heading in headings:
        names, seen = [*map(normal_form, heading.names)], dict[str, set[str]]()
        if not heading.is_named or len(set(names)) < len(names):
            raise InputError(f"{heading.where}: --union-columns needs a name for each column, once")
        everyones.update(names)
        for name in names:
            seen.setdefault(name_key(name), set()).add(name)
        spellings |= {key: some for key, some in seen.items() if len(some) > 1}
    names = in_order(everyones)
    twins = near_twins(name for name in names if name_key(name) not in spellings)
    if twins and not flags.as_written:
        raise InputError(
            f"{spec}: has both {' and '.join(map(quoted, twins))} as columns; spell them alike if "
            "they are one, or pass --as-written if they are two"
        )
    listed = {name_key(name): at for at, name in enumerate(flags.columns)}
    names.sort(key=lambda name: listed.get(name_key(name), len(listed)))
    categories = frozenset(map(normal_form, headings[0].categories))
    return headings[0]._replace(names=names, categories=categories)


def _places(own: Sequence[str], common: Sequence[str], may_lack: bool) -> Sequence[int] | None:
    """Where each ``own`` name is in ``common``. Case counts only if it tells columns apart."""
    for key in (normal_form, name_key):
        keys, others = [*map(key, own)], [*map(key, common)]
        if keys == others:
            return range(len(keys))
        places = {name: at for at, name in enumerate(others)}
        if may_lack or (len(places) == len(others) and sorted(keys) == sorted(others)):
            return [places[name] for name in keys]
    return None


def match_columns(found: Contents | Table, common: Heading, flags: TableFlags) -> None:
    """Put a table's columns in the ``common`` order, and give them their places in it."""
    own = Heading.of(found)
    places: Sequence[int] | None = range(len(own.names))
    if own.is_named:
        places = _places(own.names, common.names, flags.union_columns)
    elif common.is_named and len(common.names) > 1 and own.rows and not flags.as_written:
        raise InputError(
            f"{own.where}: does not name its columns, though {common.where} does; give it a "
            "header, or pass --as-written to match them by position"
        )
    if places is None or (own.is_named and _places(own.sides, common.sides, False) is None):
        raise InputError(
            f"{own.where}: has the columns {listing(own.names + own.sides)}, but "
            f"{common.where} has {listing(common.names + common.sides)}; rename them, name those "
            "that all sites have in --columns and --b-column, or pass --union-columns"
        )
    if isinstance(found, Table):
        kept = dict(sorted(zip(places, found.kept, strict=True)))
        found.places, found.kept = [*kept], [*kept.values()]
        held = {name for p, name in enumerate(common.names) if kept.get(p) in found.categories}
        is_other_width = len(kept) != len(common.names) and not flags.union_columns
        if flags.categories and (held != common.categories or is_other_width):
            raise InputError(
                f"{own.where}: has other columns or categories than {common.where}; "
                "give them by name in --categories"
            )


def code_levels(
    spec: str,
    common: Heading,
    held: Collection[tuple[int, str]],
    flags: TableFlags,
    notes: list[str],
) -> Design:
    """Treatment coding, as in R and statsmodels: the first level is the reference, with no column.

    Without an intercept, the first category keeps all its levels. ``held`` has the levels of all
    sites, each with the place of its category.
    """
    if flags.intercept and INTERCEPT in common.names:
        raise InputError(
            f"{common.where}: has a column named {INTERCEPT!r}; pass --drop-columns {INTERCEPT}, "
            "or drop --intercept"
        )
    names, fills, has_constant = [INTERCEPT] if flags.intercept else [], [], flags.intercept
    for place, name in enumerate(common.names):
        if name not in common.categories:
            fills.append({"": len(names)})
            names.append(name)
            continue
        levels = in_order(level for at, level in held if at == place)
        if not flags.as_written and (twins := near_twins(levels)):
            raise InputError(
                f"{spec}: {quoted(name)} has both {' and '.join(map(quoted, twins))} as levels; "
                "spell them alike if they are one, or pass --as-written if they are two"
            )
        note = f"{spec}: {quoted(name)} has {plural(len(levels), 'level')}"
        if levels and has_constant:
            note += f"; the reference is {quoted(levels.pop(0))}"
        notes.append(note)
        fills.append({level: at for at, level in enumerate(levels, len(names))})
        names += [f"{name}={escaped(level)}" for level in levels]
        has_constant = True
    if not names:
        raise InputError(f"{common.where}: no column is left for A, so there is no system to solve")
    return Design(names, fills)
