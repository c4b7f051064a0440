"""Which preconditioner to make, and when. These are functions of counts alone, so runs repeat.

Work is in the time that a pass over A takes for one entry.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from dkz_mpi.factor.making import Quote

LEAP = 32
"""The work still expected is at most so many times that spent. A rate holds no further."""
# A stage that may come to nothing costs at most one part in so many of what is expected.
_GAMBLE = 10


def price(quote: Quote) -> float:
    """The work that must still be expected of iterating, for the next stage to be taken."""
    return min(quote.most, max(quote.least, _GAMBLE * quote.next))


def choose(quotes: Sequence[Quote], expected: float) -> int | None:
    """The cheapest rung that costs less than the ``expected`` work, or None to go on iterating."""
    prices = list(map(price, quotes))
    cheapest = min(prices, default=math.inf)
    return prices.index(cheapest) if cheapest <= expected and cheapest < math.inf else None


def passes_left(passes: float, then: float, now: float) -> float:
    """Until a figure is down to 1, which has fallen from ``then`` to ``now`` in so many passes."""
    if now <= 1:
        return 0.0
    return passes * math.log(now) / math.log(then / now) if now < then < math.inf else math.inf
