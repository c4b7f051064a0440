"""Subtotals are found through their rounding, and coincidences are not taken for them."""

import numpy as np
import pandas as pd
import pytest

from dkz_mpi.errors import InputError
from dkz_mpi.io.tables.totals import find_subtotal

ROUNDINGS = {
    "exact": lambda group: group.round(2).sum(axis=0),
    "of hidden digits": lambda group: group.sum(axis=0).round(2),
    "to fewer places": lambda group: group.round(2).sum(axis=0).round(1),
    "in single precision": lambda group: group.round(2).astype(np.float32).sum(axis=0),
}


@pytest.mark.parametrize("length", [2, 5, 31, 400])
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_one_subtotal_among_data(rounding, length):
    before, group, after = np.split(
        np.random.default_rng(length).uniform(1, 99, (length + 20, 3)), [9, 9 + length]
    )
    rows = np.vstack([before.round(2), group.round(2), ROUNDINGS[rounding](group), after.round(2)])
    assert find_subtotal(rows) == (9 + length, length)
    assert find_subtotal(rows[::-1]) == (11, -length)


def test_subtotals_beside_a_year_and_a_price(command):
    random, lines = np.random.default_rng(0), []
    for year in (2021, 2022, 2023):
        price, units = random.uniform(3, 9, 4), random.uniform(20, 90, 4)
        lines += [*zip([year] * 4, price, units, price * units, strict=True)]
        lines.append((year, price.mean(), units.sum(), price @ units))
    frame = pd.DataFrame(lines[:-1], columns=["year", "price", "units", "sales"])
    frame.round(1).to_csv("t.csv", index=False)
    with pytest.raises(InputError, match=r"line (6|11): is the sum of .* --as-written"):
        command("t.csv --b-column sales")
    assert len(command("t.csv --b-column sales --as-written").b) == 14


DATA = {
    "digits": lambda random, n: random.integers(10, size=(n, 2)),
    "signed": lambda random, n: random.normal(size=(n, 5)).round(2),
    "skewed": lambda random, n: random.lognormal(2, 1, (n, 3)).round(1),
    "sparse": lambda random, n: random.choice([0, 0, 0, 0, 1, 4.57, 13.8], (n, 4)),
    "a line": lambda random, n: random.uniform(1, 20, (n, 1)) * [1, 2] + random.random((n, 2)),
}


@pytest.mark.parametrize("kind", DATA)
def test_data_is_seldom_taken_for_a_subtotal(kind):
    random = np.random.default_rng(0)
    tables = (DATA[kind](random, n).astype(float).round(2) for n in [5, 8, 15, 40] * 15)
    assert sum(find_subtotal(rows) is not None for rows in tables) <= 1


@pytest.mark.parametrize(("most", "columns"), [(2, 3), (4, 2), (10, 2)])
def test_sums_by_chance_are_data_until_one_is_too_unlikely(most, columns):
    values = np.random.default_rng(most).integers(most, size=(9000, columns)).astype(float)
    assert (values[2:] == values[1:-1] + values[:-2]).all(axis=1).any()
    assert find_subtotal(values) is None
    values[:, -2:] = np.random.default_rng(0).normal(50, 10, (len(values), 2)).round(3)
    values[1498:1500] = values[1498:1500].round(2) / 4
    values[1500] = values[1498] + values[1499]
    assert find_subtotal(values) == (1500, 2)


def test_a_loop_of_a_network_may_close_exactly(file, command):
    path = file("A,B,C,rise\n-1,1,0,1.204\n0,-1,1,2.101\n-1,0,1,3.305\n")
    assert len(command(f"{path} --b-column rise").b) == 3
    design = file("p,q,y\n-1,-1,2.5\n-1,1,4\n1,-1,3.5\n1,1,7\n0,0,17\n")
    with pytest.raises(InputError, match="line 6: is the sum"):
        command(f"{design} --b-column y --intercept")
