"""The one check of every table, whatever its format, and of all sites' tables together.

Each rank goes through its own rows once, in a `TableCheck`, and refuses what it can see alone. The
ranks exchange their `TableFacts`, and each then judges its doubtful cells by those of all.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from dkz_mpi.errors import InputError
from dkz_mpi.io.tables.codes import CodeCheck
from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.io.tables.labels import FileLabels, LabelCheck, combined
from dkz_mpi.io.tables.rare import HolderCounts
from dkz_mpi.io.tables.table import RowGroup, Table
from dkz_mpi.io.tables.totals import TotalCheck
from dkz_mpi.system import Array, share


@dataclass
class TableFacts:
    """All that a rank tells the others of its share of one table.

    A private table gives no ``sums`` of its columns, and no ``sample`` of its labels.
    """

    number: int  # of the file
    part: int  # of the ranks that share it
    levels: list[set[str]]
    extent: Array
    sums: Array | None = None
    sample: Array | None = None
    row_labels: FileLabels = field(default_factory=dict)
    kept: list[int] = field(default_factory=list)  # the rows without a gap, in each group
    dropped: int = 0
    gaps: Counter[str] = field(default_factory=Counter)


def _is_like_names(first: Array, below: Array) -> bool:
    """Whether a row is unlike those below it, as years or wavelengths over a table would be."""
    is_whole, steps = first == np.rint(first), np.diff(first)
    is_year = is_whole & (first >= 1800) & (first < 2200)
    if (years := is_year.sum()) >= max(2, len(first) / 2):
        is_unlike = np.mean(abs(below[:, is_year] - 2000) < 400) < 0.5
        is_spread = years > 2 and np.ptp(below[0, is_year]) > 10 * years
        return bool((is_unlike or is_spread) and np.ptp(first[is_year]) <= 10 * years)
    if len(first) < 3 or not ((steps > 0).all() or (steps < 0).all()):
        return False
    if (abs(first) > 3 * abs(below).max(axis=0)).all():
        return bool(is_whole.all() or np.allclose(steps, steps[0]))
    is_over_fractions = len(below) > 1 and np.mean(below != np.rint(below)) > 0.8
    return bool(is_whole.all() and steps[0] > 0 and is_over_fractions)


class TableCheck:
    """Checks this rank's share of the table in file ``number``, below ``rows_before`` other rows.

    ``reader`` is how many ranks share it, and which this is. For each row that it drops,
    ``dropped`` counts the rows of the share that stay above it.
    """

    def __init__(
        self, table: Table, number: int, reader: tuple[int, int], rows_before: int, is_private: bool
    ) -> None:
        self._table, self.dropped = table, [np.empty(0, int)]
        self._codes, self._totals = CodeCheck(table), TotalCheck(table)
        self._labels, selection = LabelCheck(table, rows_before), table.selection
        levels = [set[str]() for _ in table.categories]
        self.facts = facts = TableFacts(number, reader[1], levels, self._codes.extent)
        holders = HolderCounts(table) if is_private and not selection.vector else None
        for at in share(len(table.grid.counts), *reader):
            if not table.grid.counts[at]:
                facts.kept.append(0)
                continue
            self._add(group := table.group(at))
            if holders:
                holders.add(group)
        if holders:
            holders.check()
        facts.extent = self._codes.extent
        if selection.vector or selection.roles_elsewhere:
            facts.row_labels = combined(self._labels.digests)
        if not is_private:
            facts.sums, facts.sample = self._totals.sums, self._labels.sample()

    def _add(self, group: RowGroup) -> None:
        table, facts, kept = self._table, self.facts, group.kept
        values = table.values(group, table.numeric, slice(None))
        gaps = dict(zip(table.numeric, np.isnan(values).sum(axis=0).tolist(), strict=True))
        categories = (at for at in table.kept if at in table.categories)
        for levels, at in zip(facts.levels, categories, strict=True):
            codes, names = group.categories[at]
            levels.update(names[code] for code in np.unique(codes[kept]).tolist())
            gaps[at] = int(np.sum(codes < 0))
        facts.gaps.update({table.name(at): count for at, count in gaps.items() if count})
        self.dropped.append(sum(facts.kept) + kept.cumsum()[~kept])
        facts.kept.append(int(kept.sum()))
        facts.dropped += len(self.dropped[-1])
        self._labels.add(group)
        if not table.selection.flags.as_written:
            values = np.nan_to_num(values.real, copy=False, posinf=0, neginf=0)
            if group.start == 0 and len(values) > 1:
                self._check_first_row(values[:TOP, np.argsort(table.numeric)])
            self._totals.add(group, values)
            self._codes.add(group, values)

    def _check_first_row(self, top: Array) -> None:
        selection, grid = self._table.selection, self._table.grid
        is_settled = selection.vector or selection.flags.header is False
        if not is_settled and _is_like_names(top[0], top[1:]):
            raise InputError(
                f"{grid.place(0)}: may name the columns or be an equation; pass --header yes, with "
                "--skip-rows for any lines above it, or pass --as-written if it is an equation"
            )

    def judge(self, everyones: Sequence[TableFacts]) -> None:
        """Refuse what is doubtful beside the facts of all ranks."""
        own, nothing = self.facts, np.zeros_like(self._totals.sums)
        alike = [facts for facts in everyones if facts.extent.shape == own.extent.shape]
        others = [f for f in alike if (f.number, f.part) != (own.number, own.part)]
        self._labels.judge([facts.sample for facts in others if facts.sample is not None])
        self._codes.judge(np.max([facts.extent for facts in alike], axis=0))
        in_file = [facts for facts in others if facts.number == own.number]
        above, below = in_file[: own.part], in_file[own.part :]
        earlier = [facts for facts in others if facts.number < own.number]
        sums = ([f.sums for f in some if f.sums is not None] for some in (above, below, earlier))
        self._totals.judge(*(sum(some, nothing) for some in sums))
