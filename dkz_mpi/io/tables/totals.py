"""Find a row of totals by its values: the sum of all rows above it, or of a run of rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from dkz_mpi.io.tables.grid import TOP
from dkz_mpi.system import Array

_COLUMNS = 6  # that are looked at; more would add little evidence
_RUNS = 2**15  # that are summed at a time
_UNLIKELY = 0.007  # the chance of a coincidence below which a sum is taken for a subtotal
_ROUNDED = 0.005  # the rounding of a total to three digits
_SINGLE = 1e-6  # the rounding of a sum in single precision


def telling_columns(values: Array) -> Array:
    """The few columns that have the most distinct values, in their order."""
    distinct = np.count_nonzero(np.diff(np.sort(values[:TOP], axis=0), axis=0), axis=0)
    return np.sort(np.argsort(-distinct, kind="stable")[:_COLUMNS])


def _last_place(values: Array) -> Array:
    """The power of ten of each number's last nonzero digit, among its first seven."""
    first = 10.0 ** np.floor(np.log10(abs(np.where(values, values, 1))))
    place = first / 10**6
    for digits in range(5, -1, -1):
        units = values / first * 10**digits
        place = np.where(abs(units - np.rint(units)) < 1e-7 * abs(units), first / 10**digits, place)
    return np.asarray(place)


def _resolution(column: Array) -> tuple[float, float]:
    """The last decimal place that a column has, and the step of the grid that it lies on."""
    distinct = np.unique(np.append(column, 0))
    gaps, sizes = np.diff(distinct), abs(distinct[distinct != 0])
    if not len(gaps):
        return 1, 1
    place = max(_last_place(sizes).min(), 1e-9 * sizes.max())
    step = place * np.gcd.reduce(np.rint(sizes / place).astype(np.int64))
    usual = np.median(gaps)
    is_even = len(gaps) > 2 and np.mean(abs(gaps - usual) < usual / 100) > 0.5
    return place, max(step, usual) if is_even else step


def _scatter(sample: Array) -> Array:
    """The root mean square of each column's residual, in a fit to the columns before it."""
    rows, columns = sample.shape
    R: Array = np.linalg.qr(np.pad(sample, ((0, columns), (0, 0))))[1]
    return np.asarray(abs(R.diagonal()) / np.sqrt(np.maximum(rows - np.arange(columns), 1)))


def is_total(row: Array, terms: Array, is_last: bool) -> bool:
    """Whether a row is the sum of ``terms``, which are all the other rows before it.

    That is so even where chance could explain it, but for the first rows of an experiment.
    """
    total = terms.sum(axis=0)
    is_close = abs(row - total) <= _ROUNDED * abs(row)
    if not (row.any() and is_close.any()):
        return False
    is_equal, counts = abs(row - total) <= _SINGLE * abs(row), np.count_nonzero(terms, axis=0)
    grows = abs(terms).sum(axis=0) <= (1 + _SINGLE) * abs(total)  # the terms have one sign
    # A total may be rounded, and may hold a mean or a year in some of its columns.
    # But a row that is twice the largest of them belongs to a series, as of dilutions.
    is_close &= abs(2 * abs(terms).max(axis=0, initial=0) - abs(row)) > _ROUNDED * abs(row)
    agrees = np.where((terms != np.rint(terms)).any(axis=0), is_close, is_equal & grows)
    if np.sum(agrees & (counts > 2)) >= max(2, len(row) / 2):
        return True
    if not is_equal.all() or counts.max() < 2:
        return False
    if len(row) == 1:
        return bool(is_last and counts[0] > 2 and grows[0])
    is_small = np.isin(abs(row[counts > 1]), (0, 1, 2, 3)).all()
    return is_last or not (is_small or np.count_nonzero(row) < 2)


def find_total(rows: Array, own: range) -> int | None:
    """One of the ``own`` rows that `is_total` of the rows above it.

    Such a row is among the first, the last or the largest. The sum of the first two is just one
    more equation if a column runs on as v, 2v, 3v, 4v, or if the last column follows from the
    others to its last digit.
    """
    sample, last = rows[own.start : own.stop][:TOP], len(rows) - 1
    is_exact = _scatter(sample)[-1] <= _resolution(sample[:, -1])[0] / 2
    largest = own[int(np.einsum("ij,ij->i", rows, rows)[own.start : own.stop].argmax())]
    for row in sorted({*own[:12], *own[-3:], largest}):
        is_equation = False
        if row < min(last, 4) and np.count_nonzero(rows[:row].any(axis=1)) == 2:
            runs_on = np.isclose(3 * rows[row + 1], 4 * rows[row], _ROUNDED, 0) & (rows[row] != 0)
            is_equation = is_exact or runs_on.any()
        if not is_equation and is_total(rows[row], rows[:row], row == last):
            return row
    return None


def _over_runs(values: Array) -> Callable[[Array, Array], Array]:
    """A function of rows and lengths, which sums so many ``values`` above each, or below if < 0."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    values.cumsum(axis=0, out=sums[1:])

    def summed(rows: Array, lengths: Array) -> Array:
        first = np.where(lengths > 0, rows - lengths, rows + 1)
        return np.asarray(sums.take(first + abs(lengths), 0) - sums.take(first, 0))

    return summed


def _are_exact_sums(keys: Array) -> Array:
    """Which of these numbers are the sum of the 2 to 16 right above them."""
    is_sum, sums, rounding = np.zeros(len(keys), bool), keys, _SINGLE * abs(keys)
    for length in range(2, min(17, len(keys))):
        sums = sums[:-1] + keys[length - 1 :]
        is_sum[length:] |= abs(keys[length:] - sums[:-1]) < rounding[length:]
    return is_sum


def _near_sums(rows: Array, order: Array, places: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Rows that are sums of runs in two columns, but for rounding to the columns' last ``places``.

    Yields them with the lengths of the runs, and the deviation in each column if it is so near.
    The sum of a longer run is larger, so it is sought among fewer rows of the ``order`` of size.
    """
    sums, counts, reach = _over_runs(rows), _over_runs(rows != 0), 1
    exact = order[_are_exact_sums(rows @ (1 / places))[order]]
    while reach < min(len(rows), _RUNS):
        longer, reach = np.arange(reach + 1, min(16 * reach, len(rows)) + 1), 16 * reach
        suspects = order[: _RUNS // reach + 1]
        if reach == 16:  # in a long table, exact sums are quickly found among the smaller rows too
            suspects = np.union1d(suspects, exact[: len(suspects)])
        ends, lengths = np.meshgrid(suspects, np.r_[longer, -longer])
        fits = (ends >= lengths) & (ends - lengths < len(rows))
        which, ends, lengths = np.nonzero(fits)[1], ends[fits], lengths[fits]
        # The terms may be shown rounded, each by half a place, and their sum to fewer places.
        cells = abs(rows[suspects])
        rounding = (_last_place(cells) / 2 + _SINGLE * cells).take(which, 0)
        rounding += np.sqrt(abs(lengths))[:, None] * places
        deviations = abs(rows[suspects].take(which, 0) - sums(ends, lengths))
        is_near = deviations <= np.minimum(rounding, cells.take(which, 0) / 4)
        some = np.flatnonzero(is_near.sum(axis=1) > 1)
        is_near = is_near[some] & (counts(ends[some], lengths[some]) > 1)
        deviations, found = np.where(is_near, deviations[some], np.inf), is_near.sum(axis=1) > 1
        yield ends[some][found], lengths[some][found], deviations[found]


def find_subtotal(rows: Array) -> tuple[int, int] | None:
    """A row that is too near the sum of a run of rows for chance, and the length of the run.

    The run ends right above it, or begins right below it if the length is negative. A cell of data
    lies within d of a given number with a chance of about

        p = (2 d + step) / (sqrt(2 pi) s),

    where its column has values a step apart, with the `_scatter` s. The chance that some row is as
    near a sum is the product of p over the columns, times the number of rows that are as large.
    """
    if min(rows.shape) < 2:
        return None
    sample, width = rows[:: len(rows) // TOP + 1], rows.shape[1]
    places, steps = np.transpose([_resolution(column) for column in sample.T])
    sizes = np.sqrt(rows**2 @ (abs(sample).mean(axis=0) + steps) ** -2)
    near = _near_sums(rows, order := np.argsort(-sizes), places)
    ends, lengths, deviations = map(np.concatenate, zip(*near, strict=True))
    cells, widths = rows[ends], 2 * deviations + steps
    scatter = np.minimum(_scatter(sample), abs(cells))  # small values lie closer together
    p = widths / np.maximum(math.sqrt(2 * math.pi) * scatter, steps)
    for at, column in enumerate(np.sort(sample, axis=0).T):  # values may also come in clumps
        low, high = column.searchsorted(cells[:, at] + np.outer([-0.5, 0.5], widths[:, at]))
        p[:, at] = np.maximum(p[:, at], (high - low - 1) / len(column))
    beyond = (ends + np.sign(lengths)) % len(rows)
    p[cells == rows[beyond]] = 1  # or repeat from row to row, as in a panel
    choices = np.array([math.comb(width, k) for k in range(width + 1)])[(p < 1).sum(axis=1)]
    rivals = np.searchsorted(-sizes[order], -0.7 * sizes[ends])
    # Where terms cancel, as in a random walk, runs of many lengths have sums of this size.
    cancelling = np.maximum(_over_runs(sizes)(ends, lengths) / sizes[ends], 1)
    chances = rivals * choices * cancelling**2 * p.clip(max=1).prod(axis=1)
    # Each row of a geometric series, such as 1, 2, 4, 8, may be near a sum of the others.
    first, second = (rows[ends - k * np.sign(lengths)] for k in (1, 2))
    is_geometric = np.isclose(cells * second, first**2, rtol=0.05, atol=0) | (p >= 1)
    chances[is_geometric.all(axis=1)] = np.inf
    best = np.argsort(chances)
    best = best[np.sort(np.unique(ends[best], return_index=True)[1])]  # one run for each row
    # Poisson's law: k coincidences, each with a chance of at most c, have one of about c^k / k!.
    for k, at in enumerate(best[:3], 1):
        if chances[at] ** k / math.factorial(k) < _UNLIKELY:
            return int(ends[best[0]]), int(lengths[best[0]])
    return None
