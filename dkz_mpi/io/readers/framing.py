"""What the readers of all tables share: from parsed columns to a `Frame`, and to `Contents`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dkz_mpi.io.faults import escaped, quoted
from dkz_mpi.io.notes import Routine, joined
from dkz_mpi.io.readers.columns import Choice
from dkz_mpi.io.readers.contents import Contents, Selection
from dkz_mpi.io.readers.frame import Factor, Frame, Table, TableRows
from dkz_mpi.io.readers.gaps import spread_of
from dkz_mpi.io.readers.stored import Allow
from dkz_mpi.io.readers.text.outline import Outline
from dkz_mpi.system import Array


def wanted_columns(selection: Selection, choice: Choice) -> dict[int, Allow]:
    """The columns to parse, with what each may hold: numbers, b and weights, then categories."""
    usual = Allow.GAPS if selection.flags.drop_missing else Allow.FINITE
    wanted = dict.fromkeys(choice.numbers, selection.allow if selection.vector else usual)
    for role, column in choice.beside.items():
        wanted[column] = Allow.MISSING if (role, selection.allow) == ("b", Allow.MISSING) else usual
    return wanted | dict.fromkeys(choice.categories, usual)


def _factor(codes: Array, levels: Sequence[str]) -> Factor:
    """Forget the levels that only dropped rows had."""
    codes = codes.real.astype(np.intp)
    occurs = np.bincount(codes, minlength=len(levels)) > 0
    kept = [levels[at] for at in np.flatnonzero(occurs).tolist()]
    return Factor((occurs.cumsum(dtype=np.int32) - 1)[codes], kept)


def as_frame(
    selection: Selection,
    found: Outline,
    choice: Choice,
    values: Array,
    levels: Mapping[int, Sequence[str]],
) -> Frame:
    """``values`` has the `wanted_columns`, with NaN for a gap and its number for a level."""
    flags, columns = selection.flags, list(wanted_columns(selection, choice))
    rows, gaps, spread = len(values), dict[str, int](), None
    if flags.drop_missing and (missing := np.isnan(values)).any():
        for column, count in zip(columns, missing.sum(axis=0).tolist(), strict=True):
            name = found.header and found.header[column]
            gaps |= {quoted(name) if name else found.called(column): count} if count else {}
        values = values[~missing.any(axis=1)]
    # Large round numbers are at home in bounds and penalties, which alone may be spilled.
    if not (flags.missing or flags.triplets or selection.spill):
        spread = spread_of(values[:, : len(columns) - len(levels)])
    beside = {role: values[:, [columns.index(column)]] for role, column in choice.beside.items()}
    if "weights" in beside and not beside["weights"].imag.any():
        beside["weights"] = np.ascontiguousarray(beside["weights"].real)
    return Frame(
        np.ascontiguousarray(values[:, : len(choice.numbers)]),
        [_factor(values[:, columns.index(at)], levels[at]) for at in choice.categories],
        beside,
        rows - len(values),
        gaps,
        spread,
    )


def as_contents(
    selection: Selection,
    found: Outline,
    choice: Choice,
    counts: Sequence[int],
    read: Callable[[int], Frame],
    dtype: np.dtype[Any],
    *,
    sliced: bool = False,
) -> Contents:
    """A table whose groups have ``counts`` rows. Its A has no intercept and no dummies yet."""
    path, header = selection.path, found.header
    names = [escaped(header[at] if header else "") or f"column {at + 1}" for at in choice.kept]
    categories = set(choice.categories)
    is_category = [at in categories for at in choice.kept]
    # Neither `found` nor its lines may outlive the reading.
    columns, called = list(wanted_columns(selection, choice)), replace(found, rows=[]).called
    table = Table(
        path, names, is_category, counts, read, dtype, sliced, lambda at: called(columns[at])
    )
    if not sliced and (spread := read(0).spread):
        found.warnings += spread.doubts(table.called)
    contents = Contents(
        TableRows(table),
        notes=joined(path, found.notes),
        columns=names if header else None,
        decimal_commas=found.dialect.decimal == ",",
        table=table,
        warnings=[f"{path}: {warning}" for warning in found.warnings],
    )
    if (b := choice.beside.get("b")) is not None:
        contents.b, contents.side_names = (
            TableRows(table, role="b"),
            header and [escaped(header[b])],
        )
        is_named = header and header[b] in (selection.b_column, selection.taken.get("b"))
        contents.notes.append((Routine if is_named else str)(f"{path}: b is {found.called(b)}"))
    if "weights" in choice.beside:
        contents.weights = TableRows(table, role="weights")
    return contents
